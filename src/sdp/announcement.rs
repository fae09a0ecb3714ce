//! The SDP of an MBMS bearer announcement (TS 24.379 14.2.2.2).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Codec, FloorParameters, Origin, Section, connection, write};
use crate::{floor::mcmc::MediaLines, keys::Service};

/// Map Group To Bearer gives the real address and port later (RFC 863).
const DISCARD_PORT: u16 = 9;

/// Describes a bearer whose general purpose subchannel is `control`. The MSCCK's `a=key-mgmt` differs
/// for each recipient, and is left out.
pub(crate) fn announcement(
    origin: Origin,
    lines: MediaLines,
    control: SocketAddr,
    multicast_ttl: u32,
) -> String {
    let (unspecified, group): (IpAddr, _) = match control.ip() {
        ip @ IpAddr::V4(_) => (
            Ipv4Addr::UNSPECIFIED.into(),
            format!("c={}/{multicast_ttl}", connection(ip)),
        ),
        ip @ IpAddr::V6(_) => (
            Ipv6Addr::UNSPECIFIED.into(),
            format!("c={}", connection(ip)),
        ),
    };
    let mut session = Section::default();
    session.push(format_args!("c={}", connection(unspecified)));

    let codec = Codec::amr_wb();
    let audio_line = |port| Section::media("audio", port, "RTP/AVP", codec.payload_type);
    let mut audio = audio_line(DISCARD_PORT);
    audio.push("i=speech");
    audio.extend(codec.lines());
    audio.push("a=rtcp-mux");
    audio.push(format_args!("a=rtcp:{DISCARD_PORT}"));
    let mut subchannel =
        Section::control(Service::Mcptt, control.port(), &FloorParameters::default());
    subchannel.push(group);

    // Map Group To Bearer names the lines by number, so unused ones keep the others in place.
    let mut media = vec![audio_line(0); lines.audio.max(lines.floor).into()];
    let mut put = |number: u8, section| match media.get_mut(usize::from(number).wrapping_sub(1)) {
        Some(place) => *place = section,
        None => media.push(section),
    };
    put(lines.audio, audio);
    let is_taken = lines.floor == lines.audio;
    put(if is_taken { 0 } else { lines.floor }, subchannel);
    write(origin, &session, &media).to_string()
}
