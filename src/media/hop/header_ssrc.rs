//! The first SSRC of the RTCP that the gateway sends. It enters the GCM nonce (RFC 7714 9.1), so
//! it must be the hop's own, whoever wrote the packets.

use crate::{
    floor::frame::is_control,
    media::DropReason,
    srtp::{PacketBuffer, Ssrc},
};

/// An RTCP receiver report with no report blocks, up to its SSRC.
pub(crate) const EMPTY_REPORT: [u8; 4] = [0x80, 201, 0, 1];
const EMPTY_REPORT_LEN: usize = 8;
const SDES: u8 = 202;
const APP: u8 = 204;

/// Writes `packets` so that they start with `ssrc`. Control messages get it in their header; other
/// RTCP, whose SSRCs mean something, gets an empty report in front.
pub(crate) fn stamp<'a>(
    packets: impl IntoIterator<Item = &'a [u8]>,
    ssrc: Ssrc,
    buffer: &mut PacketBuffer,
) -> Result<(), DropReason> {
    let ssrc = ssrc.0.to_be_bytes();
    for packet in packets {
        let parts: &[&[u8]] = match packet {
            _ if is_control(packet) => &[&packet[..4], &ssrc, &packet[8..]],
            _ if !buffer.is_empty() => &[packet],
            // One empty report and an SDES is what a quiet handset sends; see `could_be_stamped`.
            [_, SDES, ..] => &[&EMPTY_REPORT, &ssrc, &EMPTY_REPORT, &ssrc, packet],
            _ => &[&EMPTY_REPORT, &ssrc, packet],
        };
        for part in parts {
            buffer
                .try_extend_from_slice(part)
                .map_err(|_| DropReason::TooLarge)?;
        }
    }
    Ok(())
}

/// Whether [`stamp`] can have written this clear datagram. If not, it is no reflection.
pub(crate) fn could_be_stamped(datagram: &[u8]) -> bool {
    let second_type = datagram.get(EMPTY_REPORT_LEN + 1);
    starts_with_app(datagram)
        || (datagram.starts_with(&EMPTY_REPORT) && second_type.is_some_and(|&it| it != SDES))
}

/// The packet type is not encrypted, so this holds for SRTCP too.
pub(crate) fn starts_with_app(datagram: &[u8]) -> bool {
    matches!(datagram, [_, APP, ..])
}
