//! Calls that come from another node, or go to one.

use std::collections::{BTreeMap, BTreeSet};

use super::{State, restore::damaged, waiting};
use crate::{
    control::{
        Error, Event,
        calls::{
            edit::{CallEdit, LegEdit},
            record::{CallRecord, LegRecord, present_key_names},
        },
        plan,
        spec::{HopSpec, LegSpec},
    },
    media::{CallReport, Name},
    store::{StoredCalls, Table, Write, row_name},
};

/// A call stays busy through the pauses of a conversation.
const BUSY_CHECKPOINTS: u32 = 5;

/// Why a node runs stored calls. One that it cannot serve waits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival<'a> {
    /// The node has started. If it cannot serve one of the calls that it has `created` itself, its
    /// settings are at fault, and the start fails.
    Restart { created: &'a BTreeSet<String> },
    /// The calls have run on another node.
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
        place_all(state, self.0.into_values().collect(), Arrival::Return);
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
    // Only a restart fails.
    let _ = adopt(state, calls, Arrival::Takeover);
    state.ports.awaits_neighbours = false;
}

/// Runs stored calls, on the same ports where they can be had, and on the same SSRCs unless
/// index marks have been lost. Those that run or wait already are left alone.
pub(crate) fn adopt(state: &mut State, calls: StoredCalls, arrival: Arrival) -> Result<(), Error> {
    let mut edits = Vec::new();
    for (name, mut contents) in calls {
        if state.calls.contains(&name) || state.waiting.entries().contains_key(name.as_str()) {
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
    if state.ledger.is_renewing() {
        for edit in &mut edits {
            plan::renew_ssrcs(edit, &mut state.transaction);
        }
    }
    place_all(state, edits, arrival).map_or(Ok(()), Err)
}

/// Runs those of the waiting calls that this node can serve by now.
pub(crate) fn retry_waiting_calls(state: &mut State) {
    let calls = state.waiting.entries().values();
    let edits = calls.map(|call| copy_of(&call.edit)).collect();
    place_all(state, edits, Arrival::Takeover);
}

/// Stops running every call, without a word to the store or to the peers.
pub(crate) fn stop_calls(state: &mut State) {
    let names: Vec<_> = state.calls.entries().keys().cloned().collect();
    for name in &names {
        state.planner().give_up_call(name);
    }
}

/// Like [`stop_calls`], and also lets go of the calls that wait.
pub(crate) fn give_up_calls(state: &mut State) {
    stop_calls(state);
    let names: Vec<_> = state.waiting.entries().keys().cloned().collect();
    for name in &names {
        waiting::forget(state, name);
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
        match write.table() {
            Table::Calls => keys.extend(
                call_record(state, name)
                    .into_iter()
                    .flat_map(settings_key_names),
            ),
            Table::Legs => {
                let leg = leg_record(state, name).into_iter();
                let names = leg.flat_map(|leg| present_key_names(&leg.spec));
                keys.extend(names.map(|name| &**name));
            }
            Table::Bearers => keys.extend(state.bearers.get(name).map(|it| it.spec.mscck.as_str())),
            _ => {}
        }
    }
    keys.into_iter().map(str::to_owned).collect()
}

/// The rows that make the store agree with the state about one call or leg.
pub(crate) fn current_row(state: &State, table: Table, name: &str) -> Vec<Write> {
    let (row, checkpoints) = if table == Table::Legs {
        (
            Write::new(table, name, leg_record(state, name)),
            Table::LegCheckpoints,
        )
    } else {
        (
            Write::new(table, name, call_record(state, name)),
            Table::CallCheckpoints,
        )
    };
    let checkpoint = row.is_deletion().then(|| Write::delete(checkpoints, name));
    std::iter::once(row).chain(checkpoint).collect()
}

/// The keys that a call's own settings name.
pub(super) fn settings_key_names(call: &CallRecord) -> impl Iterator<Item = &str> {
    let floor_key = call.spec.mbms.iter().map(|mbms| &mbms.floor_key);
    call.spec
        .media
        .keys
        .iter()
        .chain(floor_key)
        .map(String::as_str)
}

/// Deletes the rows of a call that does not run.
pub(super) fn delete_rows<'a>(state: &mut State, call: &str, legs: impl Iterator<Item = &'a Name>) {
    let rows = &mut state.transaction.rows;
    for leg in legs {
        let tables = [Table::Legs, Table::LegCheckpoints];
        rows.extend(tables.map(|table| Write::delete(table, row_name::of_leg(call, leg))));
    }
    let tables = [Table::Calls, Table::CallCheckpoints];
    rows.extend(tables.map(|table| Write::delete(table, row_name::of_call(call))));
}

/// Removes the calls and legs whose key or bearer another node has deleted. Only a node of an
/// earlier release, a configuration file or a restore can bring that about.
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

/// Places calls that do not run. Returns the error that stops a start, if there is one.
fn place_all(state: &mut State, mut edits: Vec<CallEdit>, arrival: Arrival) -> Option<Error> {
    for edit in &mut edits {
        // Placing the call meets the same fault.
        let _ = plan::reopen_ports(&mut state.planner(), edit);
    }
    for edit in edits {
        let name = edit.name.clone();
        let outcome = state.attempt("cluster", |state| {
            let mut edit = copy_of(&edit);
            waiting::forget(state, &name);
            leave_out_broken_legs(state, &mut edit);
            state.planner().place(edit)
        });
        match (outcome, arrival) {
            (Ok(()), Arrival::Takeover) => emit_arrival(state, &name),
            (Ok(()), _) => {}
            (Err(error), _) if lacks_something(state, &edit.record) => {
                let legs: Vec<_> = edit.legs.into_iter().map(|leg| leg.name).collect();
                lose(state, &name, &legs, error);
            }
            (Err(error), Arrival::Restart { created }) if created.contains(&*name) => {
                return Some(error.under(["calls", &name]));
            }
            (Err(error), _) => waiting::keep(state, edit, &error),
        }
    }
    None
}

/// Placing a call uses its edit up, and one that fails must be kept.
pub(super) fn copy_of(edit: &CallEdit) -> CallEdit {
    let copy_leg = |leg: &LegEdit| LegEdit {
        name: leg.name.clone(),
        spec: leg.spec.clone(),
        explicit: leg.explicit.clone(),
        earlier: leg.earlier.clone(),
        resume: leg.resume.clone(),
    };
    CallEdit {
        earlier: edit.earlier.clone(),
        legs: edit.legs.iter().map(copy_leg).collect(),
        resume: edit.resume.clone(),
        ..CallEdit::of(
            edit.name.clone(),
            edit.record.clone(),
            edit.has_floor_control,
        )
    }
}

/// Deletes a stored call that no node could run.
fn lose(state: &mut State, call: &Name, legs: &[Name], error: Error) {
    tracing::error!(?call, %error, "cannot run a stored call");
    waiting::forget(state, call);
    delete_rows(state, call, legs.iter());
    "cluster".clone_into(&mut state.transaction.actor);
    let cause = Some(error.to_string());
    state
        .transaction
        .emit_about(call, None, Event::CallLost { cause });
}

/// The record of the running or waiting call that has this row.
fn call_record<'a>(state: &'a State, row: &str) -> Option<&'a CallRecord> {
    let name = row_name::call(row);
    match state.calls.get(&name) {
        Some(call) => Some(&call.settings.record),
        None => Some(&state.waiting.entries().get(name.as_str())?.edit.record),
    }
}

/// The record of the leg that has this row, in a running or waiting call.
fn leg_record<'a>(state: &'a State, row: &str) -> Option<&'a LegRecord> {
    let call = row_name::call(row);
    let name = row_name::leg(row)?;
    if let Some(call) = state.calls.get(&call) {
        return Some(&call.legs.get(name.as_str())?.record);
    }
    let legs = &state.waiting.entries().get(call.as_str())?.edit.legs;
    legs.iter().find(|leg| *leg.name == name)?.earlier.as_ref()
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
    let lacks = |key: &str| !state.keys.contains(key);
    settings_key_names(call).any(lacks)
        || call.spec.mbms.as_ref().is_some_and(|mbms| {
            let bearer = state.bearers.get(mbms.bearer.as_str());
            bearer.is_none_or(|bearer| lacks(&bearer.spec.mscck))
        })
}

fn lacks_key(state: &State, leg: &LegSpec) -> bool {
    present_key_names(leg).any(|key| !state.keys.contains(key))
}

/// Emits `call.moved`, with what now goes into the SDP of each hop.
fn emit_arrival(state: &mut State, name: &Name) {
    let locals = |leg: &LegSpec| -> BTreeMap<_, _> {
        let hops = leg.hops();
        let shown = |hop: &HopSpec| hop.local.clone().map(|it| it.without_ice_password());
        hops.map(|(side, hop)| (side.label().to_owned(), shown(hop)))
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
