//! The gateway's SDP for one hop: what both roles write alike, and the version in its origin.

use serde::{Deserialize, Serialize};

use super::{CallCodec, Explicit, member, relay};
use crate::{
    control::spec::{Address, CallSpec, HopSpec, LegSpec, Local, RoleSpec, Sdp},
    floor::server::Compat,
    media::{Channel, Direction, Side},
    sdp::{
        self, Component, Description, FloorParameters, IceSupport, Number, Origin, Section, Stream,
        connection,
    },
};

/// The SDP that the gateway has for a hop. It is stored, so no field may be renamed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LocalDescription {
    session_id: u32,
    version: u32,
    /// `None` if the interface has no address to advertise to the far end.
    #[serde(default, deserialize_with = "crate::control::spec::own_sdp")]
    pub sdp: Option<Sdp>,
}

/// All that the SDP for one hop follows from.
pub(crate) struct LocalSession<'a> {
    pub call: &'a CallSpec,
    pub codec: &'a CallCodec,
    pub has_floor_control: bool,
    /// With its SDPs read into it.
    pub leg: &'a LegSpec,
    pub explicit: &'a Explicit,
    pub side: Side,
    pub hop: &'a HopSpec,
    pub local: &'a Local,
}

/// An SDP without its origin.
pub(super) struct Body {
    pub session: Section,
    pub media: Vec<Section>,
}

impl LocalSession<'_> {
    /// The version rises only if anything else differs from `earlier` (RFC 3264 8).
    pub(crate) fn describe(&self, earlier: Option<&LocalDescription>) -> LocalDescription {
        let mut body = match self.call.role {
            RoleSpec::Participating if self.leg.has_sdp() => relay::body(self),
            _ => member::body(self),
        };
        if let Some(ice) = &self.local.ice {
            sdp::announce_ice_lite(&mut body.session, ice.ufrag.as_str(), ice.pwd.expose());
        }
        let description = |session_id, version| {
            let origin = Origin {
                session_id,
                version,
                address: self.local.media.get().ip(),
            };
            let text = sdp::write(origin, &body.session, &body.media);
            LocalDescription {
                session_id,
                version,
                sdp: Some(Sdp::written(text)),
            }
        };
        let Some(earlier) = earlier else {
            // Some readers keep the ID in a signed 32-bit number.
            return description(rand::random_range(1..1 << 31), 1);
        };
        let unchanged = description(earlier.session_id, earlier.version);
        if unchanged == *earlier {
            return unchanged;
        }
        description(earlier.session_id, earlier.version.saturating_add(1))
    }

    /// The far end's own SDP.
    pub(super) fn far(&self) -> Option<Description<'_>> {
        self.hop.sdp.as_ref().map(Sdp::read)
    }

    pub(super) fn control_stream(&self) -> Stream {
        Stream::Control(self.call.service)
    }

    pub(super) fn is_release13(&self) -> bool {
        let of_call = self.call.floor.as_ref().and_then(|floor| floor.compat);
        self.side == Side::Peer && self.leg.compat.or(of_call) == Some(Compat::Release13)
    }

    /// Adds the direction and the RTCP attributes to the audio stream. `proposes_mux` counts only
    /// while the far end is unknown.
    pub(super) fn finish_audio(
        &self,
        audio: &mut Section,
        direction: Direction,
        proposes_mux: bool,
    ) {
        let allowed = self.explicit.direction(self.side as usize).reversed();
        audio.push(format_args!("a={}", direction.within(allowed).attribute()));
        let is_known = self.hop.sdp.is_some() || self.hop.far_end(Channel::Media).is_some();
        let rtcp = Rtcp::of(self.hop, is_known, proposes_mux);
        rtcp.describe(audio, self.local.media, self.local.rtcp);
        self.add_candidates(audio, self.local.media, rtcp.candidate(self.local.rtcp));
    }

    /// The same for the video stream, which may also need an address of its own.
    pub(super) fn finish_video(
        &self,
        video: &mut Section,
        direction: Direction,
        proposes_mux: bool,
    ) {
        let Some(&local) = self.local.video.as_deref() else {
            return;
        };
        if local.get().ip() != self.local.media.get().ip() {
            video.push(format_args!("c={}", connection(local.get().ip())));
        }
        let allowed = self.explicit.video_direction(self.side as usize).reversed();
        video.push(format_args!("a={}", direction.within(allowed).attribute()));
        let stream = self.hop.video_stream();
        let is_known = stream.far_end(Channel::Media).is_some()
            || self
                .far()
                .is_some_and(|it| it.open(Stream::Video).is_some());
        let rtcp = Rtcp::of(&stream, is_known, proposes_mux);
        let rtcp_address = self.local.video_rtcp.as_deref().copied();
        rtcp.describe(video, local, rtcp_address);
        self.add_candidates(video, local, rtcp.candidate(rtcp_address));
    }

    /// The control line, with the SSRC that the gateway wants to receive unless the far end is known to
    /// lack that parameter (TS 24.380 14.2.7, 14.3.8).
    pub(super) fn control(&self, mut parameters: FloorParameters) -> Section {
        let service = self.call.service;
        let far = self.far();
        let is_understood = match far.as_ref().and_then(|it| it.open(self.control_stream())) {
            Some(line) => {
                let theirs = line.floor_parameters().get(Number::ControlSsrc(service));
                theirs.is_some()
            }
            None => !self.is_release13(),
        };
        let ssrc = is_understood.then_some(self.local.receive_ssrc);
        parameters.set(Number::ControlSsrc(service), ssrc);
        let floor = self.local.floor.get();
        let mut section = Section::control(service, floor.port(), &parameters);
        if floor.ip() != self.local.media.get().ip() {
            section.push(format_args!("c={}", connection(floor.ip())));
        }
        self.add_candidates(&mut section, self.local.floor, None);
        section
    }

    /// Adds a stream's ICE candidates, or says why the far end's ICE has been turned down.
    fn add_candidates(&self, section: &mut Section, first: Address, rtcp: Option<Address>) {
        if self.local.ice.is_some() {
            section.push(sdp::host_candidate(Component::First, first.get()));
            section.extend(rtcp.map(|it| sdp::host_candidate(Component::Rtcp, it.get())));
        } else if self.hop.ice.is_none()
            && self.far().map(|far| IceSupport::of(&far)) == Some(Ok(IceSupport::Mismatch))
        {
            section.push("a=ice-mismatch");
        }
    }
}

/// What the gateway's SDP says of a stream's RTCP.
#[derive(Clone, Copy, PartialEq)]
enum Rtcp {
    OwnPort,
    MuxProposed,
    MuxAgreed,
}

impl Rtcp {
    fn of(stream: &HopSpec, is_known: bool, proposes_mux: bool) -> Self {
        if is_known && stream.media.is_some() && stream.rtcp.is_none() {
            Self::MuxAgreed
        } else if !is_known && proposes_mux {
            Self::MuxProposed
        } else {
            Self::OwnPort
        }
    }

    /// The stream's RTCP port, if the far end may use it.
    fn candidate(self, address: Option<Address>) -> Option<Address> {
        if self == Self::MuxAgreed {
            return None;
        }
        address
    }

    fn describe(self, section: &mut Section, media: Address, rtcp: Option<Address>) {
        if self != Self::OwnPort {
            section.push("a=rtcp-mux");
        }
        if self == Self::MuxAgreed {
            return;
        }
        let rtcp = rtcp.unwrap_or(media).get();
        if rtcp.ip() == media.get().ip() {
            section.push(format_args!("a=rtcp:{}", rtcp.port()));
        } else {
            let address = connection(rtcp.ip());
            section.push(format_args!("a=rtcp:{} {address}", rtcp.port()));
        }
    }
}

/// Which way a hop's voice flows, as its far end sees it. One without an address cannot receive.
pub(super) fn flow_of(hop: &HopSpec) -> Direction {
    stream_flow(hop, Stream::Audio)
}

/// The same for its video.
pub(super) fn video_flow_of(hop: &HopSpec) -> Direction {
    stream_flow(&hop.video_stream(), Stream::Video)
}

fn stream_flow(hop: &HopSpec, stream: Stream) -> Direction {
    let Some(sdp) = &hop.sdp else {
        return hop.direction;
    };
    let mut direction = hop.direction;
    if direction == Direction::default()
        && let Some(media) = sdp.read().open(stream)
    {
        direction = media.direction;
    }
    if hop.far_end(Channel::Media).is_none() {
        return direction.within(Direction::SendOnly);
    }
    direction
}
