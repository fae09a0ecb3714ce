//! Every key, bearer and call, and where each hop is placed.
//!
//! A change alters the state at once and leaves a journal: rows to write, and what to do when
//! they are durable. The caller commits [`State::take_writes`] and then calls
//! [`State::confirm`], after [`State::abort`] if the commit failed.

mod bearers;
mod bridges;
mod busy;
mod call_entry;
mod call_rules;
mod calls;
mod declared;
mod destinations;
mod history;
mod hop_keys;
mod hop_list;
mod journal;
mod key_entry;
mod key_exchange;
mod keys;
mod maintain;
mod moves;
mod overview;
mod page;
mod placement;
mod plans;
mod ports;
mod regroups;
mod replay;
mod restore;
mod shared;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::HashMap;
pub use hop_list::HopSummary;
pub use journal::Outcome;
pub use key_exchange::Replays;
pub(crate) use moves::Arrival;
pub use overview::{Overview, OverviewQuery};
pub use page::{Page, PageQuery};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Error, Settings,
    backend::{Ownership, Standalone},
};
use crate::{
    control::Event,
    media::{Name, Now},
    store::{IndexesLeft, Ledger},
};

pub struct State {
    settings: Arc<Settings>,
    now: Now,
    keys: BTreeMap<Name, Arc<key_entry::KeyEntry>>,
    /// How many bearers, calls and hops refer to each key. Saves a search for the unused ones.
    key_uses: HashMap<Name, u32>,
    bearers: BTreeMap<Name, Arc<bearers::BearerEntry>>,
    calls: BTreeMap<Name, call_entry::Call>,
    /// By worker.
    legs: Vec<usize>,
    declared: Arc<declared::Digests>,
    ports: ports::PortAllocator,
    ledger: Ledger,
    replay: replay::ReplayTables,
    journal: journal::Journal,
    maintenance: maintain::Maintenance,
    draining: bool,
    ownership: Arc<dyn Ownership>,
    busy: busy::BusyCalls,
    history: history::History,
    /// As it was at the start.
    provisioning: crate::kms::Saved,
}

/// A resource as it stands after a `PUT`.
#[derive(Debug)]
pub struct Put<T> {
    pub created: bool,
    pub resource: T,
}

/// Something that a `PUT` can create, by name.
#[derive(Clone, Copy, Debug)]
pub enum Resource<'a> {
    Key(&'a str),
    Bearer(&'a str),
    Call(&'a str),
    Leg { call: &'a str, leg: &'a str },
}

/// How much of everything there is.
#[derive(Clone, Debug, Default, Serialize, ToSchema)]
#[schema(as = Census)]
pub struct ResourceCounts {
    pub keys: usize,
    pub bearers: usize,
    pub calls: usize,
    pub legs: usize,
    pub ports_open: usize,
    pub ports_free: usize,
    pub subchannels: usize,
    pub subchannels_free: usize,
    /// Keys in use that have spent most of their SRTCP indexes.
    pub keys_near_index_limit: usize,
    /// The fewest SRTCP indexes left to any key in use.
    pub least_indexes_left: Option<u32>,
    /// The fewest seconds that any key's indexes last at its present rate.
    pub least_indexes_left_s: Option<u64>,
    /// Datagrams that the kernel dropped because a receive buffer was full.
    pub kernel_drops: u64,
    /// As granted by the kernel.
    pub receive_buffer_bytes: usize,
    pub send_buffer_bytes: usize,
    pub draining: bool,
    pub store_is_failing: bool,
}

impl State {
    /// A directory that hands out port numbers without binding them.
    pub fn dry(settings: Settings, now: Now) -> Self {
        Self::new(settings, now, false)
    }

    pub(super) fn with_sockets(settings: Settings, now: Now) -> Self {
        Self::new(settings, now, true)
    }

    fn new(settings: Settings, now: Now, binds: bool) -> Self {
        Self {
            now,
            keys: BTreeMap::new(),
            key_uses: HashMap::default(),
            bearers: BTreeMap::new(),
            calls: BTreeMap::new(),
            legs: vec![0; settings.network.workers],
            declared: Arc::default(),
            ports: ports::PortAllocator::new(settings.network.clone(), binds),
            ledger: Ledger::default(),
            replay: replay::ReplayTables::new(settings.replay_window()),
            journal: journal::Journal::default(),
            maintenance: maintain::Maintenance::new(now.instant),
            draining: false,
            ownership: Arc::new(Standalone),
            busy: Default::default(),
            history: Default::default(),
            provisioning: Default::default(),
            settings: Arc::new(settings),
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    /// Fails if `resource` exists, on this node or another.
    pub fn require_absent(&self, resource: Resource) -> Result<(), Error> {
        let (what, name, exists) = match resource {
            Resource::Key(name) => ("key", name, self.keys.contains_key(name)),
            Resource::Bearer(name) => ("bearer", name, self.bearers.contains_key(name)),
            Resource::Call(name) => {
                let is_elsewhere = self.is_elsewhere(declared::Kind::Call, name);
                ("call", name, is_elsewhere || self.calls.contains_key(name))
            }
            Resource::Leg { call, leg } => {
                ("leg", leg, self.call_entry(call)?.legs.contains_key(leg))
            }
        };
        if exists {
            let cause = format!("there is a {what} named {name:?} already");
            return Err(Error::new(super::ErrorKind::Exists, cause));
        }
        Ok(())
    }

    /// Returns the settings that differ but need a restart.
    pub fn reconfigure(&mut self, mut settings: Settings) -> Vec<&'static str> {
        let fixed = settings.keep_fixed(&self.settings);
        self.set_settings(Arc::new(settings));
        self.emit(Event::GatewayReloaded);
        fixed
    }

    /// Refuses new calls from now on. Returns how long a drain may take by default.
    pub fn drain(&mut self) -> Duration {
        if !std::mem::replace(&mut self.draining, true) {
            self.emit(Event::GatewayDraining {
                calls: self.calls.len(),
            });
        }
        Duration::from_secs(self.settings.limits.drain_timeout_s.into())
    }

    pub fn resource_counts(&mut self) -> ResourceCounts {
        let pools = || self.bearers.values().map(|bearer| &bearer.plan.pool);
        let (receive_buffer_bytes, send_buffer_bytes) = self.ports.granted_buffers();
        let least_left = self.ledger.least_left(self.now.unix_millis());
        ResourceCounts {
            keys: self.keys.len(),
            bearers: self.bearers.len(),
            calls: self.calls.len(),
            legs: self.leg_count(),
            ports_open: self.ports.open_count(),
            ports_free: self.ports.free_count(),
            subchannels: self
                .bearers
                .values()
                .map(|bearer| bearer.spec.subchannels.len())
                .sum(),
            subchannels_free: pools().map(|pool| pool.free()).sum(),
            keys_near_index_limit: self.ledger.keys_near_limit(),
            least_indexes_left: least_left.map(|left| left.count),
            least_indexes_left_s: least_left.and_then(IndexesLeft::seconds),
            kernel_drops: self.ports.kernel_drops(),
            receive_buffer_bytes,
            send_buffer_bytes,
            draining: self.draining,
            store_is_failing: false,
        }
    }

    pub(super) fn checkpoint_interval(&self) -> Duration {
        Duration::from_millis(self.settings.state.checkpoint_ms.into())
    }
}

fn within_limit(count: usize, limit: usize, setting: &str) -> Result<(), Error> {
    if count > limit {
        return Err(Error::new(
            super::ErrorKind::LimitReached,
            format!("limits.{setting} allows {limit}"),
        ));
    }
    Ok(())
}
