//! The hops that are placed on one port.

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use smallvec::SmallVec;

use super::{
    hop_index::{HopIndex, HopRef},
    selector::Shape,
    sorted_index::SortedIndex,
};
use crate::{
    keys::{KeyId, MkiForm},
    media::{Channel, Datagram, DropReason, Selector, hop::latching::UNKNOWN},
    srtp::{rtcp, rtp::Layout},
};

/// Placement keeps hops apart; more than one candidate takes a later clash of key IDs.
const MAX_CANDIDATES: usize = 8;

pub(crate) type Candidates = ArrayVec<(HopRef, Channel), MAX_CANDIDATES>;

/// Finds the hops of one port. Its tables stay small, so growing one keeps no packet waiting.
#[derive(Debug, Default)]
pub(super) struct PortTable {
    hops: HopIndex<Selector>,
    /// With how many selectors have each.
    shapes: SmallVec<[(Shape, u32); 3]>,
    /// By signalled address. This and `keys` admit nothing: they say whom a refused packet was likely
    /// meant for, and which addresses ICE may not nominate.
    far_ends: SortedIndex<(IpAddr, u16)>,
    keys: SortedIndex<u32>,
}

/// An entry that may be a packet's. It has been found, and not yet read.
pub(crate) struct Probe<'a> {
    pub entry: &'a (Selector, HopRef),
    wanted: Selector,
}

impl Probe<'_> {
    /// `None` if the entry is for other packets.
    #[inline]
    pub(crate) fn hop(&self) -> Option<HopRef> {
        let &(selector, hop) = self.entry;
        (selector == self.wanted).then_some(hop)
    }
}

impl PortTable {
    pub(super) fn is_empty(&self) -> bool {
        self.shapes.is_empty() && self.far_ends.is_empty()
    }

    pub(super) fn insert(&mut self, selector: Selector, hop: HopRef) {
        self.hops.insert(selector, hop);
        if let Some(key) = selector.key() {
            self.keys.insert(key.0, hop);
        }
        let mut shapes = self.shapes.iter_mut();
        match shapes.find(|(shape, _)| *shape == selector.shape()) {
            Some((_, count)) => *count += 1,
            None => self.shapes.push((selector.shape(), 1)),
        }
    }

    /// To be called for all of a hop's selectors in turn, because they may share a key ID.
    pub(super) fn remove(&mut self, selector: Selector, hop: HopRef) {
        self.hops.remove(selector, hop);
        if let Some(key) = selector.key() {
            self.keys.remove(key.0, hop);
        }
        self.shapes.retain(|(shape, count)| {
            *count -= u32::from(*shape == selector.shape());
            *count > 0
        });
    }

    pub(super) fn insert_far_end(&mut self, address: SocketAddr, hop: HopRef) {
        self.far_ends.insert((address.ip(), address.port()), hop);
    }

    pub(super) fn remove_far_end(&mut self, address: SocketAddr, hop: HopRef) {
        self.far_ends.remove((address.ip(), address.port()), hop);
    }

    /// Whether a hop other than `hop` takes packets that `selector` would take from `source`.
    pub(super) fn is_taken(&self, selector: Selector, hop: HopRef, source: SocketAddr) -> bool {
        let is_other = |other| other != hop;
        let moved = selector.moved_to(source);
        if moved == selector {
            false
        } else if moved.key().is_some() && moved.channel() != Channel::Media {
            self.hops.get(moved).any(is_other)
        } else {
            self.hops_at(source).any(is_other)
        }
    }

    #[inline]
    pub(super) fn find(
        &self,
        datagram: &Datagram,
        is_rtcp: bool,
    ) -> Result<Candidates, DropReason> {
        let mut found = Candidates::new();
        for selector in self.selectors_of(datagram, is_rtcp) {
            let channel = selector.channel();
            // Placement does not keep reports apart, and a guess could cross two calls.
            if channel == Channel::Report && self.hops.get(selector).nth(1).is_some() {
                continue;
            }
            for hop in self.hops.get(selector) {
                if !found.is_full() && !found.contains(&(hop, channel)) {
                    found.push((hop, channel));
                }
            }
        }
        // A hop that the packet's SSRC names needs no second try as the port's only reporter.
        if found.len() > 1 && found.iter().any(|&(_, channel)| channel == Channel::Floor) {
            found.retain(|&mut (_, channel)| channel == Channel::Floor);
        }
        if found.is_empty() {
            Err(self.why_unmatched(datagram, is_rtcp))
        } else {
            Ok(found)
        }
    }

    /// The entries that [`Self::find`] would read first for a media packet.
    #[inline]
    pub(super) fn probe(&self, datagram: &Datagram) -> impl Iterator<Item = Probe<'_>> {
        self.selectors_of(datagram, false).filter_map(|wanted| {
            let entry = self.hops.possible_entries(wanted).next()?;
            Some(Probe { entry, wanted })
        })
    }

    /// The one hop with this packet's source, or else its key ID, or else its host.
    pub(super) fn meant_for(&self, datagram: &Datagram, is_rtcp: bool) -> Option<HopRef> {
        let by_key =
            || possible_key_ids(datagram.bytes, is_rtcp).find_map(|key| sole(self.keys.get(key.0)));
        sole(self.hops_at(datagram.source))
            .or_else(by_key)
            .or_else(|| sole(self.hops_on_host(datagram.source.ip())))
    }

    /// The one hop that a packet with no key ID can be for: by its source, by its host, or as the
    /// only one whose far end may be anywhere.
    pub(super) fn by_source(&self, source: SocketAddr) -> Option<HopRef> {
        sole(self.hops_at(source))
            .or_else(|| sole(self.hops_on_host(source.ip())))
            .or_else(|| sole(self.hops_at(UNKNOWN)))
    }

    fn hops_at(&self, address: SocketAddr) -> impl Iterator<Item = HopRef> {
        self.far_ends.get((address.ip(), address.port()))
    }

    fn hops_on_host(&self, host: IpAddr) -> impl Iterator<Item = HopRef> {
        self.far_ends.between((host, 0), (host, u16::MAX))
    }

    #[cold]
    fn why_unmatched(&self, datagram: &Datagram, is_rtcp: bool) -> DropReason {
        let known_source = self.hops_at(datagram.source).next().is_some();
        let known_key = possible_key_ids(datagram.bytes, is_rtcp)
            .any(|key| self.keys.get(key.0).next().is_some());
        let keyed = || {
            self.shapes.iter().filter(|(shape, _)| {
                shape.has_key() && is_rtcp == (shape.channel != Channel::Media)
            })
        };
        if is_rtcp && known_source && known_key && keyed().any(|(shape, _)| shape.has_ssrc()) {
            return DropReason::WrongSsrc;
        }
        let wrong_key = if is_rtcp {
            known_source || !known_key
        } else {
            known_source || keyed().any(|(shape, _)| !shape.has_source())
        };
        if wrong_key && keyed().next().is_some() {
            DropReason::UnknownKey
        } else {
            DropReason::WrongSource
        }
    }

    /// The selectors of this port's shapes that the packet matches.
    #[inline]
    fn selectors_of(&self, datagram: &Datagram, is_rtcp: bool) -> impl Iterator<Item = Selector> {
        let shapes = self.shapes.iter().map(|&(shape, _)| shape);
        shapes
            .filter(move |shape| is_rtcp == (shape.channel != Channel::Media))
            .flat_map(move |shape| {
                let source = shape.has_source().then_some(datagram.source);
                let ssrc = rtcp::sender(datagram.bytes).filter(|_| shape.has_ssrc());
                let keys =
                    possible_key_ids(datagram.bytes, is_rtcp).take_while(move |_| shape.has_key());
                keys.map(Some)
                    .chain((!shape.has_key()).then_some(None))
                    .map(move |key| Selector::new(shape.channel, source, key, ssrc))
            })
    }
}

/// Where the MKI lies depends on the hop, which is not known yet, so every place is tried.
fn possible_key_ids(packet: &[u8], is_rtcp: bool) -> impl Iterator<Item = KeyId> {
    const RTCP_DISTANCES: [usize; 2] = [MkiForm::Short.octets(), MkiForm::Long.octets()];
    let distances: &[usize] = if is_rtcp {
        &RTCP_DISTANCES
    } else {
        &Layout::MKI_DISTANCES
    };
    distances
        .iter()
        .filter_map(|&distance| KeyId::from_tail(packet, distance))
}

/// Stops at the second hop, so a crowded port costs no more than a quiet one.
fn sole(mut hops: impl Iterator<Item = HopRef>) -> Option<HopRef> {
    hops.next().filter(|&first| hops.all(|hop| hop == first))
}
