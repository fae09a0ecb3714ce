//! Calls that come from another node, or go to one.

use std::collections::{BTreeMap, BTreeSet};

use super::{State, restore::damaged};
use crate::{
    control::{
        Error, Event,
        calls::{
            edit::{CallEdit, LegEdit},
            record::{CallRecord, present_key_names},
        },
        plan,
        spec::LegSpec,
    },
    media::{CallReport, Name},
    store::{StoredCalls, Table, Write, row_name},
};

/// A call stays busy through the pauses of a conversation.
const BUSY_CHECKPOINTS: u32 = 5;

/// Why a node runs stored calls.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    /// The node's own calls. One that its settings cannot serve stops the start.
    Restart,
    /// One that cannot be served here is lost.
    Takeover,
    /// The calls were stopped here for a handover that has failed.
    Return,
}

/// A node's calls as they stood when it stopped them for a handover.
pub(crate) struct StoppedCalls(BTreeMap<Name, CallEdit>);

impl StoppedCalls {
    /// Copies the calls that run, so far without checkpoints.
    pub(crate) fn of(state: &State) -> Self {
        let calls = state.calls.entries().iter().map(|(name, call)| {
            let settings = &call.settings;
            let mut edit = CallEdit::of(
                name.clone(),
                settings.record.clone(),
                settings.has_floor_control,
            );
            let legs = call.legs.iter();
            let legs = legs.map(|(name, leg)| LegEdit::unchanged(name.clone(), leg.record.clone()));
            edit.legs = legs.collect();
            edit.resume = Some(Default::default());
            (name.clone(), edit)
        });
        Self(calls.collect())
    }

    /// Adds the checkpoints from which the calls would go on.
    pub(crate) fn add_checkpoints(&mut self, reports: Vec<CallReport>) {
        for report in reports {
            let Some(edit) = self.0.get_mut(&report.name) else {
                continue;
            };
            edit.resume = report.call.or(edit.resume.take());
            for (name, checkpoint) in report.legs {
                if let Ok(at) = edit.legs.binary_search_by(|leg| leg.name.cmp(&name)) {
                    edit.legs[at].resume = Some(checkpoint);
                }
            }
        }
    }

    /// Runs the calls again, on the index blocks that they had. It needs nothing from the store.
    pub(crate) fn resume(self, state: &mut State) {
        // Only a restart fails.
        let _ = place_all(state, self.0.into_values().collect(), Arrival::Return);
    }
}

/// Comes before [`take_over`]: the calls' streams have gone on elsewhere.
pub(crate) fn expect_arrivals(state: &mut State) {
    state.ledger.outdate();
    state.replay.outdate();
}

/// Runs some of another node's calls. More may follow.
pub(crate) fn take_over(state: &mut State, calls: StoredCalls) {
    state.ports.awaits_neighbours = true;
    // It loses what it cannot run, so it does not fail.
    let _ = adopt(state, calls, Arrival::Takeover);
    state.ports.awaits_neighbours = false;
}

/// Runs stored calls, on the same ports where they can be had, and on the same SSRCs unless
/// index marks have been lost. Those that run already are left alone.
pub(crate) fn adopt(state: &mut State, calls: StoredCalls, arrival: Arrival) -> Result<(), Error> {
    let mut edits = Vec::new();
    for (name, mut contents) in calls {
        if state.calls.contains(&name) {
            continue;
        }
        let rows = contents.names(Table::Legs);
        let legs = rows.filter_map(|row| row_name::leg(row).map(Name::from));
        let legs: Vec<_> = legs.collect();
        match plan::stored_calls(&mut contents).map_err(damaged) {
            Ok(edit) => edits.extend(edit),
            Err(error) if arrival == Arrival::Takeover => lose(state, &name.into(), &legs, error),
            Err(error) => return Err(error),
        }
    }
    for edit in &mut edits {
        if state.ledger.is_renewing() {
            plan::renew_ssrcs(edit, &mut state.transaction);
        }
    }
    place_all(state, edits, arrival)
}

/// Places calls that do not run.
fn place_all(state: &mut State, mut edits: Vec<CallEdit>, arrival: Arrival) -> Result<(), Error> {
    for edit in &mut edits {
        // Placing the call meets the same fault.
        let _ = plan::reopen_ports(&mut state.planner(), edit);
    }
    for mut edit in edits {
        let name = edit.name.clone();
        let is_broken = lacks_something(state, &edit.record);
        let legs: Vec<_> = edit.legs.iter().map(|leg| leg.name.clone()).collect();
        let outcome = state.attempt("cluster", |state| {
            leave_out_broken_legs(state, &mut edit);
            state.planner().place(edit)
        });
        match outcome {
            Ok(()) if arrival == Arrival::Takeover => emit_arrival(state, &name),
            Ok(()) => {}
            Err(error) if arrival != Arrival::Restart || is_broken => {
                lose(state, &name, &legs, error)
            }
            Err(error) => return Err(error.under(["calls", &name])),
        }
    }
    Ok(())
}

/// Stops running every call, without a word to the store or to the peers.
pub(crate) fn give_up_calls(state: &mut State) {
    let names: Vec<_> = state.calls.entries().keys().cloned().collect();
    for name in &names {
        state.planner().give_up_call(name);
    }
}

/// The calls that a successor is to resume first, if they have changed.
pub(crate) fn take_busy_calls(state: &mut State) -> Option<&[Name]> {
    let memory = state.checkpoint_interval() * BUSY_CHECKPOINTS;
    state.busy.take_list(state.transaction.now.instant, memory)
}

/// The bearer that the row of a call names.
pub(crate) fn bearer_in(call: &Write) -> Option<String> {
    Some(call.decode::<CallRecord>().ok()??.spec.mbms?.bearer)
}

/// The keys that the calls, legs and bearers which `writes` put refer to.
pub(crate) fn keys_named_by(state: &State, writes: &[Write]) -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    for write in writes.iter().filter(|write| !write.is_deletion()) {
        let name = write.name();
        let call = || state.calls.get(&row_name::call(name));
        match write.table() {
            Table::Calls => keys.extend(call().into_iter().flat_map(|it| it.settings.key_names())),
            Table::Legs => {
                let leg = row_name::leg(name).and_then(|leg| call()?.legs.get(leg.as_str()));
                keys.extend(
                    leg.into_iter()
                        .flat_map(|leg| present_key_names(&leg.record.spec)),
                );
            }
            Table::Bearers => keys.extend(state.bearers.get(name).map(|it| it.spec.mscck.as_str())),
            _ => {}
        }
    }
    keys.into_iter().map(str::to_owned).collect()
}

/// The rows that make the store agree with the state about one call or leg.
pub(crate) fn current_row(state: &State, table: Table, name: &str) -> Vec<Write> {
    let call = state.calls.get(row_name::call(name).as_str());
    let (row, checkpoints) = match row_name::leg(name) {
        Some(leg) => {
            let leg = call.and_then(|call| call.legs.get(leg.as_str()));
            (
                Write::new(table, name, leg.map(|leg| &leg.record)),
                Table::LegCheckpoints,
            )
        }
        None => {
            let row = call.map(|call| &call.settings.record);
            (Write::new(table, name, row), Table::CallCheckpoints)
        }
    };
    let checkpoint = row.is_deletion().then(|| Write::delete(checkpoints, name));
    std::iter::once(row).chain(checkpoint).collect()
}

/// Removes the calls and legs whose key or bearer another node deleted just as they took it up.
pub(super) fn drop_broken_calls(state: &mut State) {
    let mut broken = Vec::<(Name, Option<Name>)>::new();
    for (name, call) in state.calls.entries() {
        if lacks_something(state, &call.settings.record) {
            broken.push((name.clone(), None));
            continue;
        }
        let legs = call
            .legs
            .iter()
            .filter(|(_, leg)| lacks_key(state, &leg.record.spec));
        broken.extend(legs.map(|(leg, _)| (name.clone(), Some(leg.clone()))));
    }
    for (call, leg) in broken {
        tracing::warn!(
            ?call,
            ?leg,
            "removed, because its key or bearer has been deleted"
        );
        // It was there a moment ago.
        let _ = state.attempt("cluster", |state| match leg {
            Some(leg) => state.delete_leg(&call, &leg),
            None => {
                state
                    .planner()
                    .remove_call(&call, Event::CallLost { cause: None });
                Ok(())
            }
        });
    }
}

/// Deletes a stored call that cannot be run.
fn lose(state: &mut State, call: &Name, legs: &[Name], error: Error) {
    tracing::error!(?call, %error, "cannot run a stored call");
    // It cannot fail, and names who acts.
    let _ = state.attempt("cluster", |state| {
        legs.iter()
            .for_each(|leg| state.planner().remove_leg(call, leg));
        let row = Write::delete(Table::Calls, row_name::of_call(call));
        state.transaction.rows.push(row);
        let cause = Some(error.to_string());
        state
            .transaction
            .emit_about(call, None, Event::CallLost { cause });
        Ok(())
    });
}

fn leave_out_broken_legs(state: &mut State, edit: &mut CallEdit) {
    let broken = edit.legs.extract_if(.., |leg| lacks_key(state, &leg.spec));
    for leg in broken.collect::<Vec<_>>() {
        let row = row_name::of_leg(&edit.name, &leg.name);
        state.transaction.rows.push(Write::delete(Table::Legs, row));
        state
            .transaction
            .emit_about(&edit.name, Some(&leg.name), Event::LegDeleted);
    }
}

/// Whether a key or bearer that a call's own settings name has been deleted.
fn lacks_something(state: &State, call: &CallRecord) -> bool {
    let lacks = |key: &String| !state.keys.contains(key);
    call.spec.media.keys.iter().any(lacks)
        || call.spec.mbms.as_ref().is_some_and(|mbms| {
            let bearer = state.bearers.get(mbms.bearer.as_str());
            lacks(&mbms.floor_key) || bearer.is_none_or(|bearer| lacks(&bearer.spec.mscck))
        })
}

fn lacks_key(state: &State, leg: &LegSpec) -> bool {
    present_key_names(leg).any(|key| !state.keys.contains(key))
}

/// Emits `call.moved`, with what now goes into the SDP of each hop.
fn emit_arrival(state: &mut State, name: &Name) {
    let locals = |leg: &LegSpec| -> BTreeMap<_, _> {
        let hops = leg.hops();
        hops.map(|(side, hop)| (side.label().to_owned(), hop.local.clone()))
            .collect()
    };
    let legs = state.call(name).into_iter().flat_map(|call| call.legs);
    let legs: BTreeMap<_, _> = legs.map(|(name, leg)| (name, locals(&leg))).collect();
    let event = Event::CallMoved {
        node: state.ownership.node_name().map(str::to_owned),
        legs: Some(legs),
    };
    state.transaction.emit_about(name, None, event);
}
