#!/usr/bin/env bash
# Checks XML encryption and signatures against xmlsec1, in both directions: signalling bodies,
# KMS messages and redirect responses. Our side is two ignored unit tests, so this needs cargo.
#
# Debian packages: xmlsec1 libxml2-utils openssl xxd
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
MCX_INTEROP_DIR=$(mktemp -d)
export MCX_INTEROP_DIR
trap 'rm -rf "$MCX_INTEROP_DIR"' EXIT
cd "$MCX_INTEROP_DIR"

dsig=http://www.w3.org/2000/09/xmldsig#
more=http://www.w3.org/2001/04/xmldsig-more#
xenc=http://www.w3.org/2001/04/xmlenc#
kms=urn:3gpp:ns:mcsecKMSInterface:1.0
declare -A c14n=(
    [inclusive]=http://www.w3.org/TR/2001/REC-xml-c14n-20010315
    [exclusive]=http://www.w3.org/2001/10/xml-exc-c14n#
    [1.1]=http://www.w3.org/2006/12/xml-c14n11
)

fail() {
    echo "FAILED: $1" >&2
    cat log >&2
    exit 1
}

# quiet COMMAND...
quiet() { "$@" >log 2>&1 || fail "$*"; }

# ours TEST
ours() {
    (cd "$root" && cargo test --lib -- --ignored "$1") >log 2>&1 || fail "$1"
    grep -q ' 2 passed' log || fail "$1 did not run"
}

# derive KEY_OCTETS FC USER KEY_ID: TS 33.180 F.1.4 under the key 00 01 02 ...
derive() {
    printf '%s%s%04x%s0004' "$2" "$(printf %s "$3" | xxd -p -c 256)" "${#3}" "$4" | xxd -r -p |
        openssl dgst -sha256 -binary -mac HMAC \
            -macopt "hexkey:$(seq 0 $(($1 - 1)) | xargs printf %02x)" | tail -c "$1"
}

# select_xml FILE XPATH
select_xml() { xmllint --xpath "$2" "$1"; }

# signature C14N METHOD URI TRANSFORMS KEY_INFO
signature() {
    cat <<END
<ds:Signature xmlns:ds="$dsig">
  <ds:SignedInfo>
    <ds:CanonicalizationMethod Algorithm="$1"/>
    <ds:SignatureMethod Algorithm="$more$2"/>
    <ds:Reference URI="$3">${4:+<ds:Transforms>$4</ds:Transforms>}
      <ds:DigestMethod Algorithm="${xenc}sha256"/><ds:DigestValue/>
    </ds:Reference>
  </ds:SignedInfo>
  <ds:SignatureValue/>
  <ds:KeyInfo>$5</ds:KeyInfo>
</ds:Signature>
END
}

transform() { printf '<ds:Transform Algorithm="%s"/>' "$@"; }

# encrypted_data ATTRIBUTES ALGORITHM KEY_NAME
encrypted_data() {
    cat <<END
<e:EncryptedData xmlns:e="$xenc" $1>
  <e:EncryptionMethod Algorithm="$2"/>
  <KeyInfo xmlns="$dsig"><KeyName>$3</KeyName></KeyInfo>
  <e:CipherData><e:CipherValue/></e:CipherData>
</e:EncryptedData>
END
}

# unwrap KEY_OPTION KEY_FILE: the EncryptedKey on standard input, as hex. xmlsec1 writes out only
# the content of an EncryptedData.
unwrap() {
    sed 's/EncryptedKey/EncryptedData/g' >wrapped.xml
    quiet xmlsec1 decrypt "$1" "$2" --output unwrapped.bin wrapped.xml
    xxd -p -u -c 512 unwrapped.bin
}

# verifies FILE OPTION...: xmlsec1 accepts the file, and refuses it with a letter changed.
verifies() {
    quiet xmlsec1 verify "${@:2}" "$1"
    sed 's/example\.org/exbmple.org/' "$1" >altered.xml
    if xmlsec1 verify "${@:2}" altered.xml >log 2>&1; then fail "$1 verified after a change"; fi
    echo "ok: xmlsec1 verifies $1"
}

csk=IAAAAQ==
trk=AAAACw==
derive 16 51 sip:alice@example.org 20000001 >csk-encrypt.bin
derive 16 52 sip:alice@example.org 20000001 >csk-sign.bin
derive 32 51 sip:server@example.org 0000000b >trk-encrypt.bin
derive 32 52 sip:server@example.org 0000000b >trk-sign.bin
quiet openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
    -subj /CN=proxy.example.org -out signer.pem -keyout signer-key.pem
printf 'sixteen-octets!!' >seed.bin

ours write_for_xmlsec1

cp our-encrypted.xml decrypted.xml
for _ in 1 2; do quiet xmlsec1 decrypt "--aeskey:$csk" csk-encrypt.bin --output decrypted.xml decrypted.xml; done
for name in mcpttURI note; do
    path="string(//*[local-name()='$name'])"
    [[ $(select_xml decrypted.xml "$path") == "$(select_xml plain.xml "$path")" ]] || fail "content of $name"
done
[[ $(unwrap "--aeskey:$csk" csk-encrypt.bin <our-seed.xml) == "$(xxd -p -u seed.bin)" ]] || fail seed
echo "ok: xmlsec1 decrypts our content and key material"

verifies our-signatures.xml "--hmackey:$csk" csk-sign.bin --url-map:cid:info@example.org our-encrypted.xml
for name in init keyprov cert request; do
    verifies "our-$name.xml" "--hmackey:$trk" trk-sign.bin --id-attr:Id SignedKmsResponse --id-attr:Id KmsRequest
done
verifies our-redirect.xml --trusted-pem signer.pem --id-attr:Id KmsRedirectResponse

# Each key is unwrapped by xmlsec1, then wrapped again by it for the response that it signs.
response=$(select_xml clear-keyprov.xml '/*')
encrypted_data '' "${xenc}kw-aes256" "$trk" >template.xml
for name in UserDecryptKey UserSigningKeySSK UserPubTokenPVT; do
    clear=$(select_xml clear-keyprov.xml "string(//*[local-name()='$name'])")
    padded=$(select_xml our-keyprov.xml "//*[local-name()='$name']/*" | unwrap "--aeskey:$trk" trk-encrypt.bin)
    [[ -n $clear && $padded =~ ^$clear(00)*0[1-8]$ ]] || fail "unwrapping $name"
    xxd -r -p <<<"$padded" >key.bin
    quiet xmlsec1 encrypt "--aeskey:$trk" trk-encrypt.bin --binary-data key.bin --output key.xml template.xml
    response=${response/$clear/$(select_xml key.xml '/*' | sed 's/EncryptedData/EncryptedKey/g')}
done
echo "ok: xmlsec1 unwraps our key set"

for form in "${!c14n[@]}"; do
    cat >template.xml <<END
<?xml version="1.0" encoding="ISO-8859-1"?>
<k:SignedKmsResponse xmlns:k="$kms" xmlns:unused="urn:unused" xml:lang="en" Id="xmldoc">
  <!-- not signed -->
  $response
  $(signature "${c14n[$form]}" hmac-sha256 '#xmldoc' \
        "$(transform "${dsig}enveloped-signature" "${c14n[$form]}")" "<ds:KeyName>$trk</ds:KeyName>")
</k:SignedKmsResponse>
END
    quiet xmlsec1 sign "--hmackey:$trk" trk-sign.bin --id-attr:Id SignedKmsResponse \
        --output "their-keyprov-$form.xml" template.xml
done

for form in octets "${!c14n[@]}"; do
    cat >template.xml <<END
<signatures xmlns="urn:3gpp:ns:mcpttSignedDoc:1.0" xml:lang="en">
$(signature "${c14n[$form]:-${c14n[exclusive]}}" hmac-sha256 cid:info@example.org \
        "${c14n[$form]:+$(transform "${c14n[$form]}")}" "<ds:KeyName>$csk</ds:KeyName>")
</signatures>
END
    quiet xmlsec1 sign "--hmackey:$csk" csk-sign.bin --url-map:cid:info@example.org plain.xml \
        --output "their-signatures-$form.xml" template.xml
done

encrypted_data "Type=\"${xenc}Content\"" http://www.w3.org/2009/xmlenc11#aes128-gcm "$csk" >template.xml
quiet xmlsec1 encrypt "--aeskey:$csk" csk-encrypt.bin --xml-data plain.xml \
    --node-name urn:3gpp:ns:mcpttInfo:1.0:mcptt-request-uri --output their-encrypted.xml template.xml
encrypted_data "Type=\"${xenc}EncryptedKey\"" "${xenc}kw-aes128" "$csk" >template.xml
quiet xmlsec1 encrypt "--aeskey:$csk" csk-encrypt.bin --binary-data seed.bin --output their-seed.xml template.xml

redirect=$(<our-redirect.xml)
cat >template.xml <<END
${redirect%<Signature *}
$(signature "${c14n[inclusive]}" ecdsa-sha256 '' "$(transform "${dsig}enveloped-signature")" '<ds:X509Data/>')
</KmsRedirectResponse>
END
quiet xmlsec1 sign --privkey-pem signer-key.pem,signer.pem --output their-redirect.xml template.xml

ours read_from_xmlsec1
echo "ok: we decrypt and verify what xmlsec1 made"
