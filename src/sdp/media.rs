//! A media description: an `m=` line, and the lines up to the next.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{
    Codec, Crypto, Direction, FloorParameters, Line, SdpError,
    description::{connection_in, direction_in, parse_address},
};
use crate::keys::Service;

const RTP_PROFILES: [&str; 4] = ["RTP/AVP", "RTP/SAVP", "RTP/AVPF", "RTP/SAVPF"];
/// As many as RTP has payload types.
const MAX_FORMATS: usize = 128;

/// A kind of stream that the gateway can carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Audio,
    Video,
    /// Floor control, or MCVideo's transmission control.
    Control(Service),
}

/// One stream of an SDP.
pub(crate) struct Media<'a> {
    /// The `m=` line itself.
    pub line: Line<'a>,
    /// `audio`, `video` or `application`.
    pub kind: &'a str,
    pub protocol: &'a str,
    pub formats: Vec<&'a str>,
    /// `None` for what the gateway cannot carry, such as DTLS, TCP or fax.
    pub stream: Option<Stream>,
    pub address: SocketAddr,
    pub direction: Direction,
    pub lines: Vec<Line<'a>>,
    /// From `a=rtcp` (RFC 3605).
    signalled_rtcp: Option<SocketAddr>,
}

impl<'a> Media<'a> {
    /// `ip` and `direction` are the session's.
    pub(super) fn parse(
        line: Line<'a>,
        lines: &[Line<'a>],
        ip: Option<IpAddr>,
        direction: Direction,
    ) -> Result<Self, SdpError> {
        let words: Vec<_> = line.value.split_ascii_whitespace().collect();
        let [kind, port, protocol, ref formats @ ..] = words[..] else {
            return Err(line.error("expected m=, then a media type, a port and a protocol"));
        };
        let (port, count) = port.split_once('/').unwrap_or((port, "1"));
        let port: u16 = port
            .parse()
            .map_err(|_| line.error("expected a port from 0 to 65535"))?;
        if formats.len() > MAX_FORMATS {
            return Err(line.error(format!("an m= line has at most {MAX_FORMATS} formats")));
        }
        // A range of ports is for layered codecs.
        let stream = match count {
            "1" => stream_of(kind, protocol, formats),
            _ => None,
        };
        let is_carried = stream.is_some() && port != 0;
        let ip = match connection_in(lines)?.or(ip) {
            Some(ip) => ip,
            None if is_carried => return Err(line.error("no c= line gives this stream an address")),
            None => Ipv4Addr::UNSPECIFIED.into(),
        };
        let mut signalled_rtcp = None;
        if is_carried && matches!(stream, Some(Stream::Audio | Stream::Video)) {
            let is_payload_type = |format: &&str| matches!(format.parse::<u8>(), Ok(..=127));
            if formats.is_empty() || !formats.iter().all(is_payload_type) {
                return Err(line.error("expected payload types from 0 to 127 after the protocol"));
            }
            signalled_rtcp = rtcp_in(lines, ip)?;
        }
        Ok(Self {
            line,
            kind,
            protocol,
            formats: formats.to_vec(),
            stream,
            address: SocketAddr::new(ip, port),
            direction: direction_in(lines).unwrap_or(direction),
            lines: lines.to_vec(),
            signalled_rtcp,
        })
    }

    /// False for a stream that has been refused or removed (RFC 3264 6 and 8.2).
    pub(crate) fn is_open(&self) -> bool {
        self.address.port() != 0
    }

    /// Whether the profile is one of SRTP's.
    pub(crate) fn is_secure(&self) -> bool {
        self.protocol.to_ascii_uppercase().contains("SAVP")
    }

    pub(crate) fn has_rtcp_mux(&self) -> bool {
        self.attributes("rtcp-mux").next().is_some()
    }

    /// Where RTCP goes. `None` if it shares the RTP port by `a=rtcp-mux`.
    pub(crate) fn rtcp(&self) -> Option<SocketAddr> {
        if self.has_rtcp_mux() {
            return None;
        }
        let next = SocketAddr::new(self.address.ip(), self.address.port().saturating_add(1));
        Some(self.signalled_rtcp.unwrap_or(next))
    }

    /// The SSRC of the first `a=ssrc` (RFC 5576).
    pub(crate) fn ssrc(&self) -> Option<u32> {
        let mut values = self.attributes("ssrc");
        values.find_map(|value| value.split_ascii_whitespace().next()?.parse().ok())
    }

    /// The formats that have a name, in the author's order of preference.
    pub(crate) fn codecs(&self) -> Vec<Codec> {
        let codec = |format: &&str| {
            Codec::new(
                format.parse().ok()?,
                self.of_format("rtpmap", format),
                self.of_format("fmtp", format),
            )
        };
        self.formats.iter().filter_map(codec).collect()
    }

    /// The `mc_` parameters of a control line.
    pub(crate) fn floor_parameters(&self) -> FloorParameters {
        FloorParameters::parse(self.attributes("fmtp"))
    }

    pub(crate) fn crypto_lines(&self) -> impl Iterator<Item = Crypto<'a>> {
        self.lines.iter().filter_map(|&line| Crypto::parse(line))
    }

    fn attributes(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.lines.iter().filter_map(|line| line.attribute(name))
    }

    /// What follows `format` in the attribute `name`.
    fn of_format(&self, name: &str, format: &str) -> Option<&'a str> {
        self.attributes(name).find_map(|value| {
            let (found, rest) = value.split_once([' ', '\t'])?;
            (found == format).then(|| rest.trim())
        })
    }
}

/// The format of a service's control line.
pub(crate) fn control_format(service: Service) -> &'static str {
    match service {
        Service::Mcptt => "MCPTT",
        Service::Mcvideo => "MCVideo",
    }
}

fn stream_of(kind: &str, protocol: &str, formats: &[&str]) -> Option<Stream> {
    let is = |word: &str, name: &str| word.eq_ignore_ascii_case(name);
    if RTP_PROFILES.iter().any(|profile| is(protocol, profile)) {
        if is(kind, "audio") {
            return Some(Stream::Audio);
        }
        if is(kind, "video") {
            return Some(Stream::Video);
        }
    }
    // Beside `udp MCPTT`, peers write `UDP/MCPTT 100`.
    let first_format = formats.first().copied().unwrap_or_default();
    let (transport, name) = protocol.split_once('/').unwrap_or((protocol, first_format));
    if !is(kind, "application") || !is(transport, "udp") {
        return None;
    }
    let mut services = [Service::Mcptt, Service::Mcvideo].into_iter();
    let service = services.find(|&service| is(name, control_format(service)));
    service.map(Stream::Control)
}

fn rtcp_in(lines: &[Line], ip: IpAddr) -> Result<Option<SocketAddr>, SdpError> {
    let mut attributes = lines.iter();
    let Some((line, value)) = attributes.find_map(|line| Some((line, line.attribute("rtcp")?)))
    else {
        return Ok(None);
    };
    let (port, address) = value.split_once([' ', '\t']).unwrap_or((value, ""));
    let port = port
        .parse()
        .map_err(|_| line.error("expected a port from 0 to 65535 after a=rtcp:"))?;
    let ip = match address {
        "" => ip,
        address => parse_address(address).map_err(|cause| line.error(cause))?,
    };
    Ok(Some(SocketAddr::new(ip, port)))
}
