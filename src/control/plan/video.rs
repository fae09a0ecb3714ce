//! Places the video stream of a hop in an MCVideo call.

use super::{
    hop_layout::{HopLayout, Identifiers},
    random_ssrc,
    resolved::ResolvedCall,
};
use crate::{
    control::{
        Error,
        calls::record::{Placement, VideoPlacement},
        ports::{PortAllocator, PortBinding},
        settings::Network,
        spec::{HopSpec, LegSpec, RoleSpec},
    },
    media::{Channel, Port, Selector, VideoPlan},
    srtp::Ssrc,
};

/// Whether a hop has video ports. One with no far end yet has them for its offer, and a hop that
/// has had them keeps them, so that no answer changes `local`.
pub(super) fn is_needed(
    call: &ResolvedCall,
    leg: &LegSpec,
    hop: &HopSpec,
    earlier: Option<(&HopSpec, &Placement)>,
    audio: &HopLayout,
) -> bool {
    let has_had_them = earlier.is_some_and(|(_, placement)| placement.video.is_some());
    leg.may_have_video(call.spec.service)
        && (hop.video.is_some() || audio.awaits_far_end || has_had_them)
}

/// Adds a video stream's ports and selectors to those of its hop.
pub(super) struct VideoPlanner<'a> {
    pub network: &'a Network,
    pub ports: &'a mut PortAllocator,
    pub bindings: &'a mut Vec<PortBinding>,
    pub selectors: &'a mut Vec<(Port, Selector)>,
}

impl VideoPlanner<'_> {
    pub(super) fn place(
        self,
        call: &ResolvedCall,
        leg: &LegSpec,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
        known: &Identifiers,
    ) -> Result<(VideoPlacement, VideoPlan), Error> {
        let stream = hop.video_stream();
        let before = earlier.and_then(|(hop, it)| Some((hop.video_stream(), it.video_stream()?)));
        let before = before.as_ref().map(|(hop, placement)| (hop, placement));
        let layout = HopLayout::of_video(&stream, before, self.network);
        let ports = layout.choose_ports(call.worker, known, self.ports, self.bindings)?;
        self.selectors.extend(&ports.selectors);

        let allotted = earlier.and_then(|(_, placement)| placement.video.as_ref()?.media_ssrc);
        let is_controlling = call.spec.role == RoleSpec::Controlling;
        let media_ssrc = is_controlling.then(|| video_ssrc(leg, allotted));
        let placement = VideoPlacement {
            media: ports.media,
            rtcp: ports.rtcp,
            media_ssrc,
            awaits_far_end: layout.awaits_far_end,
            held: layout.held(),
            ipv6: layout.ipv6,
        };
        let plan = VideoPlan {
            media: layout.path(Channel::Media, &ports),
            rtcp: layout.path(Channel::Report, &ports),
            direction: stream.direction,
            on_hold: layout.withholds_media(hop.active_ice()),
            media_ssrc: media_ssrc.map(Ssrc),
        };
        Ok((placement, plan))
    }
}

/// The leg's own SSRC for video, or else the one that it has had, or else a new one.
fn video_ssrc(leg: &LegSpec, earlier: Option<u32>) -> u32 {
    let mut candidates = [leg.video_ssrc, earlier].into_iter().flatten();
    let usable = candidates.find(|&ssrc| ssrc != 0 && Some(ssrc) != leg.audio_ssrc);
    usable.unwrap_or_else(random_ssrc)
}
