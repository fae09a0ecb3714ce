//! Finds the hops that a packet may belong to, among those placed on the port it came to.

pub(super) mod far_ends;
pub(super) mod hop_index;
pub(super) mod selector;

use std::{collections::hash_map::Entry, hash::Hash, net::SocketAddr};

use arrayvec::ArrayVec;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::{
    Channel, Datagram, DropReason, Port, Selector,
    hop::{
        Hop,
        latching::{Addresses, UNKNOWN},
    },
};
use crate::{
    keys::{KeyId, MkiForm},
    srtp::{rtcp, rtp::Layout},
    stun::LocalUfrag,
};
use far_ends::FarEnds;
use hop_index::{HopIndex, HopRef};
use selector::Shape;

/// Placement keeps hops apart; more than one candidate takes a later clash of key IDs.
const MAX_CANDIDATES: usize = 8;

pub(super) type Candidates = ArrayVec<(HopRef, Channel), MAX_CANDIDATES>;

#[derive(Debug, Default)]
pub(super) struct Demux {
    hops: HopIndex<(Port, Selector)>,
    shapes: HashMap<Port, SmallVec<[(Shape, u32); 3]>>,
    ufrags: HashMap<LocalUfrag, HopRef>,
    /// These two only name the reason and the likely hop when nothing matches.
    far_ends: FarEnds,
    keys: HopIndex<(Port, KeyId)>,
}

impl Demux {
    pub(super) fn insert(&mut self, hop: &Hop, at: HopRef) {
        for &(port, selector) in &hop.selectors {
            self.insert_selector(port, selector, at);
        }
        for (port, address) in far_ends_of(hop) {
            self.far_ends.insert(port, address, at);
        }
        if let Some(agent) = &hop.ice {
            self.ufrags.insert(agent.ufrag(), at);
        }
    }

    pub(super) fn remove(&mut self, hop: &Hop, at: HopRef) {
        for &(port, selector) in &hop.selectors {
            self.remove_selector(port, selector, at);
        }
        for (port, address) in far_ends_of(hop) {
            self.far_ends.remove(port, address, at);
        }
        if let Some(agent) = &hop.ice {
            self.ufrags.remove(&agent.ufrag());
        }
    }

    /// The hop that has this ICE username fragment.
    pub(super) fn by_ufrag(&self, ufrag: &str) -> Option<HopRef> {
        self.ufrags.get(&LocalUfrag::parse(ufrag)?).copied()
    }

    /// Whether another hop on the port takes packets that `hop` would take if it moved to `source`.
    pub(super) fn is_taken(&self, hop: &Hop, port: Port, source: SocketAddr) -> bool {
        let is_other = |other| other != hop.place;
        let mut on_port = hop.selectors.iter().filter(|(own, _)| *own == port);
        on_port.any(|&(_, selector)| {
            let moved = selector.moved_to(source);
            if moved == selector {
                false
            } else if moved.key().is_some() && moved.channel() != Channel::Media {
                self.hops.get((port, moved)).any(is_other)
            } else {
                self.far_ends.at(port, source).any(is_other)
            }
        })
    }

    fn insert_selector(&mut self, port: Port, selector: Selector, hop: HopRef) {
        self.hops.insert((port, selector), hop);
        let shapes = self.shapes.entry(port).or_default();
        match shapes
            .iter_mut()
            .find(|(shape, _)| *shape == selector.shape())
        {
            Some((_, count)) => *count += 1,
            None => shapes.push((selector.shape(), 1)),
        }
        if let Some(key) = selector.key() {
            self.keys.insert((port, key), hop);
        }
    }

    fn remove_selector(&mut self, port: Port, selector: Selector, hop: HopRef) {
        self.hops.remove((port, selector), hop);
        shrink(&mut self.shapes, port, |shapes| {
            shapes.retain(|(shape, count)| {
                *count -= u32::from(*shape == selector.shape());
                *count > 0
            });
            shapes.is_empty()
        });
        if let Some(key) = selector.key() {
            self.keys.remove((port, key), hop);
        }
    }

    pub(super) fn find(
        &self,
        datagram: &Datagram,
        is_rtcp: bool,
    ) -> Result<Candidates, DropReason> {
        let (mut found, shapes) = (Candidates::new(), self.shapes_on(datagram.port));
        for selector in selectors_of(datagram, is_rtcp, shapes) {
            let (hops, channel) = (
                || self.hops.get((datagram.port, selector)),
                selector.channel(),
            );
            // Placement does not keep reports apart, and a guess could cross two calls.
            if channel == Channel::Report && hops().nth(1).is_some() {
                continue;
            }
            for hop in hops() {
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
            Err(self.why_unmatched(datagram, is_rtcp, shapes))
        } else {
            Ok(found)
        }
    }

    /// The first hop that [`Self::find`] would give for a media packet.
    pub(super) fn likeliest(&self, datagram: &Datagram) -> Option<HopRef> {
        selectors_of(datagram, false, self.shapes_on(datagram.port))
            .find_map(|selector| self.hops.get((datagram.port, selector)).next())
    }

    /// The one hop on the port with this packet's source, or else its key ID, or else its host.
    pub(super) fn meant_for(&self, datagram: &Datagram, is_rtcp: bool) -> Option<HopRef> {
        let (port, source) = (datagram.port, datagram.source);
        let by_key = || {
            possible_key_ids(datagram.bytes, is_rtcp)
                .find_map(|key| sole(self.keys.get((port, key))))
        };
        sole(self.far_ends.at(port, source))
            .or_else(by_key)
            .or_else(|| sole(self.far_ends.on_host(port, source.ip())))
    }

    /// The one hop that a packet with no key ID can be for: by its source, by its host, or as the
    /// only one on the port whose far end may be anywhere.
    pub(super) fn by_source(&self, datagram: &Datagram) -> Option<HopRef> {
        sole(self.far_ends.at(datagram.port, datagram.source))
            .or_else(|| sole(self.far_ends.on_host(datagram.port, datagram.source.ip())))
            .or_else(|| sole(self.far_ends.at(datagram.port, UNKNOWN)))
    }

    fn shapes_on(&self, port: Port) -> &[(Shape, u32)] {
        self.shapes.get(&port).map_or(&[], |shapes| shapes)
    }

    fn why_unmatched(
        &self,
        datagram: &Datagram,
        is_rtcp: bool,
        shapes: &[(Shape, u32)],
    ) -> DropReason {
        let known_source = self
            .far_ends
            .at(datagram.port, datagram.source)
            .next()
            .is_some();
        let known_key = possible_key_ids(datagram.bytes, is_rtcp)
            .any(|key| self.keys.get((datagram.port, key)).next().is_some());
        let keyed = || {
            shapes.iter().filter(|(shape, _)| {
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
}

/// Each of a hop's ports with its signalled far end, and its RTP ports with [`UNKNOWN`] if the far
/// end may move.
fn far_ends_of(hop: &Hop) -> Vec<(Port, SocketAddr)> {
    let mut far_ends = Vec::new();
    let mut add = |addresses: &Addresses, channel, port| {
        far_ends.extend(addresses.signalled(channel).map(|address| (port, address)));
        if channel == Channel::Media && addresses.may_move() {
            far_ends.push((port, UNKNOWN));
        }
    };
    for channel in Channel::ALL {
        add(&hop.audio.addresses, channel, hop.port(channel));
    }
    if let Some(video) = &hop.video {
        for channel in [Channel::Media, Channel::Report] {
            add(
                &video.session.addresses,
                channel,
                video.session.port(channel),
            );
        }
    }
    far_ends
}

/// The selectors of these shapes that the packet matches.
fn selectors_of(
    datagram: &Datagram,
    is_rtcp: bool,
    shapes: &[(Shape, u32)],
) -> impl Iterator<Item = Selector> {
    let shapes = shapes.iter().map(|&(shape, _)| shape);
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

/// Updates an entry, and removes it if `update` says that it is now empty.
pub(super) fn shrink<K: Eq + Hash, V>(
    map: &mut HashMap<K, V>,
    key: K,
    update: impl FnOnce(&mut V) -> bool,
) {
    if let Entry::Occupied(mut entry) = map.entry(key)
        && update(entry.get_mut())
    {
        entry.remove();
    }
}
