//! A call's transmissions and receptions, as they are shown and as they are stored.

use serde::{Deserialize, Serialize};
use slab::Slab;
use utoipa::ToSchema;

use super::TransmissionControl;
use crate::{
    floor::{
        mcpt::SequenceNumber,
        server::{MemberId, Urgency},
        transmission::{Rank, Ssrcs, Stored, StoredTransmission, Transmission},
    },
    media::{
        Assignment, FloorStatus, Name,
        call::{Call, controlling::member, leg::Leg},
        context::Context,
        status::{FloorState, Participant},
    },
};

/// The status page asks for the status of many calls every second.
const MAX_LISTED_RECEIVERS: usize = 256;

/// One transmission of an MCVideo call.
#[derive(Debug, Serialize, ToSchema)]
pub struct TransmissionStatus {
    #[schema(value_type = String)]
    pub leg: Name,
    pub audio_ssrc: u32,
    pub video_ssrc: u32,
    /// Members receive it without asking.
    pub automatic: bool,
    /// The sender has been told to stop.
    pub revoked: bool,
    pub receiver_count: u32,
    /// The first 256 of the legs that receive it.
    #[schema(value_type = Vec<String>)]
    pub receivers: Vec<Name>,
}

/// The server's state. It is stored, so no field may be renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TransmissionsCheckpoint {
    sequence: u16,
    running: Vec<Running>,
    queue: Vec<Claim>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Running {
    sender: Claim,
    ssrcs: Ssrcs,
    revoked: bool,
    receivers: Vec<LegId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Claim {
    leg: LegId,
    priority: u8,
    urgency: Urgency,
}

/// A leg as one user had it. It may have been put for another since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct LegId(Name, Option<Assignment>);

impl TransmissionControl {
    /// The senders stand for talkers, so that a dispatcher's console needs no second view.
    pub(crate) fn status(&self, legs: &Slab<Leg>) -> FloorStatus {
        let leg = |id: MemberId| legs.get(id.0 as usize);
        let participant = |(id, rank): (MemberId, Rank)| {
            let leg = leg(id)?;
            Some(Participant {
                leg: leg.name.clone(),
                member: None,
                user: leg.user.clone(),
                priority: rank.priority,
                urgency: rank.urgency,
            })
        };
        let transmission = |it: &Transmission| {
            let receivers = self.server.receivers(it.slot).take(MAX_LISTED_RECEIVERS);
            Some(TransmissionStatus {
                leg: leg(it.sender)?.name.clone(),
                audio_ssrc: it.ssrcs.audio.0,
                video_ssrc: it.ssrcs.video.0,
                automatic: it.is_automatic,
                revoked: it.is_revoked(),
                receiver_count: it.receivers,
                receivers: receivers
                    .filter_map(leg)
                    .map(|it| it.name.clone())
                    .collect(),
            })
        };
        let running = || self.server.transmissions().iter();
        let senders = running().map(|it| (it.sender, it.rank));
        FloorStatus {
            state: match running().map(Transmission::is_revoked).max() {
                None => FloorState::Idle,
                Some(false) => FloorState::Taken,
                Some(true) => FloorState::PendingRevoke,
            },
            talkers: senders.filter_map(participant).collect(),
            queue: self.server.queue().filter_map(participant).collect(),
            transmissions: Some(running().filter_map(transmission).collect()),
        }
    }

    pub(crate) fn checkpoint(&self, legs: &Slab<Leg>) -> TransmissionsCheckpoint {
        let leg_id = |id: MemberId| {
            let leg = legs.get(id.0 as usize)?;
            Some(LegId(leg.name.clone(), leg.assignment))
        };
        let claim = |(id, rank): (MemberId, Rank)| {
            Some(Claim {
                leg: leg_id(id)?,
                priority: rank.priority,
                urgency: rank.urgency,
            })
        };
        let running = |it: &Transmission| {
            Some(Running {
                sender: claim((it.sender, it.rank))?,
                ssrcs: it.ssrcs,
                revoked: it.is_revoked(),
                receivers: self.server.receivers(it.slot).filter_map(leg_id).collect(),
            })
        };
        let transmissions = self.server.transmissions().iter();
        TransmissionsCheckpoint {
            sequence: self.server.sequence().0,
            running: transmissions.filter_map(running).collect(),
            queue: self.server.queue().filter_map(claim).collect(),
        }
    }
}

impl Call {
    /// Restores the server, if the call has one. Legs that have changed hands are left out.
    pub(crate) fn resume_transmissions(
        &mut self,
        checkpoint: &TransmissionsCheckpoint,
        context: &mut Context,
    ) {
        let find = |LegId(name, assignment): &LegId| {
            let index = *self.leg_names.get(name)?;
            (self.legs[index].assignment == *assignment).then_some(member(index))
        };
        let claim = |claim: &Claim| {
            let rank = Rank {
                urgency: claim.urgency,
                priority: claim.priority,
            };
            Some((find(&claim.leg)?, rank))
        };
        let transmission = |running: &Running| {
            let (sender, rank) = claim(&running.sender)?;
            Some(StoredTransmission {
                sender,
                rank,
                ssrcs: running.ssrcs,
                is_revoked: running.revoked,
                receivers: running.receivers.iter().filter_map(find).collect(),
            })
        };
        let stored = Stored {
            sequence: SequenceNumber(checkpoint.sequence),
            transmissions: checkpoint.running.iter().filter_map(transmission).collect(),
            queue: checkpoint.queue.iter().filter_map(claim).collect(),
        };
        let now = context.now.instant;
        self.with_transmissions(context, |server, out| server.resume(&stored, now, out));
    }
}
