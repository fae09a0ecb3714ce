//! What the status page and `status` show.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Directory, call_entry::Call};
use crate::{
    call::FloorStatus,
    gateway::spec::{KeyView, RoleSpec, Uri},
};

const SHOWN: usize = 50;
const NEAR_EXPIRY_MS: u64 = 24 * 60 * 60 * 1000;

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OverviewQuery {
    /// Part of a call's name or group.
    search: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
}

/// Each list has at most 50 entries.
#[derive(Serialize, ToSchema)]
pub struct Overview {
    pub calls: Vec<CallSummary>,
    next: Option<String>,
    /// Those that have expired or will within a day, soonest first.
    expiring_keys: Vec<KeyView>,
    bearers: Vec<BearerSummary>,
}

#[derive(Serialize, ToSchema)]
pub struct CallSummary {
    pub name: String,
    role: RoleSpec,
    group: Option<Uri>,
    legs: usize,
    decryptable: bool,
    pub floor: Option<FloorStatus>,
}

#[derive(Serialize, ToSchema)]
pub struct BearerSummary {
    name: String,
    tmgi: String,
    subchannels: usize,
    free: usize,
}

impl Directory {
    /// The floors are for the workers to fill in.
    pub fn overview(&self, query: &OverviewQuery) -> Overview {
        let (search, after, now) = (
            query.search.as_deref().unwrap_or(""),
            query.after.as_deref().unwrap_or(""),
            self.now.unix_millis(),
        );
        let matches = |name: &str, call: &Call| {
            name > after
                && (name.contains(search)
                    || call
                        .head
                        .row
                        .spec
                        .group
                        .as_ref()
                        .is_some_and(|group| group.0.contains(search)))
        };
        let mut found = self
            .calls
            .iter()
            .filter(|(name, call)| matches(name, call))
            .map(|(name, call)| {
                let spec = &call.head.row.spec;
                CallSummary {
                    name: name.to_string(),
                    role: spec.role,
                    group: spec.group.clone(),
                    legs: call.legs.len(),
                    decryptable: !spec.media.keys.is_empty(),
                    floor: None,
                }
            });
        let calls: Vec<_> = found.by_ref().take(SHOWN).collect();
        let ends = self.keys.iter().filter_map(|(name, entry)| {
            Some((
                entry.terms.expires_at.filter(|_| !entry.terms.revoked)?.0,
                name,
            ))
        });
        let mut expiring: Vec<_> = ends
            .filter(|(end, _)| end.0 < now.0 + NEAR_EXPIRY_MS)
            .collect();
        expiring.sort_unstable();
        let bearers = self
            .bearers
            .iter()
            .take(SHOWN)
            .map(|(name, bearer)| BearerSummary {
                name: name.to_string(),
                tmgi: hex::encode(bearer.plan.tmgi.octets()),
                subchannels: bearer.spec.subchannels.len(),
                free: bearer.plan.pool.free(),
            });
        Overview {
            next: found.next().and(calls.last()).map(|last| last.name.clone()),
            calls,
            expiring_keys: expiring
                .iter()
                .take(SHOWN)
                .filter_map(|(_, name)| self.key(name).ok())
                .collect(),
            bearers: bearers.collect(),
        }
    }
}
