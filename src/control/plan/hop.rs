//! Places one hop: its keys, SSRCs and ports.

use super::{
    contexts::{CryptoContexts, HopSsrcs},
    hop_keys::{HopKey, former_keys, hop_keys},
    hop_layout::{HopLayout, Identifiers},
    resolved::ResolvedCall,
    video::{self, VideoPlanner},
};
use crate::{
    control::{
        Error,
        calls::{record::Placement, rules::verifies_one_talker},
        keys::KeyTable,
        ports::{PortAllocator, PortBinding},
        settings::Network,
        spec::{HopSpec, LegSpec},
    },
    media::{Channel, HopPlan, HopWarning, Latching, Side},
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
        let known = Identifiers {
            media_keys: call
                .verified_keys()
                .iter()
                .map(|key| &key.version)
                .collect(),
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
        let warning = if hop.nat && latching == Latching::Off {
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
        let srtcp_key = |key| {
            self.contexts
                .srtcp_key(call, key, leg.user(), sender.is_initiator, ssrcs)
        };
        let plan = HopPlan {
            ssrc,
            shares_ssrc: usage == SsrcUse::Shared,
            media: layout.path(Channel::Media, &ports),
            rtcp: layout.path(Channel::Report, &ports),
            floor: layout.path(Channel::Floor, &ports),
            direction: hop.direction,
            on_hold: layout.is_on_hold(),
            latching,
            warning,
            has_floor_control: call.has_floor_control,
            keys: keys.iter().map(srtcp_key).collect(),
            allow_unencrypted: hop.allow_unencrypted,
            sender,
            selectors: selectors.into(),
            video: video_plan,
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
        };
        Ok((placement, plan))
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
