//! Takes on what other nodes have stored.

use std::collections::BTreeMap;

use super::{State, handover, restore::damaged, waiting};
use crate::{
    control::{
        Error,
        bearers::BearerRecord,
        keys::{
            entry::{KeyEntry, KeyVersion},
            history::Record,
        },
    },
    keys::Fingerprint,
    media::Name,
    store::{self, Table, Write},
};

/// Takes on the shared rows that another node has stored, and lets go of `disowned` calls.
pub(crate) fn apply(state: &mut State, rows: &[Write], disowned: &[String]) {
    for call in disowned {
        let name = call.as_str().into();
        state.planner().give_up_call(&name);
        waiting::forget(state, &name);
    }
    let latest: BTreeMap<_, _> = rows
        .iter()
        .map(|row| ((row.table(), row.name()), row))
        .collect();
    // Keys come before the bearers that name them, and go after them.
    let puts = latest.values().filter(|row| !row.is_deletion());
    let deletions = latest.values().rev().filter(|row| row.is_deletion());
    for row in puts.chain(deletions) {
        if let Err(error) = state.attempt("cluster", |state| apply_row(state, row)) {
            tracing::error!(name = ?row.name(), %error, "cannot take on another node's change");
        }
    }
}

/// Takes in what any node has received under the keys that have been taken up here.
pub(crate) fn absorb_marks(
    state: &mut State,
    read: impl FnOnce(&[Fingerprint]) -> Result<Vec<Vec<Write>>, store::Error>,
) -> Result<(), store::Error> {
    state.replay.absorb(read)
}

fn apply_row(state: &mut State, row: &Write) -> Result<(), Error> {
    let name = Name::from(row.name());
    match row.table() {
        Table::Keys => apply_key(state, &name, row.decode().map_err(damaged)?),
        Table::KeyHistory | Table::RecentMessages => {
            if let Some(record) = Record::from_row_name(&name) {
                state
                    .keys
                    .set_history(record, row.decode().map_err(damaged)?);
            }
        }
        Table::Bearers => apply_bearer(state, &name, row.decode().map_err(damaged)?)?,
        // These are not shared.
        Table::Meta
        | Table::Calls
        | Table::Legs
        | Table::CallCheckpoints
        | Table::LegCheckpoints
        | Table::Indexes
        | Table::ReplayMarks
        | Table::ReplayParts
        | Table::Pruning
        | Table::Permutations
        | Table::Declared
        | Table::Provisioning => {}
    }
    Ok(())
}

fn apply_key(state: &mut State, name: &Name, entry: Option<KeyEntry>) {
    let Some(mut entry) = entry else {
        state.keys.remove(name, &mut state.transaction);
        if state.present_user_of(name).is_some() {
            handover::drop_broken_calls(state);
        }
        return replan_for_key(state, name);
    };
    // The workers hold the material that this node made, so that must stay.
    let keep_known = |version: &mut KeyVersion| {
        if let Some(known) = state.keys.version(name, version.live.serial) {
            *version = known.clone();
        }
    };
    keep_known(&mut entry.current);
    if let Some(previous) = &mut entry.previous {
        keep_known(&mut previous.version);
    }
    if state.install_key(name, entry).needs_replan {
        replan_for_key(state, name);
    }
}

/// Has a key's users follow it. The key's change stands even if this fails.
fn replan_for_key(state: &mut State, key: &Name) {
    let outcome = state.attempt("cluster", |state| state.replan_users_of(key, false));
    if let Err(error) = outcome {
        tracing::error!(?key, %error, "calls cannot follow another node's change to a key");
    }
}

fn apply_bearer(state: &mut State, name: &Name, record: Option<BearerRecord>) -> Result<(), Error> {
    let Some(record) = record else {
        state.bearers.remove(name);
        handover::drop_broken_calls(state);
        return Ok(());
    };
    state
        .bearers
        .install(name, record.into(), &state.settings.network)?;
    state.replan_calls_on(name)
}
