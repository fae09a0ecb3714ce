//! The call document. Fields are listed in `docs/api.md`.

use std::{collections::BTreeMap, net::SocketAddr, num::NonZeroU16, sync::Arc};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Address, Dialog, IceSpec, LocalIce, PartnerSpec, Sdp, Uri, floor::FloorSpec, value::FarAddress,
};
use crate::{
    control::{Error, stored::is_default},
    floor::server::{Compat, Member, Policy, Urgency},
    floor::transmission,
    keys::{MkiForm, Service},
    media::{Channel, Direction, Name, Side},
    sdp::{Flag, Stream},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a call's fields")]
pub struct CallSpec {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub name: Option<String>,
    /// In a cluster, the node that runs the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub node: Option<String>,
    pub role: RoleSpec,
    /// Absent in a private call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Uri>,
    /// Selects the CS-IDs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub service: Service,
    #[serde(default)]
    pub media: MediaSpec,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbms: Option<MbmsSpec>,
    /// By default a group call has floor control, and a private call has if it has `floor` settings
    /// or any hop has a `floor` address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_control: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<FloorSpec>,
    /// For a controlling MCVideo call, beside the limits and priorities under `floor`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transmission: Option<Box<super::TransmissionSpec>>,
    /// `normal`, `imminent_peril` or `emergency`.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schema(value_type = String)]
    pub urgency: Urgency,
    /// The call is deleted after this long with no packet and no keep-alive. 0 means never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout_s: Option<u32>,
    /// The call is deleted when its last leg is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ends_with_last_leg: bool,
    /// The gateway holds a key to this call's voice.
    #[serde(default)]
    #[schema(read_only)]
    pub decryptable: bool,
    #[serde(default)]
    pub legs: BTreeMap<String, LegSpec>,
}

impl CallSpec {
    /// A call with no legs, and every other field at its default.
    pub fn new(role: RoleSpec) -> Self {
        Self {
            name: None,
            node: None,
            role,
            group: None,
            service: Service::default(),
            media: MediaSpec::default(),
            mbms: None,
            floor_control: None,
            floor: None,
            transmission: None,
            urgency: Urgency::default(),
            idle_timeout_s: None,
            ends_with_last_leg: false,
            decryptable: false,
            legs: BTreeMap::new(),
        }
    }

    pub fn policy(&self) -> Result<Policy, Error> {
        self.floor
            .clone()
            .unwrap_or_default()
            .policy(self.urgency)
            .map_err(|error| error.under(["floor"]))
    }

    pub fn transmission_policy(&self) -> Result<transmission::Policy, Error> {
        let settings = self.transmission.clone().unwrap_or_default();
        let policy = settings.policy(&self.policy()?);
        policy.map_err(|error| error.under(["transmission"]))
    }

    pub fn has_floor_control<'a>(&self, mut legs: impl Iterator<Item = &'a LegSpec>) -> bool {
        let has_floor_address =
            |hop: &HopSpec| hop.floor.is_some() && !hop.declines_floor_control(self.service);
        let by_default = || {
            self.group.is_some()
                || self.floor.is_some()
                || self.transmission.is_some()
                || legs.any(|leg| leg.hops().any(|(_, hop)| has_floor_address(hop)))
        };
        self.floor_control.unwrap_or_else(by_default)
    }

    /// Whether the same legs would be checked and planned alike under both.
    pub fn plans_hops_like(&self, other: &Self) -> bool {
        (self.role, &self.group, self.service, &self.media)
            == (other.role, &other.group, other.service, &other.media)
            && self.relay_compat() == other.relay_compat()
    }

    /// The default `compat` of a participating call's legs. A controlling call has it in its policy.
    pub fn relay_compat(&self) -> Option<Compat> {
        match self.role {
            RoleSpec::Participating => self.floor.as_ref()?.compat,
            RoleSpec::Controlling => None,
        }
    }

    /// Whether `floor` has settings that only a floor control server could act on.
    pub fn has_server_settings(&self) -> bool {
        self.floor.as_ref().is_some_and(|floor| {
            let compat_alone = FloorSpec {
                compat: floor.compat,
                ..FloorSpec::default()
            };
            floor.compat.is_none() || *floor != compat_alone
        })
    }

    /// Drops what only replies carry, so that a reply can be sent back as a request.
    pub fn strip(&mut self) {
        (self.name, self.node, self.decryptable) = (None, None, false);
        self.mbms.iter_mut().for_each(|mbms| mbms.local = None);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum RoleSpec {
    /// Each leg is relayed between its `peer` and its `upstream`.
    Participating,
    /// The gateway arbitrates the floor and fans media out.
    Controlling,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, expecting = "media settings")]
pub struct MediaSpec {
    pub mode: MediaMode,
    /// Names of GMKs, or of PCKs.
    pub keys: Vec<String>,
    /// The group MKI is the GMK-ID alone.
    #[serde(skip_serializing_if = "is_default")]
    pub short_mki: bool,
    /// By default group media carries the ROC and private media does not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub carry_roc: Option<bool>,
    /// The ROC is carried when the sequence number is a multiple of this. Default 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u16>, minimum = 1)]
    pub roc_rate: Option<NonZeroU16>,
}

impl MediaSpec {
    pub fn group_mki(&self) -> MkiForm {
        if self.short_mki {
            MkiForm::Short
        } else {
            MkiForm::Long
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum MediaMode {
    /// Media from the signalled source is forwarded unread.
    #[default]
    Opaque,
    /// Media is authenticated and checked for replay before it is forwarded.
    Verify,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields bearer and floor_key")]
pub struct MbmsSpec {
    pub bearer: String,
    /// The name of an MKFC or MuSiK.
    pub floor_key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub local: Option<MbmsLocal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct MbmsLocal {
    /// The source port of what the call broadcasts.
    pub port: u16,
    pub ssrc: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a leg's fields")]
pub struct LegSpec {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Uri>,
    /// The caller of a private call, or the originator of a broadcast call.
    #[serde(default)]
    pub initiator: bool,
    /// The leg hears the MBMS bearer.
    #[serde(default)]
    pub listening: bool,
    /// The highest floor priority that the leg may use (`mc_priority`).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    /// Its requests may be queued (`mc_queueing`).
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = bool, required = false)]
    pub queueing: Option<bool>,
    #[serde(default)]
    pub receive_only: bool,
    /// Its identity is withheld from Floor Taken.
    #[serde(default, skip_serializing_if = "is_default")]
    pub privacy: bool,
    /// It may revoke talkers and cancel other participants' queued requests.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dispatcher: bool,
    /// The emergency and imminent peril flags of its requests count. Default true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub emergency_allowed: Option<bool>,
    /// Joining is a floor request (`mc_implicit_request`).
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = bool, required = false)]
    pub implicit_request: Option<bool>,
    /// The SDP answer carries the grant of that request (`mc_granted`).
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = bool, required = false)]
    pub granted_in_answer: Option<bool>,
    /// The SSRC of its voice (`a=ssrc`), for Floor Granted and Floor Taken. Without it, the gateway
    /// allots one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio_ssrc: Option<u32>,
    /// In an MCVideo call, the SSRC of its video (`a=ssrc`). Without it, the gateway allots one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_ssrc: Option<u32>,
    /// In an MCVideo call, the highest `mc_reception_priority` that the leg may negotiate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reception_priority: Option<u8>,
    /// `release13` sends it only what a Release 13 client can read. By default, the call's
    /// `floor.compat`, or else `current`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub compat: Option<Compat>,
    /// The rollover counter at which its streams stand, if packets do not carry it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roc: Option<u32>,
    /// The name of another group's GMK, under which this leg's peer sends and hears voice.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub media_key: Option<Name>,
    /// The peer is an ordinary SRTP endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sdes: Option<Box<super::sdes::SdesSpec>>,
    /// The peer is a plain RTP endpoint: the group's voice is decrypted for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub clear: bool,
    /// The peer is a partner server, with members of its own that Track Info tells apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partner: Option<Box<PartnerSpec>>,
    /// The SIP dialog, if the leg was set up through the ng protocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dialog: Option<Box<Dialog>>,
    /// The peer is a pre-established session. It keeps its `local` while `upstream` comes and goes, and
    /// its call never expires.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pre_established: bool,
    pub peer: HopSpec,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream: Option<Box<HopSpec>>,
}

impl LegSpec {
    pub fn hops(&self) -> impl Iterator<Item = (Side, &HopSpec)> {
        std::iter::once((Side::Peer, &self.peer))
            .chain(self.upstream.iter().map(|hop| (Side::Upstream, &**hop)))
    }

    pub fn hops_mut(&mut self) -> impl Iterator<Item = &mut HopSpec> {
        std::iter::once(&mut self.peer).chain(self.upstream.as_deref_mut())
    }

    pub fn hop(&self, side: Side) -> Option<&HopSpec> {
        match side {
            Side::Peer => Some(&self.peer),
            Side::Upstream => self.upstream.as_deref(),
        }
    }

    pub fn hop_mut(&mut self, side: Side) -> Option<&mut HopSpec> {
        match side {
            Side::Peer => Some(&mut self.peer),
            Side::Upstream => self.upstream.as_deref_mut(),
        }
    }

    pub fn has_sdp(&self) -> bool {
        self.hops().any(|(_, hop)| hop.sdp.is_some())
    }

    pub fn is_interworking(&self) -> bool {
        self.sdes.is_some() || self.clear
    }

    /// Whether the leg's hops can have a video stream. A bridge protects only voice anew.
    pub fn may_have_video(&self, service: Service) -> bool {
        service == Service::Mcvideo && self.media_key.is_none() && !self.is_interworking()
    }

    pub fn user(&self) -> Option<&str> {
        self.user.as_ref().map(|user| &*user.0)
    }

    /// Handsets take 0 for "none", and so does this.
    pub fn signalled_ssrc(&self) -> Option<u32> {
        self.audio_ssrc.filter(|&ssrc| ssrc != 0)
    }

    pub fn member(&self, service: Service, allotted_ssrc: Option<u32>) -> Member {
        let partner = self.partner.as_deref();
        Member {
            user: self.user.as_ref().map(|user| user.0.clone()),
            priority: self.priority,
            queueing: self.queueing == Some(true),
            receive_only: self.receive_only,
            privacy: self.privacy,
            originator: self.initiator,
            dispatcher: self.dispatcher,
            may_raise_urgency: self.emergency_allowed.unwrap_or(true),
            audio_ssrc: self.signalled_ssrc().map(crate::floor::frame::Ssrc),
            allotted_ssrc: allotted_ssrc.map(crate::floor::frame::Ssrc),
            compat: self.compat,
            implicit_request: self.implicit_request == Some(true),
            granted_in_answer: self.granted_in_answer == Some(true),
            interworks: self.is_interworking(),
            partner: partner.map(PartnerSpec::settings),
            may_be_partner: self.peer.clear,
            reported_talker: partner.and_then(PartnerSpec::reported_talker).map(Arc::new),
            passive: self.is_interworking() || self.peer.declines_floor_control(service),
        }
    }

    /// Drops what only replies carry, so that a reply can be sent back as a request.
    pub fn strip(&mut self) {
        self.name = None;
        self.hops_mut().for_each(|hop| hop.local = None);
    }

    /// Leaves out the flags that are false. Only beside an SDP does that differ from saying so.
    pub fn omit_false_flags(&mut self) {
        for flag in [
            &mut self.queueing,
            &mut self.implicit_request,
            &mut self.granted_in_answer,
        ] {
            flag.take_if(|is_set| !*is_set);
        }
    }

    /// Takes the keys out of the far ends' SDPs.
    pub fn hide_sdp_keys(&mut self) {
        for hop in self.hops_mut() {
            hop.sdp = hop.sdp.as_ref().map(Sdp::without_keys);
        }
    }

    /// Whether this hop is that of a pre-established session, which no call may change.
    pub fn is_session(&self, side: Side) -> bool {
        self.pre_established && side == Side::Peer
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a hop's fields")]
pub struct HopSpec {
    /// The far end's offer or answer. It gives the hop's addresses, direction and `send_ssrc`, and
    /// the leg's `mc_` values, `audio_ssrc` and `sdes`. A field that is given too wins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sdp: Option<Sdp>,
    /// The far end's RTP address. Absent, `0.0.0.0`, `::` or port 0 when there is no far end yet,
    /// and on hold: the hop has its ports, and no media is sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media: Option<FarAddress>,
    /// Absent, or equal to `media`, when floor control shares the media port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<FarAddress>,
    /// The far end's RTCP address, without rtcp-mux. When absent, reports share the media port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtcp: Option<FarAddress>,
    /// As in the far end's SDP. Floor control and RTCP go on whatever it is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub direction: Direction,
    /// In an MCVideo call, the far end's RTP address for video. `0.0.0.0`, `::` or port 0 gives the
    /// hop its video ports, and no video is sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video: Option<Box<FarAddress>>,
    /// The far end's RTCP address for video. When absent, those reports share the video port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_rtcp: Option<Box<FarAddress>>,
    /// The direction of video, where it differs from `direction`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_direction: Option<Direction>,
    /// A name from `[network.interfaces]`. By default, `network.bind`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// The name of a CSK or SPK, or for an off-network peer of a GMK or PCK.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub floor_key: Option<Name>,
    /// Must be true on a hop without a key.
    #[serde(default)]
    pub clear: bool,
    /// The far end's addresses may move, on proof.
    #[serde(default)]
    pub nat: bool,
    /// On a hop without a key, each address moves once, to the first packet that comes from the
    /// signalled IP address. Nothing proves who sent it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub trust_first_packet: bool,
    /// The far end's ICE. With it, only its checks move its addresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ice: Option<Box<IceSpec>>,
    /// The far end's `mc_floor_ssrc`: the SSRC that control messages to it must bear.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub send_ssrc: Option<u32>,
    /// The SSRC that the far end sends floor control with, which lets more hops share a port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ssrc: Option<u32>,
    /// The hop gets ports of its own, which no later change of address or key can move.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exclusive: bool,
    /// Accept SRTCP that is authenticated but not encrypted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_unencrypted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub local: Option<Box<Local>>,
}

impl HopSpec {
    /// The address that was given for one kind of packet, which may stand for "none".
    pub fn given(&self, channel: Channel) -> Option<FarAddress> {
        match channel {
            Channel::Media => self.media,
            Channel::Floor => self.floor,
            Channel::Report => self.rtcp,
        }
    }

    /// The host and port that were given for one kind of packet.
    pub fn far_end(&self, channel: Channel) -> Option<SocketAddr> {
        self.given(channel)?.get()
    }

    /// Whether the far end's SDP has no control line, or one with `mc_no_floor_ctrl`.
    pub fn declines_floor_control(&self, service: Service) -> bool {
        let Some(sdp) = &self.sdp else {
            return false;
        };
        match sdp.read().open(Stream::Control(service)) {
            Some(control) => control.floor_parameters().has(Flag::NoFloorControl),
            None => self.far_end(Channel::Floor).is_none(),
        }
    }

    /// Every host and port that was given, with the name of its field.
    pub fn far_ends(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        let named = |channel: Channel| Some((channel.label(), self.far_end(channel)?));
        let video = [("video", &self.video), ("video_rtcp", &self.video_rtcp)]
            .into_iter()
            .filter_map(|(field, given)| Some((field, given.as_ref()?.get()?)));
        Channel::ALL.into_iter().filter_map(named).chain(video)
    }

    /// The video stream, as a hop that has only media and reports. Both streams are placed and
    /// described by the same rules.
    pub fn video_stream(&self) -> Self {
        Self {
            sdp: self.sdp.clone(),
            media: self.video.as_deref().copied(),
            rtcp: self.video_rtcp.as_deref().copied(),
            direction: self.video_direction.unwrap_or(self.direction),
            interface: self.interface.clone(),
            nat: self.nat,
            ice: self.ice.clone(),
            trust_first_packet: self.trust_first_packet,
            exclusive: self.exclusive,
            ..Self::default()
        }
    }

    /// `None` if the hop uses no ICE.
    pub fn active_ice(&self) -> Option<&IceSpec> {
        self.ice.as_deref().filter(|ice| !ice.disabled)
    }

    /// Takes out every address of the far end.
    pub fn clear_addresses(&mut self) {
        self.media = None;
        self.floor = None;
        self.rtcp = None;
        self.video = None;
        self.video_rtcp = None;
    }
}

/// The gateway's end of a hop: what goes into the SDP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Local {
    pub media: Address,
    pub floor: Address,
    /// Present if the hop has an RTCP port of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtcp: Option<Address>,
    /// Present if the hop has a video stream.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video: Option<Box<Address>>,
    /// Present if the video stream has an RTCP port of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_rtcp: Option<Box<Address>>,
    /// What the gateway sends control messages with: the hop's `send_ssrc`, if it has one.
    pub ssrc: u32,
    /// The gateway's `mc_floor_ssrc`: what it asks the far end to send control messages with.
    #[serde(default)]
    pub receive_ssrc: u32,
    /// In a controlling call, the SSRC for the leg's voice: `mc_ssrc` in an answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio_ssrc: Option<u32>,
    /// In a controlling call, the SSRC for the leg's video: `mc_video_ssrc` in an answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_ssrc: Option<u32>,
    /// Present if the hop uses ICE.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ice: Option<Box<LocalIce>>,
    /// The gateway's SDP for the far end: the answer to its offer, or an offer while it has given
    /// none. Present once any hop of the call has `sdp`.
    #[serde(
        default,
        deserialize_with = "super::own_sdp",
        skip_serializing_if = "Option::is_none"
    )]
    pub sdp: Option<Sdp>,
}

impl Local {
    /// What events and the status page show: the same, without the ICE credentials.
    pub(crate) fn without_ice_password(self) -> Self {
        Self {
            ice: None,
            sdp: self.sdp.as_ref().map(Sdp::without_ice_passwords),
            ..self
        }
    }
}
