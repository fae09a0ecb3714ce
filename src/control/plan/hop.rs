//! Places one hop: its keys, SSRCs and ports.

use super::{
    contexts::{CryptoContexts, HopSsrcs},
    hop_keys::{HopKey, former_keys, hop_keys},
    hop_layout::{HopLayout, Identifiers},
    ice,
    resolved::ResolvedCall,
    video::{self, VideoPlanner},
};
use crate::{
    control::{
        Error,
        calls::{record::Placement, rules::verifies_one_talker},
        keys::KeyTable,
        ports::{PortAllocator, PortBinding, links::LinkEnd},
        settings::Network,
        spec::{HopSpec, LegSpec},
    },
    media::{Channel, HopPlan, HopWarning, Latching, OwnPackets, Side},
    srtp::{Ssrc, SsrcUse},
};

/// Places the hops of one leg.
pub(super) struct HopPlanner<'a, 'b> {
    pub network: &'a Network,
    pub keys: &'a KeyTable,
    pub ports: &'a mut PortAllocator,
    pub contexts: &'a mut CryptoContexts<'b>,
    /// The ports that have been chosen for the leg so far.
    pub bindings: Vec<PortBinding>,
}

impl HopPlanner<'_, '_> {
    pub(super) fn place(
        &mut self,
        call: &ResolvedCall,
        leg: &LegSpec,
        side: Side,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
    ) -> Result<(Placement, HopPlan), Error> {
        let former_keys = former_keys(self.keys, leg.user.as_ref(), hop, earlier);
        let keys = hop_keys(self.keys, call, hop, &former_keys)?;
        let (ssrc, receive_ssrc) = self.hop_ssrcs(call, hop, earlier, &keys);
        let (ice_placement, ice_plan) = ice::place(leg, hop, earlier, self.ports).unzip();
        let is_linked = LinkEnd::of(call.spec.role, side).is_some() && self.is_linked(hop, earlier);
        // A session's place on its ports must not depend on the keys of the call that it carries.
        let media_keys = if leg.is_session(side) {
            &[]
        } else {
            call.verified_keys()
        };
        let known = Identifiers {
            is_linked,
            needs_nomination: ice_placement.as_ref().is_some_and(|it| it.needs_nomination),
            media_keys: media_keys.iter().map(|key| &key.version).collect(),
            floor_keys: keys.iter().map(|key| &key.version).collect(),
            receive_ssrc,
        };
        let layout = HopLayout::new(hop, earlier, self.network);
        let ports = layout.choose_ports(call.worker, &known, self.ports, &mut self.bindings)?;

        let mut selectors = ports.selectors.clone();
        let mut video_placement = None;
        let mut video_plan = None;
        if video::is_needed(call, leg, hop, earlier, &layout) {
            let video = VideoPlanner {
                network: self.network,
                ports: self.ports,
                bindings: &mut self.bindings,
                selectors: &mut selectors,
            };
            let (placement, plan) = video.place(call, leg, hop, earlier, &known)?;
            video_placement = Some(Box::new(placement));
            video_plan = Some(Box::new(plan));
        }

        let sender = call.media_source(self.keys, leg, side, hop);
        let latching = layout.latching(&known);
        let warning = if layout.follows_proof() && latching == Latching::Off {
            Some(HopWarning::NatWithoutProof)
        } else if !hop.nat && layout.is_confined_to_loopback(self.ports) {
            Some(HopWarning::LoopbackOnly)
        } else if side == Side::Peer
            && !sender.guk_id_enforced
            && verifies_one_talker(self.keys, &call.spec, leg)
        {
            Some(HopWarning::TalkerUnchecked)
        } else {
            None
        };
        let usage = match hop.send_ssrc {
            Some(_) => SsrcUse::Shared,
            None => SsrcUse::Own,
        };
        let ssrcs = HopSsrcs {
            send: ssrc,
            usage,
            receive: receive_ssrc,
        };
        // A controlling call of this gateway can send before its answer has been put.
        let may_be_linked = is_linked || (side == Side::Upstream && layout.awaits_far_end);
        let srtcp_key = |key| {
            let mut key =
                self.contexts
                    .srtcp_key(call, key, leg.user(), sender.is_initiator, ssrcs);
            if may_be_linked {
                let own = OwnPackets::new(is_linked, ssrc, key.sender.index.next());
                key.receiver.own_packets = Some(Box::new(own));
            }
            key
        };
        let plan = HopPlan {
            ssrc,
            shares_ssrc: usage == SsrcUse::Shared,
            media: layout.path(Channel::Media, &ports),
            rtcp: layout.path(Channel::Report, &ports),
            floor: layout.path(Channel::Floor, &ports),
            direction: hop.direction,
            on_hold: layout.withholds_media(hop.active_ice()),
            latching,
            warning,
            has_floor_control: call.has_floor_control,
            keys: keys.iter().map(srtcp_key).collect(),
            allow_unencrypted: hop.allow_unencrypted,
            sender,
            selectors: selectors.into(),
            video: video_plan,
            ice: ice_plan.map(Box::new),
        };
        let placement = Placement {
            media: ports.media,
            floor: ports.floor,
            rtcp: ports.rtcp,
            ssrc: ssrc.0,
            receive_ssrc: Some(receive_ssrc.0),
            by_receive_ssrc: layout.is_by_receive_ssrc(&known),
            awaits_far_end: layout.awaits_far_end,
            held: layout.held(),
            ipv6: layout.ipv6,
            former_keys,
            video: video_placement,
            ice: ice_placement.map(Box::new),
            is_linked,
        };
        Ok((placement, plan))
    }

    /// Whether the hop points at another hop of the gateway. It stays so on hold, and when that hop
    /// has gone or is yet to be resumed.
    fn is_linked(&self, hop: &HopSpec, earlier: Option<(&HopSpec, &Placement)>) -> bool {
        let mut addresses = hop.far_ends().map(|(_, address)| address);
        if earlier.is_some_and(|(_, placement)| placement.is_linked) {
            return hop.far_end(Channel::Media).is_none()
                || addresses.any(|address| self.ports.would_be_ours(address).is_some());
        }
        addresses.any(|address| self.ports.is_open(address))
    }

    /// The SSRC that the gateway sends with on a hop, and the one that it asks to receive. They
    /// always differ, because one key serves both directions.
    fn hop_ssrcs(
        &mut self,
        call: &ResolvedCall,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
        keys: &[HopKey],
    ) -> (Ssrc, Ssrc) {
        let own = match earlier {
            Some((earlier, placement)) if earlier.send_ssrc.is_none() => Some(placement.ssrc),
            _ => None,
        };
        let ssrc = hop.send_ssrc.or(own);
        let ssrc = ssrc.unwrap_or_else(|| self.contexts.unused_ssrc(call.spec.service, keys));
        let mut asked = earlier.and_then(|(_, placement)| placement.receive_ssrc);
        loop {
            match asked {
                Some(asked) if asked != ssrc => return (Ssrc(ssrc), Ssrc(asked)),
                _ => asked = Some(self.contexts.unused_ssrc(call.spec.service, keys)),
            }
        }
    }
}
