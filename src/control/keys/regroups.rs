//! Keeps a regroup key from outliving the GMK that it is derived from.
//!
//! The GMK's end is stored with the regroup key, in the same commit as the change to the GMK.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::entry::{GmkLimit, KeyEntry, KeyVersion, earlier_of};
use crate::{
    control::spec::RegroupSpec,
    keys::{KeyState, UnixMillis, Validity},
    media::Name,
};

/// The regroup keys among `keys`, as of `now`.
pub(crate) struct Regroups<'a> {
    pub keys: &'a BTreeMap<Name, Arc<KeyEntry>>,
    /// Has the name of every regroup key, which saves a look at the other keys.
    pub names: &'a BTreeSet<Name>,
    pub now: UnixMillis,
}

impl Regroups<'_> {
    /// Ends each material of `entry` no later than the GMK that it comes from.
    pub(crate) fn limit(&self, entry: &mut KeyEntry) {
        self.limit_current(entry);
        if let Some(previous) = &mut entry.previous
            && let Some(regroup) = &previous.regroup
        {
            match self.gmk_validity(regroup, &previous.version) {
                Some(gmk) if !gmk.revoked => {
                    previous.expires_at = earlier_of(previous.expires_at, gmk.expires_at);
                }
                _ => entry.previous = None,
            }
        }
        if entry.policy.revoked {
            entry.previous = None;
        }
    }

    pub(crate) fn limited(&self, entry: &KeyEntry) -> KeyEntry {
        let mut limited = entry.clone();
        self.limit(&mut limited);
        limited
    }

    /// The keys that [`Self::limit`] would change. `gmk` narrows the search.
    pub(crate) fn outdated(&self, gmk: Option<&str>) -> impl Iterator<Item = Name> {
        let is_wanted = move |name: &str| gmk.is_none_or(|gmk| gmk == name);
        self.candidates()
            .filter(move |(_, entry)| entry.gmk_names().any(is_wanted))
            .filter(|(_, entry)| !self.limited(entry).is_same_as(entry))
            .map(|(name, _)| name.clone())
    }

    /// The usable keys that had outlived their GMK under a release which allowed that.
    pub(crate) fn orphans(&self) -> impl Iterator<Item = &Name> {
        let is_orphan = |entry: &KeyEntry| {
            let state = entry.validity().state(self.now);
            self.is_orphan(entry) && matches!(state, KeyState::Pending | KeyState::Active)
        };
        let orphans = self.candidates().filter(move |(_, entry)| is_orphan(entry));
        orphans.map(|(name, _)| name)
    }

    fn candidates(&self) -> impl Iterator<Item = (&Name, &Arc<KeyEntry>)> {
        let names = self.names.iter();
        names.filter_map(|name| self.keys.get_key_value(name))
    }

    fn limit_current(&self, entry: &mut KeyEntry) {
        let Some(regroup) = &entry.regroup else {
            return;
        };
        if self.is_orphan(entry) {
            // An upgrade must not end its calls, so it follows only a revocation, as it did before.
            let gmk = self.keys.get(&*regroup.gmk);
            entry.policy.revoked |= gmk.is_some_and(|gmk| gmk.policy.revoked);
            return;
        }
        let Some(gmk) = self.gmk_validity(regroup, &entry.current) else {
            entry.policy.revoked = true;
            return;
        };
        entry.gmk_limit = Some(GmkLimit {
            expires_at: gmk.expires_at,
        });
        entry.policy.revoked |= gmk.revoked;
    }

    fn is_orphan(&self, entry: &KeyEntry) -> bool {
        let (Some(regroup), None) = (&entry.regroup, entry.gmk_limit) else {
            return false;
        };
        let gmk = self.gmk_validity(regroup, &entry.current);
        gmk.is_none_or(|gmk| gmk.state(self.now) == KeyState::Expired)
    }

    /// That of the GMK material which yields `derived`. `None` if it is deleted or has been wiped.
    fn gmk_validity(&self, regroup: &RegroupSpec, derived: &KeyVersion) -> Option<Validity> {
        let seed = regroup.seed.as_ref()?;
        let mut versions = self.keys.get(&*regroup.gmk)?.validities();
        let (_, validity) = versions
            .find(|(gmk, _)| gmk.key.regroup_key(&seed.0, &regroup.group.0) == derived.key().tgk)?;
        Some(validity)
    }
}
