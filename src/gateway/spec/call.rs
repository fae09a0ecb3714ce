//! The call document. Fields are listed in `docs/api.md`.

use std::{collections::BTreeMap, num::NonZeroU16};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Uri, floor::FloorSpec};
use crate::{
    call::Side,
    floor::server::{Member, Policy, Urgency},
    gateway::Error,
    keys::{MkiForm, Service},
};

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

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
    /// `normal`, `imminent_peril` or `emergency`.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schema(value_type = String)]
    pub urgency: Urgency,
    /// The call is deleted after this long with no packet and no keep-alive. 0 means never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout_s: Option<u32>,
    /// The gateway holds a key to this call's voice.
    #[serde(default)]
    #[schema(read_only)]
    pub decryptable: bool,
    #[serde(default)]
    pub legs: BTreeMap<String, LegSpec>,
}

impl CallSpec {
    pub fn policy(&self) -> Result<Policy, Error> {
        self.floor
            .clone()
            .unwrap_or_default()
            .policy(self.urgency)
            .map_err(|error| error.under(["floor"]))
    }

    pub fn has_floor_control<'a>(&self, mut legs: impl Iterator<Item = &'a LegSpec>) -> bool {
        let by_default = || {
            self.group.is_some()
                || self.floor.is_some()
                || legs.any(|leg| leg.hops().any(|(_, hop)| hop.floor.is_some()))
        };
        self.floor_control.unwrap_or_else(by_default)
    }

    /// Whether the same legs would be checked and planned alike under both.
    pub fn plans_hops_like(&self, other: &Self) -> bool {
        (self.role, &self.group, self.service, &self.media)
            == (other.role, &other.group, other.service, &other.media)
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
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
    #[serde(default)]
    pub queueing: bool,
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
    #[serde(default, skip_serializing_if = "is_default")]
    pub implicit_request: bool,
    /// The SDP answer carries the grant of that request (`mc_granted`).
    #[serde(default, skip_serializing_if = "is_default")]
    pub granted_in_answer: bool,
    /// The SSRC of its voice, for Floor Granted and Floor Taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio_ssrc: Option<u32>,
    /// The rollover counter at which its streams stand, if packets do not carry it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roc: Option<u32>,
    /// The name of another group's GMK, under which this leg's peer sends and hears voice.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media_key: Option<String>,
    /// The peer is an ordinary SRTP endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sdes: Option<Box<super::sdes::SdesSpec>>,
    /// The peer is a plain RTP endpoint: the group's voice is decrypted for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub clear: bool,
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

    pub fn is_interworking(&self) -> bool {
        self.sdes.is_some() || self.clear
    }

    pub fn user(&self) -> Option<&str> {
        self.user.as_ref().map(|user| &*user.0)
    }

    pub fn member(&self) -> Member {
        Member {
            user: self.user.as_ref().map(|user| user.0.clone()),
            priority: self.priority,
            queueing: self.queueing,
            receive_only: self.receive_only,
            privacy: self.privacy,
            originator: self.initiator,
            dispatcher: self.dispatcher,
            may_raise_urgency: self.emergency_allowed.unwrap_or(true),
            audio_ssrc: self.audio_ssrc.map(crate::floor::frame::Ssrc),
            allotted_ssrc: None,
            compat: None,
            implicit_request: self.implicit_request,
            granted_in_answer: self.granted_in_answer,
            passive: self.is_interworking(),
        }
    }

    /// Drops what only replies carry, so that a reply can be sent back as a request.
    pub fn strip(&mut self) {
        self.name = None;
        self.hops_mut().for_each(|hop| hop.local = None);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a hop's fields")]
pub struct HopSpec {
    pub media: Address,
    /// Absent, or equal to `media`, when floor control shares the media port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<Address>,
    /// The name of a CSK or SPK, or for an off-network peer of a GMK or PCK.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_key: Option<String>,
    /// Must be true on a hop without a key.
    #[serde(default)]
    pub clear: bool,
    /// The far end's addresses may move, on proof.
    #[serde(default)]
    pub nat: bool,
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
    pub local: Option<Local>,
}

impl HopSpec {
    pub fn floor_address(&self) -> Address {
        self.floor.unwrap_or(self.media)
    }

    pub fn is_multiplexed(&self) -> bool {
        self.floor_address().get() == self.media.get()
    }
}

/// The gateway's end of a hop: what goes into the SDP.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Local {
    pub media: Address,
    pub floor: Address,
    pub ssrc: u32,
}
