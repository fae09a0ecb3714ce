//! Protection of signalling XML under a CSK or SPK (TS 33.180 9.3), for programs that hold the key
//! themselves. The daemon offers the same by key name under `/v1/xml`.
//!
//! ```
//! use mcx_gateway::signalling::SignallingKey;
//!
//! let csk = SignallingKey::new(0x2a00_0001, [1; 16], "sip:alice@example.org")?;
//! let spk = SignallingKey::new(0x3a00_0001, [2; 16], "sip:server@example.org")?;
//!
//! let body = csk.encrypt("<info><caller>sip:alice@example.org</caller></info>", &["caller"], &[])?;
//! let signatures = csk.sign(&[("info@example.org", body.as_bytes())])?;
//! csk.verify(&signatures, &[("info@example.org", body.as_bytes())])?;
//!
//! let forwarded = csk.reprotect(&body, &spk)?;
//! assert!(spk.decrypt(&forwarded)?.contains("sip:alice@example.org"));
//! assert!(csk.decrypt(&forwarded).unwrap_err().is_refusal());
//! assert_eq!(csk.decrypt_material(&csk.encrypt_material([7; 16])?)?, [7; 16]);
//! # Ok::<(), mcx_gateway::signalling::Error>(())
//! ```

use crate::{
    keys::{Key, KeyId, Purpose, Secret},
    xmlsec::{self, Body, Selection, Xpk},
};

/// The confidentiality and integrity keys that a CSK or SPK yields for one user.
#[non_exhaustive]
pub struct SignallingKey(Xpk);

/// Why XML could not be read, protected or opened.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
#[non_exhaustive]
pub struct Error(xmlsec::Error);

impl Error {
    /// Whether it is the one error that all tampering and every wrong key give.
    pub fn is_refusal(&self) -> bool {
        matches!(self.0, xmlsec::Error::Refused)
    }
}

impl SignallingKey {
    /// From a CSK or SPK with its ID, and the MC service ID that enters the derivation.
    pub fn new(id: u32, key: [u8; 16], user: &str) -> Result<Self, Error> {
        let key = Key {
            id: KeyId(id),
            purpose: Purpose::Csk,
            tgk: Secret::new(key),
            rand: Secret::new([0; 16]),
            cs_id: None,
        };
        Xpk::new(&key, user).map(Self).map_err(Error)
    }

    /// Encrypts the content of `elements`, the URIs in `attributes` (both by local name), and
    /// whatever is marked `type="Normal"`.
    pub fn encrypt(
        &self,
        xml: &str,
        elements: &[&str],
        attributes: &[&str],
    ) -> Result<String, Error> {
        let [elements, attributes] =
            [elements, attributes].map(|names| names.iter().map(|&name| name.to_owned()).collect());
        Ok(self
            .0
            .encrypt(
                xml.as_bytes(),
                &Selection {
                    marked: true,
                    elements,
                    attributes,
                },
            )
            .map_err(Error)?
            .xml
            .to_string())
    }

    /// Decrypts all content and URIs, or nothing. Key material stays encrypted.
    pub fn decrypt(&self, xml: &str) -> Result<String, Error> {
        Ok(self
            .0
            .decrypt(xml.as_bytes())
            .map_err(Error)?
            .xml
            .to_string())
    }

    /// Puts all that is encrypted in `xml` under the next hop's key.
    pub fn reprotect(&self, xml: &str, next: &Self) -> Result<String, Error> {
        Ok(self
            .0
            .reprotect(xml.as_bytes(), &next.0)
            .map_err(Error)?
            .xml
            .to_string())
    }

    /// Wraps key material, such as a regroup's seed, in an `EncryptedKey` element.
    pub fn encrypt_material(&self, material: [u8; 16]) -> Result<String, Error> {
        self.0.encrypt_key(&Secret::new(material)).map_err(Error)
    }

    /// Unwraps key material.
    pub fn decrypt_material(&self, xml: &str) -> Result<[u8; 16], Error> {
        Ok(*self.0.decrypt_key(xml.as_bytes()).map_err(Error)?.expose())
    }

    /// The signatures body for MIME bodies, each given as its Content-ID and octets.
    pub fn sign(&self, bodies: &[(&str, &[u8])]) -> Result<String, Error> {
        self.0.sign(&mime_bodies(bodies)).map_err(Error)
    }

    /// Checks that `signatures` covers exactly these bodies.
    pub fn verify(&self, signatures: &str, bodies: &[(&str, &[u8])]) -> Result<(), Error> {
        self.0
            .verify(signatures.as_bytes(), &mime_bodies(bodies))
            .map_err(Error)
    }
}

fn mime_bodies<'a>(bodies: &[(&'a str, &'a [u8])]) -> Vec<Body<'a>> {
    bodies
        .iter()
        .map(|&(content_id, content)| Body {
            content_id,
            content,
        })
        .collect()
}
