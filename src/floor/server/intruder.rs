//! Members that send media without permission (TS 24.380 6.3.5.7).

use std::time::Instant;

use super::timer::Timer;
use super::{Event, MemberId, RevokeCause, Server, Sink};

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
        let Some(seat) = self.roster.get_mut(member).filter(|seat| !seat.muted) else {
            return;
        };
        seat.muted = true;
        self.warn_intruder(member, 0, now, sink);
        sink.event(Event::Revoked {
            member,
            cause: RevokeCause::NoPermission,
        });
    }

    /// Makes the member an ordinary listener again.
    pub(super) fn pardon(&mut self, member: MemberId) {
        if let Some(seat) = self.roster.get_mut(member).filter(|seat| seat.muted) {
            seat.muted = false;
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
            if let Some(seat) = self.roster.get_mut(member) {
                seat.muted = false;
            }
            // It has missed every announcement in the meantime.
            self.send_state(member, sink);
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
