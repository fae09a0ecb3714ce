//! Calls that come from another node, or go to one.

use std::collections::BTreeMap;

use super::{State, restore::damaged};
use crate::{
    control::{
        Error, Event,
        calls::{
            edit::CallEdit,
            record::{CallRecord, present_key_names},
        },
        plan,
        spec::LegSpec,
    },
    media::Name,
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
            Err(error) if arrival == Arrival::Takeover || is_broken => {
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
        hops.map(|(side, hop)| (side.label().to_owned(), hop.local))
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
