//! The ICE attributes of an SDP (RFC 8839).

use std::net::{IpAddr, SocketAddr};

use zeroize::Zeroizing;

use super::{Description, Line, Media, SdpError, Section, crypto::HIDDEN, description::PADDING};
use crate::stun::Ufrag;

/// That of a host candidate on the only interface, less its component ID (RFC 8445 5.1.2.1).
const HOST_PRIORITY: u32 = (126 << 24) + (65_535 << 8) + 256;
const PASSWORD_START: &str = "a=ice-pwd:";

/// What a far end's SDP means for a lite agent.
#[derive(Debug, PartialEq)]
pub(crate) enum IceSupport {
    /// It has no ICE, or is a lite agent too, so that no checks will come.
    None,
    /// Something on the way has changed its addresses and not its candidates, so ICE is off (4.2.5).
    Mismatch,
    /// The username fragments of its streams, each once.
    Full(Vec<Ufrag>),
}

/// A component of a stream. Its value is its ID.
#[derive(Clone, Copy)]
pub(crate) enum Component {
    /// RTP, or the only one of the control line.
    First = 1,
    Rtcp = 2,
}

impl IceSupport {
    pub(crate) fn of(sdp: &Description) -> Result<Self, SdpError> {
        let streams = sdp.media.iter();
        let streams = streams.filter(|it| it.stream.is_some() && it.is_open());
        let mut ufrags = Vec::new();
        for media in streams.clone() {
            let mut lines = media.lines.iter().chain(&sdp.session);
            let found = lines.find_map(|line| Some((line, line.attribute("ice-ufrag")?)));
            let Some((line, text)) = found else {
                continue;
            };
            let ufrag = Ufrag::try_from(text.to_owned()).map_err(|cause| line.error(cause))?;
            if !ufrags.contains(&ufrag) {
                ufrags.push(ufrag);
            }
        }
        let is_lite = |line: &Line| line.attribute("ice-lite").is_some();
        Ok(if ufrags.is_empty() || sdp.session.iter().any(is_lite) {
            Self::None
        } else if streams.into_iter().any(is_mismatched) {
            Self::Mismatch
        } else {
            Self::Full(ufrags)
        })
    }
}

/// Whether a stream has candidates, and its own address is not among them.
fn is_mismatched(media: &Media) -> bool {
    let lines = media.lines.iter();
    let mut candidates = lines.filter_map(|it| it.attribute("candidate")).peekable();
    let could_be_default = |candidate: &str| {
        let mut words = candidate.split_ascii_whitespace().skip(4);
        // A host name may stand for any address.
        let ip = words.next().and_then(|word| word.parse::<IpAddr>().ok());
        let port = words.next().and_then(|word| word.parse().ok());
        ip.is_none_or(|ip| ip == media.address.ip()) && port == Some(media.address.port())
    };
    !media.address.ip().is_unspecified()
        && candidates.peek().is_some()
        && !candidates.any(could_be_default)
}

/// Adds the session-level lines of a lite agent.
pub(crate) fn announce_ice_lite(session: &mut Section, ufrag: &str, password: &str) {
    session.push("a=ice-lite");
    session.push("a=ice-options:ice2");
    session.push(format_args!("a=ice-ufrag:{ufrag}"));
    session.push(format_args!("{PASSWORD_START}{password}"));
}

/// The `a=candidate` line of one of the gateway's ports.
pub(crate) fn host_candidate(component: Component, address: SocketAddr) -> String {
    let id = component as u32;
    let priority = HOST_PRIORITY - id;
    // An interface has one address of each IP version, and each address needs a foundation.
    let foundation = if address.is_ipv4() { 4 } else { 6 };
    let ip = address.ip();
    let port = address.port();
    format!("a=candidate:{foundation} {id} UDP {priority} {ip} {port} typ host")
}

/// An SDP with a placeholder for each `a=ice-pwd`, and otherwise the same. `None` if it has none.
pub(crate) fn hide_ice_passwords(text: &str) -> Option<Zeroizing<String>> {
    let is_password = |line: &str| {
        let start = line.trim_start_matches(PADDING).get(..PASSWORD_START.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(PASSWORD_START))
    };
    let lines = || text.split_inclusive(['\r', '\n']);
    if !lines().any(is_password) {
        return None;
    }
    // With this much room the string is never moved, and so leaves no copy of a key behind.
    let mut hidden = Zeroizing::new(String::with_capacity(2 * text.len()));
    for line in lines() {
        if is_password(line) {
            let end = &line[line.trim_end_matches(['\r', '\n']).len()..];
            hidden.extend([PASSWORD_START, HIDDEN, end]);
        } else {
            hidden.push_str(line);
        }
    }
    Some(hidden)
}
