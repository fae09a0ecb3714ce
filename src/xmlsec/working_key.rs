//! A symmetric key with its ID: HMAC-SHA256 signatures and AES key wrap (RFC 3394).

use aes_kw::{KwAes128, KwAes256};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::{
    Element, Error, KeyName, XENC,
    cipher::{self, Encrypted},
    signature::{Signer, Verifier},
    write::leaf,
};
use crate::keys::Secret;

const HMAC_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const KW_AES_128: &str = "http://www.w3.org/2001/04/xmlenc#kw-aes128";
const KW_AES_256: &str = "http://www.w3.org/2001/04/xmlenc#kw-aes256";
const SEMIBLOCK: usize = 8;
const MAX_KEY_LEN: usize = 1024;

#[derive(Clone, Debug)]
pub struct WorkingKey<const N: usize> {
    pub id: KeyName,
    pub secret: Secret<N>,
}

impl<const N: usize> WorkingKey<N> {
    pub(super) const WRAP_ALGORITHM: &str = match N {
        16 => KW_AES_128,
        32 => KW_AES_256,
        _ => panic!("a working key has 16 or 32 octets"),
    };

    /// An `EncryptedKey` element. `carried` is the ID of the key inside.
    ///
    /// RFC 3394 takes only multiples of eight octets. As in ETSI's conformance suite, one to
    /// eight are always appended: zeros, then their number.
    pub fn wrap_padded(&self, material: &[u8], carried: Option<&KeyName>) -> Result<String, Error> {
        let count = SEMIBLOCK - material.len() % SEMIBLOCK;
        let padding = (count as u64).to_be_bytes();
        let padded = Zeroizing::new([material, &padding[SEMIBLOCK - count..]].concat());
        self.wrap(&padded, carried)
    }

    /// Opens the `EncryptedKey` in `holder`, and gives the ID that it carries, if any. Material
    /// that is not `len` octets long must be padded, as above or with zeros.
    pub fn unwrap_padded(
        &self,
        holder: Element,
        len: usize,
    ) -> Result<(Zeroizing<Vec<u8>>, Option<KeyName>), Error> {
        let open = || {
            let element = cipher::find(holder)?;
            let mut material = self.unwrap(&Encrypted::read(element, &self.id).ok()?)?;
            let unpadded = unpadded_len(&material, len)?;
            material.truncate(unpadded);
            let carried = element.optional("CarriedKeyName").ok()?;
            let name = carried.and_then(|name| self.id.read_carried(&name.text().ok()?));
            Some((material, name))
        };
        open().ok_or(Error::Refused)
    }

    pub(super) fn wrap(&self, material: &[u8], carried: Option<&KeyName>) -> Result<String, Error> {
        let unfit = Error::Usage("key material must be 16 to 1024 octets, a multiple of 8");
        if !(2 * SEMIBLOCK..=MAX_KEY_LEN).contains(&material.len()) {
            return Err(unfit);
        }
        let key = &self.secret.expose()[..];
        let mut wrapped = vec![0; material.len() + SEMIBLOCK];
        match N {
            16 => {
                KwAes128::new_from_slice(key).map(|kw| kw.wrap_key(material, &mut wrapped).is_ok())
            }
            _ => {
                KwAes256::new_from_slice(key).map(|kw| kw.wrap_key(material, &mut wrapped).is_ok())
            }
        }
        .is_ok_and(|done| done)
        .then_some(())
        .ok_or(unfit)?;
        let carried = carried.map(|id| leaf("CarriedKeyName", id));
        Ok(format!(
            "<EncryptedKey xmlns=\"{XENC}\">{}{}</EncryptedKey>",
            cipher::parts(Self::WRAP_ALGORITHM, &self.id, &wrapped),
            carried.unwrap_or_default(),
        ))
    }

    pub(super) fn unwrap(&self, encrypted: &Encrypted) -> Option<Zeroizing<Vec<u8>>> {
        let wrapped = &encrypted.value;
        let len = wrapped.len().checked_sub(SEMIBLOCK)?;
        if !encrypted.may_use(Self::WRAP_ALGORITHM) || !(2 * SEMIBLOCK..=MAX_KEY_LEN).contains(&len)
        {
            return None;
        }
        let key = &self.secret.expose()[..];
        let mut material = Zeroizing::new(vec![0; len]);
        match N {
            16 => KwAes128::new_from_slice(key)
                .ok()?
                .unwrap_key(wrapped, &mut material)
                .ok()?,
            _ => KwAes256::new_from_slice(key)
                .ok()?
                .unwrap_key(wrapped, &mut material)
                .ok()?,
        };
        Some(material)
    }

    fn mac(&self, signed_info: &[u8]) -> Hmac<Sha256> {
        Hmac::new_from_slice(self.secret.expose())
            .map(|mac: Hmac<Sha256>| mac.chain_update(signed_info))
            .expect("HMAC takes a key of any length")
    }
}

pub(super) fn unpadded_len(material: &[u8], expected: usize) -> Option<usize> {
    let zeros = |octets: &[u8]| octets.iter().all(|&octet| octet == 0);
    if material.len() == expected.next_multiple_of(SEMIBLOCK) && zeros(&material[expected..]) {
        return Some(expected);
    }
    let (&count, rest) = material.split_last()?;
    let len = material.len().checked_sub(count.into())?;
    ((1..=SEMIBLOCK).contains(&count.into()) && zeros(&rest[len..])).then_some(len)
}

impl<const N: usize> Signer for WorkingKey<N> {
    const METHOD: &str = HMAC_SHA_256;

    fn key_info(&self) -> String {
        leaf("KeyName", &self.id)
    }

    fn sign(&self, signed_info: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.mac(signed_info).finalize().into_bytes().to_vec())
    }
}

impl<const N: usize> Verifier for WorkingKey<N> {
    const METHOD: &str = HMAC_SHA_256;

    /// Only a full-length value passes, whatever `HMACOutputLength` says.
    fn accepts(&self, key_info: Option<Element>, signed_info: &[u8], value: &[u8]) -> bool {
        cipher::may_name(key_info, &self.id) && self.mac(signed_info).verify_slice(value).is_ok()
    }
}
