//! Finds the MKI of a packet for which no key was given. Nothing marks it, so this goes by looks.

use super::trailer::{Packet, Part, Pieces, Shape};
use crate::keys::{KeyId, Mki, MkiForm, Purpose};

/// A stream of 50 packets a second would need years to pass this ROC.
const PLAUSIBLE_ROCS: u32 = 1 << 16;
/// Of 16 random octets, fewer differ once in 100,000 times.
const LEAST_DISTINCT_OCTETS: usize = 11;
const RTCP_APP: u8 = 204;

/// As [`trailer`], for a packet that bears no given key's ID and so may be of any protocol.
pub(super) fn unknown_trailer(packet: Packet<'_>, steady: bool) -> Option<Pieces<'_>> {
    let pieces = trailer(packet, steady).filter(|pieces| looks_random(pieces.tag))?;
    if !packet.is_rtcp() {
        return Some(pieces);
    }
    let &[_, packet_type, high, low] = packet.octets.first_chunk()?;
    if 4 + 4 * usize::from(u16::from_be_bytes([high, low])) > pieces.body.len() {
        return None;
    }
    // Other SRTCP begins with a report, and ends in a tag or an index that never comes twice.
    if steady || packet_type == RTCP_APP {
        return Some(pieces);
    }
    packet.divide(Shape {
        order: &[Part::Tag, Part::Counter],
        mki: MkiForm::Short,
    })
}

/// Tells an authentication tag from text and from the fields of a clear protocol.
fn looks_random(tag: &[u8]) -> bool {
    let is_first = |position: usize| !tag[..position].contains(&tag[position]);
    let distinct = (0..tag.len())
        .filter(|&position| is_first(position))
        .count();
    distinct >= LEAST_DISTINCT_OCTETS && !tag.is_ascii()
}

/// `steady` says that the stream's last packet ended in the same octets as this one.
pub(super) fn trailer(packet: Packet<'_>, steady: bool) -> Option<Pieces<'_>> {
    let divide = |order, mki| packet.divide(Shape { order, mki });
    let full = packet.standard_order();
    let (long, short) = (divide(full, MkiForm::Long), divide(full, MkiForm::Short));
    if packet.is_rtcp() {
        let encrypted = |pieces: &Pieces| matches!(pieces.srtcp_word(), Some((true, _)));
        let long = long.filter(|pieces| encrypted(pieces) && purpose(pieces) == Some(Purpose::Gmk));
        return short.filter(encrypted).or(long).or(short);
    }
    let with_roc = [long, short].into_iter().flatten().find(|pieces| {
        purpose(pieces).is_some_and(|purpose| matches!(purpose, Purpose::Gmk | Purpose::Pck))
            && pieces.counter.is_some_and(|roc| roc < PLAUSIBLE_ROCS)
    });
    // One clear packet in sixteen ends like a PCK-ID, but no two in a row in the same one.
    let without_roc = [
        (MkiForm::Short, Purpose::Pck),
        (MkiForm::Long, Purpose::Gmk),
    ]
    .into_iter()
    .find_map(|(form, wanted)| {
        divide(&[Part::Tag, Part::Mki], form).filter(|pieces| purpose(pieces) == Some(wanted))
    });
    with_roc.or(without_roc.filter(|_| steady))
}

/// Only a GMK has a long MKI, whose halves both bear its tag. Zeros are silence, not an ID.
fn purpose(pieces: &Pieces) -> Option<Purpose> {
    let Mki { key, talker } = pieces.mki.filter(|mki| mki.key.0 != 0)?;
    let tags = [key, talker.map_or(key, |csb| KeyId(csb.0))].map(KeyId::purpose);
    key.purpose()
        .filter(|_| talker.is_none() || tags == [Some(Purpose::Gmk); 2])
}
