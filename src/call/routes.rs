//! Finds the hops that a packet may belong to, among those placed on the port it came to.

use std::{collections::hash_map::Entry, hash::Hash, net::SocketAddr};

use arrayvec::ArrayVec;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Datagram, DropReason, Port, Side, far_ends::FarEnds, hop::Hop};
use crate::{
    keys::{KeyId, MkiForm},
    srtp::{Ssrc, rtcp, rtp::Layout},
};

/// Placement keeps hops apart; more than one candidate takes a later clash of key IDs.
const MAX_CANDIDATES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    Media,
    /// RTCP on the floor control port.
    Floor,
    /// RTCP on a media port that floor control does not share.
    Report,
}

/// The packets that a hop takes on a port. `None` matches anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Selector {
    pub lane: Lane,
    pub source: Option<SocketAddr>,
    pub key: Option<KeyId>,
    pub ssrc: Option<Ssrc>,
}

impl Selector {
    /// Whether some packet would match both.
    pub fn overlaps(&self, other: &Self) -> bool {
        fn compatible<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        self.lane == other.lane
            && compatible(&self.key, &other.key)
            && compatible(&self.source, &other.source)
            && compatible(&self.ssrc, &other.ssrc)
    }

    fn shape(&self) -> Shape {
        Shape {
            lane: self.lane,
            source: self.source.is_some(),
            key: self.key.is_some(),
            ssrc: self.ssrc.is_some(),
        }
    }
}

/// Which parts of a selector are set. A port has few shapes, and each costs one look-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Shape {
    lane: Lane,
    source: bool,
    key: bool,
    ssrc: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HopRef {
    pub call: u32,
    pub leg: u32,
    pub side: Side,
}

pub(super) type Candidates = ArrayVec<(HopRef, Lane), MAX_CANDIDATES>;

#[derive(Debug, Default)]
pub(super) struct Routes {
    hops: HashMap<(Port, Selector), SmallVec<[HopRef; 1]>>,
    shapes: HashMap<Port, SmallVec<[(Shape, u32); 3]>>,
    /// These two only name the reason and the likely hop when nothing matches.
    far_ends: FarEnds,
    keys: HashMap<(Port, KeyId), SmallVec<[HopRef; 1]>>,
}

impl Routes {
    pub fn insert(&mut self, hop: &Hop, at: HopRef) {
        for &(port, selector) in &hop.selectors {
            self.insert_selector(port, selector, at);
        }
        for path in hop.signalled_paths() {
            self.far_ends.insert(path.port, path.remote, at);
        }
    }

    pub fn remove(&mut self, hop: &Hop, at: HopRef) {
        for &(port, selector) in &hop.selectors {
            self.remove_selector(port, selector, at);
        }
        for path in hop.signalled_paths() {
            self.far_ends.remove(path.port, path.remote, at);
        }
    }

    fn insert_selector(&mut self, port: Port, selector: Selector, hop: HopRef) {
        self.hops.entry((port, selector)).or_default().push(hop);
        let shapes = self.shapes.entry(port).or_default();
        match shapes
            .iter_mut()
            .find(|(shape, _)| *shape == selector.shape())
        {
            Some((_, count)) => *count += 1,
            None => shapes.push((selector.shape(), 1)),
        }
        if let Some(key) = selector.key {
            self.keys.entry((port, key)).or_default().push(hop);
        }
    }

    fn remove_selector(&mut self, port: Port, selector: Selector, hop: HopRef) {
        let forget = |hops: &mut SmallVec<[HopRef; 1]>| {
            hops.retain(|other| *other != hop);
            hops.is_empty()
        };
        shrink(&mut self.hops, (port, selector), forget);
        shrink(&mut self.shapes, port, |shapes| {
            shapes.retain(|(shape, count)| {
                *count -= u32::from(*shape == selector.shape());
                *count > 0
            });
            shapes.is_empty()
        });
        if let Some(key) = selector.key {
            shrink(&mut self.keys, (port, key), forget);
        }
    }

    pub fn find(&self, datagram: &Datagram, is_rtcp: bool) -> Result<Candidates, DropReason> {
        let mut found = Candidates::new();
        let shapes = self
            .shapes
            .get(&datagram.port)
            .map_or(&[][..], |shapes| shapes);
        for &(shape, _) in shapes
            .iter()
            .filter(|(shape, _)| is_rtcp == (shape.lane != Lane::Media))
        {
            let source = shape.source.then_some(datagram.source);
            let ssrc = rtcp::sender(datagram.bytes).filter(|_| shape.ssrc);
            let mut look_up = |key| {
                let selector = Selector {
                    lane: shape.lane,
                    source,
                    key,
                    ssrc,
                };
                let hops = self
                    .hops
                    .get(&(datagram.port, selector))
                    .map_or(&[][..], |hops| hops);
                // Placement does not keep reports apart, and a guess could cross two calls.
                if shape.lane != Lane::Report || hops.len() == 1 {
                    for &hop in hops {
                        if !found.is_full() && !found.contains(&(hop, shape.lane)) {
                            found.push((hop, shape.lane));
                        }
                    }
                }
            };
            if shape.key {
                possible_key_ids(datagram.bytes, is_rtcp)
                    .map(Some)
                    .for_each(look_up);
            } else {
                look_up(None);
            }
        }
        if found.is_empty() {
            Err(self.why_unmatched(datagram, is_rtcp, shapes))
        } else {
            Ok(found)
        }
    }

    /// The one hop on the port with this packet's source, or else its key ID, or else its host.
    pub fn meant_for(&self, datagram: &Datagram, is_rtcp: bool) -> Option<HopRef> {
        let (port, source) = (datagram.port, datagram.source);
        let by_key = || {
            possible_key_ids(datagram.bytes, is_rtcp)
                .find_map(|key| sole(self.keys.get(&(port, key))?.iter().copied()))
        };
        sole(self.far_ends.at(port, source))
            .or_else(by_key)
            .or_else(|| sole(self.far_ends.on_host(port, source.ip())))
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
            .any(|key| self.keys.contains_key(&(datagram.port, key)));
        let keyed = || {
            shapes
                .iter()
                .filter(|(shape, _)| shape.key && is_rtcp == (shape.lane != Lane::Media))
        };
        let wrong_key = if is_rtcp {
            known_source || !known_key
        } else {
            known_source || keyed().any(|(shape, _)| !shape.source)
        };
        if wrong_key && keyed().next().is_some() {
            DropReason::UnknownKey
        } else {
            DropReason::WrongSource
        }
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
