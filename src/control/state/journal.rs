//! The only ways in which the state changes, each with its way back.

use std::{collections::hash_map::Entry, sync::Arc};

use super::{
    State,
    bearers::BearerEntry,
    call_entry::{Call, CallSettings, LegEntry},
    declared::Digests,
    history::{Record, Update},
    key_entry::KeyEntry,
};
use crate::{
    control::{Error, Event, EventEnvelope, Settings},
    keys::{LiveKey, UnixMillis, Validity},
    media::Name,
    net::Command,
    store::Write,
};

#[derive(Default)]
pub(super) struct Journal {
    undo: Vec<Swap>,
    pub writes: Vec<Write>,
    pub effects: Vec<Effect>,
    /// Who asked for the change at hand.
    actor: String,
}

/// Puts a value in its place. Doing so yields the swap that takes it back.
enum Swap {
    Key(Name, Option<Arc<KeyEntry>>),
    Bearer(Name, Option<Arc<BearerEntry>>),
    CallSettings(Name, Option<Arc<CallSettings>>),
    Leg(Name, Name, Option<Arc<LegEntry>>),
    History(Record, Option<UnixMillis>),
    Declared(Arc<Digests>),
    Settings(Arc<Settings>),
}

/// What follows from a change once it is durable.
pub(super) enum Effect {
    Validity(Arc<LiveKey>, Validity),
    Withdraw(Arc<LiveKey>),
    Command(usize, Command),
    Reconfigure,
    Event(EventEnvelope),
}

pub struct Outcome {
    /// By worker, in the order in which they must be obeyed.
    pub commands: Vec<Vec<Command>>,
    pub events: Vec<EventEnvelope>,
    /// The calls that have come or gone, in order, each with its worker if it is now here.
    pub placements: Vec<(Name, Option<usize>)>,
}

impl State {
    /// Runs `change`, and leaves no trace of it if it fails.
    pub fn attempt<T>(
        &mut self,
        actor: &str,
        change: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let journal = &mut self.journal;
        actor.clone_into(&mut journal.actor);
        let savepoint = [
            journal.undo.len(),
            journal.writes.len(),
            journal.effects.len(),
        ];
        change(self).inspect_err(|_| self.roll_back(savepoint))
    }

    pub fn take_writes(&mut self) -> Vec<Write> {
        let mut writes = std::mem::take(&mut self.journal.writes);
        writes.extend(self.ledger.writes());
        writes
    }

    /// Takes back everything since the last [`Self::confirm`].
    pub fn abort(&mut self) {
        self.roll_back([0; 3]);
        self.ledger.abort();
    }

    /// The writes are durable.
    pub fn confirm(&mut self) -> Outcome {
        let changed = self.journal.undo.drain(..).filter_map(|swap| match swap {
            Swap::CallSettings(name, _) => Some(name),
            _ => None,
        });
        let placements = changed
            .map(|name| {
                let worker = self.calls.get(&name).map(|call| call.head.row.worker);
                (name, worker)
            })
            .collect();
        // In a cluster, only a swap of the shared counter may open indexes.
        if !self.ownership.is_shared() {
            self.ledger.confirm();
        }
        let mut commands: Vec<Vec<Command>> = self.legs.iter().map(|_| Vec::new()).collect();
        let mut events = Vec::new();
        let (opened, closed) = self.ports.take_socket_changes();
        let effects = std::mem::take(&mut self.journal.effects);
        let for_worker = |(worker, command)| Effect::Command(worker, command);
        for effect in opened
            .into_iter()
            .map(for_worker)
            .chain(effects)
            .chain(closed.into_iter().map(for_worker))
        {
            match effect {
                Effect::Validity(key, validity) => key.set_validity(validity),
                Effect::Withdraw(key) => {
                    key.withdraw();
                    self.replay.note_deletion(key.key.sending_fingerprint());
                }
                Effect::Command(worker, command) => commands[worker].push(command),
                Effect::Event(event) => events.push(event),
                Effect::Reconfigure => {
                    self.ports.reconfigure(self.settings.network.clone());
                    for commands in &mut commands {
                        let limits = self.settings.pipeline_limits();
                        commands.push(Command::run(|pipeline, _, _| pipeline.set_limits(limits)));
                    }
                }
            }
        }
        Outcome {
            commands,
            events,
            placements,
        }
    }

    pub(super) fn envelope(&self, event: Event) -> EventEnvelope {
        EventEnvelope::new(event, self.now)
    }

    pub(super) fn emit(&mut self, event: Event) {
        let event = self.envelope(event).by(&self.journal.actor);
        self.journal.effects.push(Effect::Event(event));
    }

    pub(super) fn emit_about(&mut self, call: &str, leg: Option<&str>, event: Event) {
        let event = self.envelope(event).about(call, leg.map(Name::from));
        let event = event.by(&self.journal.actor);
        self.journal.effects.push(Effect::Event(event));
    }

    pub(super) fn set_key(&mut self, name: &Name, entry: Option<Arc<KeyEntry>>) {
        self.perform(Swap::Key(name.clone(), entry));
    }

    pub(super) fn set_bearer(&mut self, name: &Name, entry: Option<Arc<BearerEntry>>) {
        self.perform(Swap::Bearer(name.clone(), entry));
    }

    /// A call's head comes before its legs, and goes after them.
    pub(super) fn set_head(&mut self, call: &Name, head: Option<Arc<CallSettings>>) {
        self.perform(Swap::CallSettings(call.clone(), head));
    }

    pub(super) fn set_leg(&mut self, call: &Name, leg: &Name, entry: Option<Arc<LegEntry>>) {
        self.perform(Swap::Leg(call.clone(), leg.clone(), entry));
    }

    pub(super) fn set_history(&mut self, record: Record, time: Option<UnixMillis>) {
        self.perform(Swap::History(record, time));
    }

    /// Changes the history, and stores it.
    pub(super) fn update_history(&mut self, updates: Vec<Update>) {
        for (record, time) in updates {
            self.set_history(record, time);
            self.journal.writes.push(record.write(time));
        }
    }

    pub(super) fn set_declared(&mut self, digests: Digests) {
        self.perform(Swap::Declared(Arc::new(digests)));
    }

    pub(super) fn set_settings(&mut self, settings: Arc<Settings>) {
        self.perform(Swap::Settings(settings));
        self.journal.effects.push(Effect::Reconfigure);
    }

    fn perform(&mut self, swap: Swap) {
        let undo = self.swap(swap);
        self.journal.undo.push(undo);
    }

    fn roll_back(&mut self, [undo, writes, effects]: [usize; 3]) {
        for swap in self.journal.undo.split_off(undo).into_iter().rev() {
            self.swap(swap);
        }
        self.journal.writes.truncate(writes);
        self.journal.effects.truncate(effects);
    }

    fn swap(&mut self, swap: Swap) -> Swap {
        fn replace<T>(
            map: &mut std::collections::BTreeMap<Name, Arc<T>>,
            name: &Name,
            value: &Option<Arc<T>>,
        ) -> Option<Arc<T>> {
            match value {
                Some(value) => map.insert(name.clone(), value.clone()),
                None => map.remove(name),
            }
        }
        self.maintenance.expiry_due = self.now.instant;
        match swap {
            Swap::Key(name, new) => Swap::Key(name.clone(), replace(&mut self.keys, &name, &new)),
            Swap::Bearer(name, new) => {
                let old = replace(&mut self.bearers, &name, &new);
                for (bearer, present) in changeover(&old, &new) {
                    self.count_key_use(&bearer.spec.mscck, present);
                }
                Swap::Bearer(name, old)
            }
            Swap::CallSettings(name, new) => {
                let old = match (new.clone(), self.calls.get_mut(&name)) {
                    (Some(head), Some(call)) => Some(std::mem::replace(&mut call.head, head)),
                    (Some(head), None) => self
                        .calls
                        .insert(name.clone(), Call::new(head, self.now.instant))
                        .map(|call| call.head),
                    (None, _) => self.calls.remove(&name).map(|call| call.head),
                };
                for (head, present) in changeover(&old, &new) {
                    head.key_names()
                        .for_each(|key| self.count_key_use(key, present));
                    head.binding
                        .iter()
                        .for_each(|binding| self.ports.set_seated(binding, present));
                }
                Swap::CallSettings(name, old)
            }
            Swap::Leg(call_name, name, new) => {
                let Some(call) = self.calls.get_mut(&call_name) else {
                    return Swap::Leg(call_name, name, None);
                };
                let (old, worker) = (replace(&mut call.legs, &name, &new), call.head.row.worker);
                for (leg, present) in changeover(&old, &new) {
                    self.legs[worker] =
                        self.legs[worker].saturating_add_signed(if present { 1 } else { -1 });
                    leg.row
                        .key_names()
                        .for_each(|key| self.count_key_use(key, present));
                    leg.bindings
                        .iter()
                        .for_each(|binding| self.ports.set_seated(binding, present));
                    leg.targets
                        .iter()
                        .for_each(|&port| self.ports.set_targeted(port, present));
                }
                Swap::Leg(call_name, name, old)
            }
            Swap::History(record, new) => Swap::History(record, self.history.set(record, new)),
            Swap::Declared(new) => Swap::Declared(std::mem::replace(&mut self.declared, new)),
            Swap::Settings(new) => Swap::Settings(std::mem::replace(&mut self.settings, new)),
        }
    }

    fn count_key_use(&mut self, key: &str, present: bool) {
        let name = self
            .keys
            .get_key_value(key)
            .map_or_else(|| key.into(), |(name, _)| name.clone());
        count(self.key_uses.entry(name), present);
    }
}

/// What goes, then what comes.
fn changeover<'a, T>(
    old: &'a Option<T>,
    new: &'a Option<T>,
) -> impl Iterator<Item = (&'a T, bool)> {
    old.iter()
        .map(|old| (old, false))
        .chain(new.iter().map(|new| (new, true)))
}

/// Counts up or down, and keeps no entry at zero.
pub(super) fn count<K>(entry: Entry<K, u32>, up: bool) {
    match entry {
        entry if up => *entry.or_default() += 1,
        Entry::Occupied(mut entry) if *entry.get() > 1 => *entry.get_mut() -= 1,
        Entry::Occupied(entry) => _ = entry.remove(),
        Entry::Vacant(_) => {}
    }
}
