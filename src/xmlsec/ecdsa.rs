//! ECDSA-SHA256 signatures with X.509 certificates, for redirect responses (TS 33.180 D.4.2).

use std::fmt;

use ring::{
    rand::SystemRandom,
    signature::{
        ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair,
        UnparsedPublicKey,
    },
};
use rustls::{
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, pem::PemObject},
    server::ParsedCertificate,
};
use zeroize::Zeroizing;

use super::{
    DSIG, Element, Error, decode,
    signature::{Signer, Verifier},
    write::base64,
};

const ECDSA_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256";
const MAX_SIGNERS: usize = 64;

/// What precedes an uncompressed P-256 point in a SubjectPublicKeyInfo (RFC 5480 2).
const P256_KEY_INFO: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
    \x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

#[derive(Clone, Debug)]
struct Certificate {
    der: CertificateDer<'static>,
    point: Vec<u8>,
}

/// A P-256 key and its certificate.
pub struct SigningIdentity {
    certificate: Certificate,
    key: EcdsaKeyPair,
}

/// Pinned certificates. Only their keys count: no chain is built and no date is read.
#[derive(Clone, Debug, Default)]
pub struct TrustedSigners(Vec<Certificate>);

impl SigningIdentity {
    pub fn from_pem(certificate: &[u8], key: &[u8]) -> Result<Self, Error> {
        let certificate = read_certificates(certificate)?.swap_remove(0);
        let key = PrivatePkcs8KeyDer::from_pem_slice(decode(key)?.as_bytes())
            .ok()
            .map(Zeroizing::new)
            .and_then(|der| {
                let algorithm = &ECDSA_P256_SHA256_FIXED_SIGNING;
                EcdsaKeyPair::from_pkcs8(algorithm, der.secret_pkcs8_der(), &SystemRandom::new())
                    .ok()
            })
            .ok_or(Error::Usage(
                "expected a P-256 key in PKCS #8 (BEGIN PRIVATE KEY)",
            ))?;
        if key.public_key().as_ref() != certificate.point {
            return Err(Error::Usage(
                "the signing key does not belong to the certificate",
            ));
        }
        Ok(Self { certificate, key })
    }
}

impl fmt::Debug for SigningIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SigningIdentity")
    }
}

impl Signer for SigningIdentity {
    const METHOD: &str = ECDSA_SHA_256;

    fn key_info(&self) -> String {
        let der = base64(&self.certificate.der);
        format!("<X509Data><X509Certificate>{der}</X509Certificate></X509Data>")
    }

    fn sign(&self, signed_info: &[u8]) -> Result<Vec<u8>, Error> {
        let signature = self.key.sign(&SystemRandom::new(), signed_info);
        let signature = signature.map_err(|_| Error::Usage("the system gave no random numbers"))?;
        Ok(signature.as_ref().into())
    }
}

impl TrustedSigners {
    pub fn from_pem(certificates: &[u8]) -> Result<Self, Error> {
        read_certificates(certificates).map(Self)
    }

    /// Whether the root's signature claims to be from one of these signers. It proves nothing.
    pub fn claimed_by(&self, root: Element) -> bool {
        root.using(&[DSIG])
            .children("Signature")
            .flat_map(|signature| signature.children("KeyInfo"))
            .flat_map(|info| info.children("X509Data"))
            .flat_map(|data| data.children("X509Certificate"))
            .take(MAX_SIGNERS)
            .filter_map(|certificate| certificate.base64().ok())
            .any(|der| self.0.iter().any(|trusted| *trusted.der == der))
    }
}

impl Verifier for TrustedSigners {
    const METHOD: &str = ECDSA_SHA_256;

    fn accepts(&self, _: Option<Element>, signed_info: &[u8], value: &[u8]) -> bool {
        self.0.iter().any(|trusted| {
            let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &trusted.point);
            key.verify(signed_info, value).is_ok()
        })
    }
}

/// At least one.
fn read_certificates(pem: &[u8]) -> Result<Vec<Certificate>, Error> {
    let read = |der: CertificateDer<'static>| {
        let key_info = ParsedCertificate::try_from(&der)
            .ok()?
            .subject_public_key_info();
        let point = key_info.strip_prefix(P256_KEY_INFO)?.into();
        Some(Certificate { der, point })
    };
    CertificateDer::pem_slice_iter(decode(pem)?.as_bytes())
        .map(|der| read(der.ok()?))
        .collect::<Option<Vec<_>>>()
        .filter(|certificates| (1..=MAX_SIGNERS).contains(&certificates.len()))
        .ok_or(Error::Usage(
            "expected 1 to 64 X.509 certificates in PEM, with P-256 keys",
        ))
}
