//! The SDP of a bearer's announcement (TS 24.379 14.2.2.2), for MCPTT or for MCVideo.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Codec, FloorParameters, Origin, Section, connection, write};
use crate::{floor::mcmc::MediaLines, keys::Service};

/// Map Group To Bearer gives the real address and port later (RFC 863).
const DISCARD_PORT: u16 = 9;

/// Describes a bearer whose general purpose subchannel is `control`. The MSCCK's `a=key-mgmt` differs
/// for each recipient, and is left out.
pub(crate) fn announcement(
    origin: Origin,
    service: Service,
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

    let template = |kind, title, codec: Codec| {
        let mut section = Section::media(kind, DISCARD_PORT, "RTP/AVP", codec.payload_type);
        section.push(format_args!("i={title}"));
        section.extend(codec.lines());
        section.push("a=rtcp-mux");
        section.push(format_args!("a=rtcp:{DISCARD_PORT}"));
        section
    };
    let mut subchannel = Section::control(service, control.port(), &FloorParameters::default());
    subchannel.push(group);

    // Map Group To Bearer names the lines by number, so unused ones keep the others in place.
    let unused = Section::media("audio", 0, "RTP/AVP", Codec::amr_wb().payload_type);
    let video_line = (service == Service::Mcvideo).then_some(lines.video);
    let last_line = lines.audio.max(lines.floor).max(video_line.unwrap_or(0));
    let mut media = vec![unused; last_line.into()];
    let mut put = |number: u8, section| match media.get_mut(usize::from(number).wrapping_sub(1)) {
        Some(place) => *place = section,
        None => media.push(section),
    };
    put(lines.audio, template("audio", "speech", Codec::amr_wb()));
    if let Some(number) = video_line {
        put(number, template("video", "video", Codec::h264()));
    }
    let is_taken = lines.floor == lines.audio;
    put(if is_taken { 0 } else { lines.floor }, subchannel);
    write(origin, &session, &media).to_string()
}
