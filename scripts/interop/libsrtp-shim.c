/* A few calls into libsrtp 2 for the Python scripts. The library is named at run time, so that
 * one build of this file serves Debian's libsrtp and any other. */
#include <dlfcn.h>
#include <srtp2/srtp.h>
#include <string.h>
#include <time.h>

#define MAX_KEYS 4
#define KEY_AND_SALT 28
#define CALL(library, name) ((__typeof__(name) *)dlsym(library, #name))

void *shim_open(const char *path) {
    void *library = dlopen(path, RTLD_LAZY | RTLD_LOCAL);
    if (!library || !CALL(library, srtp_init)) return NULL;
    CALL(library, srtp_init)();
    return library;
}

/* An AEAD_AES_128_GCM session for any SSRC in one direction, with one MKI for each master key. */
srtp_t shim_session(void *library, int outbound, int count, unsigned char *keys, unsigned char *mkis, int mki_len) {
    srtp_master_key_t masters[MAX_KEYS], *pointers[MAX_KEYS];
    srtp_policy_t policy;
    srtp_t session;
    if (count > MAX_KEYS) return NULL;
    memset(&policy, 0, sizeof policy);
    for (int i = 0; i < count; i++) {
        masters[i] = (srtp_master_key_t){keys + i * KEY_AND_SALT, mkis + i * mki_len, mki_len};
        pointers[i] = &masters[i];
    }
    CALL(library, srtp_crypto_policy_set_aes_gcm_128_16_auth)(&policy.rtp);
    CALL(library, srtp_crypto_policy_set_aes_gcm_128_16_auth)(&policy.rtcp);
    policy.ssrc.type = outbound ? ssrc_any_outbound : ssrc_any_inbound;
    policy.keys = pointers;
    policy.num_master_keys = count;
    return CALL(library, srtp_create)(&session, &policy) == srtp_err_status_ok ? session : NULL;
}

/* Both return the new length, or the negated status. */
int shim_protect(void *library, srtp_t session, int rtcp, unsigned char *packet, int len, int key) {
    int status = (rtcp ? CALL(library, srtp_protect_rtcp_mki) : CALL(library, srtp_protect_mki))(session, packet, &len, 1, key);
    return status ? -status : len;
}

int shim_unprotect(void *library, srtp_t session, int rtcp, unsigned char *packet, int len) {
    int status = (rtcp ? CALL(library, srtp_unprotect_rtcp_mki) : CALL(library, srtp_unprotect_mki))(session, packet, &len, 1);
    return status ? -status : len;
}

/* A session without MKI for any SSRC in one direction. `rtp` and `rtcp` name libsrtp's policy setters. */
srtp_t shim_sdes_session(void *library, int outbound, unsigned char *key, const char *rtp, const char *rtcp) {
    typedef void setter(srtp_crypto_policy_t *);
    srtp_policy_t policy;
    srtp_t session;
    memset(&policy, 0, sizeof policy);
    ((setter *)dlsym(library, rtp))(&policy.rtp);
    ((setter *)dlsym(library, rtcp))(&policy.rtcp);
    policy.ssrc.type = outbound ? ssrc_any_outbound : ssrc_any_inbound;
    policy.key = key;
    return CALL(library, srtp_create)(&session, &policy) == srtp_err_status_ok ? session : NULL;
}

int shim_sdes(void *library, srtp_t session, int rtcp, unsigned char *packet, int len, int outbound) {
    __typeof__(srtp_protect) *run = outbound ? (rtcp ? CALL(library, srtp_protect_rtcp) : CALL(library, srtp_protect))
                                             : (rtcp ? CALL(library, srtp_unprotect_rtcp) : CALL(library, srtp_unprotect));
    int status = run(session, packet, &len);
    return status ? -status : len;
}

static double cpu_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

/* Nanoseconds to protect one RTP packet, or a negative number on failure. */
double shim_time_protect(void *library, srtp_t session, int payload, int rounds) {
    __typeof__(srtp_protect_mki) *protect = CALL(library, srtp_protect_mki);
    static unsigned char packet[2048] __attribute__((aligned(16))) = {0x80, 96};
    double start = cpu_ns();
    for (int round = 1; round <= rounds; round++) {
        int len = 12 + payload;
        packet[2] = round >> 8, packet[3] = round;
        if (protect(session, packet, &len, 1, 0)) return -1;
    }
    return (cpu_ns() - start) / rounds;
}

/* Nanoseconds to open one 60-octet floor message and protect it under the next key. */
double shim_time_relay(void *library, srtp_t sender, srtp_t inbound, srtp_t outbound, int batches) {
    enum { BATCH = 256, LEN = 60 };
    __typeof__(srtp_protect_rtcp_mki) *protect = CALL(library, srtp_protect_rtcp_mki);
    __typeof__(srtp_unprotect_rtcp_mki) *unprotect = CALL(library, srtp_unprotect_rtcp_mki);
    static const unsigned char message[LEN] = {0x80, 204, 0, LEN / 4 - 1, 0, 0, 0, 1, 'M', 'C', 'P', 'T'};
    static unsigned char packets[BATCH][256] __attribute__((aligned(16)));
    int lens[BATCH];
    double spent = 0;
    for (int batch = 0; batch < batches; batch++) {
        for (int i = 0; i < BATCH; i++) {
            memcpy(packets[i], message, lens[i] = LEN);
            if (protect(sender, packets[i], &lens[i], 1, 0)) return -1;
        }
        double start = cpu_ns();
        for (int i = 0; i < BATCH; i++) {
            if (unprotect(inbound, packets[i], &lens[i], 1)) return -1;
            packets[i][7] = 2;
            if (protect(outbound, packets[i], &lens[i], 1, 0)) return -1;
        }
        spent += cpu_ns() - start;
    }
    return spent / batches / BATCH;
}
