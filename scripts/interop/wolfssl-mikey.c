/* wolfSSL's side of interop-mikey.sh. Each line of standard input is one case: ten fields in hex.
 *
 *   wolfssl-mikey answer    checks each case, then writes one like it under a KMS of its own
 *   wolfssl-mikey open N    verifies and derives the first case N times
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <wolfssl/options.h>
#include <wolfssl/wolfcrypt/eccsi.h>
#include <wolfssl/wolfcrypt/error-crypt.h>
#include <wolfssl/wolfcrypt/sakke.h>

#define HASH WC_HASH_TYPE_SHA256
#define POINT_R_SIZE 257
#define KEY_SIZE 16

#define REQUIRE(condition)                                  \
    do {                                                    \
        if (!(condition)) {                                 \
            fprintf(stderr, "failed: %s\n", #condition);    \
            exit(1);                                        \
        }                                                   \
    } while (0)
#define OK(call) REQUIRE((call) == 0)

enum { SIGNER, KPAK, SSK, MESSAGE, SIGNATURE, RECEIVER, Z, RSK, KEY, DATA, FIELDS };

static struct {
    byte octets[4096];
    word32 size;
} fields[FIELDS];

#define IN(name) fields[name].octets, fields[name].size
#define OUT(name) fields[name].octets, &fields[name].size

static EccsiKey eccsi;
static SakkeKey sakke;
static ecc_point *pvt, *rsk;
static mp_int ssk;
static WC_RNG rng;

static int read_case(void) {
    static char text[8193];
    for (int i = 0; i < FIELDS; i++) {
        if (scanf("%8192s", text) != 1) {
            REQUIRE(i == 0);
            return 0;
        }
        fields[i].size = strlen(text) / 2;
        for (word32 j = 0; j < fields[i].size; j++)
            REQUIRE(sscanf(text + 2 * j, "%2hhx", &fields[i].octets[j]) == 1);
    }
    return 1;
}

static void write_case(void) {
    for (int i = 0; i < FIELDS; i++) {
        for (word32 j = 0; j < fields[i].size; j++)
            printf("%02x", fields[i].octets[j]);
        putchar(i + 1 < FIELDS ? ' ' : '\n');
    }
}

/* wolfSSL keeps values that it derived from the previous keys. */
static void reset_keys(void) {
    static int in_use;
    if (in_use) {
        wc_FreeEccsiKey(&eccsi);
        wc_FreeSakkeKey(&sakke);
    }
    in_use = 1;
    OK(wc_InitEccsiKey(&eccsi, NULL, INVALID_DEVID));
    OK(wc_InitSakkeKey_ex(&sakke, 128, ECC_SAKKE_1, NULL, INVALID_DEVID));
}

static void load_keys(void) {
    int valid = 0;
    reset_keys();
    OK(wc_ImportEccsiPublicKey(&eccsi, IN(KPAK), 0));
    OK(wc_DecodeEccsiSsk(&eccsi, IN(SSK), &ssk));
    OK(wc_DecodeEccsiPvtFromSig(&eccsi, IN(SIGNATURE), pvt));
    OK(wc_ValidateEccsiPair(&eccsi, HASH, IN(SIGNER), &ssk, pvt, &valid));
    REQUIRE(valid);

    OK(wc_ImportSakkePublicKey(&sakke, IN(Z), 0));
    OK(wc_DecodeSakkeRsk(&sakke, IN(RSK), rsk));
    OK(wc_ValidateSakkeRsk(&sakke, IN(RECEIVER), rsk, &valid));
    REQUIRE(valid);
    OK(wc_SetSakkeRsk(&sakke, rsk, NULL, 0));
    OK(wc_SetSakkeIdentity(&sakke, IN(RECEIVER)));
    OK(wc_MakeSakkePointI(&sakke, IN(RECEIVER)));
}

/* The comparison of speed is fair only if this build has no tables to offer. */
static void require_no_tables(void) {
    word32 size = 0;
    wc_GenerateSakkeRskTable(&sakke, rsk, NULL, &size);
    REQUIRE(size == 0);
    wc_GenerateSakkePointITable(&sakke, NULL, &size);
    REQUIRE(size == 0);
}

static void hash_signer(void) {
    byte hs[WC_MAX_DIGEST_SIZE], size = sizeof hs;
    OK(wc_HashEccsiId(&eccsi, HASH, IN(SIGNER), pvt, hs, &size));
    OK(wc_SetEccsiHash(&eccsi, hs, size));
}

static void verify_and_derive(void) {
    int verified = 0;
    OK(wc_DecodeEccsiPvtFromSig(&eccsi, IN(SIGNATURE), pvt));
    hash_signer();
    OK(wc_VerifyEccsiHash(&eccsi, HASH, IN(MESSAGE), IN(SIGNATURE), &verified));
    REQUIRE(verified);

    byte key[KEY_SIZE];
    memcpy(key, fields[DATA].octets + POINT_R_SIZE, KEY_SIZE);
    OK(wc_DeriveSakkeSSV(&sakke, HASH, key, KEY_SIZE, fields[DATA].octets, POINT_R_SIZE));
    REQUIRE(memcmp(key, fields[KEY].octets, KEY_SIZE) == 0);
}

/* Keeps the identifiers and the message, and replaces every other field. */
static void make_case(void) {
    reset_keys();
    OK(wc_MakeEccsiKey(&eccsi, &rng));
    OK(wc_ExportEccsiPublicKey(&eccsi, OUT(KPAK), 0));
    OK(wc_MakeEccsiPair(&eccsi, &rng, HASH, IN(SIGNER), &ssk, pvt));
    OK(wc_EncodeEccsiSsk(&eccsi, &ssk, OUT(SSK)));
    OK(wc_SetEccsiPair(&eccsi, &ssk, pvt));
    hash_signer();
    OK(wc_SignEccsiHash(&eccsi, &rng, HASH, IN(MESSAGE), OUT(SIGNATURE)));

    OK(wc_MakeSakkeKey(&sakke, &rng));
    OK(wc_ExportSakkePublicKey(&sakke, OUT(Z), 0));
    OK(wc_MakeSakkeRsk(&sakke, IN(RECEIVER), rsk));
    OK(wc_EncodeSakkeRsk(&sakke, rsk, OUT(RSK), 0));
    OK(wc_SetSakkeIdentity(&sakke, IN(RECEIVER)));
    OK(wc_RNG_GenerateBlock(&rng, IN(KEY)));
    byte *masked = memcpy(fields[DATA].octets + POINT_R_SIZE, IN(KEY));
    word16 size = POINT_R_SIZE;
    OK(wc_MakeSakkeEncapsulatedSSV(&sakke, HASH, masked, KEY_SIZE, fields[DATA].octets, &size));
}

int main(int argc, char **argv) {
    OK(wolfCrypt_Init());
    OK(wc_InitRng(&rng));
    OK(mp_init(&ssk));
    REQUIRE((pvt = wc_ecc_new_point()) && (rsk = wc_ecc_new_point()));

    if (argc == 3 && strcmp(argv[1], "open") == 0) {
        REQUIRE(read_case());
        load_keys();
        require_no_tables();
        for (int left = atoi(argv[2]); left > 0; left--)
            verify_and_derive();
        return 0;
    }
    REQUIRE(argc == 2 && strcmp(argv[1], "answer") == 0);
    while (read_case()) {
        load_keys();
        verify_and_derive();
        make_case();
        write_case();
    }
    return 0;
}
