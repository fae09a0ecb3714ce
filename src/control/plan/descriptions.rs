//! The gateway's SDP for each hop of a leg that has been placed.

use super::resolved::ResolvedCall;
use crate::control::{
    calls::{edit::LegEdit, record::Placement},
    negotiation::{CallCodec, Explicit, LocalSession, Negotiation},
    settings::Network,
};

pub(super) fn describe(
    network: &Network,
    call: &ResolvedCall,
    codec: &CallCodec,
    leg: &LegEdit,
    placements: &[Placement],
    audio_ssrc: Option<u32>,
) -> Negotiation {
    // A node of the first release drops the negotiation when it writes the leg.
    let explicit = leg.explicit.clone();
    let explicit = explicit.unwrap_or_else(|| Explicit::of(&leg.spec));
    let earlier = leg.earlier.as_ref().and_then(|it| it.negotiation.as_ref());
    let mut local = Vec::new();
    for ((side, hop), placement) in leg.spec.hops().zip(placements) {
        // An SDP that came and went with its calls would change the session's `local`.
        if leg.spec.is_session(side) && hop.sdp.is_none() {
            local.push(Default::default());
            continue;
        }
        let addresses = placement.local(hop, network, audio_ssrc);
        let describe = |local| {
            let session = LocalSession {
                call: &call.spec,
                codec,
                has_floor_control: call.has_floor_control,
                leg: &leg.spec,
                explicit: &explicit,
                side,
                hop,
                local: &local,
            };
            session.describe(earlier.and_then(|it| it.local.get(side as usize)))
        };
        local.push(addresses.map(describe).unwrap_or_default());
    }
    Negotiation {
        explicit,
        local: local.into(),
    }
}
