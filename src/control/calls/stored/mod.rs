//! Calls and legs as they are stored.
//!
//! A node of the first release refuses a `spec` with a field that it does not know, and would lose
//! the call. So `spec` has only that release's fields, and later ones are stored beside it, where
//! such a node passes them over.

mod fields;
mod partner;

use std::{
    mem::take,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use fields::{CallFields, LegFields};
use partner::PartnerFields;
use serde::{Deserialize, Serialize};

use super::record::{CallRecord, LegRecord, Placement, far_host};
use crate::{
    control::{
        negotiation::{CallCodec, Negotiation},
        spec::{
            CallSpec, Dialog, FarAddress, HopSpec, IceSpec, LegSpec, MbmsLocal, Sdp,
            TransmissionSpec,
        },
        stored::{boxed, is_default, optional, record},
    },
    floor::server::Compat,
    media::{Assignment, Channel, Direction},
};

/// The first release needs a media address. This is the discard port (RFC 863).
const PLACEHOLDER_PORT: u16 = 9;

/// A row of the table `calls`.
#[derive(Serialize, Deserialize)]
pub(crate) struct CallRow {
    spec: CallFields,
    worker: usize,
    mbms: Option<BroadcastFields>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    compat: Option<Compat>,
    #[serde(default, skip_serializing_if = "is_default")]
    ends_with_last_leg: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    temporary_group: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    initialising: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    codec: Option<Box<CallCodec>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    transmission: Option<Box<TransmissionSpec>>,
}

record! {
    struct BroadcastFields for MbmsLocal {
        port: u16,
        ssrc: u32,
    }
}

impl From<CallRecord> for CallRow {
    fn from(record: CallRecord) -> Self {
        let floor = record.spec.floor.as_ref();
        Self {
            compat: floor.and_then(|floor| floor.compat),
            temporary_group: floor.is_some_and(|floor| floor.temporary_group),
            initialising: floor.is_some_and(|floor| floor.initialising),
            ends_with_last_leg: record.spec.ends_with_last_leg,
            codec: record.codec,
            transmission: record.spec.transmission.clone(),
            spec: record.spec.into(),
            worker: record.worker,
            mbms: optional(record.mbms),
        }
    }
}

impl From<CallRow> for CallRecord {
    fn from(row: CallRow) -> Self {
        let mut spec = CallSpec::from(row.spec);
        if let Some(floor) = &mut spec.floor {
            floor.compat = row.compat;
            floor.temporary_group = row.temporary_group;
            floor.initialising = row.initialising;
        }
        spec.transmission = row.transmission;
        spec.ends_with_last_leg = row.ends_with_last_leg;
        Self {
            spec,
            codec: row.codec,
            worker: row.worker,
            mbms: optional(row.mbms),
        }
    }
}

/// A row of the table `legs`.
#[derive(Serialize, Deserialize)]
pub(crate) struct LegRow {
    spec: LegFields,
    placements: Box<[Placement]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    audio_ssrc: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    assignment: Option<Assignment>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    compat: Option<Compat>,
    /// In the order of `placements`.
    #[serde(default, skip_serializing_if = "all_empty")]
    hops: Vec<HopAdditions>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    negotiation: Option<Box<Negotiation>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dialog: Option<Box<Dialog>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    partner: Option<Box<PartnerFields>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    video_ssrc: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reception_priority: Option<u8>,
    #[serde(default, skip_serializing_if = "is_default")]
    pre_established: bool,
}

fn all_empty(hops: &[HopAdditions]) -> bool {
    hops.iter().all(is_default)
}

impl From<LegRecord> for LegRow {
    fn from(mut record: LegRecord) -> Self {
        let hops = record.spec.hops_mut().zip(&record.placements);
        let hops = hops.map(|(hop, placement)| HopAdditions::take_from(hop, placement));
        Self {
            hops: hops.collect(),
            compat: record.spec.compat,
            dialog: record.spec.dialog.take(),
            partner: boxed(record.spec.partner.take()),
            video_ssrc: record.spec.video_ssrc,
            reception_priority: record.spec.reception_priority,
            pre_established: record.spec.pre_established,
            negotiation: record.negotiation,
            spec: record.spec.into(),
            placements: record.placements,
            audio_ssrc: record.audio_ssrc,
            assignment: record.assignment,
        }
    }
}

impl From<LegRow> for LegRecord {
    fn from(row: LegRow) -> Self {
        let mut spec = LegSpec::from(row.spec);
        spec.compat = row.compat;
        spec.dialog = row.dialog;
        spec.partner = boxed(row.partner);
        spec.pre_established = row.pre_established;
        spec.video_ssrc = row.video_ssrc;
        spec.reception_priority = row.reception_priority;
        for (hop, additions) in spec.hops_mut().zip(row.hops) {
            additions.put_into(hop);
        }
        Self {
            spec,
            placements: row.placements,
            audio_ssrc: row.audio_ssrc,
            assignment: row.assignment,
            negotiation: row.negotiation,
        }
    }
}

/// What the first release does not know of a hop.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct HopAdditions {
    /// `media` and `floor` as they were given, where `spec` has placeholders for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    addresses: Option<[Option<FarAddress>; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtcp: Option<FarAddress>,
    #[serde(skip_serializing_if = "is_default")]
    direction: Direction,
    #[serde(skip_serializing_if = "Option::is_none")]
    video: Option<Box<FarAddress>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    video_rtcp: Option<Box<FarAddress>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    video_direction: Option<Direction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ice: Option<Box<IceSpec>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    interface: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    trust_first_packet: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    send_ssrc: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sdp: Option<Sdp>,
    /// `ssrc` was not given. It holds `receive_ssrc`, by which the hop may share its port.
    #[serde(skip_serializing_if = "is_default")]
    ssrc_is_implied: bool,
}

impl HopAdditions {
    /// Leaves the nearest thing to `hop` that the first release can serve.
    fn take_from(hop: &mut HopSpec, placement: &Placement) -> Self {
        let given = [hop.media, hop.floor];
        let placeholder = |hop: &HopSpec, channel, port| {
            let host = far_host(hop, channel, placement.ipv6);
            let none = FarAddress(SocketAddr::new(unspecified_like(host), port));
            hop.far_end(channel).map_or(none, FarAddress)
        };
        let lacks_media = hop.far_end(Channel::Media).is_none();
        let lacks_floor =
            hop.far_end(Channel::Floor).is_none() && placement.floor != placement.media;
        if lacks_media || lacks_floor {
            hop.floor = (placement.floor != placement.media)
                .then(|| placeholder(hop, Channel::Floor, PLACEHOLDER_PORT + 1));
            hop.media = Some(placeholder(hop, Channel::Media, PLACEHOLDER_PORT));
        }
        let ssrc_is_implied = placement.by_receive_ssrc;
        if ssrc_is_implied {
            hop.ssrc = placement.receive_ssrc;
        }
        Self {
            addresses: (lacks_media || lacks_floor).then_some(given),
            rtcp: hop.rtcp.take(),
            direction: take(&mut hop.direction),
            video: hop.video.take(),
            video_rtcp: hop.video_rtcp.take(),
            video_direction: hop.video_direction.take(),
            ice: hop.ice.take(),
            interface: hop.interface.take(),
            trust_first_packet: take(&mut hop.trust_first_packet),
            send_ssrc: hop.send_ssrc.take(),
            sdp: hop.sdp.take(),
            ssrc_is_implied,
        }
    }

    fn put_into(self, hop: &mut HopSpec) {
        if let Some([media, floor]) = self.addresses {
            hop.media = media;
            hop.floor = floor;
        }
        if self.ssrc_is_implied {
            hop.ssrc = None;
        }
        hop.rtcp = self.rtcp;
        hop.direction = self.direction;
        hop.video = self.video;
        hop.video_rtcp = self.video_rtcp;
        hop.video_direction = self.video_direction;
        hop.ice = self.ice;
        hop.interface = self.interface;
        hop.trust_first_packet = self.trust_first_packet;
        hop.send_ssrc = self.send_ssrc;
        hop.sdp = self.sdp;
    }
}

fn unspecified_like(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
