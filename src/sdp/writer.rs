//! Writes an SDP, with its lines in the order that strict readers need (RFC 8866 5).

use std::{fmt, net::IpAddr};

use zeroize::Zeroizing;

use super::{FloorParameters, Media, control_format};
use crate::keys::Service;

const SESSION_ORDER: &str = "vosiuepcbtrzka";
const MEDIA_ORDER: &str = "micbka";

/// What the `o=` line says (RFC 8866 5.2).
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub session_id: u32,
    pub version: u32,
    pub address: IpAddr,
}

/// The session's lines, or those of one media description, in any order. They may hold keys.
#[derive(Clone, Default)]
pub(crate) struct Section(Vec<Zeroizing<String>>);

impl Section {
    /// A media description that has only its `m=` line so far.
    pub(crate) fn media(kind: &str, port: u16, protocol: &str, formats: impl fmt::Display) -> Self {
        let mut section = Self::default();
        section.push(format!("m={kind} {port} {protocol} {formats}").trim_end());
        section
    }

    /// The media description of floor control, or of transmission control.
    pub(crate) fn control(service: Service, port: u16, parameters: &FloorParameters) -> Self {
        let format = control_format(service);
        let mut section = Self::media("application", port, "udp", format);
        if !parameters.is_empty() {
            section.push(format_args!("a=fmtp:{format} {parameters}"));
        }
        section
    }

    /// `media` with port 0, which turns it down (RFC 3264 6).
    pub(crate) fn refusal(media: &Media) -> Self {
        let mut section = Self::media(media.kind, 0, media.protocol, media.formats.join(" "));
        let lines = media.lines.iter();
        section.extend(lines.filter(|line| line.attribute("mid").is_some()));
        section
    }

    pub(crate) fn push(&mut self, line: impl fmt::Display) {
        self.0.push(Zeroizing::new(line.to_string()));
    }

    pub(crate) fn extend(&mut self, lines: impl IntoIterator<Item: fmt::Display>) {
        lines.into_iter().for_each(|line| self.push(line));
    }

    fn has(&self, start: &str) -> bool {
        self.0.iter().any(|line| line.starts_with(start))
    }

    fn sorted(&self, order: &str) -> Vec<&str> {
        let mut lines: Vec<_> = self.0.iter().map(|line| line.as_str()).collect();
        // An r= line belongs to the t= line before it.
        let kind = |line: &str| line.chars().next().map(|c| if c == 'r' { 't' } else { c });
        lines.sort_by_key(|line| {
            kind(line)
                .and_then(|c| order.find(c))
                .unwrap_or(order.len())
        });
        lines
    }
}

/// An address as `c=` and `o=` have it, like `IN IP4 192.0.2.1`.
pub(crate) fn connection(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => format!("IN IP4 {address}"),
        IpAddr::V6(address) => format!("IN IP6 {address}"),
    }
}

/// An SDP. Its `v=` and `o=` lines are added, and the other required lines if `session` lacks them.
pub(crate) fn write(origin: Origin, session: &Section, media: &[Section]) -> Zeroizing<String> {
    let Origin {
        session_id,
        version,
        address,
    } = origin;
    let address = connection(address);
    let mut session = session.clone();
    session.push("v=0");
    session.push(format_args!("o=- {session_id} {version} {address}"));
    for (start, value) in [("s=", "-"), ("c=", &address), ("t=", "0 0")] {
        if !session.has(start) {
            session.push(format_args!("{start}{value}"));
        }
    }
    let mut lines = session.sorted(SESSION_ORDER);
    lines.extend(media.iter().flat_map(|media| media.sorted(MEDIA_ORDER)));
    lines.push("");
    Zeroizing::new(lines.join("\r\n"))
}
