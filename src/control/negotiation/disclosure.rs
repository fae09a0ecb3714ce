//! Which reply may hold the keys of an `a=crypto` line: only that to the request which negotiates them.

use std::collections::BTreeMap;

use crate::{
    control::{
        calls::{entry::CallEntry, record::LegRecord},
        spec::{CallSpec, LegSpec, Sdp},
    },
    media::{Channel, Side},
};

/// The hops, by leg, for which a request has earned the gateway's SDP with its keys.
pub(crate) struct Disclosure(BTreeMap<String, Vec<Side>>);

impl Disclosure {
    /// `legs` are as the request gave them.
    pub(crate) fn to_request(legs: &BTreeMap<String, LegSpec>) -> Self {
        let sides = legs.iter().map(|(name, leg)| (name, negotiated_sides(leg)));
        let with_keys = sides.filter(|(_, sides)| !sides.is_empty());
        Self(with_keys.map(|(name, it)| (name.clone(), it)).collect())
    }

    pub(crate) fn apply_to_call(&self, call: &CallEntry, reply: &mut CallSpec) {
        for name in self.0.keys() {
            if let Some((leg, reply)) = call.legs.get(&**name).zip(reply.legs.get_mut(name)) {
                self.apply_to_leg(name, &leg.record, reply);
            }
        }
    }

    pub(crate) fn apply_to_leg(&self, name: &str, record: &LegRecord, reply: &mut LegSpec) {
        for &side in self.0.get(name).into_iter().flatten() {
            if let Some(local) = reply.hop_mut(side).and_then(|hop| hop.local.as_mut()) {
                local.sdp = record.local_sdp(side).cloned();
            }
        }
    }
}

fn negotiated_sides(leg: &LegSpec) -> Vec<Side> {
    let mut bringing_keys = leg
        .hops()
        .filter(|(_, hop)| hop.sdp.as_ref().is_some_and(Sdp::shows_all_keys));
    // A relay passes keys on, so the request learns only those that it has brought.
    if leg.upstream.is_some() {
        return bringing_keys.map(|(side, _)| side.opposite()).collect();
    }
    let asks_for_offer = leg.sdes.as_ref().is_some_and(|sdes| sdes.send.is_none())
        && leg.peer.sdp.is_none()
        && leg.peer.far_end(Channel::Media).is_none();
    if asks_for_offer || bringing_keys.next().is_some() {
        return vec![Side::Peer];
    }
    Vec::new()
}
