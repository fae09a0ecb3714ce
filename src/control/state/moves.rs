//! Calls that come from another node, or go to one.

use std::collections::BTreeMap;

use super::{
    State, call_entry::CallRecord, journal::Effect, placement::CallEdit, restore::stored_calls,
};
use crate::{
    control::Event,
    control::{Error, ErrorKind, spec::LegSpec},
    media::Name,
    net::Command,
    store::{StoredCalls, Table, Write, row_name},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    /// The node's own calls. One that its settings cannot serve stops the start.
    Restart,
    /// One that cannot be served here is lost.
    Takeover,
}

impl State {
    /// Comes before [`Self::take_over`]: the calls' streams have gone on elsewhere.
    pub(crate) fn expect_arrivals(&mut self) {
        self.ledger.outdate();
        self.replay.outdate();
    }

    /// Runs some of another node's calls. More may follow.
    pub(crate) fn take_over(&mut self, calls: StoredCalls) {
        self.ports.awaits_neighbours = true;
        // It loses what it cannot run, so it does not fail.
        let _ = self.adopt(calls, Arrival::Takeover);
        self.ports.awaits_neighbours = false;
    }

    /// Runs stored calls, on the same ports where they can be had, and on the same SSRCs unless
    /// index marks have been lost. Those that run already are left alone.
    pub(crate) fn adopt(&mut self, calls: StoredCalls, arrival: Arrival) -> Result<(), Error> {
        let mut edits = Vec::new();
        for (name, mut contents) in calls {
            if self.calls.contains_key(name.as_str()) {
                continue;
            }
            let rows = contents.names(Table::Legs);
            let legs = rows.filter_map(|row| row_name::leg(row).map(Name::from));
            let legs: Vec<_> = legs.collect();
            match stored_calls(&mut contents).map_err(|it| Error::new(ErrorKind::Storage, it)) {
                Ok(edit) => edits.extend(edit),
                Err(error) if arrival == Arrival::Takeover => self.lose(&name.into(), &legs, error),
                Err(error) => return Err(error),
            }
        }
        for edit in &mut edits {
            if self.ledger.is_renewing() {
                self.renew_ssrcs(edit);
            }
            edit.row.worker %= self.legs.len();
            // Placing the call meets the same fault.
            let _ = self.reopen_ports(edit);
        }
        for mut edit in edits {
            let (name, is_broken) = (edit.name.clone(), self.lacks_something(&edit.row));
            let legs: Vec<_> = edit.legs.iter().map(|leg| leg.name.clone()).collect();
            let outcome = self.attempt("cluster", |state| {
                state.leave_out_broken_legs(&mut edit);
                state.place(edit)
            });
            match outcome {
                Ok(()) if arrival == Arrival::Takeover => self.announce_arrival(&name),
                Ok(()) => {}
                Err(error) if arrival == Arrival::Takeover || is_broken => {
                    self.lose(&name, &legs, error)
                }
                Err(error) => return Err(error.under(["calls", &name])),
            }
        }
        Ok(())
    }

    pub(crate) fn give_up_calls(&mut self) {
        let names: Vec<_> = self.calls.keys().cloned().collect();
        names.iter().for_each(|name| self.give_up_call(name));
    }

    /// The rows that make the store agree with the state about one call or leg.
    pub(crate) fn current_row(&self, table: Table, name: &str) -> Vec<Write> {
        let call = self.calls.get(row_name::call(name).as_str());
        let (row, checkpoints) = match row_name::leg(name) {
            Some(leg) => {
                let leg = call.and_then(|call| call.legs.get(leg.as_str()));
                (
                    Write::new(table, name, leg.map(|leg| &leg.row)),
                    Table::LegCheckpoints,
                )
            }
            None => {
                let row = call.map(|call| &call.head.row);
                (Write::new(table, name, row), Table::CallCheckpoints)
            }
        };
        let checkpoint = row.is_deletion().then(|| Write::delete(checkpoints, name));
        std::iter::once(row).chain(checkpoint).collect()
    }

    /// Stops running a call, without a word to the store or to its peers.
    pub(super) fn give_up_call(&mut self, name: &str) {
        let Some((name, call)) = self.calls.get_key_value(name) else {
            return;
        };
        let (name, worker) = (name.clone(), call.head.row.worker);
        let legs: Vec<_> = call.legs.keys().cloned().collect();
        legs.iter().for_each(|leg| self.set_leg(&name, leg, None));
        self.set_head(&name, None);
        let abandon = Command::run(move |pipeline, now, _| pipeline.abandon(&name, now));
        self.journal.effects.push(Effect::Command(worker, abandon));
    }

    /// Removes the calls and legs whose key or bearer another node deleted just as they took it up.
    pub(super) fn drop_broken_calls(&mut self) {
        let mut broken = Vec::<(Name, Option<Name>)>::new();
        for (name, call) in &self.calls {
            if self.lacks_something(&call.head.row) {
                broken.push((name.clone(), None));
                continue;
            }
            let legs = call
                .legs
                .iter()
                .filter(|(_, leg)| self.lacks_key(&leg.row.spec));
            broken.extend(legs.map(|(leg, _)| (name.clone(), Some(leg.clone()))));
        }
        for (call, leg) in broken {
            tracing::warn!(
                ?call,
                ?leg,
                "removed, because its key or bearer has been deleted"
            );
            // It was there a moment ago.
            let _ = self.attempt("cluster", |state| match leg {
                Some(leg) => state.delete_leg(&call, &leg),
                None => state.remove_call(&call, Event::CallLost { cause: None }),
            });
        }
    }

    fn lose(&mut self, call: &Name, legs: &[Name], error: Error) {
        tracing::error!(?call, %error, "cannot run a stored call");
        // It cannot fail, and names who acts.
        let _ = self.attempt("cluster", |state| {
            legs.iter().for_each(|leg| state.remove_leg(call, leg));
            let head = Write::delete(Table::Calls, row_name::of_call(call));
            state.journal.writes.push(head);
            let cause = Some(error.to_string());
            state.emit_about(call, None, Event::CallLost { cause });
            Ok(())
        });
    }

    fn leave_out_broken_legs(&mut self, edit: &mut CallEdit) {
        let broken = edit.legs.extract_if(.., |leg| self.lacks_key(&leg.spec));
        for leg in broken.collect::<Vec<_>>() {
            let row = row_name::of_leg(&edit.name, &leg.name);
            self.journal.writes.push(Write::delete(Table::Legs, row));
            self.emit_about(&edit.name, Some(&leg.name), Event::LegDeleted);
        }
    }

    fn lacks_something(&self, call: &CallRecord) -> bool {
        let lacks = |key: &String| !self.keys.contains_key(key.as_str());
        call.spec.media.keys.iter().any(lacks)
            || call.spec.mbms.as_ref().is_some_and(|mbms| {
                let bearer = self.bearers.get(mbms.bearer.as_str());
                lacks(&mbms.floor_key) || bearer.is_none_or(|bearer| lacks(&bearer.spec.mscck))
            })
    }

    fn lacks_key(&self, leg: &LegSpec) -> bool {
        let floor_keys = leg.hops().filter_map(|(_, hop)| hop.floor_key.as_deref());
        let mut keys = floor_keys.chain(leg.media_key.as_deref());
        keys.any(|key| !self.keys.contains_key(key))
    }

    /// With what now goes into the SDP of each hop.
    fn announce_arrival(&mut self, name: &Name) {
        let locals = |leg: &LegSpec| -> BTreeMap<_, _> {
            let hops = leg.hops();
            hops.map(|(side, hop)| (side.label().to_owned(), hop.local))
                .collect()
        };
        let legs = self.call(name).into_iter().flat_map(|call| call.legs);
        let legs: BTreeMap<_, _> = legs.map(|(name, leg)| (name, locals(&leg))).collect();
        let event = Event::CallMoved {
            node: self.node_name(),
            legs: Some(legs),
        };
        self.emit_about(name, None, event);
    }
}
