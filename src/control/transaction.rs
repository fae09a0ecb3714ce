//! The rows, worker commands and events of one batch of changes.

use std::sync::Arc;

use super::{Event, EventEnvelope};
use crate::{
    keys::{LiveKey, UnixMillis, Validity},
    media::{Name, Now, Output, Pipeline},
    net::Command,
    store::Write,
};

/// What a batch of changes has to store, and what follows once it is stored.
pub(super) struct Transaction {
    /// The time of the change at hand.
    pub now: Now,
    /// Who asked for the change at hand.
    pub actor: String,
    pub rows: Vec<Write>,
    pub effects: Vec<Effect>,
}

/// What follows from a change once it is durable.
pub(super) enum Effect {
    Validity(Arc<LiveKey>, Validity),
    Withdraw(Arc<LiveKey>),
    /// A command, and the worker that it is for.
    Command(usize, Command),
    Reconfigure,
    Event(EventEnvelope),
}

/// How far a [`Transaction`] had come. The default is its start.
#[derive(Clone, Copy, Default)]
pub(super) struct Savepoint {
    rows: usize,
    effects: usize,
}

impl Transaction {
    pub(super) fn new(now: Now) -> Self {
        Self {
            now,
            actor: String::new(),
            rows: Vec::new(),
            effects: Vec::new(),
        }
    }

    pub(super) fn unix_millis(&self) -> UnixMillis {
        self.now.unix_millis()
    }

    /// Has a worker run `job` once the batch is durable.
    pub(super) fn run_on(
        &mut self,
        worker: usize,
        job: impl FnOnce(&mut Pipeline, Now, &mut dyn Output) + Send + 'static,
    ) {
        self.effects
            .push(Effect::Command(worker, Command::run(job)));
    }

    pub(super) fn emit(&mut self, event: Event) {
        let envelope = EventEnvelope::new(event, self.now).by(&self.actor);
        self.effects.push(Effect::Event(envelope));
    }

    /// Emits an event about a call, or one of its legs.
    pub(super) fn emit_about(&mut self, call: &str, leg: Option<&str>, event: Event) {
        let envelope = EventEnvelope::new(event, self.now).about(call, leg.map(Name::from));
        self.effects.push(Effect::Event(envelope.by(&self.actor)));
    }

    /// Emits an event that nobody asked for.
    pub(super) fn emit_without_actor(&mut self, event: Event) {
        self.effects
            .push(Effect::Event(EventEnvelope::new(event, self.now)));
    }

    pub(super) fn savepoint(&self) -> Savepoint {
        Savepoint {
            rows: self.rows.len(),
            effects: self.effects.len(),
        }
    }

    pub(super) fn roll_back(&mut self, savepoint: Savepoint) {
        self.rows.truncate(savepoint.rows);
        self.effects.truncate(savepoint.effects);
    }
}
