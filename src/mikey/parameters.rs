//! Key parameters (TS 33.180 E.6), inside an MCData protected payload (8.5.4.1).

use aes::Aes128;
use aes_gcm::{AeadInOut, AesGcm, KeyInit, aead::consts::U16};

use super::{
    FormatError, OpenError, SealOptions,
    identity::uri,
    octets::{Reader, integer, prefixed, within},
};
use crate::keys::{CsbId, Key, Purpose, UnixMillis, Validity};

const PART: &str = "key parameters extension";
const ENCRYPTED: u8 = 0x40;
const AES_128_GCM: u8 = 1;
/// No element ID is assigned. Peers that send bare content use 0.
const BARE_PAYLOAD_ID: u8 = 0;
/// OpenMCX's element IDs, for the encrypted payload and for the content in it.
const FRAMED_PAYLOAD_ID: u8 = 0x78;
const FRAMED_CONTENT_ID: u8 = 0x79;
const GROUP_ID: u8 = 0x7b;
const NOT_REVOKED: u64 = 1;
const SECURITY_GATEWAY: u64 = 2;
const TIME_OCTETS: usize = 5;

/// All 16 octets of the IV go into GCM.
type Cipher = AesGcm<Aes128, U16>;

/// The first octet of the protected payload. Vendors differ on it, and some take only their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(transparent)]
pub struct ParametersType(pub u8);

impl Default for ParametersType {
    fn default() -> Self {
        Self(ENCRYPTED | 3)
    }
}

/// What a message says about its key (TS 33.180 E.6).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyParameters {
    /// When the key may be used. Times travel in whole seconds.
    pub validity: Validity,
    /// The IDs of the key's groups. Only a GMK, MKFC or MuSiK travels with its groups.
    pub groups: Vec<String>,
    /// A name for people. It is the sender's text, and may hold any character.
    pub text: String,
    /// The key is shared with a security gateway (E.6.9).
    pub security_gateway: bool,
}

impl KeyParameters {
    /// `key` is the one that the message delivers under `csb`.
    pub(crate) fn unprotect(data: &[u8], key: &Key, csb: CsbId) -> Result<Self, OpenError> {
        // OpenMCX encrypts without setting the flag, so the layout counts too.
        let is_flagged = data.first().is_none_or(|kind| kind & ENCRYPTED != 0);
        let payload = ProtectedPayload::parse(data, csb);
        if !is_flagged && !payload.as_ref().is_ok_and(|payload| payload.key_id == csb) {
            // Older Streamwide versions send bare content, and number key types their own way.
            return Ok(Self::decode(data, key.purpose)?.1);
        }
        let (key_type, parameters) = Self::decode(&payload?.decrypt(key, csb)?, key.purpose)?;
        if key_type != key.purpose as u8 {
            return Err(OpenError::WrongKeyType(key_type, key.purpose));
        }
        Ok(parameters)
    }

    /// Whether a recipient learns nothing from them that it would not assume without them.
    pub(super) fn are_empty(&self, purpose: Purpose) -> bool {
        self.validity == Validity::default()
            && self.text.is_empty()
            && !self.security_gateway
            && (self.groups.is_empty() || !has_groups(purpose))
    }

    pub(super) fn protect(
        &self,
        key: &Key,
        csb: CsbId,
        now: UnixMillis,
        iv: &[u8; 16],
        options: SealOptions,
    ) -> Result<Vec<u8>, FormatError> {
        let mut content = self.encode(key.purpose)?;
        let mut element_id = BARE_PAYLOAD_ID;
        if options.framed_parameters {
            content = prefixed(&[FRAMED_CONTENT_ID], &content);
            element_id = FRAMED_PAYLOAD_ID;
        }
        let mut header = vec![options.parameters_type.0];
        header.extend(encode_time(Some(now)));
        // The payload ID and the sequence number are not used.
        header.extend([0, 0, 0, 0, 0, AES_128_GCM]);
        header.extend(iv);
        header.extend(csb.0.to_be_bytes());
        let tag = cipher(key, csb)
            .encrypt_inout_detached(iv.into(), &header, content.as_mut_slice().into())
            .map_err(|_| FormatError::Malformed(PART))?;
        content.extend(tag);
        header.push(element_id);
        Ok(prefixed(&header, &content))
    }

    fn encode(&self, purpose: Purpose) -> Result<Vec<u8>, FormatError> {
        let status = (NOT_REVOKED * u64::from(!self.validity.revoked))
            | (SECURITY_GATEWAY * u64::from(self.security_gateway));
        let mut content = vec![purpose as u8];
        content.extend((status as u32).to_be_bytes());
        content.extend(encode_time(self.validity.activates_at));
        content.extend(encode_time(self.validity.expires_at));
        content = prefixed(&content, self.text.as_bytes());
        if has_groups(purpose) {
            within("number of groups", self.groups.len(), u8::MAX.into())?;
            let mut list = vec![self.groups.len() as u8];
            for group in &self.groups {
                let group = uri(group.as_bytes(), "group ID")?;
                list.extend(prefixed(&[GROUP_ID], group.as_bytes()));
            }
            content = prefixed(&content, &list);
        }
        Ok(content)
    }

    /// Also returns the key type. Fields that a later release may append are ignored.
    fn decode(content: &[u8], purpose: Purpose) -> Result<(u8, Self), FormatError> {
        // E.6.1 puts an element ID and a length first, which most vendors leave out. The status
        // starts with two zero octets, so it cannot be taken for the length.
        let bare = match content.split_at_checked(3) {
            Some((head, rest)) if integer(&head[1..]) == rest.len() as u64 => rest,
            _ => content,
        };
        let reader = &mut Reader::new(bare, PART);
        let (key_type, status) = (reader.octet()?, reader.integer(4)?);
        let mut parameters = Self {
            validity: Validity {
                activates_at: decode_time(reader)?,
                expires_at: decode_time(reader)?,
                revoked: status & NOT_REVOKED == 0,
            },
            text: String::from_utf8_lossy(reader.prefixed(2)?).into_owned(),
            groups: Vec::new(),
            security_gateway: status & SECURITY_GATEWAY != 0,
        };
        if has_groups(purpose) && !reader.rest.is_empty() {
            parameters.groups = decode_groups(reader.prefixed(2)?)?;
        }
        Ok((key_type, parameters))
    }
}

/// An MCData protected payload (8.5.4.1), taken apart.
struct ProtectedPayload<'a> {
    /// The associated data.
    header: &'a [u8],
    iv: [u8; 16],
    /// The DPPK-ID.
    key_id: CsbId,
    ciphertext: &'a [u8],
    tag: &'a [u8; 16],
}

impl<'a> ProtectedPayload<'a> {
    fn parse(data: &'a [u8], csb: CsbId) -> Result<Self, FormatError> {
        let reader = &mut Reader::new(data, PART);
        let _type_time_id_and_sequence = reader.take(11)?;
        reader.require("key parameters algorithm", AES_128_GCM)?;
        // Later releases may put a signalling algorithm before the IV.
        let id_at = |offset: usize| reader.rest.get(offset..offset + 4).map(integer);
        if id_at(16) != Some(csb.0.into()) && id_at(17) == Some(csb.0.into()) {
            reader.octet()?;
        }
        let iv = reader.array::<16>()?;
        let key_id = CsbId(u32::from_be_bytes(reader.array()?));
        let header = &data[..data.len() - reader.rest.len()];
        let _element_id = reader.octet()?;
        let (ciphertext, tag) = reader
            .prefixed(2)?
            .split_last_chunk()
            .ok_or(FormatError::Truncated(PART))?;
        Ok(Self {
            header,
            iv,
            key_id,
            ciphertext,
            tag,
        })
    }

    fn decrypt(&self, key: &Key, csb: CsbId) -> Result<Vec<u8>, OpenError> {
        let mut content = self.ciphertext.to_vec();
        cipher(key, csb)
            .decrypt_inout_detached(
                &self.iv.into(),
                self.header,
                content.as_mut_slice().into(),
                self.tag.into(),
            )
            .map_err(|_| OpenError::BadParameters)?;
        Ok(content)
    }
}

fn cipher(key: &Key, csb: CsbId) -> Cipher {
    Cipher::new(key.payload_key(csb).expose().into())
}

fn has_groups(purpose: Purpose) -> bool {
    matches!(purpose, Purpose::Gmk | Purpose::Mkfc | Purpose::Musik)
}

fn decode_groups(list: &[u8]) -> Result<Vec<String>, FormatError> {
    let Some((&count, groups)) = list.split_first() else {
        return Ok(Vec::new());
    };
    let reader = &mut Reader::new(groups, "list of group IDs");
    let group = |_| {
        let _element_id = reader.octet()?;
        uri(reader.prefixed(2)?, "group ID").map(str::to_owned)
    };
    (0..count).map(group).collect()
}

/// Zero stands for no time, so a real one is never written as zero.
fn encode_time(time: Option<UnixMillis>) -> [u8; TIME_OCTETS] {
    let latest = (1 << (8 * TIME_OCTETS)) - 1;
    let seconds = time.map_or(0, |time| (time.0 / 1000).clamp(1, latest));
    let [_, _, _, octets @ ..] = seconds.to_be_bytes();
    octets
}

fn decode_time(reader: &mut Reader) -> Result<Option<UnixMillis>, FormatError> {
    let seconds = reader.integer(TIME_OCTETS)?;
    Ok((seconds != 0).then_some(UnixMillis(seconds * 1000)))
}
