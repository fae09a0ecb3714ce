//! The identifiers that select a key and its derivation.

use std::{fmt, str::FromStr};

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use super::{HexError, decode_hex};

/// A key's ID: a 4-bit purpose tag above 28 random bits (TS 33.180 annex G). IDs are not unique.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyId(pub u32);

impl KeyId {
    /// The purpose that the tag names, or `None` if the tag is unassigned.
    pub fn purpose(self) -> Option<Purpose> {
        use Purpose::*;
        [Gmk, Pck, Csk, Spk, Mkfc, Mscck, Musik]
            .get((self.0 >> 28) as usize)
            .copied()
    }

    /// The ID that starts `distance` octets before the end of a packet.
    pub(crate) fn from_tail(packet: &[u8], distance: usize) -> Option<Self> {
        let start = packet.len().checked_sub(distance)?;
        Some(Self(u32::from_be_bytes(*packet[start..].first_chunk()?)))
    }
}

impl FromStr for KeyId {
    type Err = HexError;

    fn from_str(text: &str) -> Result<Self, HexError> {
        decode_hex(text).map(|octets| Self(u32::from_be_bytes(*octets)))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// The MIKEY crypto session bundle ID: the talker's GUK-ID under a GMK, otherwise the key's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CsbId(pub u32);

impl From<KeyId> for CsbId {
    fn from(id: KeyId) -> Self {
        Self(id.0)
    }
}

/// The MIKEY crypto session ID, which separates the uses of one key (TS 33.180 table E.1.3-1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CsId(pub u8);

impl CsId {
    /// Given the initiator's ID in a private call, that of the other party.
    pub fn of_receiver(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// What a key is for (TS 33.180 annex G).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Purpose {
    /// Group master key, for the media of group calls.
    #[serde(alias = "GMK")]
    Gmk,
    /// Private call key, for the media of one private call.
    #[serde(alias = "PCK")]
    Pck,
    /// Client-server key, for floor control and signalling between a client and its server.
    #[serde(alias = "CSK")]
    Csk,
    /// Signalling protection key, for the same between two servers.
    #[serde(alias = "SPK")]
    Spk,
    /// Multicast key for floor control, which the MuSiK has replaced.
    #[serde(alias = "MKFC")]
    Mkfc,
    /// MBMS subchannel control key.
    #[serde(alias = "MSCCK")]
    Mscck,
    /// Multicast signalling key.
    #[serde(alias = "MuSiK", alias = "MUSIK")]
    Musik,
}

impl Purpose {
    /// The CS-ID that this purpose implies. For a PCK, the initiator's. The MKFC and MSCCK values
    /// are unconfirmed and follow the MuSiK.
    pub fn cs_id(self, service: Service) -> CsId {
        let (mcptt, mcvideo) = match self {
            Self::Pck => (0, 2),
            Self::Gmk => (4, 5),
            Self::Csk | Self::Spk => (6, 8),
            Self::Mkfc | Self::Mscck | Self::Musik => (7, 9),
        };
        CsId(if service == Service::Mcptt {
            mcptt
        } else {
            mcvideo
        })
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gmk => "GMK",
            Self::Pck => "PCK",
            Self::Csk => "CSK",
            Self::Spk => "SPK",
            Self::Mkfc => "MKFC",
            Self::Mscck => "MSCCK",
            Self::Musik => "MuSiK",
        })
    }
}

/// The mission-critical service under which a key is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Service {
    /// Push-to-talk.
    #[default]
    Mcptt,
    /// Video.
    Mcvideo,
}

/// The length of an MKI. Nothing in a packet gives the MKI's length, so both ends must agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MkiForm {
    /// The key's ID.
    Short,
    /// GMK-ID, then the talker's GUK-ID (TS 33.180 7.4.2).
    Long,
}

impl MkiForm {
    /// The length in octets.
    pub const fn octets(self) -> usize {
        match self {
            Self::Short => 4,
            Self::Long => 8,
        }
    }
}

/// A master key identifier, as a packet carries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mki {
    /// The ID of the distributed key.
    pub key: KeyId,
    /// The talker's GUK-ID, which only the long form has.
    pub talker: Option<CsbId>,
}

impl Mki {
    /// The MKI of this form. The short form leaves `csb` out.
    pub fn new(form: MkiForm, key: KeyId, csb: CsbId) -> Self {
        Self {
            key,
            talker: (form == MkiForm::Long).then_some(csb),
        }
    }

    /// Whether it is short or long.
    pub fn form(self) -> MkiForm {
        match self.talker {
            Some(_) => MkiForm::Long,
            None => MkiForm::Short,
        }
    }

    /// Takes an MKI off the end of `bytes`.
    pub(crate) fn split_last(bytes: &[u8], form: MkiForm) -> Option<(&[u8], Self)> {
        let key = KeyId::from_tail(bytes, form.octets())?;
        let csb = CsbId(u32::from_be_bytes(*bytes.last_chunk()?));
        Some((
            &bytes[..bytes.len() - form.octets()],
            Self::new(form, key, csb),
        ))
    }

    /// The 4 or 8 octets that go on the wire.
    pub fn octets(self) -> ArrayVec<u8, 8> {
        let talker = self.talker.into_iter().flat_map(|csb| csb.0.to_be_bytes());
        self.key.0.to_be_bytes().into_iter().chain(talker).collect()
    }
}

impl fmt::Display for Mki {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.octets()))
    }
}
