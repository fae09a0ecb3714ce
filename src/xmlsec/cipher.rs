//! The elements of XML Encryption 1.1, and AES-128-GCM as it uses it.

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use zeroize::Zeroizing;

use super::{
    DSIG, Element, Error, KeyName, XENC,
    write::{base64, leaf},
};
use crate::keys::Secret;

pub(super) const AES_128_GCM: &str = "http://www.w3.org/2009/xmlenc11#aes128-gcm";
pub(super) const IV_LEN: usize = 12;
const TAG_LEN: usize = 16;

/// An `EncryptedData` or `EncryptedKey`. TS 33.180 9.3.4.2 makes all but the value optional.
pub(super) struct Encrypted<'a> {
    algorithm: Option<&'a str>,
    pub is_key: bool,
    pub value: Vec<u8>,
}

impl<'a> Encrypted<'a> {
    /// Refuses an element that names another key than `id`.
    pub(super) fn read(element: Element<'a>, id: &KeyName) -> Result<Self, Error> {
        if !may_name(element.using(&[DSIG, XENC]).optional("KeyInfo")?, id) {
            return Err(Error::Refused);
        }
        let method = element.optional("EncryptionMethod")?;
        let kind = element.attribute("Type").unwrap_or_default();
        Ok(Self {
            algorithm: method.map(|method| method.attribute("Algorithm").unwrap_or_default()),
            is_key: element.is("EncryptedKey") || kind.ends_with("EncryptedKey"),
            value: element
                .child("CipherData")?
                .child("CipherValue")?
                .base64()?,
        })
    }

    pub(super) fn may_use(&self, algorithm: &str) -> bool {
        self.algorithm.is_none_or(|named| named == algorithm)
    }
}

pub(super) fn is_encrypted(element: Element) -> bool {
    let element = element.using(&[XENC]);
    element.is("EncryptedData") || element.is("EncryptedKey")
}

/// The encrypted element that `holder` is, or has as its only child.
pub(super) fn find(holder: Element) -> Option<Element> {
    let only_child = holder.node.first_element_child();
    let only_child = only_child.filter(|child| child.next_sibling_element().is_none());
    std::iter::once(holder.node)
        .chain(only_child)
        .map(|node| Element::new(node, &[XENC]))
        .find(|&element| is_encrypted(element))
}

/// The children that both elements have.
pub(super) fn parts(algorithm: &str, id: &KeyName, value: &[u8]) -> String {
    format!(
        "<EncryptionMethod Algorithm=\"{algorithm}\"/>\
         <ds:KeyInfo xmlns:ds=\"{DSIG}\">{}</ds:KeyInfo>\
         <CipherData><CipherValue>{}</CipherValue></CipherData>",
        leaf("ds:KeyName", id),
        base64(value),
    )
}

/// Whether a `KeyInfo` names this key, or none.
pub(super) fn may_name(key_info: Option<Element>, id: &KeyName) -> bool {
    let mut names = key_info
        .into_iter()
        .flat_map(|info| info.children("KeyName"));
    names.all(|name| name.text().is_ok_and(|content| id.matches(&content)))
}

/// A random IV, the ciphertext and the tag.
pub(super) fn seal(key: &Secret<16>, plain: &[u8]) -> Vec<u8> {
    let iv: [u8; IV_LEN] = rand::random();
    let mut sealed = [&iv, plain].concat();
    let tag = Aes128Gcm::new(key.expose().into())
        .encrypt_inout_detached(&iv.into(), &[], (&mut sealed[IV_LEN..]).into())
        .expect("a document is far below GCM's limit of 64 GiB");
    sealed.extend(tag);
    sealed
}

pub(super) fn open(key: &Secret<16>, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (iv, rest) = sealed.split_first_chunk::<IV_LEN>()?;
    let (ciphertext, tag) = rest.split_last_chunk::<TAG_LEN>()?;
    let mut plain = Zeroizing::new(ciphertext.to_vec());
    Aes128Gcm::new(key.expose().into())
        .decrypt_inout_detached(iv.into(), &[], plain.as_mut_slice().into(), tag.into())
        .ok()
        .map(|()| plain)
}
