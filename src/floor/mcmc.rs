//! MBMS subchannel control messages (TS 24.380 8.4).

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

use super::frame::{AppName, Encoded, FrameError, RawField, Ssrc, Writer};

const FIELD_SUBCHANNEL: u8 = 0;
const FIELD_TMGI: u8 = 1;
const FIELD_GROUP: u8 = 2;
const FIELD_MONITORING: u8 = 3;
/// Up to version 13.2.0.
const OLD_FIELD_GROUP: u8 = 3;

/// A bearer's identity: a 24-bit service ID, then optionally the PLMN (8.4.3.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tmgi(ArrayVec<u8, 6>);

impl Tmgi {
    pub fn new(octets: &[u8]) -> Option<Self> {
        matches!(octets.len(), 3 | 6).then(|| Self(octets.iter().copied().collect()))
    }

    pub fn octets(&self) -> &[u8] {
        &self.0
    }
}

/// Where one conversation is broadcast (8.4.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    pub media: SocketAddr,
    /// `None` when floor control shares the media port.
    pub floor_port: Option<u16>,
}

impl Subchannel {
    pub fn floor(&self) -> SocketAddr {
        SocketAddr::new(
            self.media.ip(),
            self.floor_port.unwrap_or(self.media.port()),
        )
    }

    fn encode(&self, lines: MediaLines) -> ArrayVec<u8, 26> {
        let floor_line = if self.floor_port.is_some() {
            lines.floor & 0x0f
        } else {
            0
        };
        let mut value = ArrayVec::new();
        value.extend([
            lines.audio << 4 | floor_line,
            u8::from(self.media.is_ipv6()) << 4,
        ]);
        for port in self.floor_port.into_iter().chain([self.media.port()]) {
            value.extend(u32::from(port).to_be_bytes());
        }
        match self.media.ip() {
            IpAddr::V4(ip) => value.extend(ip.octets()),
            IpAddr::V6(ip) => value.extend(ip.octets()),
        }
        value
    }

    fn decode(value: &[u8]) -> Option<(Self, MediaLines)> {
        fn split_port(bytes: &[u8]) -> Option<(u16, &[u8])> {
            let (word, rest) = bytes.split_first_chunk()?;
            Some((u32::from_be_bytes(*word).try_into().ok()?, rest))
        }
        let (&[numbers, version], rest) = value.split_first_chunk()?;
        let lines = MediaLines {
            audio: numbers >> 4,
            floor: numbers & 0x0f,
        };
        let (floor_port, rest) = match lines.floor {
            0 => (None, rest),
            _ => split_port(rest).map(|(port, rest)| (Some(port), rest))?,
        };
        let (media_port, address) = split_port(rest)?;
        let ip = match version >> 4 {
            0 => IpAddr::from(<[u8; 4]>::try_from(address).ok()?),
            1 => IpAddr::from(<[u8; 16]>::try_from(address).ok()?),
            _ => return None,
        };
        let media = SocketAddr::new(ip, media_port);
        Some((Self { media, floor_port }, lines))
    }
}

/// The numbers (1 to 15) of the m-lines in the bearer's announced SDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaLines {
    pub audio: u8,
    pub floor: u8,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum BearerMessage<'a> {
    Map {
        tmgi: &'a Tmgi,
        subchannel: Subchannel,
        lines: MediaLines,
    },
    Unmap,
    Paging,
}

impl BearerMessage<'_> {
    pub(crate) fn encode(&self, group: &str, ssrc: Ssrc) -> Result<Encoded, FrameError> {
        let subtype = match self {
            Self::Map { .. } => 0,
            Self::Unmap => 1,
            Self::Paging => 2,
        };
        let mut writer = Writer::new(AppName::MBMS, subtype, ssrc);
        writer.field(FIELD_GROUP, group.as_bytes())?;
        if let Self::Map {
            tmgi,
            subchannel,
            lines,
        } = self
        {
            writer
                .field(FIELD_TMGI, tmgi.octets())?
                .field(FIELD_SUBCHANNEL, &subchannel.encode(*lines))?;
        }
        Ok(writer.finish())
    }
}

/// The name of the message with this subtype (8.4.2).
pub(crate) fn message_name(subtype: u8) -> Option<&'static str> {
    let names = [
        "Map Group To Bearer",
        "Unmap Group To Bearer",
        "Application Paging",
        "Bearer Announcement",
    ];
    names.get(usize::from(subtype)).copied()
}

/// A field of a received message (8.4.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Field<'a> {
    Subchannel(Subchannel, MediaLines),
    Tmgi(Tmgi),
    Group(&'a str),
    Monitoring(bool),
    Unknown(RawField<'a>),
}

impl<'a> Field<'a> {
    /// `None` if the value is malformed. The message's name tells which numbering it uses.
    pub(crate) fn parse(name: AppName, raw: RawField<'a>) -> Option<Self> {
        let group = || str::from_utf8(raw.value).ok().map(Self::Group);
        match (raw.id, raw.value) {
            (FIELD_SUBCHANNEL, value) => {
                Subchannel::decode(value).map(|(place, lines)| Self::Subchannel(place, lines))
            }
            (FIELD_TMGI, value) => Tmgi::new(value).map(Self::Tmgi),
            (FIELD_GROUP, _) => group(),
            (OLD_FIELD_GROUP, _) if name == AppName::OLD_MBMS => group(),
            (FIELD_MONITORING, &[state @ (0 | 1)]) => Some(Self::Monitoring(state == 1)),
            (FIELD_MONITORING, _) => None,
            _ => Some(Self::Unknown(raw)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected octets were checked with Alea's Wireshark dissector.
    #[test]
    fn encodes_the_known_messages() {
        let encode = |message: BearerMessage| {
            hex::encode(
                message
                    .encode("sip:fire-1@example.org", Ssrc(0x0bad_cafe))
                    .unwrap(),
            )
        };
        let map = |tmgi: &[u8], media: &str, floor_port| {
            encode(BearerMessage::Map {
                tmgi: &Tmgi::new(tmgi).unwrap(),
                subchannel: Subchannel {
                    media: media.parse().unwrap(),
                    floor_port,
                },
                lines: MediaLines { audio: 1, floor: 2 },
            })
        };
        let common = "0badcafe4d434d4302167369703a666972652d31406578616d706c652e6f7267";
        assert_eq!(
            map(
                &[0, 0, 0x2a, 0, 0xf1, 0x10],
                "233.252.0.1:40000",
                Some(40002)
            ),
            format!("80cc000e{common}010600002a00f110000e120000009c4200009c40e9fc0001")
        );
        assert_eq!(
            map(&[0, 0, 0x2a], "[ff0e::db8:0:1]:40000", None),
            format!(
                "80cc0010{common}010300002a0000000016101000009c40ff0e00000000000000000db800000001"
            )
        );
        assert_eq!(encode(BearerMessage::Unmap), format!("81cc0008{common}"));
        assert_eq!(encode(BearerMessage::Paging), format!("82cc0008{common}"));
    }
}
