//! Members that send media without permission (TS 24.380 6.3.5.7).

use std::time::{Duration, Instant};

use super::timer::Timer;
use super::{Event, MemberId, RevokeCause, Server, Sink};

/// How long after a Floor Release its sender's voice may still arrive (annex A.3.2). A client that
/// has released does not answer a Floor Revoke (6.2.4.6.7).
const LATE_VOICE: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Intruder {
    member: MemberId,
    repeats: u8,
    pub t8: Timer,
}

impl Server {
    /// RTP from a member that is not a talker (6.3.5.3.8, 6.3.5.4.6).
    pub(super) fn stray_media(&mut self, member: MemberId, now: Instant, sink: &mut impl Sink) {
        if self.talkers.is_empty() && self.last_released != Some(member) {
            return;
        }
        // A partner revokes its own members (the notes in both clauses).
        if self.roster.is_partner(member) {
            return;
        }
        let Some(participant) = self.roster.get_mut(member) else {
            return;
        };
        if participant.intruding || participant.expects_voice(now) {
            return;
        }
        participant.intruding = true;
        self.warn_intruder(member, 0, now, sink);
        sink.event(Event::Revoked {
            member,
            cause: RevokeCause::NoPermission,
        });
    }

    /// Lets the voice that a Floor Release has overtaken pass without a Floor Revoke.
    pub(super) fn expect_late_voice(&mut self, member: MemberId, now: Instant) {
        if let Some(participant) = self.roster.get_mut(member) {
            participant.late_voice.start(now, LATE_VOICE);
        }
    }

    /// Makes the member an ordinary listener again.
    pub(super) fn pardon(&mut self, member: MemberId) {
        if let Some(participant) = self
            .roster
            .get_mut(member)
            .filter(|participant| participant.intruding)
        {
            participant.intruding = false;
            self.intruders.retain(|intruder| intruder.member != member);
        }
    }

    pub(super) fn tick_intruders(&mut self, now: Instant, sink: &mut impl Sink) {
        while let Some(Intruder {
            member, repeats, ..
        }) = self
            .intruders
            .pop_front_if(|intruder| intruder.t8.is_due(now))
        {
            if repeats < self.policy.revoke_repeats {
                self.warn_intruder(member, repeats + 1, now, sink);
                continue;
            }
            if let Some(participant) = self.roster.get_mut(member) {
                participant.intruding = false;
            }
            // A client that took the Floor Revoke may be waiting for the floor's state.
            self.send_state(member, now, sink);
            sink.event(Event::Unresponsive { member });
        }
    }

    /// Keeps the intruders in the order of their deadlines when T8 changes.
    pub(super) fn restart_intruder_timers(&mut self, now: Instant) {
        for intruder in &mut self.intruders {
            intruder.t8.start(now, self.policy.timers.t8);
        }
    }

    fn warn_intruder(&mut self, member: MemberId, repeats: u8, now: Instant, sink: &mut impl Sink) {
        let t8 = Timer::started(now, self.policy.timers.t8);
        self.intruders.push_back(Intruder {
            member,
            repeats,
            t8,
        });
        self.send_revoke(member, RevokeCause::NoPermission, sink);
    }
}
