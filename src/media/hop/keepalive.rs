//! Packets whose only purpose is to hold a NAT binding open (RFC 6263).

use crate::{
    keys::{KeyId, Purpose},
    srtp::rtp::Header,
    stun::is_stun,
};

const PADDING_BIT: u8 = 0x20;
const TAG_LEN: usize = 16;

/// Whether a datagram that is neither RTP nor RTCP is a keep-alive: empty, or a STUN message.
pub(crate) fn is_empty_or_stun(datagram: &[u8]) -> bool {
    datagram.is_empty() || is_stun(datagram)
}

/// Whether an unprotected RTP packet has nothing after its header but padding.
pub(crate) fn is_empty_rtp(header: Header, packet: &[u8]) -> bool {
    let padding = match packet {
        [first, .., count] if first & PADDING_BIT != 0 => usize::from(*count),
        _ => 0,
    };
    packet.len() == header.len || packet.len() == header.len + padding
}

/// Whether an SRTP packet that cannot be opened here has a tag and a trailer, and no payload.
///
/// Very short voice can look like this by chance, so such a packet is still passed on wherever
/// voice would be.
pub(crate) fn looks_like_empty_srtp(header: Header, packet: &[u8]) -> bool {
    // A short MKI; a long one, or a short one and the ROC; a long one and the ROC.
    let Some(trailer_len @ (4 | 8 | 12)) = packet.len().checked_sub(header.len + TAG_LEN) else {
        return false;
    };
    let purpose = KeyId::from_tail(packet, trailer_len).and_then(KeyId::purpose);
    matches!(purpose, Some(Purpose::Gmk | Purpose::Pck))
}
