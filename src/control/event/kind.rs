//! Every kind of event, with its fields.

use std::{collections::BTreeMap, net::SocketAddr};

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    control::spec::{Local, RoleSpec, Uri},
    floor::server::Urgency,
    keys::{KeyState, Purpose},
    media::Side,
};

/// Declares [`Event`], so that each variant's `type` is written once.
macro_rules! events {
    ($(#[doc = $doc:tt] $kind:tt => $variant:ident $({ $($fields:tt)* })?,)*) => {
        /// Something that has happened. Later releases add types and fields.
        #[derive(Clone, Debug, Serialize, ToSchema)]
        #[serde(tag = "type")]
        pub enum Event {
            $(#[doc = $doc] #[serde(rename = $kind)] $variant $({ $($fields)* })?,)*
        }

        impl Event {
            /// The event's `type`.
            pub fn kind(&self) -> &'static str {
                match self {
                    $(Self::$variant { .. } => $kind,)*
                }
            }
        }
    };
}

events! {
    /// A leg has been granted the floor.
    "floor.granted" => FloorGranted { priority: u8, from_queue: bool },
    /// A talker's burst has ended.
    "floor.released" => FloorReleased { cause: &'static str },
    /// The last talker has ended, and nobody waits.
    "floor.idle" => FloorIdle,
    /// A request has been denied.
    "floor.denied" => FloorDenied { cause: &'static str },
    /// A talker has been sent Floor Revoke.
    "floor.revoked" => FloorRevoked { cause: &'static str },
    /// A request has entered the queue or changed its place. 1 is the head.
    "floor.queued" => FloorQueued { position: u8 },
    /// A request has left the queue other than by a grant.
    "floor.dequeued" => FloorDequeued,
    /// The inactivity timer has expired.
    "floor.inactive" => FloorInactive { timer: &'static str },
    /// A leg talks without permission and ignores Floor Revoke.
    "floor.unresponsive" => FloorUnresponsive,
    /// A leg of an MCVideo call may transmit.
    "transmission.granted" => TransmissionGranted {
        priority: u8,
        from_queue: bool,
        audio_ssrc: u32,
        video_ssrc: u32,
    },
    /// A transmission has ended, and its receptions with it.
    "transmission.ended" => TransmissionEnded { cause: &'static str },
    /// The last transmission has ended, and nobody waits.
    "transmission.idle" => TransmissionIdle,
    /// A request to transmit has been rejected.
    "transmission.rejected" => TransmissionRejected { cause: &'static str },
    /// A sender has been told to stop.
    "transmission.revoked" => TransmissionRevoked { cause: &'static str },
    /// A request to transmit has entered the queue or changed its place. 1 is the head.
    "transmission.queued" => TransmissionQueued { position: u8 },
    /// A request to transmit has left the queue other than by a grant.
    "transmission.dequeued" => TransmissionDequeued,
    /// Nobody has transmitted for T1, or nobody has received for T5.
    "transmission.inactive" => TransmissionInactive { timer: &'static str },
    /// A leg sends media without permission and ignores Transmission Revoked.
    "transmission.unresponsive" => TransmissionUnresponsive,
    /// A leg has asked for the transmission of the leg `sender`, and gets it.
    "reception.started" => ReceptionStarted { sender: Option<String> },
    /// A leg's request for a transmission has been refused.
    "reception.refused" => ReceptionRefused { sender: Option<String>, cause: &'static str },
    /// A leg no longer gets a transmission that goes on.
    "reception.ended" => ReceptionEnded { sender: Option<String>, cause: &'static str },
    /// A hop has learnt its far end's address from a packet.
    "hop.latched" => HopLatched {
        #[schema(value_type = String)]
        hop: Side,
        stream: &'static str,
        #[schema(value_type = String)]
        address: SocketAddr,
        /// Present if that packet was a nominating ICE check.
        #[serde(skip_serializing_if = "Option::is_none")]
        ice: Option<bool>,
    },
    /// An ICE check has been refused, because another hop on the port has the address that it nominates.
    "hop.ice_conflict" => HopIceConflict {
        #[schema(value_type = String)]
        hop: Side,
        stream: &'static str,
        #[schema(value_type = String)]
        address: SocketAddr,
    },
    /// The far end has used the hop's new key.
    "hop.key_adopted" => HopKeyAdopted {
        #[schema(value_type = String)]
        hop: Side,
    },
    /// A hop has new ports or SSRCs, and needs new signalling.
    "hop.moved" => HopMoved {
        #[schema(value_type = String)]
        hop: Side,
    },
    /// A hop has no usable key.
    "hop.cut_off" => HopCutOff {
        #[schema(value_type = String)]
        hop: Side,
    },
    /// A hop that was cut off has a usable key again.
    "hop.restored" => HopRestored {
        #[schema(value_type = String)]
        hop: Side,
    },
    /// No RTCP can be sent under the hop's `send_ssrc`.
    "hop.ssrc_conflict" => HopSsrcConflict {
        #[schema(value_type = String)]
        hop: Side,
    },
    /// The client has accepted a Connect.
    "session.accepted" => SessionAccepted,
    /// The client has refused a Connect, and is being sent Disconnect. `reason` names `reason_code`.
    "session.refused" => SessionRefused { reason: &'static str, reason_code: u16 },
    /// No Connect has been acknowledged, and the session is free.
    "session.connect_unanswered" => SessionConnectUnanswered,
    /// The client has acknowledged a Disconnect, and the session is free.
    "session.released" => SessionReleased,
    /// No Disconnect has been acknowledged, and the session is free.
    "session.disconnect_unanswered" => SessionDisconnectUnanswered,
    /// A call has taken a subchannel.
    "mbms.mapped" => MbmsMapped {
        #[schema(value_type = String)]
        subchannel: SocketAddr,
    },
    /// A call has given its subchannel up.
    "mbms.unmapped" => MbmsUnmapped {
        #[schema(value_type = String)]
        subchannel: SocketAddr,
    },
    /// No subchannel is free, so the call stays on unicast.
    "mbms.no_subchannel" => MbmsNoSubchannel,
    /// A key has been created or changed.
    "key.put" => KeyPut {
        key: String,
        id: String,
        purpose: Purpose,
        state: KeyState,
    },
    /// A key has been deleted.
    "key.deleted" => KeyDeleted { key: String },
    /// A key has come in an I_MESSAGE.
    "key.received" => KeyReceived {
        key: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        from: Option<Uri>,
        #[serde(skip_serializing_if = "Option::is_none")]
        allow_replay: Option<bool>,
    },
    /// An I_MESSAGE has been refused.
    "key.refused" => KeyRefused { key: String, cause: String },
    /// A key has been wrapped for some recipients.
    "key.sent" => KeySent { key: String, to: Vec<String> },
    /// A key has spent most of its SRTCP indexes.
    "key.index_near_limit" => KeyIndexNearLimit { key: String },
    /// A key has spent all its SRTCP indexes.
    "key.index_exhausted" => KeyIndexExhausted { key: String },
    /// A key has stopped after a restore.
    "key.index_in_doubt" => KeyIndexInDoubt { key: String },
    /// A key has had nearly as many streams as can be remembered.
    "key.streams_near_limit" => KeyStreamsNearLimit { key: String },
    /// A key has had more streams than can be remembered.
    "key.streams_exhausted" => KeyStreamsExhausted { key: String },
    /// A kind of request to a KMS has begun to fail.
    "kms.failed" => KmsFailed { kms: String, request: String, error: String },
    /// That kind of request works again.
    "kms.recovered" => KmsRecovered { kms: String, request: String },
    /// A bearer has been created or changed.
    "bearer.put" => BearerPut { bearer: String },
    /// A bearer has been deleted.
    "bearer.deleted" => BearerDeleted { bearer: String },
    /// A call has been created or changed.
    "call.put" => CallPut {
        role: RoleSpec,
        #[serde(skip_serializing_if = "Option::is_none")]
        group: Option<Uri>,
        legs: usize,
    },
    /// A call has been deleted.
    "call.deleted" => CallDeleted,
    /// A call has been idle for too long, and is deleted.
    "call.expired" => CallExpired,
    /// A call's urgency has changed.
    "call.urgency" => CallUrgency {
        #[schema(value_type = String)]
        urgency: Urgency,
    },
    /// A call now runs on another node. That node adds `legs`: each hop's `local`, by leg and side.
    "call.moved" => CallMoved {
        #[serde(skip_serializing_if = "Option::is_none")]
        node: Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schema(value_type = Option<BTreeMap<String, BTreeMap<String, Local>>>)]
        legs: Option<BTreeMap<String, BTreeMap<String, Option<Local>>>>,
    },
    /// This node holds a call that it cannot serve. The call stays stored until some node can.
    "call.waiting" => CallWaiting {
        cause: String,
    },
    /// A stored call cannot be run, and is deleted.
    "call.lost" => CallLost {
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<String>,
    },
    /// A leg has been created or changed.
    "leg.put" => LegPut {
        #[serde(skip_serializing_if = "Option::is_none")]
        user: Option<Uri>,
    },
    /// A leg has been deleted.
    "leg.deleted" => LegDeleted,
    /// A dispatcher has granted the floor.
    "order.grant" => GrantCommand,
    /// A dispatcher has revoked the floor.
    "order.revoke" => RevokeCommand,
    /// A leg has been given the floor because it raised the call's urgency.
    "order.upgrade" => UpgradeCommand,
    /// Application Paging has been sent.
    "order.page" => PagingCommand,
    /// A call has been connected to a pre-established session.
    "order.connect" => ConnectCommand { session: String },
    /// A call is being disconnected from a pre-established session.
    "order.disconnect" => DisconnectCommand,
    /// The client of a pre-established session has left its call.
    "order.leave" => LeaveCommand,
    /// A node has joined the cluster.
    "node.joined" => NodeJoined { node: String },
    /// A node has left the cluster.
    "node.left" => NodeLeft { node: String },
    /// The configuration has been reloaded.
    "gateway.reloaded" => GatewayReloaded,
    /// The gateway takes no new calls from now on.
    "gateway.draining" => GatewayDraining { calls: usize },
    /// The subscriber has missed `count` events. With the cause `unknown_id`, it may have missed more.
    "events.lost" => EventsLost { count: u64, cause: &'static str },
}
