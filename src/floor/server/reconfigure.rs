//! Changing the policy of a running call.

use std::time::Instant;

use super::{Policy, ReleaseReason, RevokeCause, Server, Sink, Talkers, Urgency};

impl Server {
    /// Applies a new policy. Running timers keep their deadlines.
    ///
    /// Talkers above a lowered limit lose the floor at once, the lowest in rank first. Requests
    /// that may no longer wait are denied.
    pub(crate) fn configure(&mut self, policy: Policy, now: Instant, sink: &mut impl Sink) {
        let policy = policy.clamped();
        if policy == self.policy {
            return;
        }
        // Still under the old policy, so that the clients hear of it in the terms they expect.
        self.shed_talkers(policy.talkers, now, sink);
        let old = std::mem::replace(&mut self.policy, policy);
        if self.policy.urgency < old.urgency {
            self.limit_urgency(self.policy.urgency);
        }
        self.make_room();
        if self.policy.timers.t8 != old.timers.t8 {
            self.restart_intruder_timers(now);
        }
        for index in 0..self.talkers.len() {
            self.enforce_permission(self.talkers[index].member, now, sink);
        }
        for index in (0..self.queue.len()).rev() {
            self.enforce_permission(self.queue[index].member, now, sink);
        }
        if self.policy.queue_limit < old.queue_limit {
            self.trim_queue(
                self.vacancies().max(self.policy.queue_limit.into()),
                now,
                sink,
            );
        }
        let announcements = self.announcements;
        self.advance(now, sink);
        if self.policy.talkers != old.talkers
            && self.announcements == announcements
            && let Some(latest) = self.talkers.len().checked_sub(1)
        {
            self.announce_taken(latest, sink);
        }
    }

    fn shed_talkers(&mut self, mode: Talkers, now: Instant, sink: &mut impl Sink) {
        let keep = match mode {
            // The second place is only for a talker that overrode the first.
            Talkers::Dual if self.policy.talkers != mode => 1,
            _ => mode.limit(),
        };
        while self.talkers.len() > keep
            && let Some(index) = self
                .lowest_talker(|talker| talker.is_revoked())
                .or_else(|| self.lowest_talker(|_| true))
        {
            self.revoke_talker(index, RevokeCause::NoResources, now, sink);
            self.end_burst(index, ReleaseReason::Revoked, sink);
        }
    }

    fn limit_urgency(&mut self, limit: Urgency) {
        for participant in self
            .roster
            .seats_mut()
            .filter(|participant| participant.raised > limit)
        {
            participant.raised = Urgency::Normal;
        }
        for talker in &mut self.talkers {
            talker.rank.urgency = talker.rank.urgency.min(limit);
        }
        self.queue.limit_urgency(limit);
    }
}
