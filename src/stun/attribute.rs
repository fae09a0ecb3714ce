//! The attributes of a STUN message (RFC 8489 14, RFC 8445 16.1).

use std::net::{IpAddr, SocketAddr};

use super::{TransactionId, message::COOKIE};

pub(super) const FAMILY_IPV4: u8 = 1;
pub(super) const FAMILY_IPV6: u8 = 2;

/// The type of an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttributeType(pub u16);

impl AttributeType {
    pub const MAPPED_ADDRESS: Self = Self(0x0001);
    pub const USERNAME: Self = Self(0x0006);
    pub const MESSAGE_INTEGRITY: Self = Self(0x0008);
    pub const ERROR_CODE: Self = Self(0x0009);
    pub const UNKNOWN_ATTRIBUTES: Self = Self(0x000a);
    pub const REALM: Self = Self(0x0014);
    pub const NONCE: Self = Self(0x0015);
    pub const MESSAGE_INTEGRITY_SHA256: Self = Self(0x001c);
    pub const XOR_MAPPED_ADDRESS: Self = Self(0x0020);
    pub const PRIORITY: Self = Self(0x0024);
    pub const USE_CANDIDATE: Self = Self(0x0025);
    pub const SOFTWARE: Self = Self(0x8022);
    pub const FINGERPRINT: Self = Self(0x8028);
    pub const ICE_CONTROLLED: Self = Self(0x8029);
    pub const ICE_CONTROLLING: Self = Self(0x802a);

    /// Whether a request that has this attribute must be refused (RFC 8489 6.3.1).
    pub fn is_not_understood(self) -> bool {
        const FIRST_OPTIONAL: u16 = 0x8000;
        self.0 < FIRST_OPTIONAL && self.label().is_none()
    }

    /// `None` for a type that ICE has no use for.
    pub fn label(self) -> Option<&'static str> {
        Some(match self {
            Self::MAPPED_ADDRESS => "mapped_address",
            Self::USERNAME => "username",
            Self::MESSAGE_INTEGRITY => "message_integrity",
            Self::ERROR_CODE => "error_code",
            Self::UNKNOWN_ATTRIBUTES => "unknown_attributes",
            Self::REALM => "realm",
            Self::NONCE => "nonce",
            Self::MESSAGE_INTEGRITY_SHA256 => "message_integrity_sha256",
            Self::XOR_MAPPED_ADDRESS => "xor_mapped_address",
            Self::PRIORITY => "priority",
            Self::USE_CANDIDATE => "use_candidate",
            Self::SOFTWARE => "software",
            Self::FINGERPRINT => "fingerprint",
            Self::ICE_CONTROLLED => "ice_controlled",
            Self::ICE_CONTROLLING => "ice_controlling",
            _ => return None,
        })
    }
}

/// The number in an error response (RFC 8489 14.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u16);

impl ErrorCode {
    pub const BAD_REQUEST: Self = Self(400);
    pub const FORBIDDEN: Self = Self(403);
    pub const UNKNOWN_ATTRIBUTE: Self = Self(420);
    pub const ROLE_CONFLICT: Self = Self(487);
}

/// An attribute whose value has not been interpreted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attribute<'a> {
    pub kind: AttributeType,
    /// Without its padding.
    pub value: &'a [u8],
    /// Where its header begins in the message.
    pub(super) offset: usize,
}

impl<'a> Attribute<'a> {
    pub fn as_u32(self) -> Option<u32> {
        self.value.try_into().ok().map(u32::from_be_bytes)
    }

    /// The value of MAPPED-ADDRESS or XOR-MAPPED-ADDRESS.
    pub fn as_address(self, transaction: TransactionId) -> Option<SocketAddr> {
        let (&[_, family, high, low], ip) = self.value.split_first_chunk()?;
        let ip = match family {
            FAMILY_IPV4 => IpAddr::from(<[u8; 4]>::try_from(ip).ok()?),
            FAMILY_IPV6 => IpAddr::from(<[u8; 16]>::try_from(ip).ok()?),
            _ => return None,
        };
        let address = SocketAddr::new(ip, u16::from_be_bytes([high, low]));
        Some(match self.kind {
            AttributeType::XOR_MAPPED_ADDRESS => xor_address(address, transaction),
            _ => address,
        })
    }

    /// The value of ERROR-CODE, with its reason phrase.
    pub fn as_error(self) -> Option<(ErrorCode, &'a str)> {
        let (&[_, _, class, number], phrase) = self.value.split_first_chunk()?;
        let code = u16::from(class & 0x07) * 100 + u16::from(number);
        Some((ErrorCode(code), str::from_utf8(phrase).ok()?))
    }
}

/// Masks an address, or takes its mask off (RFC 8489 14.2).
pub(super) fn xor_address(address: SocketAddr, transaction: TransactionId) -> SocketAddr {
    fn masked<const N: usize>(mut octets: [u8; N], transaction: TransactionId) -> [u8; N] {
        for (octet, mask) in octets.iter_mut().zip(COOKIE.iter().chain(&transaction.0)) {
            *octet ^= mask;
        }
        octets
    }
    let ip = match address.ip() {
        IpAddr::V4(ip) => IpAddr::from(masked(ip.octets(), transaction)),
        IpAddr::V6(ip) => IpAddr::from(masked(ip.octets(), transaction)),
    };
    let port = masked(address.port().to_be_bytes(), transaction);
    SocketAddr::new(ip, u16::from_be_bytes(port))
}
