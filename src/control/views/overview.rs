//! What the status page and `status` show.

use std::{collections::BTreeMap, ops::Bound};

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::page::Page;
use crate::{
    control::{
        Error,
        bearers::BearerTable,
        calls::{CallTable, entry::CallEntry},
        keys::KeyTable,
        spec::{KeyView, MediaMode, RoleSpec, Uri},
    },
    keys::UnixMillis,
    media::{FloorStatus, Name},
    store::Ledger,
};

const SHOWN: usize = 50;
const NEAR_EXPIRY_MS: u64 = 24 * 60 * 60 * 1000;
/// The longest URI.
const MAX_SEARCH_LEN: usize = 255;

#[derive(Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct OverviewQuery {
    /// Part of a name, group or user, in either ASCII case. At most 255 octets.
    #[param(required = false)]
    search: String,
    /// The `next` of the page before.
    #[param(required = false)]
    after: String,
}

/// Each list has at most 50 entries.
#[derive(Serialize, ToSchema)]
pub struct Overview {
    pub calls: Vec<CallSummary>,
    next: Option<String>,
    /// Those that have expired or will within a day, nearest to now first.
    expiring_keys: Vec<KeyView>,
    expiring_key_count: usize,
    bearers: Vec<BearerSummary>,
    bearer_count: usize,
}

#[derive(Serialize, ToSchema)]
pub struct CallSummary {
    pub name: String,
    role: RoleSpec,
    group: Option<Uri>,
    legs: usize,
    /// How many of them are pre-established sessions.
    sessions: usize,
    media_mode: MediaMode,
    decryptable: bool,
    pub floor: Option<FloorStatus>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct BearerSummary {
    name: String,
    tmgi: String,
    subchannels: usize,
    free: usize,
}

pub(crate) struct Search<'a>(&'a [u8]);

impl Search<'_> {
    pub(crate) fn is_in(&self, text: &str) -> bool {
        self.0.is_empty()
            || text
                .as_bytes()
                .windows(self.0.len())
                .any(|part| part.eq_ignore_ascii_case(self.0))
    }
}

impl OverviewQuery {
    /// One page of the entries whose name matches, or for which `matches` holds.
    pub(crate) fn of<V, T>(
        &self,
        map: &BTreeMap<Name, V>,
        matches: impl Fn(&V, &Search) -> bool,
        view: impl Fn(&Name, &V) -> T,
    ) -> Result<Page<T>, Error> {
        if self.search.len() > MAX_SEARCH_LEN {
            return Err(Error::invalid(
                "search",
                format!("at most {MAX_SEARCH_LEN} octets"),
            ));
        }
        let search = Search(self.search.trim().as_bytes());
        let mut found = map
            .range::<str, _>((Bound::Excluded(&*self.after), Bound::Unbounded))
            .filter(|(name, value)| search.is_in(name) || matches(value, &search));
        let shown: Vec<_> = found.by_ref().take(SHOWN).collect();
        Ok(Page {
            next: found
                .next()
                .and(shown.last())
                .map(|(name, _)| name.to_string()),
            items: shown
                .into_iter()
                .map(|(name, value)| view(name, value))
                .collect(),
        })
    }
}

impl Overview {
    pub const SIZE: usize = SHOWN;

    /// The floors are for the workers to fill in.
    /// The floors are for the workers to fill in.
    pub(in crate::control) fn of(
        calls: &CallTable,
        bearers: &BearerTable,
        keys: &KeyTable,
        ledger: &Ledger,
        query: &OverviewQuery,
        now: UnixMillis,
    ) -> Result<Self, Error> {
        let Page { items, next } = query.of(calls.entries(), involves, summary)?;
        let (expiring_keys, expiring_key_count) = expiring_keys(keys, ledger, now);
        let shown = bearers
            .entries()
            .iter()
            .take(SHOWN)
            .map(|(name, bearer)| BearerSummary {
                name: name.to_string(),
                tmgi: hex::encode(bearer.plan.tmgi.octets()),
                subchannels: bearer.spec.subchannels.len(),
                free: bearer.plan.pool.free(),
            });
        Ok(Self {
            calls: items,
            next,
            expiring_keys,
            expiring_key_count,
            bearers: shown.collect(),
            bearer_count: bearers.entries().len(),
        })
    }
}

/// The keys that end nearest to now, and how many are near. Those that expired long ago cannot hide
/// the next to go.
fn expiring_keys(keys: &KeyTable, ledger: &Ledger, now: UnixMillis) -> (Vec<KeyView>, usize) {
    let near = keys.entries().iter().filter_map(|(name, entry)| {
        let end = entry.policy.validity().expires_at?.0;
        (!entry.policy.revoked && end < now.0 + NEAR_EXPIRY_MS)
            .then_some((end.abs_diff(now.0), name))
    });
    let mut near: Vec<_> = near.collect();
    let count = near.len();
    if count > SHOWN {
        near.select_nth_unstable(SHOWN);
        near.truncate(SHOWN);
    }
    near.sort_unstable();
    let views = near
        .iter()
        .filter_map(|(_, name)| Some(keys.get(name)?.view(name, ledger, now)));
    (views.collect(), count)
}

fn involves(call: &CallEntry, search: &Search) -> bool {
    let group = call
        .settings
        .record
        .spec
        .group
        .as_ref()
        .map(|group| &*group.0);
    let users = call.legs.values().filter_map(|leg| leg.record.spec.user());
    group.into_iter().chain(users).any(|uri| search.is_in(uri))
}

fn summary(name: &Name, call: &CallEntry) -> CallSummary {
    let spec = &call.settings.record.spec;
    CallSummary {
        name: name.to_string(),
        role: spec.role,
        group: spec.group.clone(),
        legs: call.legs.len(),
        sessions: call.sessions,
        media_mode: spec.media.mode,
        decryptable: !spec.media.keys.is_empty(),
        floor: None,
    }
}
