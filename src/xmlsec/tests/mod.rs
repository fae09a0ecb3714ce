mod canonical;
mod input;
pub(crate) mod interop;
mod signalling;
mod signatures;

use super::{Selection, SigningIdentity, TrustedSigners, Xpk};
use crate::keys::{Key, KeyId, Purpose, Secret};

const USER: &str = "sip:alice@example.org";

const INFO: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
    <mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\" xmlns:x=\"urn:x\">\r\n\
    <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:fire@example.org</mcpttURI></mcptt-request-uri>\r\n\
    <x:note>Zoë &amp; co</x:note><entry uri='sip:bob@example.org?a=1&amp;b=2'/></mcpttinfo>";

fn key(id: u32) -> Key {
    Key {
        id: KeyId(id),
        purpose: KeyId(id).purpose().unwrap_or(Purpose::Spk),
        tgk: Secret::new(std::array::from_fn(|i| i as u8)),
        rand: Secret::new([0; 16]),
        cs_id: None,
    }
}

fn csk() -> Xpk {
    Xpk::new(&key(0x2000_0001), USER).unwrap()
}

fn spk() -> Xpk {
    Xpk::new(&key(0x3000_0002), "sip:server@example.org").unwrap()
}

fn selection() -> Selection {
    Selection {
        marked: true,
        elements: vec!["note".into()],
        attributes: vec!["entry/@uri".into()],
    }
}

/// A new certificate and its key, in PEM.
pub(crate) fn certificate_and_key() -> (String, String) {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default()
        .self_signed(&key)
        .unwrap();
    (certificate.pem(), key.serialize_pem())
}

pub(crate) fn signer_and_trust() -> (SigningIdentity, TrustedSigners) {
    let (certificate, key) = certificate_and_key();
    (
        SigningIdentity::from_pem(certificate.as_bytes(), key.as_bytes()).unwrap(),
        TrustedSigners::from_pem(certificate.as_bytes()).unwrap(),
    )
}
