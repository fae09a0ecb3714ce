//! The ways in which senders arrange what follows the ciphertext.

use crate::keys::{Mki, MkiForm, Purpose};
use crate::srtp::{PacketIndex, Roc, SessionKey, rtcp, rtp};

const TAG_LEN: usize = 16;
const RTCP_HEADER_LEN: usize = 8;

/// An RTP or RTCP datagram that may be protected.
#[derive(Clone, Copy)]
pub(in crate::inspect) struct Packet<'a> {
    pub octets: &'a [u8],
    /// `None` for RTCP.
    pub rtp: Option<rtp::Header>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::inspect) enum Part {
    Tag,
    Mki,
    /// The ROC of SRTP, or the E flag and index of SRTCP.
    Counter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub order: &'static [Part],
    pub mki: MkiForm,
}

/// A packet as one [`Shape`] divides it.
#[derive(Clone, Copy)]
pub(super) struct Pieces<'a> {
    pub packet: Packet<'a>,
    pub shape: Shape,
    pub body: &'a [u8],
    pub mki: Option<Mki>,
    pub counter: Option<u32>,
    pub tag: &'a [u8],
}

impl Shape {
    pub(super) fn has(self, part: Part) -> bool {
        self.order.contains(&part)
    }
}

impl<'a> Packet<'a> {
    pub(super) fn is_rtcp(self) -> bool {
        self.rtp.is_none()
    }

    /// RFC 7714 8.2 and 9.2 with RFC 4771, when every part is present.
    pub(super) fn standard_order(self) -> &'static [Part] {
        if self.is_rtcp() {
            &[Part::Tag, Part::Counter, Part::Mki]
        } else {
            &[Part::Tag, Part::Mki, Part::Counter]
        }
    }

    /// The default profile of a key with this purpose (TS 33.180 annex E).
    pub(super) fn standard_shape(self, purpose: Purpose) -> Shape {
        let order = self.standard_order();
        let (order, mki) = match purpose {
            Purpose::Gmk => (order, MkiForm::Long),
            _ if self.is_rtcp() => (order, MkiForm::Short),
            _ => (&order[..2], MkiForm::Short),
        };
        Shape { order, mki }
    }

    /// The packet under every shape that it is long enough for, the likelier ones first.
    pub(super) fn divisions(self) -> impl Iterator<Item = Pieces<'a>> {
        use Part::{Counter, Mki, Tag};
        let orders: &[&[Part]] = if self.is_rtcp() {
            &[
                &[Tag, Counter, Mki],
                &[Tag, Counter],
                &[Counter, Mki, Tag],
                &[Tag, Mki, Counter],
            ]
        } else {
            &[
                &[Tag, Mki, Counter],
                &[Tag, Mki],
                &[Tag, Counter],
                &[Tag],
                &[Tag, Counter, Mki],
                &[Mki, Counter, Tag],
                &[Mki, Tag, Counter],
                &[Mki, Tag],
            ]
        };
        orders
            .iter()
            .flat_map(|&order| [MkiForm::Short, MkiForm::Long].map(|mki| Shape { order, mki }))
            .filter(|shape| shape.has(Mki) || shape.mki == MkiForm::Short)
            .filter_map(move |shape| self.divide(shape))
    }

    pub(super) fn divide(self, shape: Shape) -> Option<Pieces<'a>> {
        let (mut body, mut tag, mut mki, mut counter) = (self.octets, &[][..], None, None);
        for part in shape.order.iter().rev() {
            match part {
                Part::Tag => (body, tag) = body.split_at(body.len().checked_sub(TAG_LEN)?),
                Part::Mki => {
                    let (rest, found) = Mki::split_last(body, shape.mki)?;
                    (body, mki) = (rest, Some(found));
                }
                Part::Counter => {
                    let (rest, word) = body.split_last_chunk()?;
                    (body, counter) = (rest, Some(u32::from_be_bytes(*word)));
                }
            }
        }
        let header_len = self.rtp.map_or(RTCP_HEADER_LEN, |header| header.len);
        (body.len() >= header_len).then_some(Pieces {
            packet: self,
            shape,
            body,
            mki,
            counter,
            tag,
        })
    }
}

impl Pieces<'_> {
    /// The carried ROC, or else the estimate from the stream's highest index. `None` for SRTCP,
    /// and for the first packet of a stream that carries none.
    pub(super) fn expected_roc(&self, highest: Option<PacketIndex>) -> Option<Roc> {
        let sequence = self.packet.rtp?.sequence;
        let estimate = highest.map(|index| index.nearest(sequence).roc());
        self.counter.map(Roc).or(estimate)
    }

    /// The E flag and the index of SRTCP.
    pub(super) fn srtcp_word(&self) -> Option<(bool, u32)> {
        let word = self.counter.filter(|_| self.packet.is_rtcp())?;
        Some((word >> 31 == 1, word & u32::MAX >> 1))
    }

    /// Puts the pieces in standard order, and lets the gateway's own code judge them.
    pub(super) fn open(&self, key: &SessionKey, roc: Roc) -> Option<Vec<u8>> {
        // The MKI is not authenticated, so any will do.
        let mki = &[0; 4];
        let mut buffer;
        let clear = if self.packet.is_rtcp() {
            buffer = [self.body, self.tag, &self.counter?.to_be_bytes(), mki].concat();
            let sealed = rtcp::Sealed::parse(&buffer, MkiForm::Short).ok()?;
            sealed.open(key, &mut buffer)
        } else {
            buffer = [self.body, self.tag, mki].concat();
            let sealed = rtp::Sealed::parse(&buffer, rtp::Layout::PRIVATE).ok()?;
            sealed.open(key, roc, &mut buffer)
        };
        let len = clear.ok()?.len();
        buffer.truncate(len);
        Some(buffer)
    }
}
