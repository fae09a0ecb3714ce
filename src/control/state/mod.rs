//! The tables together: what spans them, and the savepoint over all of them.
//!
//! A change alters the tables at once and leaves a transaction. The caller commits
//! [`State::take_writes`] and then calls [`State::confirm`], after [`State::abort`] if the commit
//! failed.

mod bearers;
mod calls;
mod declared;
pub(crate) mod handover;
mod keys;
pub(crate) mod maintenance;
pub(crate) mod remote;
pub(super) mod replans;
mod restore;
#[cfg(test)]
mod tests;
pub(crate) mod waiting;

use std::{sync::Arc, time::Duration};

use declared::Declarations;
use maintenance::Schedule;
use replans::Replans;
use waiting::WaitingCalls;

use super::{
    Error, ErrorKind, Event, EventEnvelope, Overview, OverviewQuery, ResourceCounts, Settings,
    backend::{Ownership, Standalone},
    bearers::BearerTable,
    calls::{CallTable, busy::BusyCalls, rules::Rules},
    keys::{KeyTable, replay::ReplayTables},
    plan::{Planner, contexts::CryptoContexts},
    ports::{PortAllocator, destinations::Destinations},
    spec::Declared,
    transaction::{self, Effect, Transaction},
};
use crate::{
    keys::UnixMillis,
    kms::Saved,
    media::{Name, Now},
    net::Command,
    store::{Contents, Downtime, IndexesLeft, Ledger, Table, Write},
};

/// All that the control plane holds. It has one writer, and a change is all or nothing.
pub struct State {
    settings: Arc<Settings>,
    declarations: Arc<Declarations>,
    keys: KeyTable,
    bearers: BearerTable,
    calls: CallTable,
    waiting: WaitingCalls,
    ports: PortAllocator,
    ledger: Ledger,
    replay: ReplayTables,
    replans: Replans,
    transaction: Transaction,
    /// The last state that is known to be durable.
    confirmed: Savepoint,
    ownership: Arc<dyn Ownership>,
    schedule: Schedule,
    busy: BusyCalls,
    draining: bool,
    /// The state of the KMS clients, as it was at the start.
    provisioning: Saved,
}

/// A state to which all the tables can be rolled back.
#[derive(Clone)]
struct Savepoint {
    settings: Arc<Settings>,
    declarations: Arc<Declarations>,
    keys: super::keys::Savepoint,
    bearers: usize,
    calls: usize,
    replans: usize,
    waiting: usize,
    transaction: transaction::Savepoint,
}

/// What is to be done now that a batch is durable.
pub struct Outcome {
    /// By worker, in the order in which they must be run.
    pub commands: Vec<Vec<Command>>,
    pub events: Vec<EventEnvelope>,
    /// The calls that have come or gone, in order, each with its worker if it is now here.
    pub placements: Vec<(Name, Option<usize>)>,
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

impl State {
    /// A state that hands out port numbers without binding them.
    pub fn dry(settings: Settings, now: Now) -> Self {
        Self::new(settings, now, false)
    }

    pub(super) fn with_sockets(settings: Settings, now: Now) -> Self {
        Self::new(settings, now, true)
    }

    fn new(settings: Settings, now: Now, binds: bool) -> Self {
        let settings = Arc::new(settings);
        let declarations = Arc::default();
        Self {
            keys: KeyTable::default(),
            bearers: BearerTable::default(),
            calls: CallTable::new(settings.network.workers),
            waiting: WaitingCalls::default(),
            ports: PortAllocator::new(settings.network.clone(), binds),
            ledger: Ledger::default(),
            replay: ReplayTables::new(settings.replay_window()),
            replans: Replans::default(),
            transaction: Transaction::new(now),
            confirmed: Savepoint::start(&settings, &declarations),
            ownership: Arc::new(Standalone),
            schedule: Schedule::new(now.instant),
            busy: BusyCalls::default(),
            draining: false,
            provisioning: Saved::default(),
            settings,
            declarations,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.transaction.now = now;
    }

    /// Runs `change`, and leaves no trace of it if it fails.
    pub fn attempt<T>(
        &mut self,
        actor: &str,
        change: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        actor.clone_into(&mut self.transaction.actor);
        let savepoint = Savepoint {
            settings: self.settings.clone(),
            declarations: self.declarations.clone(),
            keys: self.keys.savepoint(),
            bearers: self.bearers.savepoint(),
            calls: self.calls.savepoint(),
            replans: self.replans.savepoint(),
            waiting: self.waiting.savepoint(),
            transaction: self.transaction.savepoint(),
        };
        change(self).inspect_err(|_| self.roll_back(savepoint))
    }

    /// The rows of the batch, with the reservations of SRTCP indexes that it needs.
    pub fn take_writes(&mut self) -> Vec<Write> {
        let mut writes = self.take_rows();
        writes.extend(self.ledger.writes());
        writes
    }

    /// The rows of the batch alone, for a store that takes index blocks from the ledger itself.
    pub(crate) fn take_rows(&mut self) -> Vec<Write> {
        std::mem::take(&mut self.transaction.rows)
    }

    /// Takes back everything since the last [`Self::confirm`].
    pub fn abort(&mut self) {
        self.roll_back(self.confirmed.clone());
        self.ledger.abort();
        self.replans.abort();
        self.schedule.recheck_expiry(self.transaction.now.instant);
    }

    /// Takes the batch as durable, and starts the next.
    pub fn confirm(&mut self) -> Outcome {
        self.keys.confirm();
        self.bearers.confirm();
        self.waiting.confirm();
        let placements = self.calls.confirm();
        let is_reconfigured = !Arc::ptr_eq(&self.settings, &self.confirmed.settings)
            || !Arc::ptr_eq(&self.declarations, &self.confirmed.declarations);
        if is_reconfigured || !placements.is_empty() {
            self.schedule.recheck_expiry(self.transaction.now.instant);
        }
        self.replans.confirm();
        self.confirmed = Savepoint {
            replans: self.replans.savepoint(),
            ..Savepoint::start(&self.settings, &self.declarations)
        };
        // In a cluster, only a swap of the shared counter may open indexes.
        if !self.ownership.is_shared() {
            self.ledger.confirm();
        }

        let mut outcome = Outcome {
            commands: (0..self.calls.worker_count()).map(|_| Vec::new()).collect(),
            events: Vec::new(),
            placements,
        };
        let (opened, closed) = self.ports.take_socket_changes();
        for (worker, command) in opened {
            outcome.commands[worker].push(command);
        }
        for effect in std::mem::take(&mut self.transaction.effects) {
            self.apply(effect, &mut outcome);
        }
        for (worker, command) in closed {
            outcome.commands[worker].push(command);
        }
        outcome
    }

    /// Takes up where the store left off.
    pub fn restore(
        &mut self,
        contents: Contents,
        downtime: Downtime,
        renew_ssrcs: bool,
    ) -> Result<(), Error> {
        restore::restore(self, contents, downtime, renew_ssrcs)
    }

    /// Applies what has changed in the keys, bearers and calls of the configuration file.
    pub fn declare(&mut self, declared: Declared) -> Result<(), Error> {
        declared::apply(self, declared)
    }

    /// Does what is due by the clock.
    pub fn maintain(&mut self) {
        maintenance::run(self);
    }

    /// There have been packets or changes since the last [`Self::maintain`].
    pub fn note_activity(&mut self) {
        self.schedule.note_activity();
    }

    /// Takes on new settings. Returns those that differ but need a restart.
    pub fn reconfigure(&mut self, mut settings: Settings) -> Vec<&'static str> {
        let fixed = settings.keep_fixed(&self.settings);
        self.settings = Arc::new(settings);
        self.transaction.effects.push(Effect::Reconfigure);
        self.transaction.emit(Event::GatewayReloaded);
        fixed
    }

    /// Refuses new calls from now on. Returns how long a drain may take by default.
    pub fn drain(&mut self) -> Duration {
        if !std::mem::replace(&mut self.draining, true) {
            self.transaction.emit(Event::GatewayDraining {
                calls: self.call_count(),
            });
        }
        Duration::from_secs(self.settings.limits.drain_timeout_s.into())
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    /// Fails if `resource` exists, on this node or another.
    pub fn require_absent(&self, resource: Resource) -> Result<(), Error> {
        let (what, name, exists) = match resource {
            Resource::Key(name) => ("key", name, self.keys.contains(name)),
            Resource::Bearer(name) => ("bearer", name, self.bearers.get(name).is_some()),
            Resource::Call(name) => (
                "call",
                name,
                self.calls.contains(name) || self.ownership.has_call(name),
            ),
            Resource::Leg { call, leg } => {
                ("leg", leg, self.call_entry(call)?.legs.contains_key(leg))
            }
        };
        if exists {
            let cause = format!("there is a {what} named {name:?} already");
            return Err(Error::new(ErrorKind::Exists, cause));
        }
        Ok(())
    }

    pub fn resource_counts(&mut self) -> ResourceCounts {
        let bearers = self.bearers.entries();
        let (receive_buffer_bytes, send_buffer_bytes) = self.ports.granted_buffers();
        let least_left = self.ledger.least_left(self.unix_millis());
        ResourceCounts {
            keys: self.keys.entries().len(),
            bearers: bearers.len(),
            calls: self.call_count(),
            legs: self.leg_count(),
            ports_open: self.ports.open_count(),
            ports_free: self.ports.free_count(),
            subchannels: bearers
                .values()
                .map(|bearer| bearer.spec.subchannels.len())
                .sum(),
            subchannels_free: bearers.values().map(|bearer| bearer.plan.pool.free()).sum(),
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

    pub fn overview(&self, query: &OverviewQuery) -> Result<Overview, Error> {
        Overview::of(
            &self.calls,
            &self.bearers,
            &self.keys,
            &self.ledger,
            query,
            self.unix_millis(),
        )
    }

    pub fn provisioning(&self) -> &Saved {
        &self.provisioning
    }

    /// Stores the state of the KMS clients. Only a restart reads it, so it needs no undoing.
    pub fn set_provisioning(&mut self, saved: Saved) {
        self.transaction
            .rows
            .push(Write::new(Table::Provisioning, "state", Some(&saved)));
    }

    /// Makes this the state of one node of several.
    pub(crate) fn join(&mut self, ownership: Arc<dyn Ownership>) {
        self.replay.share();
        self.ownership = ownership;
    }

    pub(crate) fn ledger(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    pub(super) fn checkpoint_interval(&self) -> Duration {
        Duration::from_millis(self.settings.state.checkpoint_ms.into())
    }

    fn unix_millis(&self) -> UnixMillis {
        self.transaction.unix_millis()
    }

    fn rules(&self) -> Rules<'_> {
        Rules {
            keys: &self.keys,
            bearers: &self.bearers,
            destinations: Destinations {
                network: &self.settings.network,
                ports: &self.ports,
            },
        }
    }

    fn planner(&mut self) -> Planner<'_> {
        Planner {
            network: &self.settings.network,
            keys: &self.keys,
            bearers: &self.bearers,
            calls: &mut self.calls,
            ports: &mut self.ports,
            contexts: CryptoContexts {
                ledger: &mut self.ledger,
                replay: &mut self.replay,
                now: self.transaction.unix_millis(),
            },
            transaction: &mut self.transaction,
            is_shared: self.ownership.is_shared(),
        }
    }

    fn roll_back(&mut self, savepoint: Savepoint) {
        self.settings = savepoint.settings;
        self.declarations = savepoint.declarations;
        self.keys.roll_back(savepoint.keys);
        self.bearers.roll_back(savepoint.bearers);
        self.waiting.roll_back(savepoint.waiting);
        self.calls.roll_back(
            savepoint.calls,
            &mut self.ports,
            self.transaction.now.instant,
        );
        self.replans.roll_back(savepoint.replans);
        self.transaction.roll_back(savepoint.transaction);
    }

    fn apply(&mut self, effect: Effect, outcome: &mut Outcome) {
        match effect {
            Effect::Validity(key, validity) => key.set_validity(validity),
            Effect::Withdraw(key) => {
                key.withdraw();
                self.replay.note_deletion(key.key.sending_fingerprint());
            }
            Effect::Command(worker, command) => outcome.commands[worker].push(command),
            Effect::Event(event) => outcome.events.push(event),
            Effect::Reconfigure => {
                self.ports.reconfigure(self.settings.network.clone());
                for commands in &mut outcome.commands {
                    let limits = self.settings.pipeline_limits();
                    commands.push(Command::run(|pipeline, _, _| pipeline.set_limits(limits)));
                }
            }
        }
    }
}

impl Savepoint {
    /// The start of a batch.
    fn start(settings: &Arc<Settings>, declarations: &Arc<Declarations>) -> Self {
        Self {
            settings: settings.clone(),
            declarations: declarations.clone(),
            keys: Default::default(),
            bearers: 0,
            calls: 0,
            replans: 0,
            waiting: 0,
            transaction: Default::default(),
        }
    }
}
