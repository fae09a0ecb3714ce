//! Says which of the packets on a port are for a hop.

use std::{
    hash::{BuildHasher, Hash, Hasher},
    net::{IpAddr, SocketAddr},
};

use crate::{keys::KeyId, srtp::Ssrc};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Media,
    /// RTCP on the floor control port.
    Floor,
    /// RTCP reports, on a port of their own or on the media port.
    Report,
}

impl Channel {
    pub const ALL: [Self; 3] = [Self::Media, Self::Floor, Self::Report];

    pub fn label(self) -> &'static str {
        match self {
            Self::Media => "media",
            Self::Floor => "floor",
            Self::Report => "rtcp",
        }
    }
}

/// Several are kept for every hop, so it is packed. A part that is not set is zero, and matches
/// anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    /// An IPv4 address, or a digest of an IPv6 one. The hop checks the source in full.
    host: u32,
    port: u16,
    key: u32,
    ssrc: u32,
    shape: Shape,
}

const _: () = assert!(size_of::<Selector>() == 16);

/// Which parts of a selector are set. A port has few shapes, and each costs one look-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub channel: Channel,
    parts: u8,
}

const SOURCE: u8 = 1;
const KEY: u8 = 2;
const SSRC: u8 = 4;

impl Selector {
    pub fn new(
        channel: Channel,
        source: Option<SocketAddr>,
        key: Option<KeyId>,
        ssrc: Option<Ssrc>,
    ) -> Self {
        let host = |source: SocketAddr| match source.ip() {
            IpAddr::V4(ip) => ip.to_bits(),
            IpAddr::V6(ip) => foldhash::quality::FixedState::default().hash_one(ip) as u32,
        };
        let parts =
            source.map_or(0, |_| SOURCE) | key.map_or(0, |_| KEY) | ssrc.map_or(0, |_| SSRC);
        Self {
            host: source.map_or(0, host),
            port: source.map_or(0, |source| source.port()),
            key: key.map_or(0, |key| key.0),
            ssrc: ssrc.map_or(0, |ssrc| ssrc.0),
            shape: Shape { channel, parts },
        }
    }

    /// This selector for packets from `source`. One that takes any source stays as it is.
    pub(crate) fn moved_to(self, source: SocketAddr) -> Self {
        let source = self.has_source().then_some(source);
        Self::new(self.channel(), source, self.key(), self.ssrc())
    }

    /// The selector for all media from this one's source.
    pub(crate) fn media_from_source(self) -> Self {
        let shape = Shape {
            channel: Channel::Media,
            parts: self.shape.parts & SOURCE,
        };
        Self {
            key: 0,
            ssrc: 0,
            shape,
            ..self
        }
    }

    pub fn channel(&self) -> Channel {
        self.shape.channel
    }

    pub fn has_source(&self) -> bool {
        self.shape.has_source()
    }

    pub fn key(&self) -> Option<KeyId> {
        self.shape.has_key().then_some(KeyId(self.key))
    }

    pub fn ssrc(&self) -> Option<Ssrc> {
        self.shape.has_ssrc().then_some(Ssrc(self.ssrc))
    }

    /// Whether some packet would match both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let shared = self.shape.parts & other.shape.parts;
        // Port 0 stands for a source that ICE has yet to nominate, and no packet comes from it.
        let is_same_source = (self.host, self.port) == (other.host, other.port) && self.port != 0;
        self.channel() == other.channel()
            && (shared & KEY == 0 || self.key == other.key)
            && (shared & SOURCE == 0 || is_same_source)
            && (shared & SSRC == 0 || self.ssrc == other.ssrc)
    }

    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }
}

impl Hash for Selector {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(u64::from(self.host) << 32 | u64::from(self.key));
        state.write_u32(self.ssrc ^ self.channel() as u32);
        state.write_u16(self.port);
    }
}

impl Shape {
    pub(crate) fn has_source(self) -> bool {
        self.parts & SOURCE != 0
    }

    pub(crate) fn has_key(self) -> bool {
        self.parts & KEY != 0
    }

    pub(crate) fn has_ssrc(self) -> bool {
        self.parts & SSRC != 0
    }
}
