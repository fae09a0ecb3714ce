//! What is done by the clock: checkpoints, index reservations, pruning and expiry.

use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::{State, declared::Kind};
use crate::{
    control::{
        Event,
        keys::{entry::KeyEntry, replay::HistoryLevel},
    },
    keys::{Fingerprint, Purpose},
    store::{IndexAlert, ledger::Base},
};

const CALL_SWEEP: Duration = Duration::from_secs(60);
const KEY_SWEEP: Duration = Duration::from_secs(60);
const MARK_SWEEP: Duration = Duration::from_secs(3600);
const INDEX_SWEEP: Duration = Duration::from_secs(3600);
/// Soon enough for a gateway that never runs for an hour.
const FIRST_INDEX_SWEEP: Duration = Duration::from_secs(60);
// Together they fit one transaction of a shared store, with a comparison for each key.
const WIPES_PER_COMMIT: usize = 60;
const EXPIRIES_PER_COMMIT: usize = 1_000;

/// When each piece of maintenance is next due.
pub(super) struct Schedule {
    /// Packets or changes may have moved some key's state.
    key_state_moved: bool,
    /// No call expires before this, unless the state changes.
    expiry_due: Instant,
    keys_swept_at: Instant,
    marks_swept_at: Instant,
    index_sweep_due: Instant,
    has_warned_of_orphans: bool,
}

impl Schedule {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            key_state_moved: false,
            expiry_due: now,
            keys_swept_at: now,
            marks_swept_at: now,
            index_sweep_due: now + FIRST_INDEX_SWEEP,
            has_warned_of_orphans: false,
        }
    }

    pub(super) fn note_activity(&mut self) {
        self.key_state_moved = true;
    }

    /// A call or a timeout has changed, so some call may expire sooner than was thought.
    pub(super) fn recheck_expiry(&mut self, now: Instant) {
        self.expiry_due = now;
    }
}

pub(super) fn run(state: &mut State) {
    let now = state.transaction.now;
    state.replans.resume();
    if state.schedule.key_state_moved {
        review_indexes(state);
        let rows = &mut state.transaction.rows;
        state.replay.checkpoint(now.unix_millis(), rows);
        state.schedule.key_state_moved = false;
        report_full_histories(state);
    }
    if now.instant >= state.schedule.expiry_due {
        expire_calls(state);
    }
    if now.instant >= state.schedule.keys_swept_at + KEY_SWEEP {
        sweep_keys(state);
        retry_replans(state);
    }
    if now.instant >= state.schedule.marks_swept_at + MARK_SWEEP {
        state.schedule.marks_swept_at = now.instant;
        let keys = state.keys.fingerprints();
        state
            .replay
            .prune(&keys, now.unix_millis(), &mut state.transaction.rows);
    }
    if now.instant >= state.schedule.index_sweep_due && !state.ownership.is_shared() {
        prune_indexes(state);
    }
}

/// How long the store stays fit for a release that knows nothing of pruning.
pub(crate) fn prune_after(state: &State) -> Duration {
    Duration::from_secs(u64::from(state.settings.state.prune_after_days) * 24 * 3600)
}

/// The keys that keep their index rows, however long they have been idle.
pub(crate) fn held_keys(state: &State) -> HashSet<Fingerprint> {
    state.keys.fingerprints()
}

/// Has a node of a cluster forget the blocks of keys that have gone.
pub(crate) fn forget_blocks_below(state: &mut State, base: Base) {
    state.ledger.forget_below(base, &state.keys.fingerprints());
}

fn prune_indexes(state: &mut State) {
    let now = state.transaction.now;
    let keys = held_keys(state);
    let wait = prune_after(state);
    let rows = &mut state.transaction.rows;
    let has_more = state.ledger.prune(&keys, wait, now.unix_millis(), rows);
    if !has_more {
        state.schedule.index_sweep_due = now.instant + INDEX_SWEEP;
    }
}

/// Reserves more SRTCP indexes for the keys that are running low.
pub(super) fn review_indexes(state: &mut State) {
    for (fingerprint, warning) in state.ledger.review(state.unix_millis()) {
        let limit = "it protects at most 2^31 packets";
        let (describe, reason): (fn(String) -> Event, _) = match warning {
            IndexAlert::NearLimit => (|key| Event::KeyIndexNearLimit { key }, limit),
            IndexAlert::Exhausted => (|key| Event::KeyIndexExhausted { key }, limit),
            IndexAlert::InDoubt => (
                |key| Event::KeyIndexInDoubt { key },
                "its next indexes may have been used before a restore, and a far end dictates the SSRC",
            ),
        };
        for (name, _) in state
            .keys
            .entries()
            .iter()
            .filter(|(_, entry)| entry.current.fingerprint == fingerprint)
        {
            let event = describe(name.to_string());
            tracing::warn!(key = ?name, event = event.kind(), "replace this key: {reason}");
            state.transaction.emit_without_actor(event);
        }
    }
}

/// Asks for new keys in place of those that have had nearly too many streams to remember.
fn report_full_histories(state: &mut State) {
    for (fingerprint, level) in state.replay.take_levels() {
        let describe: fn(String) -> Event = match level {
            HistoryLevel::Ample => continue,
            HistoryLevel::NearLimit => |key| Event::KeyStreamsNearLimit { key },
            HistoryLevel::Exhausted => |key| Event::KeyStreamsExhausted { key },
        };
        // An SPK serves every call, and would have to be replaced within hours.
        let affected = state.keys.entries().iter().filter(|(_, entry)| {
            entry.current.fingerprint == fingerprint && entry.purpose() != Purpose::Spk
        });
        for (name, _) in affected {
            let event = describe(name.to_string());
            tracing::warn!(key = ?name, event = event.kind(), "replace this key: beyond its bound, old messages are no longer recognised");
            state.transaction.emit_without_actor(event);
        }
    }
}

fn expire_calls(state: &mut State) {
    let now = state.transaction.now.instant;
    let mut expired = Vec::new();
    let mut next = now + CALL_SWEEP;
    for (name, call) in state.calls.entries() {
        let timeout = call.settings.record.spec.idle_timeout_s;
        let timeout = timeout.unwrap_or(state.settings.limits.idle_timeout_s);
        if timeout == 0 || call.sessions > 0 || state.declarations.contains(Kind::Call, name) {
            continue;
        }
        let end = call.active_at + Duration::from_secs(timeout.into());
        next = next.min(end);
        if end <= now {
            expired.push(name.clone());
        }
    }
    state.schedule.expiry_due = next;
    if state.ownership.is_shared() {
        expired.truncate(EXPIRIES_PER_COMMIT);
    }
    "expiry".clone_into(&mut state.transaction.actor);
    for name in expired {
        state.planner().remove_call(&name, Event::CallExpired);
    }
}

fn sweep_keys(state: &mut State) {
    let mut limit = if state.ownership.is_shared() {
        WIPES_PER_COMMIT
    } else {
        usize::MAX
    };
    limit -= wipe_replaced_keys(state, limit);
    limit -= limit_regroups(state, limit);
    if limit > 0 {
        state.schedule.keys_swept_at = state.transaction.now.instant;
    }
    if !std::mem::replace(&mut state.schedule.has_warned_of_orphans, true) {
        for name in state.keys.regroups(state.unix_millis()).orphans() {
            tracing::warn!(key = ?name, "this regroup key has outlived its GMK; put it anew or revoke it");
        }
    }
}

/// Queues the calls again that could not follow a change to a key.
fn retry_replans(state: &mut State) {
    for call in state.replans.take_failed() {
        if let Some(whole) = state.calls.part_of(&call, None) {
            state.replans.push(whole);
        }
    }
}

/// Catches up with GMKs that were wiped, or that an earlier release has changed. Returns how
/// many keys were due.
fn limit_regroups(state: &mut State, limit: usize) -> usize {
    let outdated: Vec<_> = state
        .keys
        .regroups(state.unix_millis())
        .outdated(None)
        .take(limit)
        .collect();
    let count = outdated.len();
    for name in outdated {
        // The next sweep tries again.
        let _ = state.attempt("expiry", |state| state.limit_regroup(&name));
    }
    count
}

/// Drops replaced material whose grace period is over. Returns how many keys were due.
fn wipe_replaced_keys(state: &mut State, limit: usize) -> usize {
    let ended = state.keys.entries().iter().filter(|(_, entry)| {
        entry
            .previous_ends_at()
            .is_some_and(|end| end <= state.unix_millis())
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
        let _ = state.attempt("expiry", |state| state.replace_key(&name, entry));
    }
    count
}
