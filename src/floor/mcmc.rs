//! MBMS subchannel control messages (TS 24.380 8.4).

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

use super::frame::{AppName, Encoded, FrameError, Ssrc, Writer};

const FIELD_SUBCHANNEL: u8 = 0;
const FIELD_TMGI: u8 = 1;
const FIELD_GROUP: u8 = 2;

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
}

/// The numbers (1 to 15) of the m-lines in the bearer's announced SDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaLines {
    pub audio: u8,
    pub floor: u8,
}

#[derive(Clone, Copy, Debug)]
pub enum BearerMessage<'a> {
    Map {
        tmgi: &'a Tmgi,
        subchannel: Subchannel,
        lines: MediaLines,
    },
    Unmap,
    Paging,
}

impl BearerMessage<'_> {
    pub fn encode(&self, group: &str, ssrc: Ssrc) -> Result<Encoded, FrameError> {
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
