//! Writes a message of the Binding method.

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

use super::{
    AttributeType, Class, ErrorCode, TransactionId,
    attribute::{FAMILY_IPV4, FAMILY_IPV6, xor_address},
    message::{
        ATTRIBUTE_HEADER_LEN, BINDING, COOKIE, HEADER_LEN, INTEGRITY_LEN, fingerprint, integrity,
    },
};

/// What fits any IPv4 path (RFC 8489 6.1).
const MAX_LEN: usize = 548;
/// MESSAGE-INTEGRITY and FINGERPRINT.
const TRAILER_LEN: usize = 2 * ATTRIBUTE_HEADER_LEN + INTEGRITY_LEN + size_of::<u32>();

/// A message that is ready for the wire. It lives on the stack.
pub type Encoded = ArrayVec<u8, MAX_LEN>;

/// Builds one message.
#[derive(Debug)]
pub struct Writer {
    octets: Encoded,
    transaction: TransactionId,
    has_overflowed: bool,
}

impl Writer {
    pub fn new(class: Class, transaction: TransactionId) -> Self {
        let mut octets = Encoded::new();
        octets.extend((BINDING | class as u16).to_be_bytes());
        octets.extend([0, 0]);
        octets.extend(COOKIE);
        octets.extend(transaction.0);
        Self {
            octets,
            transaction,
            has_overflowed: false,
        }
    }

    /// An error response. It has no reason phrase, so that it is shorter than any check.
    pub fn error(code: ErrorCode, transaction: TransactionId) -> Self {
        let value = [0, 0, (code.0 / 100) as u8, (code.0 % 100) as u8];
        Self::new(Class::Error, transaction).attribute(AttributeType::ERROR_CODE, &value)
    }

    pub fn attribute(mut self, kind: AttributeType, value: &[u8]) -> Self {
        let needed = ATTRIBUTE_HEADER_LEN + value.len().next_multiple_of(4) + TRAILER_LEN;
        if needed > self.octets.remaining_capacity() {
            self.has_overflowed = true;
        } else {
            self.push(kind, value);
        }
        self
    }

    /// Adds XOR-MAPPED-ADDRESS.
    pub fn mapped_address(self, address: SocketAddr) -> Self {
        let masked = xor_address(address, self.transaction);
        let [high, low] = masked.port().to_be_bytes();
        let mut value = ArrayVec::<u8, 20>::new();
        match masked.ip() {
            IpAddr::V4(ip) => {
                value.extend([0, FAMILY_IPV4, high, low]);
                value.extend(ip.octets());
            }
            IpAddr::V6(ip) => {
                value.extend([0, FAMILY_IPV6, high, low]);
                value.extend(ip.octets());
            }
        }
        self.attribute(AttributeType::XOR_MAPPED_ADDRESS, &value)
    }

    /// Adds MESSAGE-INTEGRITY and FINGERPRINT. `None` if the attributes did not fit.
    pub fn finish(mut self, password: &[u8]) -> Option<Encoded> {
        if self.has_overflowed {
            return None;
        }
        let tag = integrity(&self.octets, password);
        self.push(AttributeType::MESSAGE_INTEGRITY, &tag);
        let crc = fingerprint(&self.octets);
        self.push(AttributeType::FINGERPRINT, &crc.to_be_bytes());
        let len = (self.octets.len() - HEADER_LEN) as u16;
        self.octets[2..4].copy_from_slice(&len.to_be_bytes());
        Some(self.octets)
    }

    fn push(&mut self, kind: AttributeType, value: &[u8]) {
        self.octets.extend(kind.0.to_be_bytes());
        self.octets.extend((value.len() as u16).to_be_bytes());
        let padded = value.iter().copied().chain(std::iter::repeat(0));
        self.octets
            .extend(padded.take(value.len().next_multiple_of(4)));
    }
}
