//! The calls of this node by name.

pub(super) mod busy;
pub(super) mod edit;
pub(super) mod entry;
mod key_users;
pub(super) mod record;
pub(super) mod rules;
mod stored;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use entry::{CallEntry, CallSettings, LegEntry};
use key_users::KeyUsers;
use record::present_key_names;

use super::{
    ports::{PortAllocator, links::LinkEnd},
    undo::replace,
};
use crate::media::Name;

/// Every call and leg. A change binds or releases their ports, and so does taking it back.
pub(super) struct CallTable {
    entries: BTreeMap<Name, CallEntry>,
    legs_by_worker: Vec<usize>,
    key_users: KeyUsers,
    /// The Call-ID, call and leg of each leg that has a SIP dialog.
    dialogs: BTreeSet<(Name, Name, Name)>,
    undo: Vec<Undo>,
}

/// What a change replaced.
enum Undo {
    Settings {
        call: Name,
        earlier: Option<Arc<CallSettings>>,
    },
    Leg {
        call: Name,
        leg: Name,
        earlier: Option<Arc<LegEntry>>,
    },
}

/// The parts of one call that refer to some key.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct KeyUse {
    pub call: Name,
    pub worker: usize,
    /// The call's own settings name the key, so all its legs depend on it.
    pub in_settings: bool,
    pub legs: Vec<Name>,
}

impl CallTable {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            entries: BTreeMap::new(),
            legs_by_worker: vec![0; workers],
            key_users: KeyUsers::default(),
            dialogs: BTreeSet::new(),
            undo: Vec::new(),
        }
    }

    pub(super) fn entries(&self) -> &BTreeMap<Name, CallEntry> {
        &self.entries
    }

    pub(super) fn get(&self, name: &str) -> Option<&CallEntry> {
        self.entries.get(name)
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }

    pub(super) fn leg_count(&self) -> usize {
        self.legs_by_worker.iter().sum()
    }

    pub(super) fn worker_count(&self) -> usize {
        self.legs_by_worker.len()
    }

    /// The worker with the fewest legs.
    pub(super) fn emptiest_worker(&self) -> usize {
        (0..self.worker_count())
            .min_by_key(|&worker| self.legs_by_worker[worker])
            .unwrap_or_default()
    }

    /// What refers to a key, as its present key or as a former one.
    pub(super) fn uses_of(&self, key: &str) -> Vec<KeyUse> {
        let mut uses = Vec::<KeyUse>::new();
        for (name, leg) in self.key_users.of(key) {
            match (uses.last_mut(), leg) {
                (Some(last), Some(leg)) if last.call == *name => {
                    if !last.in_settings {
                        last.legs.push(leg.clone());
                    }
                }
                _ => uses.extend(self.part_of(name, leg)),
            }
        }
        uses
    }

    /// One leg of a call, or with `None` its settings and all its legs.
    pub(super) fn part_of(&self, name: &Name, leg: Option<&Name>) -> Option<KeyUse> {
        let call = self.entries.get(name)?;
        Some(KeyUse {
            call: name.clone(),
            worker: call.settings.record.worker,
            in_settings: leg.is_none(),
            legs: match leg {
                Some(leg) => vec![leg.clone()],
                None => call.legs.keys().cloned().collect(),
            },
        })
    }

    /// A call that has a key as more than a former one.
    pub(super) fn present_user_of(&self, key: &str) -> Option<&Name> {
        let is_present = |call: &Name, leg: &Name| {
            let leg = self.entries.get(call).and_then(|call| call.legs.get(leg));
            leg.is_some_and(|leg| present_key_names(&leg.record.spec).any(|name| **name == *key))
        };
        let mut users = self.key_users.of(key);
        let (call, _) = users.find(|(call, leg)| leg.is_none_or(|leg| is_present(call, leg)))?;
        Some(call)
    }

    /// The calls and legs whose SIP dialog has this Call-ID.
    pub(super) fn with_call_id(&self, call_id: &str) -> impl Iterator<Item = (&Name, &Name)> {
        let first = (call_id.into(), Name::default(), Name::default());
        let from_first = self.dialogs.range(first..);
        from_first
            .take_while(move |(found, ..)| **found == *call_id)
            .map(|(_, call, leg)| (call, leg))
    }

    pub(super) fn on_bearer(&self, bearer: &str) -> Vec<Name> {
        let calls = self.entries.iter().filter(|(_, call)| {
            let mbms = call.settings.record.spec.mbms.as_ref();
            mbms.is_some_and(|mbms| mbms.bearer == bearer)
        });
        calls.map(|(name, _)| name.clone()).collect()
    }

    /// Restarts a call's idle timer. This is never taken back.
    pub(super) fn keep_alive(&mut self, name: &str, now: Instant) {
        if let Some(call) = self.entries.get_mut(name) {
            call.active_at = now;
        }
    }

    /// Creates, changes or removes a call. Its legs are added after it, and removed before it.
    pub(super) fn set_settings(
        &mut self,
        call: &Name,
        settings: Option<Arc<CallSettings>>,
        ports: &mut PortAllocator,
        now: Instant,
    ) {
        let earlier = self.replace_settings(call, settings, ports, now);
        self.undo.push(Undo::Settings {
            call: call.clone(),
            earlier,
        });
    }

    /// Creates, changes or removes a leg of a call that exists.
    pub(super) fn set_leg(
        &mut self,
        call: &Name,
        leg: &Name,
        entry: Option<Arc<LegEntry>>,
        ports: &mut PortAllocator,
    ) {
        let earlier = self.replace_leg(call, leg, entry, ports);
        self.undo.push(Undo::Leg {
            call: call.clone(),
            leg: leg.clone(),
            earlier,
        });
    }

    pub(super) fn savepoint(&self) -> usize {
        self.undo.len()
    }

    pub(super) fn roll_back(&mut self, savepoint: usize, ports: &mut PortAllocator, now: Instant) {
        for undo in self.undo.split_off(savepoint).into_iter().rev() {
            match undo {
                Undo::Settings { call, earlier } => {
                    self.replace_settings(&call, earlier, ports, now);
                }
                Undo::Leg { call, leg, earlier } => {
                    self.replace_leg(&call, &leg, earlier, ports);
                }
            }
        }
    }

    /// The changes so far are durable. Returns the calls that may have come or gone, each with its
    /// worker if it is here.
    pub(super) fn confirm(&mut self) -> Vec<(Name, Option<usize>)> {
        let mut placements = Vec::new();
        for undo in self.undo.drain(..) {
            if let Undo::Settings { call, .. } = undo {
                let worker = self.entries.get(&call).map(|it| it.settings.record.worker);
                placements.push((call, worker));
            }
        }
        placements
    }

    fn replace_settings(
        &mut self,
        name: &Name,
        new: Option<Arc<CallSettings>>,
        ports: &mut PortAllocator,
        now: Instant,
    ) -> Option<Arc<CallSettings>> {
        let old = match (new.clone(), self.entries.get_mut(name)) {
            (Some(settings), Some(call)) => Some(std::mem::replace(&mut call.settings, settings)),
            (Some(settings), None) => {
                self.entries
                    .insert(name.clone(), CallEntry::new(settings, now));
                None
            }
            (None, _) => self.entries.remove(name).map(|call| call.settings),
        };
        for (settings, is_present) in old_then_new(&old, &new) {
            for key in settings.key_names() {
                self.key_users.set(key.into(), name, None, is_present);
            }
            if let Some(binding) = &settings.binding {
                ports.set_bound(binding, is_present);
            }
        }
        old
    }

    fn replace_leg(
        &mut self,
        call: &Name,
        name: &Name,
        new: Option<Arc<LegEntry>>,
        ports: &mut PortAllocator,
    ) -> Option<Arc<LegEntry>> {
        let entry = self.entries.get_mut(call)?;
        let old = replace(&mut entry.legs, name, new.clone());
        let legs = &mut self.legs_by_worker[entry.settings.record.worker];
        for (leg, is_present) in old_then_new(&old, &new) {
            let step = if is_present { 1 } else { -1 };
            *legs = legs.saturating_add_signed(step);
            if leg.record.spec.pre_established {
                entry.sessions = entry.sessions.saturating_add_signed(step);
            }
            for key in leg.record.key_names() {
                self.key_users
                    .set(key.clone(), call, Some(name), is_present);
            }
            if let Some(dialog) = &leg.record.spec.dialog {
                let entry = (dialog.call_id.as_str().into(), call.clone(), name.clone());
                if is_present {
                    self.dialogs.insert(entry);
                } else {
                    self.dialogs.remove(&entry);
                }
            }
            for binding in &leg.bindings {
                ports.set_bound(binding, is_present);
            }
            for &port in &leg.targets {
                ports.set_targeted(port, is_present);
            }
            for ((side, _), placement) in leg.record.spec.hops().zip(&leg.record.placements) {
                if let Some(end) = LinkEnd::of(leg.role, side) {
                    ports.set_link_end(placement.ports(), end, is_present);
                }
            }
        }
        old
    }
}

/// What goes with `false`, and then what comes with `true`.
fn old_then_new<'a, T>(
    old: &'a Option<T>,
    new: &'a Option<T>,
) -> impl Iterator<Item = (&'a T, bool)> {
    let going = old.iter().map(|old| (old, false));
    going.chain(new.iter().map(|new| (new, true)))
}
