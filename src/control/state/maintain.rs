//! What the state does by the clock: checkpoints, index reservations and expiry.

use std::time::{Duration, Instant};

use super::{State, declared::Kind, journal::Effect, key_entry::KeyEntry, replay::HistoryLevel};
use crate::{
    control::Event,
    keys::Purpose,
    media::CallReport,
    store::{IndexAlert, Table, Write, row_name},
};

const CALL_SWEEP: Duration = Duration::from_secs(60);
const KEY_SWEEP: Duration = Duration::from_secs(60);
const MARK_SWEEP: Duration = Duration::from_secs(3600);

pub(super) struct Maintenance {
    /// Packets or changes may have moved some key's state.
    key_state_moved: bool,
    /// No call expires before this, unless the state changes.
    pub expiry_due: Instant,
    keys_swept_at: Instant,
    marks_swept_at: Instant,
    has_warned_of_orphans: bool,
}

impl Maintenance {
    pub fn new(now: Instant) -> Self {
        Self {
            key_state_moved: false,
            expiry_due: now,
            keys_swept_at: now,
            marks_swept_at: now,
            has_warned_of_orphans: false,
        }
    }
}

impl State {
    /// Takes in what the calls of a worker have to report.
    pub fn record(&mut self, reports: Vec<CallReport>) {
        for report in reports {
            let Some(call) = self.calls.get_mut(&report.name) else {
                continue;
            };
            if report.active {
                call.active_at = self.now.instant;
            }
            if self.ownership.is_shared() {
                self.busy.record(&report, self.now.instant);
            }
            let head = report.call.iter().map(|checkpoint| {
                Write::new(
                    Table::CallCheckpoints,
                    row_name::of_call(&report.name),
                    Some(checkpoint),
                )
            });
            let legs = report.legs.iter().map(|(leg, checkpoint)| {
                Write::new(
                    Table::LegCheckpoints,
                    row_name::of_leg(&report.name, leg),
                    Some(checkpoint),
                )
            });
            self.journal.writes.extend(head.chain(legs));
        }
    }

    /// There have been packets or changes since the last [`Self::maintain`].
    pub fn note_activity(&mut self) {
        self.maintenance.key_state_moved = true;
    }

    pub fn maintain(&mut self) {
        let now = self.now;
        if self.maintenance.key_state_moved {
            self.review_indexes();
            self.maintenance.key_state_moved =
                self.replay
                    .checkpoint(false, now.unix_millis(), &mut self.journal.writes);
            self.announce_full_histories();
        }
        if now.instant >= self.maintenance.expiry_due {
            self.expire_calls();
        }
        if now.instant >= self.maintenance.keys_swept_at + KEY_SWEEP {
            self.sweep_keys();
        }
        if now.instant >= self.maintenance.marks_swept_at + MARK_SWEEP {
            self.maintenance.marks_swept_at = now.instant;
            let keys = self
                .keys
                .values()
                .flat_map(|entry| entry.materials())
                .map(|material| material.fingerprint);
            self.replay
                .prune(keys, now.unix_millis(), &mut self.journal.writes);
        }
    }

    /// Earlier checkpoints may not have been stored.
    pub fn save_replay_marks_again(&mut self) {
        self.replay.write_all_again(&mut self.journal.writes);
    }

    pub fn save_replay_marks(&mut self) {
        self.replay
            .checkpoint(true, self.now.unix_millis(), &mut self.journal.writes);
    }

    /// Reserves more SRTCP indexes for the keys that are running low.
    pub fn review_indexes(&mut self) {
        for (fingerprint, news) in self.ledger.review(self.now.unix_millis()) {
            let limit = "it protects at most 2^31 packets";
            let (describe, reason): (fn(String) -> Event, _) = match news {
                IndexAlert::NearLimit => (|key| Event::KeyIndexNearLimit { key }, limit),
                IndexAlert::Exhausted => (|key| Event::KeyIndexExhausted { key }, limit),
                IndexAlert::InDoubt => (
                    |key| Event::KeyIndexInDoubt { key },
                    "its next indexes may have been used before a restore, and a far end dictates the SSRC",
                ),
            };
            for (name, _) in self
                .keys
                .iter()
                .filter(|(_, entry)| entry.current.fingerprint == fingerprint)
            {
                let event = describe(name.to_string());
                tracing::warn!(key = ?name, event = event.kind(), "replace this key: {reason}");
                self.journal
                    .effects
                    .push(Effect::Event(self.envelope(event)));
            }
        }
    }

    /// Asks for new keys in place of those that have had nearly too many streams to remember.
    fn announce_full_histories(&mut self) {
        for (fingerprint, level) in self.replay.take_levels() {
            let describe: fn(String) -> Event = match level {
                HistoryLevel::Ample => continue,
                HistoryLevel::NearLimit => |key| Event::KeyStreamsNearLimit { key },
                HistoryLevel::Exhausted => |key| Event::KeyStreamsExhausted { key },
            };
            // An SPK serves every call, and would have to be replaced within hours.
            let affected = self.keys.iter().filter(|(_, entry)| {
                entry.current.fingerprint == fingerprint && entry.purpose() != Purpose::Spk
            });
            for (name, _) in affected {
                let event = describe(name.to_string());
                tracing::warn!(key = ?name, event = event.kind(), "replace this key: beyond its bound, old messages are no longer recognised");
                let envelope = self.envelope(event);
                self.journal.effects.push(Effect::Event(envelope));
            }
        }
    }

    fn expire_calls(&mut self) {
        let (now, mut expired) = (self.now.instant, Vec::new());
        self.maintenance.expiry_due = now + CALL_SWEEP;
        for (name, call) in &self.calls {
            let timeout = call.head.row.spec.idle_timeout_s;
            let timeout = timeout.unwrap_or(self.settings.limits.idle_timeout_s);
            let end = call.active_at + Duration::from_secs(timeout.into());
            if timeout > 0 && !self.is_declared(Kind::Call, name) {
                self.maintenance.expiry_due = self.maintenance.expiry_due.min(end);
                expired.extend((end <= now).then(|| name.clone()));
            }
        }
        for name in expired.into_iter().take(self.chore_limits().0) {
            // It was there a moment ago.
            let _ = self.attempt("expiry", |state| {
                state.remove_call(&name, Event::CallExpired)
            });
        }
    }

    fn sweep_keys(&mut self) {
        let (_, mut limit) = self.chore_limits();
        limit -= self.wipe_replaced_keys(limit);
        limit -= self.limit_regroups(limit);
        if limit > 0 {
            self.maintenance.keys_swept_at = self.now.instant;
        }
        if !std::mem::replace(&mut self.maintenance.has_warned_of_orphans, true) {
            for name in self.regroups().orphans() {
                tracing::warn!(key = ?name, "this regroup key has outlived its GMK; put it anew or revoke it");
            }
        }
    }

    /// Catches up with GMKs that were wiped, or that an earlier release has changed. Returns how
    /// many keys were due.
    fn limit_regroups(&mut self, limit: usize) -> usize {
        let outdated: Vec<_> = self.regroups().outdated(None).take(limit).collect();
        let count = outdated.len();
        for name in outdated {
            // The next sweep tries again.
            let _ = self.attempt("expiry", |state| state.limit_regroup(&name));
        }
        count
    }

    /// Returns how many keys were due.
    fn wipe_replaced_keys(&mut self, limit: usize) -> usize {
        let ended = self.keys.iter().filter(|(_, entry)| {
            entry
                .previous_ends_at()
                .is_some_and(|end| end <= self.now.unix_millis())
        });
        let wiped: Vec<_> = ended
            .take(limit)
            .map(|(name, entry)| {
                (
                    name.clone(),
                    KeyEntry {
                        previous: None,
                        ..KeyEntry::clone(entry)
                    },
                )
            })
            .collect();
        let count = wiped.len();
        for (name, entry) in wiped {
            // The material has expired in any case, and the next sweep tries again.
            let _ = self.attempt("expiry", |state| state.replace_key(&name, entry));
        }
        count
    }
}
