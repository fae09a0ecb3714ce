//! Reads and authenticates a STUN message (RFC 8489 5).

use ring::hmac;
use subtle::ConstantTimeEq;

use super::{Attribute, AttributeType};

pub(super) const HEADER_LEN: usize = 20;
pub(super) const ATTRIBUTE_HEADER_LEN: usize = 4;
pub(super) const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
pub(super) const BINDING: u16 = 0x0001;
pub(super) const INTEGRITY_LEN: usize = 20;
const CLASS_BITS: u16 = 0x0110;
const FINGERPRINT_MASK: u32 = 0x5354_554e;

/// Whether a datagram begins with a STUN header. RTP and RTCP never do (RFC 7983 7).
pub fn is_stun(datagram: &[u8]) -> bool {
    let header = datagram.first_chunk::<HEADER_LEN>();
    header.is_some_and(|header| header[0] < 0x40 && header[4..8] == COOKIE)
}

/// The class of a message. Its value is its bits in the message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Request = 0x0000,
    Indication = 0x0010,
    Success = 0x0100,
    Error = 0x0110,
}

/// What ties a response to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionId(pub [u8; 12]);

/// Why a datagram is no STUN message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StunError {
    #[error("there is no STUN header")]
    NotStun,
    #[error("the STUN length is not that of the datagram")]
    WrongLength,
    #[error("a STUN attribute runs past the end of its message")]
    AttributeOverrun,
    #[error("the STUN fingerprint is wrong, or is not the last attribute")]
    WrongFingerprint,
}

/// A message whose lengths add up, and whose fingerprint is right if it has one.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    kind: u16,
    pub transaction: TransactionId,
    octets: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, StunError> {
        let header = datagram.first_chunk::<HEADER_LEN>();
        let (true, Some(&[k0, k1, l0, l1, _, _, _, _, ref transaction @ ..])) =
            (is_stun(datagram), header)
        else {
            return Err(StunError::NotStun);
        };
        if HEADER_LEN + usize::from(u16::from_be_bytes([l0, l1])) != datagram.len() {
            return Err(StunError::WrongLength);
        }
        let mut offset = HEADER_LEN;
        while offset < datagram.len() {
            let attribute;
            (attribute, offset) =
                attribute_at(datagram, offset).ok_or(StunError::AttributeOverrun)?;
            if attribute.kind == AttributeType::FINGERPRINT
                && (offset < datagram.len()
                    || attribute.as_u32() != Some(fingerprint(&datagram[..attribute.offset])))
            {
                return Err(StunError::WrongFingerprint);
            }
        }
        Ok(Self {
            kind: u16::from_be_bytes([k0, k1]),
            transaction: TransactionId(*transaction),
            octets: datagram,
        })
    }

    pub fn class(&self) -> Class {
        let classes = [Class::Indication, Class::Success, Class::Error];
        let is_own = |class: &Class| *class as u16 == self.kind & CLASS_BITS;
        classes.into_iter().find(is_own).unwrap_or(Class::Request)
    }

    /// The method, whose bits lie around those of the class.
    pub fn method(&self) -> u16 {
        (self.kind & 0x000f) | (self.kind & 0x00e0) >> 1 | (self.kind & 0x3e00) >> 2
    }

    pub fn is_binding(&self) -> bool {
        self.method() == BINDING
    }

    /// Every attribute, in wire order.
    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        let octets = self.octets;
        let mut offset = HEADER_LEN;
        std::iter::from_fn(move || {
            let attribute;
            (attribute, offset) = attribute_at(octets, offset)?;
            Some(attribute)
        })
    }

    /// The attributes before MESSAGE-INTEGRITY. Anyone could have added the others (14.5).
    pub fn covered(&self) -> impl Iterator<Item = Attribute<'a>> + use<'a> {
        self.attributes()
            .take_while(|it| it.kind != AttributeType::MESSAGE_INTEGRITY)
    }

    /// The first of [`Self::covered`] that has this type.
    pub fn find(&self, kind: AttributeType) -> Option<Attribute<'a>> {
        self.covered().find(|it| it.kind == kind)
    }

    /// In a connectivity check, the username fragments of its recipient and of its sender
    /// (RFC 8445 7.2.2).
    pub fn ufrags(&self) -> Option<(&'a str, &'a str)> {
        if !self.is_binding() || self.class() != Class::Request {
            return None;
        }
        let username = self.find(AttributeType::USERNAME)?.value;
        str::from_utf8(username).ok()?.split_once(':')
    }

    /// The value of MESSAGE-INTEGRITY, if it is right for `password`.
    pub fn authenticate(&self, password: &[u8]) -> Option<[u8; INTEGRITY_LEN]> {
        let mut attributes = self.attributes();
        let given = attributes.find(|it| it.kind == AttributeType::MESSAGE_INTEGRITY)?;
        let expected = integrity(&self.octets[..given.offset], password);
        bool::from(expected[..].ct_eq(given.value)).then_some(expected)
    }
}

/// The attribute at `offset`, and the offset of the next.
fn attribute_at(message: &[u8], offset: usize) -> Option<(Attribute<'_>, usize)> {
    let (&[k0, k1, l0, l1], rest) = message.get(offset..)?.split_first_chunk()?;
    let len = usize::from(u16::from_be_bytes([l0, l1]));
    let padded = rest.get(..len.next_multiple_of(4))?;
    let attribute = Attribute {
        kind: AttributeType(u16::from_be_bytes([k0, k1])),
        value: &padded[..len],
        offset,
    };
    Some((attribute, offset + ATTRIBUTE_HEADER_LEN + padded.len()))
}

/// The length in the header of a message that ends with one more attribute after `start`.
fn length_with(start: &[u8], value_len: usize) -> [u8; 2] {
    ((start.len() - HEADER_LEN + ATTRIBUTE_HEADER_LEN + value_len) as u16).to_be_bytes()
}

/// The MESSAGE-INTEGRITY that follows `start`, which is a header and whole attributes (14.5).
pub(super) fn integrity(start: &[u8], password: &[u8]) -> [u8; INTEGRITY_LEN] {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, password);
    let mut context = hmac::Context::with_key(&key);
    for part in [&start[..2], &length_with(start, INTEGRITY_LEN), &start[4..]] {
        context.update(part);
    }
    let mut tag = [0; INTEGRITY_LEN];
    tag.copy_from_slice(context.sign().as_ref());
    tag
}

/// The FINGERPRINT that follows `start` (14.7).
pub(super) fn fingerprint(start: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    for part in [
        &start[..2],
        &length_with(start, size_of::<u32>()),
        &start[4..],
    ] {
        crc.update(part);
    }
    crc.finalize() ^ FINGERPRINT_MASK
}
