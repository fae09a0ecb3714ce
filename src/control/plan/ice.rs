//! Gives a hop its ICE credentials, and new ones at an ICE restart.

use crate::{
    control::{
        calls::record::{IcePlacement, Placement},
        ports::PortAllocator,
        spec::{HopSpec, LegSpec},
    },
    media::IcePlan,
    sdp::IceSupport,
    stun::Credentials,
};

/// `None` if the hop uses no ICE.
pub(super) fn place(
    leg: &LegSpec,
    hop: &HopSpec,
    earlier: Option<(&HopSpec, &Placement)>,
    ports: &PortAllocator,
) -> Option<(IcePlacement, IcePlan)> {
    let ufrag = hop.active_ice()?.ufrag.as_ref();
    let earlier_ufrag = earlier.and_then(|(hop, _)| hop.active_ice()?.ufrag.as_ref());
    // Only an offer restarts ICE (RFC 8839 4.4.1.1.1). Another ufrag in an answer is another fork's.
    let is_answer =
        leg.upstream.is_some() && leg.dialog.as_ref().is_some_and(|it| !it.awaits_answer);
    let is_restart = !is_answer
        && ufrag
            .zip(earlier_ufrag)
            .is_some_and(|(new, old)| new != old);
    let placed = earlier.and_then(|(_, placement)| placement.ice.as_deref());
    let credentials = match placed {
        Some(placed) if !is_restart => placed.credentials.clone(),
        _ => Credentials::random(),
    };
    // Far ends behind different NATs can signal one address, and would each need ports of their own.
    let needs_nomination = match placed {
        Some(placed) => placed.needs_nomination,
        None => hop.nat && !ports.has_ports_to_spare(),
    };
    let mut far_ufrags = match hop.sdp.as_ref().map(|sdp| IceSupport::of(&sdp.read())) {
        Some(Ok(IceSupport::Full(ufrags))) if ufrags.first() == ufrag => ufrags,
        _ => Vec::new(),
    };
    if far_ufrags.is_empty() {
        far_ufrags.extend(ufrag.cloned());
    }
    let plan = IcePlan {
        credentials: credentials.clone(),
        far_ufrags: far_ufrags.into(),
    };
    let placement = IcePlacement {
        credentials,
        needs_nomination,
    };
    Some((placement, plan))
}
