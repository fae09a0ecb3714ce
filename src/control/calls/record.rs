//! What is stored of a call and its legs: what was asked, and the ports and SSRCs that they got.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::stored;
use crate::{
    control::{
        negotiation::{CallCodec, Negotiation},
        settings::Network,
        spec::{CallSpec, HopSpec, LegSpec, Local, MbmsLocal, Sdp},
    },
    keys::KeySerial,
    media::{Assignment, Channel, Name, Port, Side},
    stun::Credentials,
};

/// A call without its legs, and its worker.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "stored::CallRow", into = "stored::CallRow")]
pub(crate) struct CallRecord {
    pub spec: CallSpec,
    pub worker: usize,
    pub mbms: Option<MbmsLocal>,
    /// Present once any hop has had an SDP.
    pub codec: Option<Box<CallCodec>>,
}

/// A leg, and where its hops are placed.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "stored::LegRow", into = "stored::LegRow")]
pub(crate) struct LegRecord {
    /// With what its SDPs say filled in.
    pub spec: LegSpec,
    /// In the order of [`LegSpec::hops`].
    pub placements: Box<[Placement]>,
    /// In a controlling call, the leg's own `audio_ssrc` or the one allotted to it.
    pub audio_ssrc: Option<u32>,
    pub assignment: Option<Assignment>,
    /// Present in a call that uses SDP.
    pub negotiation: Option<Box<Negotiation>>,
}

/// A hop's ports and SSRCs, and what it has had before.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub media: Port,
    pub floor: Port,
    /// The port of its own for RTCP, if the hop has ever needed one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rtcp: Option<Port>,
    pub ssrc: u32,
    /// `None` only in a row of the first release, until the hop is placed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub receive_ssrc: Option<u32>,
    /// No `ssrc` was given, and the hop shares its floor control port by `receive_ssrc`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub by_receive_ssrc: bool,
    /// The hop has never had a media address, and so keeps its media port to itself.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_far_end: bool,
    /// On hold, the addresses that the hop had. It keeps its place on its ports by them, and floor
    /// control goes on there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held: Option<Box<FarEnds>>,
    /// The hop has no media address, and its ports are for IPv6.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ipv6: bool,
    /// The keys that the hop had before its present one, newest first.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub former_keys: Box<[(Name, KeySerial)]>,
    /// Present if the hop has ever needed a video stream in this call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub video: Option<Box<VideoPlacement>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ice: Option<Box<IcePlacement>>,
    /// The far end is another hop of this gateway.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_linked: bool,
}

/// What a hop that uses ICE has been given.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct IcePlacement {
    pub credentials: Credentials,
    /// The hop takes nothing from its signalled addresses, which its neighbours may have too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_nomination: bool,
}

/// The ports of a hop's video stream. The fields mean what those of [`Placement`] do.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct VideoPlacement {
    pub media: Port,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rtcp: Option<Port>,
    /// In a controlling call, the leg's own `video_ssrc` or the one allotted to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub media_ssrc: Option<u32>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_far_end: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held: Option<Box<FarEnds>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ipv6: bool,
}

/// A hop's far end for each kind of packet.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FarEnds {
    pub media: Option<SocketAddr>,
    pub floor: Option<SocketAddr>,
    pub rtcp: Option<SocketAddr>,
}

impl FarEnds {
    /// Those that are given. On hold, `earlier` stand in for the others.
    pub(crate) fn of(hop: &HopSpec, earlier: Option<Self>) -> Self {
        let given = |channel| hop.far_end(channel);
        let kept = match given(Channel::Media) {
            Some(_) => Self::default(),
            None => earlier.unwrap_or_default(),
        };
        Self {
            media: given(Channel::Media).or(kept.media),
            floor: given(Channel::Floor).or(kept.floor),
            rtcp: given(Channel::Report).or(kept.rtcp),
        }
    }
}

impl Placement {
    /// The port that the hop has for one kind of packet alone.
    pub(crate) fn port(&self, channel: Channel) -> Option<Port> {
        match channel {
            Channel::Media => Some(self.media),
            Channel::Floor => (self.floor != self.media).then_some(self.floor),
            Channel::Report => self.rtcp,
        }
    }

    /// All the ports of the hop. One may come twice.
    pub(crate) fn ports(&self) -> impl Iterator<Item = Port> {
        let video = self.video.iter().flat_map(|it| [Some(it.media), it.rtcp]);
        let audio = [Some(self.media), Some(self.floor), self.rtcp];
        audio.into_iter().chain(video).flatten()
    }

    /// The placement that goes with [`HopSpec::video_stream`].
    pub(crate) fn video_stream(&self) -> Option<Self> {
        let video = self.video.as_deref()?;
        Some(Self {
            media: video.media,
            floor: video.media,
            rtcp: video.rtcp,
            by_receive_ssrc: false,
            awaits_far_end: video.awaits_far_end,
            held: video.held.clone(),
            ipv6: video.ipv6,
            video: None,
            ..self.clone()
        })
    }

    /// Drops the addresses that the hop had before it was put on hold.
    pub(crate) fn forget_held(&mut self) {
        self.held = None;
        if let Some(video) = &mut self.video {
            video.held = None;
        }
    }

    /// Whether a far end that was given `earlier` would need new signalling.
    pub(crate) fn has_moved_from(&self, earlier: &Self) -> bool {
        // An answer with no control line gives the offered port up, and that is no move.
        let declined_floor = earlier.awaits_far_end && self.floor == self.media;
        let video = self.video_stream().zip(earlier.video_stream());
        self.media != earlier.media
            || video.is_some_and(|(video, earlier)| video.has_moved_from(&earlier))
            || (self.floor != earlier.floor && !declined_floor)
            || (earlier.rtcp.is_some() && self.rtcp != earlier.rtcp)
            || (earlier.receive_ssrc.is_some() && self.receive_ssrc != earlier.receive_ssrc)
    }

    /// The gateway's end of the hop, so far without its SDP.
    pub(crate) fn local(
        &self,
        hop: &HopSpec,
        network: &Network,
        audio_ssrc: Option<u32>,
    ) -> Option<Local> {
        let interface = network.interface_or_default(hop.interface.as_deref());
        let advertised = |channel, port: Port| {
            let ip = interface.advertise_to(far_host(hop, channel, self.ipv6))?;
            Some(SocketAddr::new(ip, port.0).into())
        };
        let video = self.video_stream();
        let video = video.and_then(|it| it.local(&hop.video_stream(), network, None));
        Some(Local {
            video: video.as_ref().map(|video| Box::new(video.media)),
            video_rtcp: video.and_then(|video| video.rtcp).map(Box::new),
            video_ssrc: self.video.as_ref().and_then(|video| video.media_ssrc),
            media: advertised(Channel::Media, self.media)?,
            floor: advertised(Channel::Floor, self.floor)?,
            rtcp: self.rtcp.and_then(|port| advertised(Channel::Report, port)),
            ssrc: self.ssrc,
            receive_ssrc: self.receive_ssrc.unwrap_or_default(),
            audio_ssrc,
            ice: self
                .ice
                .as_ref()
                .map(|ice| Box::new(ice.credentials.clone().into())),
            sdp: None,
        })
    }
}

/// The far end's IP address for one kind of packet. Where it has none, an address of the IP
/// version that the hop's port is for.
pub(crate) fn far_host(hop: &HopSpec, channel: Channel, ipv6: bool) -> IpAddr {
    match hop.far_end(channel).or(hop.far_end(Channel::Media)) {
        Some(address) => address.ip(),
        None if ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        None => Ipv4Addr::UNSPECIFIED.into(),
    }
}

impl LegRecord {
    pub(crate) fn hop(&self, side: Side) -> Option<(&HopSpec, &Placement)> {
        self.spec
            .hops()
            .zip(&self.placements)
            .find(|((found, _), _)| *found == side)
            .map(|((_, hop), placement)| (hop, placement))
    }

    /// The names of its present and former keys.
    pub(crate) fn key_names(&self) -> impl Iterator<Item = &Name> {
        let former = self
            .placements
            .iter()
            .flat_map(|placement| &placement.former_keys)
            .map(|(name, _)| name);
        present_key_names(&self.spec).chain(former)
    }

    /// The leg as it was put, without what its SDPs have filled in.
    pub(crate) fn requested(&self) -> LegSpec {
        let mut spec = self.spec.clone();
        if let Some(negotiation) = &self.negotiation {
            negotiation.explicit.restore(&mut spec);
        }
        spec
    }

    /// What a patch applies to. The keys of its SDPs are hidden, so that a patch which brings none
    /// learns none.
    pub(crate) fn patch_base(&self) -> LegSpec {
        let mut spec = self.requested();
        spec.hide_sdp_keys();
        spec
    }

    /// The gateway's SDP for a hop, with its keys.
    pub(crate) fn local_sdp(&self, side: Side) -> Option<&Sdp> {
        let description = self.negotiation.as_ref()?.local.get(side as usize)?;
        description.sdp.as_ref()
    }

    pub(crate) fn view(&self, network: &Network) -> LegSpec {
        let mut spec = self.patch_base();
        spec.sdes
            .iter_mut()
            .for_each(|sdes| (sdes.receive, sdes.send) = (None, None));
        // Sent back beside an SDP, a false would overrule it.
        if self.negotiation.is_none() {
            spec.queueing.get_or_insert(false);
        }
        let placed = self.spec.hops().zip(&self.placements);
        for (shown, ((side, hop), placement)) in spec.hops_mut().zip(placed) {
            let local = placement.local(hop, network, self.audio_ssrc);
            shown.local = local.map(|local| {
                Box::new(Local {
                    sdp: self.local_sdp(side).map(Sdp::without_keys),
                    ..local
                })
            });
        }
        spec
    }
}

/// The names of the keys that a leg's document refers to.
pub(crate) fn present_key_names(leg: &LegSpec) -> impl Iterator<Item = &Name> {
    let floor_keys = leg.hops().filter_map(|(_, hop)| hop.floor_key.as_ref());
    floor_keys.chain(&leg.media_key)
}
