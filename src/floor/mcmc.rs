//! Subchannel control messages, for MBMS (TS 24.380 8.4, TS 24.581 9.3) and for 5G MBS (TS 24.380
//! 8.6, TS 24.581 9.5).

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

use super::frame::{App, AppName, Encoded, FrameError, RawField, Ssrc, Writer};

const FIELD_SUBCHANNEL: u8 = 0;
const FIELD_TMGI: u8 = 1;
const FIELD_GROUP: u8 = 2;
const FIELD_MONITORING: u8 = 3;
/// Up to version 13.2.0.
const OLD_FIELD_GROUP: u8 = 3;

/// Which of the four subchannel control protocols a message belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// MCPTT on MBMS.
    Mcmc,
    /// MCVideo on MBMS.
    Mcv3,
    /// MCPTT on 5G MBS.
    Mcsc,
    /// MCVideo on 5G MBS.
    Mcv5,
}

impl Protocol {
    const ALL: [Self; 4] = [Self::Mcmc, Self::Mcv3, Self::Mcsc, Self::Mcv5];

    /// `None` if the name is that of no subchannel control protocol.
    pub fn named(name: AppName) -> Option<Self> {
        if name == AppName::OLD_MBMS {
            return Some(Self::Mcmc);
        }
        Self::ALL.into_iter().find(|it| it.name() == name)
    }

    pub(crate) fn is_video(self) -> bool {
        matches!(self, Self::Mcv3 | Self::Mcv5)
    }

    pub(crate) fn is_mbs(self) -> bool {
        matches!(self, Self::Mcsc | Self::Mcv5)
    }

    /// The name of the message with this subtype. MCVideo's announcement has no subtype yet.
    pub(crate) fn message_name(self, subtype: u8) -> Option<&'static str> {
        Some(match (subtype, self.is_mbs()) {
            (0, false) => "Map Group To Bearer",
            (0, true) => "Map Group To Session Stream",
            (1, false) => "Unmap Group To Bearer",
            (1, true) => "Unmap Group From Session Stream",
            (2, false) => "Application Paging",
            (2, true) => "MBS Application Paging",
            (3, false) if !self.is_video() => "Bearer Announcement",
            (3, true) if !self.is_video() => "Session Announcement",
            _ => return None,
        })
    }

    fn name(self) -> AppName {
        match self {
            Self::Mcmc => AppName::MBMS,
            Self::Mcv3 => AppName(*b"MCV3"),
            Self::Mcsc => AppName::MBS,
            Self::Mcv5 => AppName(*b"MCV5"),
        }
    }
}

/// A bearer's identity: a 24-bit service ID, then optionally the PLMN (8.4.3.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tmgi(ArrayVec<u8, 6>);

impl Tmgi {
    /// `None` unless there are 3 or 6 octets.
    pub fn new(octets: &[u8]) -> Option<Self> {
        matches!(octets.len(), 3 | 6).then(|| Self(octets.iter().copied().collect()))
    }

    /// The identity as it is sent.
    pub fn octets(&self) -> &[u8] {
        &self.0
    }
}

/// Where one conversation is broadcast (8.4.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subchannel {
    /// Where voice goes.
    pub media: SocketAddr,
    /// `None` when control messages share the media port, or in MCVideo the video port.
    pub floor_port: Option<u16>,
    /// `None` when video shares the media port.
    pub video_port: Option<u16>,
}

impl Subchannel {
    /// Where MCVideo's video goes.
    pub fn video(&self) -> SocketAddr {
        self.at(self.video_port)
    }

    /// Where floor control or transmission control goes.
    pub fn control(&self, protocol: Protocol) -> SocketAddr {
        if protocol.is_video() {
            self.at(self.floor_port.or(self.video_port))
        } else {
            self.at(self.floor_port)
        }
    }

    fn at(&self, port: Option<u16>) -> SocketAddr {
        SocketAddr::new(self.media.ip(), port.unwrap_or(self.media.port()))
    }
}

/// The numbers (1 to 15) of the m-lines in the bearer's announced SDP. In a message, 0 stands for
/// a stream that has no line of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaLines {
    pub audio: u8,
    pub floor: u8,
    pub video: u8,
}

/// MCVideo's stream for forward error correction, which the gateway never sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FecStream {
    pub line: u8,
    pub port: u16,
}

/// The value of the Subchannel field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The addresses.
    pub subchannel: Subchannel,
    /// The m-lines that they fill in.
    pub lines: MediaLines,
    /// On 5G MBS, the SSRC of the control messages on the subchannel.
    pub control_ssrc: Option<Ssrc>,
    /// Only in MCVideo.
    pub fec: Option<FecStream>,
}

impl Mapping {
    /// The longest value: MCVideo's head, four ports, an SSRC and an IPv6 address.
    const MAX_LEN: usize = 6 + 5 * 4 + 16;

    fn encode(&self, protocol: Protocol) -> ArrayVec<u8, { Self::MAX_LEN }> {
        let Subchannel {
            media,
            floor_port,
            video_port,
        } = self.subchannel;
        let line_of = |port: Option<u16>, line: u8| port.map_or(0, |_| line & 0x0f);
        let floor_line = line_of(floor_port, self.lines.floor);
        let version = u8::from(media.is_ipv6()) << 4;
        let mut value = ArrayVec::new();
        let media_ports = if protocol.is_video() {
            // The video port is always there, so it is audio that may lack a line of its own.
            let audio_line = line_of(video_port, self.lines.audio);
            let fec_line = self.fec.map_or(0, |fec| fec.line & 0x0f);
            value.extend([
                self.lines.video << 4 | audio_line,
                floor_line << 4 | fec_line,
            ]);
            value.extend([version, 0, 0, 0]);
            [
                Some(self.subchannel.video().port()),
                video_port.and(Some(media.port())),
                self.fec.map(|fec| fec.port),
            ]
        } else {
            value.extend([self.lines.audio << 4 | floor_line, version]);
            [Some(media.port()), None, None]
        };
        let words = floor_port
            .map(u32::from)
            .into_iter()
            .chain(self.control_ssrc.map(|ssrc| ssrc.0))
            .chain(media_ports.into_iter().flatten().map(u32::from));
        value.extend(words.flat_map(u32::to_be_bytes));
        match media.ip() {
            IpAddr::V4(ip) => value.extend(ip.octets()),
            IpAddr::V6(ip) => value.extend(ip.octets()),
        }
        value
    }

    fn decode(protocol: Protocol, value: &[u8]) -> Option<Self> {
        let (lines, fec_line, version, rest) = if protocol.is_video() {
            let (&[media, control, version, ..], rest) = value.split_first_chunk::<6>()?;
            let lines = MediaLines {
                video: media >> 4,
                audio: media & 0x0f,
                floor: control >> 4,
            };
            (lines, control & 0x0f, version, rest)
        } else {
            let (&[numbers, version], rest) = value.split_first_chunk()?;
            let lines = MediaLines {
                video: 0,
                audio: numbers >> 4,
                floor: numbers & 0x0f,
            };
            (lines, 0, version, rest)
        };
        let (words, ip) = match version >> 4 {
            0 => rest
                .split_last_chunk::<4>()
                .map(|(words, &ip)| (words, IpAddr::from(ip)))?,
            1 => rest
                .split_last_chunk::<16>()
                .map(|(words, &ip)| (words, IpAddr::from(ip)))?,
            _ => return None,
        };
        let (words, []) = words.as_chunks::<4>() else {
            return None;
        };
        let has_floor = lines.floor != 0;
        let has_audio = protocol.is_video() && lines.audio != 0;
        let has_fec = fec_line != 0;
        let ports = 1 + usize::from(has_floor) + usize::from(has_audio) + usize::from(has_fec);
        // Senders may differ on whether the SSRC is always there, so the length decides.
        let has_ssrc = protocol.is_mbs() && words.len() > ports;
        if words.len() != ports + usize::from(has_ssrc) {
            return None;
        }
        let mut words = words.iter().copied().map(u32::from_be_bytes);
        let mut word_if = |is_present: bool| if is_present { words.next() } else { None };
        let port = |word: Option<u32>| word.map(u16::try_from).transpose().ok();
        let floor_port = port(word_if(has_floor))?;
        let control_ssrc = word_if(has_ssrc).map(Ssrc);
        let first_port = port(word_if(true))??;
        let audio_port = port(word_if(has_audio))?;
        let fec_port = port(word_if(has_fec))?;
        Some(Self {
            subchannel: Subchannel {
                media: SocketAddr::new(ip, audio_port.unwrap_or(first_port)),
                floor_port,
                video_port: audio_port.and(Some(first_port)),
            },
            lines,
            control_ssrc,
            fec: fec_port.map(|port| FecStream {
                line: fec_line,
                port,
            }),
        })
    }
}

/// A message that the gateway sends.
#[derive(Clone, Copy, Debug)]
pub enum BearerMessage<'a> {
    /// Tells listeners where a group's conversation is.
    Map(&'a Tmgi, Mapping),
    /// Ends the conversation. Only on 5G MBS does it name more than the group.
    Unmap(&'a Tmgi, Mapping),
    /// Tells listeners that a group's conversation is on unicast.
    Paging,
}

impl BearerMessage<'_> {
    /// Fails if the group's URI does not fit a field.
    pub fn encode(
        &self,
        protocol: Protocol,
        group: &str,
        ssrc: Ssrc,
    ) -> Result<Encoded, FrameError> {
        let (subtype, place) = match self {
            Self::Map(tmgi, mapping) => (0, Some((tmgi, mapping))),
            Self::Unmap(tmgi, mapping) => (1, protocol.is_mbs().then_some((tmgi, mapping))),
            Self::Paging => (2, None),
        };
        let mut writer = Writer::new(protocol.name(), subtype, ssrc);
        writer.field(FIELD_GROUP, group.as_bytes())?;
        if let Some((tmgi, mapping)) = place {
            writer
                .field(FIELD_TMGI, tmgi.octets())?
                .field(FIELD_SUBCHANNEL, &mapping.encode(protocol))?;
        }
        Ok(writer.finish())
    }
}

/// The well-formed fields of a subchannel control message. There are none in any other packet.
pub fn fields(app: App<'_>) -> impl Iterator<Item = Field<'_>> {
    app.fields()
        .flatten()
        .filter_map(move |raw| Field::parse(app.name, raw))
}

/// A field of a received message (8.4.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Field<'a> {
    /// Where the conversation is.
    Subchannel(Mapping),
    /// The bearer, or the MBS session.
    Tmgi(Tmgi),
    /// The group's URI.
    Group(&'a str),
    /// Whether clients are to monitor the bearer.
    Monitoring(bool),
    /// A field with an unassigned ID.
    Unknown(RawField<'a>),
}

impl<'a> Field<'a> {
    /// `None` if the value is malformed. The message's name tells which numbering it uses.
    pub(crate) fn parse(name: AppName, raw: RawField<'a>) -> Option<Self> {
        let protocol = Protocol::named(name)?;
        let group = || str::from_utf8(raw.value).ok().map(Self::Group);
        match (raw.id, raw.value) {
            (FIELD_SUBCHANNEL, value) => Mapping::decode(protocol, value).map(Self::Subchannel),
            (FIELD_TMGI, value) => Tmgi::new(value).map(Self::Tmgi),
            (FIELD_GROUP, _) => group(),
            (OLD_FIELD_GROUP, _) if name == AppName::OLD_MBMS => group(),
            // MCVideo's Monitoring State has no ID yet.
            (FIELD_MONITORING, _) if protocol.is_video() => Some(Self::Unknown(raw)),
            (FIELD_MONITORING, &[state @ (0 | 1)]) => Some(Self::Monitoring(state == 1)),
            (FIELD_MONITORING, _) => None,
            _ => Some(Self::Unknown(raw)),
        }
    }
}

#[cfg(test)]
mod tests;
