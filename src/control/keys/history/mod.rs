//! The key history: which I_MESSAGEs have been received, and which keys revoked.
//!
//! It is stored apart from the keys, so that replacing or deleting a key does not let an old
//! message bring it back. It holds no secret.

mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use foldhash::HashMap;
use record::Kind;
pub(crate) use record::Record;

use super::entry::KeyEntry;
use crate::{
    control::{Error, ErrorKind},
    keys::{Key, Purpose, UnixMillis},
    mikey::ReplayTag,
    store::{Contents, Table},
};

/// Two clock windows of messages at the rate of several threads.
const MAX_RECENT_MESSAGES: usize = 1 << 20;
/// A GMK or MKFC message takes up to three.
const MAX_GROUP_KEY_RECORDS: usize = 1 << 18;
const MAX_REVOCATIONS: usize = 1 << 16;
/// Each message adds one row and deletes up to this many, so expired rows cannot pile up.
const EXPIRIES_PER_MESSAGE: usize = 4;

/// A record's new time. `None` deletes it.
pub(crate) type Update = (Record, Option<UnixMillis>);

pub(crate) struct History {
    times: HashMap<Record, UnixMillis>,
    recent_messages: Pool,
    group_keys: Pool,
    revocations: Pool,
    /// The latest expiry of a recent message that was deleted. The clock may step back past it.
    expired_until: Option<UnixMillis>,
}

/// Records that share a limit, oldest first.
struct Pool {
    by_age: BTreeSet<(UnixMillis, Record)>,
    capacity: usize,
}

/// An authentic message, and the name that its key is to have.
pub(crate) struct Delivery<'a> {
    pub name: &'a str,
    pub key: &'a Key,
    pub tag: ReplayTag,
    /// The message says that the key is revoked.
    pub revokes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the message has been received before")]
    Replayed,
    #[error("the message is too old to tell whether it has been received before")]
    Forgotten,
    #[error("it is older than the one that this name was given by")]
    OlderForName,
    #[error("it is older than another message for this key")]
    OlderForKey,
    #[error("its key has been revoked, and this message cannot undo that")]
    Revoked,
    #[error("too many messages arrived within the clock window; try again later")]
    Full,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(ErrorKind::Conflict, refusal).under(["message"])
    }
}

impl Default for History {
    fn default() -> Self {
        Self {
            times: HashMap::default(),
            recent_messages: Pool::new(MAX_RECENT_MESSAGES),
            group_keys: Pool::new(MAX_GROUP_KEY_RECORDS),
            revocations: Pool::new(MAX_REVOCATIONS),
            expired_until: None,
        }
    }
}

impl History {
    pub(crate) fn restore(contents: &mut Contents) -> Result<Self, String> {
        let mut history = Self::default();
        for table in [Table::RecentMessages, Table::KeyHistory] {
            for (name, time) in contents.take(table)? {
                if let Some(record) = Record::from_row_name(&name) {
                    history.set(record, Some(time));
                }
            }
        }
        Ok(history)
    }

    /// Returns the time that the record had.
    pub(crate) fn set(&mut self, record: Record, time: Option<UnixMillis>) -> Option<UnixMillis> {
        let earlier = match time {
            Some(time) => self.times.insert(record, time),
            None => self.times.remove(&record),
        };
        let pool = match record.kind {
            Kind::RecentMessage => &mut self.recent_messages,
            Kind::Message | Kind::Key | Kind::Name => &mut self.group_keys,
            Kind::Revocation => &mut self.revocations,
            Kind::Horizon => return earlier,
        };
        if let Some(earlier) = earlier {
            pool.by_age.remove(&(earlier, record));
        }
        pool.by_age.extend(time.map(|time| (time, record)));
        earlier
    }

    pub(crate) fn has_received(&self, tag: &ReplayTag) -> bool {
        self.times.contains_key(&Record::message(tag))
    }

    pub(crate) fn is_revoked(&self, key: &Key) -> bool {
        self.times.contains_key(&Record::revocation(key))
    }

    pub(crate) fn check(&self, delivery: &Delivery, now: UnixMillis) -> Result<(), Refusal> {
        let Delivery { name, key, tag, .. } = delivery;
        if self.is_revoked(key) && !delivery.revokes {
            return Err(Refusal::Revoked);
        }
        if self.has_received(tag) {
            return Err(Refusal::Replayed);
        }
        let sent_at = Some(tag.sent_at);
        let is_forgotten = match tag.acceptable_until {
            // It may have waited in a queue since it was opened.
            Some(end) => end < now || Some(end) <= self.expired_until,
            None if sent_at < self.time(Record::name(name)) => return Err(Refusal::OlderForName),
            None if sent_at < self.time(Record::key(key)) => return Err(Refusal::OlderForKey),
            None => sent_at <= self.time(Record::HORIZON),
        };
        if is_forgotten {
            return Err(Refusal::Forgotten);
        }
        Ok(())
    }

    /// The updates that record a message as received.
    pub(crate) fn receive(
        &mut self,
        delivery: &Delivery,
        now: UnixMillis,
    ) -> Result<Vec<Update>, Refusal> {
        let Delivery { name, key, tag, .. } = delivery;
        let message = Record::message(tag);
        let Some(end) = tag.acceptable_until else {
            // Some senders count in whole seconds, and a revocation must win a tie.
            let earliest = UnixMillis(tag.sent_at.0.saturating_add(delivery.revokes.into()));
            return Ok(self.advance(&[
                (message, tag.sent_at),
                (Record::key(key), earliest),
                (Record::name(name), tag.sent_at),
            ]));
        };
        let mut updates = Vec::new();
        let oldest = self
            .recent_messages
            .by_age
            .iter()
            .take(EXPIRIES_PER_MESSAGE);
        for &(expiry, record) in oldest.take_while(|(expiry, _)| *expiry < now) {
            self.expired_until = self.expired_until.max(Some(expiry));
            updates.push((record, None));
        }
        // A message that could still be replayed is never dropped to make room.
        if updates.is_empty() && self.recent_messages.is_full() {
            return Err(Refusal::Full);
        }
        updates.push((message, Some(end)));
        Ok(updates)
    }

    /// The update that records a key as revoked here, or as no longer so.
    pub(crate) fn set_revoked(&self, key: &Key, revoked: bool, now: UnixMillis) -> Vec<Update> {
        // No message can bring an SPK.
        if key.purpose == Purpose::Spk || self.is_revoked(key) == revoked {
            return Vec::new();
        }
        if !revoked {
            return vec![(Record::revocation(key), None)];
        }
        let dropped = self
            .revocations
            .displaced_by(1)
            .map(|&(_, old)| (old, None));
        dropped
            .chain([(Record::revocation(key), Some(now))])
            .collect()
    }

    /// The updates that cover a key which a release without a history has stored.
    pub(crate) fn cover(&self, name: &str, entry: &KeyEntry, now: UnixMillis) -> Vec<Update> {
        let key = entry.current.key();
        match &entry.policy.received {
            None if entry.policy.revoked && entry.regroup.is_none() => {
                self.set_revoked(key, true, now)
            }
            Some(origin)
                if matches!(key.purpose, Purpose::Gmk | Purpose::Mkfc)
                    && self.time(Record::key(key)) < Some(origin.sent_at.0) =>
            {
                // Its message is not known by its digest, so any of the same time is refused.
                let sent_at = origin.sent_at.0;
                let earliest = UnixMillis(sent_at.0.saturating_add(1));
                self.advance(&[(Record::key(key), earliest), (Record::name(name), sent_at)])
            }
            _ => Vec::new(),
        }
    }

    fn time(&self, record: Record) -> Option<UnixMillis> {
        self.times.get(&record).copied()
    }

    /// Moves records of group keys forward in time, and makes room for those that are new.
    fn advance(&self, records: &[(Record, UnixMillis)]) -> Vec<Update> {
        let new = records.iter().filter(|(it, _)| self.time(*it).is_none());
        let mut updates = Vec::new();
        let mut horizon = self.time(Record::HORIZON);
        for &(time, record) in self.group_keys.displaced_by(new.count()) {
            horizon = horizon.max(Some(time));
            updates.push((record, None));
        }
        if horizon != self.time(Record::HORIZON) {
            updates.push((Record::HORIZON, horizon));
        }
        for &(record, time) in records {
            if self.time(record) < Some(time) {
                updates.push((record, Some(time)));
            }
        }
        updates
    }
}

impl Pool {
    fn new(capacity: usize) -> Self {
        Self {
            by_age: BTreeSet::new(),
            capacity,
        }
    }

    fn is_full(&self) -> bool {
        self.by_age.len() >= self.capacity
    }

    /// The oldest records, which must go if `count` new ones are to fit.
    fn displaced_by(&self, count: usize) -> impl Iterator<Item = &(UnixMillis, Record)> {
        let excess = (self.by_age.len() + count).saturating_sub(self.capacity);
        // Nodes that add at once can overshoot. One change must not have to delete all of that.
        self.by_age.iter().take(excess.min(2 * count))
    }
}
