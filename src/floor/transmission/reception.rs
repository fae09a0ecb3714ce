//! Who receives which transmission (TS 24.581 6.3.6, 6.3.7).

use std::time::Instant;

use super::{ReceptionEvent, Repeat, Server, Sink, Slot, Transmission, roster::Reception};
use crate::floor::{
    mcvideo::{Message, MessageType, RefusalCause},
    server::MemberId,
};

impl Server {
    /// Tells the others of a transmission, and gives it to those who need not ask (6.3.6.3.3).
    pub(super) fn notify(&mut self, slot: Slot, now: Instant, sink: &mut impl Sink) {
        let Some(transmission) = self.transmission(slot) else {
            return;
        };
        let audience = self.roster.audience(Some(transmission.sender));
        sink.announce(&self.notification(transmission), audience);
        for id in self.roster.ids() {
            if self.roster.get(id).is_some_and(|it| !it.is_new) {
                self.receive_unasked(id, slot, now, sink);
            }
        }
    }

    /// Gives a transmission to everyone once it, or its call, has become urgent.
    pub(super) fn review_reception_mode(&mut self, slot: Slot, now: Instant, sink: &mut impl Sink) {
        let policy = &self.policy;
        let mut transmissions = self.transmissions.iter_mut();
        let Some(transmission) = transmissions.find(|it| it.slot == slot) else {
            return;
        };
        let is_automatic = policy.is_automatic(transmission.rank.urgency);
        let was_automatic = std::mem::replace(&mut transmission.is_automatic, is_automatic);
        if is_automatic && !was_automatic {
            transmission.t11.stop();
            self.notify(slot, now, sink);
        } else if !is_automatic && transmission.receivers == 0 {
            transmission.t11.start_if_stopped(now, policy.timers.t11);
        }
    }

    /// Adds a transmission to a member's list, if that takes no request. At the member's limit, the
    /// stream of the lowest rank is overridden (6.3.7.4.6).
    pub(super) fn receive_unasked(
        &mut self,
        id: MemberId,
        slot: Slot,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let (Some(participant), Some(new)) = (self.roster.get(id), self.transmission(slot)) else {
            return;
        };
        let member = &participant.member;
        let is_wanted = (new.is_automatic || member.passive) && !member.send_only;
        if !is_wanted || new.sender == id || participant.receives(slot) {
            return;
        }
        if !member.passive && self.is_at_stream_limit(id) {
            let Some(lowest) = self.lowest_received(id).filter(|it| it.rank < new.rank) else {
                return sink.send(id, &self.override_notification(None, new));
            };
            sink.send(id, &self.override_notification(Some(new), lowest));
            sink.reception(id, Some(lowest.sender), ReceptionEvent::Overridden);
            self.set_reception(id, lowest.slot, Reception::None, now);
        }
        self.set_reception(id, slot, Reception::Active(Repeat::STOPPED), now);
        self.request_key_frame(slot, now, sink);
    }

    /// 6.3.6.3.6, 6.3.6.4.3 and 6.3.7.4.10.
    pub(super) fn on_receive_request(
        &mut self,
        from: MemberId,
        request: &Message,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let found = self.find_stream(request, |it| it.sender != from);
        let sender = found.map(|it| it.sender);
        let admitted = found.ok_or(RefusalCause::Other).and_then(|transmission| {
            self.check_reception(from, transmission)?;
            Ok((transmission.slot, self.reception_granted(transmission)))
        });
        let (slot, response) = match admitted {
            Ok(admitted) => admitted,
            Err(cause) => {
                sink.send(from, &self.reception_refused(cause, request));
                return sink.reception(from, sender, ReceptionEvent::Refused(cause));
            }
        };
        let is_new = self.roster.get(from).is_some_and(|it| !it.receives(slot));
        let t6 = Repeat::started(now, self.policy.timers.t6);
        self.set_reception(from, slot, Reception::Active(t6), now);
        sink.send(from, &response);
        if is_new {
            sink.reception(from, sender, ReceptionEvent::Started);
        }
        // A repeated request means that the client has discarded what it was sent so far.
        self.request_key_frame(slot, now, sink);
    }

    /// 6.3.6.4.4. It is answered even if the reception has ended already.
    pub(super) fn on_reception_end_request(
        &mut self,
        from: MemberId,
        request: &Message,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let kind = MessageType::ReceptionEndResponse;
        let Some(transmission) =
            self.find_stream(request, |it| self.receives_from(from, it.sender))
        else {
            return sink.send(from, &self.echo(kind, request));
        };
        sink.send(from, &self.about(kind, transmission));
        sink.reception(from, Some(transmission.sender), ReceptionEvent::Released);
        self.set_reception(from, transmission.slot, Reception::None, now);
    }

    /// Returns whether the server had ended such a reception.
    pub(super) fn on_reception_end_response(
        &mut self,
        from: MemberId,
        response: &Message,
        now: Instant,
    ) -> bool {
        let is_ending = |it: &Transmission| {
            let reception = self.roster.get(from).map(|p| p.receptions[it.slot.index()]);
            matches!(reception, Some(Reception::Ending(_)))
        };
        let Some(slot) = self.find_stream(response, is_ending).map(|it| it.slot) else {
            return false;
        };
        self.set_reception(from, slot, Reception::None, now);
        true
    }

    /// An Ack does not say which stream it is about, so it counts for the oldest grant.
    pub(super) fn on_reception_ack(&mut self, from: MemberId) {
        let participant = self.roster.get_mut(from);
        let receptions = participant.into_iter().flat_map(|it| &mut it.receptions);
        let running = receptions.filter_map(|reception| match reception {
            Reception::Active(t6) if t6.timer.deadline().is_some() => Some(t6),
            _ => None,
        });
        if let Some(t6) = running.min_by_key(|t6| t6.timer.deadline()) {
            *t6 = Repeat::STOPPED;
        }
    }

    /// Ends the receptions that a member may no longer have (6.3.7.4.8).
    pub(super) fn withdraw_receptions(&mut self, id: MemberId, now: Instant, sink: &mut impl Sink) {
        let allowed = match self.member(id) {
            Some(member) if member.send_only => 0,
            Some(member) if !member.passive => self.policy.max_streams_per_receiver.into(),
            _ => return,
        };
        while self
            .roster
            .get(id)
            .is_some_and(|it| it.stream_count() > allowed)
            && let Some(lowest) = self.lowest_received(id)
        {
            sink.send(id, &self.about(MessageType::ReceptionEndRequest, lowest));
            sink.reception(id, Some(lowest.sender), ReceptionEvent::Withdrawn);
            let t6 = Repeat::started(now, self.policy.timers.t6);
            self.set_reception(id, lowest.slot, Reception::Ending(t6), now);
        }
    }

    /// Takes a transmission that has ended out of every list (6.3.6.3.8, 6.3.6.4.11).
    pub(super) fn end_receptions_of(
        &mut self,
        ended: &Transmission,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let message = self.about(MessageType::EndNotify, ended);
        for id in self.roster.audience(Some(ended.sender)) {
            sink.send(id, &message);
        }
        for participant in self.roster.iter_mut() {
            participant.received_last = participant.receives(ended.slot);
            participant.receptions[ended.slot.index()] = Reception::None;
        }
        self.review_t5(now);
    }

    /// 6.3.6.4.8.
    pub(super) fn repeat_reception_messages(
        &mut self,
        id: MemberId,
        now: Instant,
        sink: &mut impl Sink,
    ) {
        let timers = self.policy.timers;
        for slot in Slot::all() {
            let Some(participant) = self.roster.get_mut(id) else {
                return;
            };
            let is_active = participant.receives(slot);
            let (Reception::Active(t6) | Reception::Ending(t6)) =
                &mut participant.receptions[slot.index()]
            else {
                continue;
            };
            if t6.is_due(now)
                && t6.again(now, timers.t6, timers.c6)
                && let Some(transmission) = self.transmission(slot)
            {
                let message = if is_active {
                    self.reception_granted(transmission)
                } else {
                    self.about(MessageType::ReceptionEndRequest, transmission)
                };
                sink.send(id, &message);
            }
        }
    }

    /// Changes one entry of an active list, and keeps the counters and their timers in step.
    pub(super) fn set_reception(
        &mut self,
        id: MemberId,
        slot: Slot,
        reception: Reception,
        now: Instant,
    ) {
        let Some(participant) = self.roster.get_mut(id) else {
            return;
        };
        let was_active = participant.receives(slot);
        participant.receptions[slot.index()] = reception;
        let is_active = participant.receives(slot);
        self.roster.watch(id);
        let t11 = self.policy.timers.t11;
        if let Some(transmission) = self.transmission_mut(slot) {
            transmission.receivers += u32::from(is_active);
            transmission.receivers -= u32::from(was_active);
            if transmission.receivers > 0 {
                transmission.t11.stop();
            } else if was_active {
                transmission.t11.start(now, t11);
            }
        }
        self.review_t5(now);
    }

    /// A receiver that joins in mid-stream can show nothing until the next key frame.
    pub(super) fn request_key_frame(&mut self, slot: Slot, now: Instant, sink: &mut impl Sink) {
        let form = self.policy.key_frame_request;
        if let Some(transmission) = self.transmission_mut(slot)
            && let Some(packet) = transmission.key_frames.request(form, now)
        {
            sink.send_feedback(transmission.sender, &packet);
        }
    }

    /// T5 runs while nobody receives.
    pub(super) fn review_t5(&mut self, now: Instant) {
        if self.reception_count() == 0 {
            self.t5.start_if_stopped(now, self.policy.timers.t5);
        } else {
            self.t5.stop();
        }
    }

    /// C7.
    fn reception_count(&self) -> u32 {
        self.transmissions.iter().map(|it| it.receivers).sum()
    }

    fn is_at_stream_limit(&self, id: MemberId) -> bool {
        let limit = self.policy.max_streams_per_receiver.into();
        let participant = self.roster.get(id);
        participant.is_some_and(|it| it.stream_count() >= limit)
    }

    /// Among equals, the oldest.
    fn lowest_received(&self, id: MemberId) -> Option<&Transmission> {
        let participant = self.roster.get(id)?;
        let received = self.transmissions.iter();
        let received = received.filter(|it| participant.receives(it.slot));
        received.min_by_key(|it| it.rank)
    }

    fn check_reception(&self, id: MemberId, wanted: &Transmission) -> Result<(), RefusalCause> {
        if self.receives_from(id, wanted.sender) {
            return Ok(());
        }
        let is_reached = |limit: Option<u32>, count| limit.is_some_and(|limit| count >= limit);
        if self.member(id).is_some_and(|member| member.send_only) {
            Err(RefusalCause::SendOnly)
        } else if self.is_at_stream_limit(id) {
            Err(RefusalCause::TooManyStreams)
        } else if is_reached(self.policy.max_receptions, self.reception_count())
            || is_reached(self.policy.max_receivers_per_stream, wanted.receivers)
        {
            Err(RefusalCause::NoResources)
        } else {
            Ok(())
        }
    }

    /// The transmission that a message names: by its user, then by either SSRC. A message that names
    /// none means the only candidate. A withheld identity matches nothing, or it could be guessed.
    fn find_stream(
        &self,
        message: &Message,
        is_candidate: impl Fn(&Transmission) -> bool,
    ) -> Option<&Transmission> {
        let user = message.transmitting_user().filter(|it| !it.is_empty());
        let ssrcs = [message.audio_ssrc(), message.video_ssrc()];
        let mut candidates = self.transmissions.iter().filter(|it| is_candidate(it));
        if user.is_none() && ssrcs == [None, None] {
            return match (candidates.next(), candidates.next()) {
                (only, None) => only,
                _ => None,
            };
        }
        let likeness = |it: &Transmission| {
            let has_ssrc = ssrcs.iter().flatten().any(|&ssrc| it.ssrcs.contains(ssrc));
            (user.is_some() && self.public_user(it) == user, has_ssrc)
        };
        // One user may transmit from two devices, so the others must not be ruled out first.
        let best = self.transmissions.iter().max_by_key(|it| likeness(it))?;
        (likeness(best) != (false, false) && is_candidate(best)).then_some(best)
    }
}
