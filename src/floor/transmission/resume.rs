//! Carrying on from stored state after a restart. The standard has no procedure for this.

use std::time::{Duration, Instant};

use super::{Rank, Repeat, Server, Sink, Slot, Ssrcs, queue::Ticket, roster::Reception};
use crate::floor::{
    mcpt::SequenceNumber,
    mcvideo::RevocationCause,
    server::{MAX_QUEUE, MemberId, ReleaseReason},
};

/// The stored number may lag behind what was sent, and clients discard old numbers.
const SEQUENCE_MARGIN: u16 = 256;
/// How long a stored sender has to show that it is still sending. Video may pause for a second.
pub(super) const PROBATION: Duration = Duration::from_secs(2);

/// What a server is restored from.
#[derive(Debug, Default)]
pub(crate) struct Stored {
    pub sequence: SequenceNumber,
    pub transmissions: Vec<StoredTransmission>,
    /// Head first.
    pub queue: Vec<(MemberId, Rank)>,
}

/// A transmission that was running.
#[derive(Debug)]
pub(crate) struct StoredTransmission {
    pub sender: MemberId,
    pub rank: Rank,
    pub ssrcs: Ssrcs,
    pub is_revoked: bool,
    pub receivers: Vec<MemberId>,
}

impl Server {
    /// Takes the place of the first [`Server::apply_joins`] when a call is restored.
    ///
    /// Implicit requests are not replayed. A stored sender may have stopped long ago, so its
    /// transmission is provisional: a packet or a request confirms it, while silence, or a request
    /// for its place, ends it. Entries for members that are gone, or may not transmit, are skipped.
    pub(crate) fn resume(&mut self, stored: &Stored, now: Instant, sink: &mut impl Sink) {
        self.has_started = true;
        self.sequence = stored.sequence.advanced(SEQUENCE_MARGIN);
        self.roster.unsettled.clear();
        for participant in self.roster.iter_mut() {
            participant.implicit_pending = false;
            participant.is_new = false;
            // Its grant may have come after the state was stored.
            participant.has_transmitted = true;
        }
        for transmission in &stored.transmissions {
            self.restore(transmission, now, sink);
        }
        for &(member, rank) in stored.queue.iter().take(MAX_QUEUE.into()) {
            if self.restore_claim(member, rank) {
                self.queue.insert(Ticket::by_rank(member, rank));
            }
        }
        self.review_t5(now);
        // Whatever the clients last heard, an idle call is announced.
        self.is_idle = false;
        self.advance(now, sink);
    }

    /// Ends a transmission's probation, if it is on probation.
    pub(super) fn confirm(&mut self, slot: Slot, now: Instant, sink: &mut impl Sink) {
        let end_of_media = self.policy.timers.end_of_media;
        let Some(transmission) = self.transmission_mut(slot).filter(|it| it.is_provisional) else {
            return;
        };
        transmission.is_provisional = false;
        transmission.end_of_media.start(now, end_of_media);
        // The receivers have missed frames. The first packet may have been one of audio.
        let video = transmission.ssrcs.video;
        transmission.key_frames.heard.get_or_insert(video);
        self.request_key_frame(slot, now, sink);
        // A member whose reception was granted too late to be stored can now ask again.
        for id in self.roster.ids() {
            if let Some(participant) = self.roster.get(id)
                && let Some(transmission) = self.transmission(slot)
                && id != transmission.sender
                && !participant.is_new
                && !participant.receives(slot)
            {
                sink.send(id, &self.notification(transmission));
                self.receive_unasked(id, slot, now, sink);
            }
        }
    }

    /// Ends provisional transmissions until a request has room. The restored queue goes first.
    pub(super) fn end_provisional_in_the_way(&mut self, now: Instant, sink: &mut impl Sink) {
        while !self.has_room()
            && let Some(stale) = self.transmissions.iter().find(|it| it.is_provisional)
        {
            self.end(stale.slot, ReleaseReason::NotResumed, now, sink);
            self.serve_queue(now, sink);
        }
    }

    fn restore(&mut self, stored: &StoredTransmission, now: Instant, sink: &mut impl Sink) {
        if !self.has_room() || !self.restore_claim(stored.sender, stored.rank) {
            return;
        }
        let added = self.add_transmission(stored.sender, stored.rank, stored.ssrcs, now);
        let Some(transmission) = added else {
            return;
        };
        transmission.is_provisional = true;
        transmission.end_of_media.start(now, PROBATION);
        let slot = transmission.slot;
        for &id in stored.receivers.iter().filter(|&&id| id != stored.sender) {
            self.set_reception(id, slot, Reception::Active(Repeat::STOPPED), now);
            self.withdraw_receptions(id, now, sink);
        }
        if stored.is_revoked {
            self.revoke_transmission(slot, RevocationCause::StopStream, now, sink);
        }
    }

    /// Returns whether the member may transmit or wait with this rank.
    fn restore_claim(&mut self, member: MemberId, rank: Rank) -> bool {
        let is_allowed = self.may_transmit(member) && self.slot_of(member).is_none();
        if is_allowed && let Some(participant) = self.roster.get_mut(member) {
            participant.raised = rank.urgency.min(self.policy.urgency);
        }
        is_allowed
    }
}
