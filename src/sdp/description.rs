//! Reads an SDP into its lines and media descriptions.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use super::{Direction, Media, Stream};

/// With these, what the gateway writes still fits the one datagram of an ng reply.
const MAX_OCTETS: usize = 32 << 10;
const MAX_LINES: usize = 1024;
const MAX_MEDIA: usize = 16;

/// An SDP. It borrows the text, which may hold keys, and so has no `Debug`.
#[derive(Default)]
pub struct Description<'a> {
    /// The lines before the first `m=`.
    pub(crate) session: Vec<Line<'a>>,
    pub(crate) media: Vec<Media<'a>>,
}

/// One `<type>=<value>` line.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    /// From 1.
    pub number: usize,
    pub kind: char,
    pub value: &'a str,
}

/// Why an SDP cannot be used. It never quotes a line, which might hold a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("an SDP has at most {MAX_OCTETS} octets")]
    TooLong,
    #[error("the SDP is empty")]
    Empty,
    #[error("the SDP has no m= line")]
    NoMedia,
    #[error("line {number}: {cause}")]
    Line { number: usize, cause: String },
}

impl<'a> Description<'a> {
    /// Takes any line ends, a missing last one, empty lines, indentation and a byte order mark.
    pub fn parse(text: &'a str) -> Result<Self, SdpError> {
        if text.len() > MAX_OCTETS {
            return Err(SdpError::TooLong);
        }
        let lines = read_lines(text)?;
        let first = lines.first().ok_or(SdpError::Empty)?;
        if (first.kind, first.value) != ('v', "0") {
            return Err(first.error("an SDP begins with v=0"));
        }
        let mut sections = lines.chunk_by(|_, next| next.kind != 'm');
        let session = sections.next().unwrap_or_default().to_vec();
        let address = connection_in(&session)?;
        let direction = direction_in(&session).unwrap_or_default();
        let mut media = Vec::new();
        for (line, rest) in sections.filter_map(<[_]>::split_first) {
            if media.len() == MAX_MEDIA {
                return Err(line.error(format!("an SDP has at most {MAX_MEDIA} m= lines")));
            }
            media.push(Media::parse(*line, rest, address, direction)?);
        }
        if media.is_empty() {
            return Err(SdpError::NoMedia);
        }
        Ok(Self { session, media })
    }

    /// The place of the media description that carries `stream`: the first that has a port, or else
    /// the first that has been turned down.
    pub(crate) fn position(&self, stream: Stream) -> Option<usize> {
        let mut all = self.media.iter();
        let open = all
            .clone()
            .position(|media| media.stream == Some(stream) && media.is_open());
        open.or_else(|| all.position(|media| media.stream == Some(stream)))
    }

    pub(crate) fn find(&self, stream: Stream) -> Option<&Media<'a>> {
        self.media.get(self.position(stream)?)
    }

    /// The media description of `stream`, unless its port is 0.
    pub(crate) fn open(&self, stream: Stream) -> Option<&Media<'a>> {
        self.find(stream).filter(|media| media.is_open())
    }
}

impl<'a> Line<'a> {
    /// The name and the value of an `a=` line. A flag has an empty value.
    pub(crate) fn as_attribute(&self) -> Option<(&'a str, &'a str)> {
        if self.kind != 'a' {
            return None;
        }
        let (name, value) = self.value.split_once(':').unwrap_or((self.value, ""));
        Some((name.trim(), value.trim()))
    }

    /// The value, if this is the attribute `name`.
    pub(crate) fn attribute(&self, name: &str) -> Option<&'a str> {
        let (found, value) = self.as_attribute()?;
        found.eq_ignore_ascii_case(name).then_some(value)
    }

    pub(crate) fn is_any_attribute(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.attribute(name).is_some())
    }

    pub(crate) fn error(&self, cause: impl fmt::Display) -> SdpError {
        line_error(self.number, cause)
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.kind, self.value)
    }
}

pub(super) fn line_error(number: usize, cause: impl fmt::Display) -> SdpError {
    SdpError::Line {
        number,
        cause: cause.to_string(),
    }
}

/// The lines of `text` without their ends, which are CRLF, LF or CR.
pub(super) fn split_lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.split('\r'))
}

/// What may stand around a line.
pub(super) const PADDING: [char; 3] = [' ', '\t', '\u{feff}'];

fn read_lines(text: &str) -> Result<Vec<Line<'_>>, SdpError> {
    let mut lines = Vec::new();
    // C programs sometimes count the string's terminator into the body.
    for (number, line) in (1..).zip(split_lines(text.trim_end_matches('\0'))) {
        let line = line.trim_matches(PADDING);
        if line.is_empty() {
            continue;
        }
        if lines.len() == MAX_LINES {
            let cause = format!("an SDP has at most {MAX_LINES} lines");
            return Err(line_error(number, cause));
        }
        if line.contains(|c: char| c.is_ascii_control() && c != '\t') {
            return Err(line_error(number, "it holds a control character"));
        }
        let Some((kind, value)) = split_type(line) else {
            return Err(line_error(
                number,
                "expected a lower-case letter, then = and a value",
            ));
        };
        if kind == 'v' && !lines.is_empty() {
            return Err(line_error(number, "a second v= line; give one SDP"));
        }
        lines.push(Line {
            number,
            kind,
            value,
        });
    }
    Ok(lines)
}

pub(super) fn split_type(line: &str) -> Option<(char, &str)> {
    let mut characters = line.chars();
    let kind = characters.next().filter(char::is_ascii_lowercase)?;
    Some((kind, characters.as_str().strip_prefix('=')?.trim_start()))
}

pub(super) fn direction_in(lines: &[Line]) -> Option<Direction> {
    let mut names = lines.iter().filter_map(Line::as_attribute);
    names.find_map(|(name, _)| Direction::from_attribute(name))
}

/// The address of the first `c=` among `lines`.
pub(super) fn connection_in(lines: &[Line]) -> Result<Option<IpAddr>, SdpError> {
    let line = lines.iter().find(|line| line.kind == 'c');
    line.map(|line| parse_address(line.value).map_err(|cause| line.error(cause)))
        .transpose()
}

/// Reads `IN IP4 192.0.2.1`. A multicast address may have a TTL behind it.
pub(super) fn parse_address(text: &str) -> Result<IpAddr, &'static str> {
    let words: Vec<_> = text.split_ascii_whitespace().collect();
    let [network, family, address] = words[..] else {
        return Err("expected an address like IN IP4 192.0.2.1");
    };
    let is_ipv6 = family.eq_ignore_ascii_case("IP6");
    if !network.eq_ignore_ascii_case("IN") || !(is_ipv6 || family.eq_ignore_ascii_case("IP4")) {
        return Err("expected IN IP4 or IN IP6 before the address");
    }
    let address = address.split('/').next().unwrap_or_default();
    // IPv6's form of 0.0.0.0 (RFC 6157 4.1).
    if address.ends_with(".invalid") {
        return Ok(if is_ipv6 {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        });
    }
    address
        .trim_matches(['[', ']'])
        .parse()
        .map_err(|_| "expected an IP address; host names are not looked up")
}
