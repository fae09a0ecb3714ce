//! Calls that a gateway holds and cannot serve, for lack of ports or of an IP version.
//!
//! Their rows stay in the store. They wait until this node can serve them, until they are passed to
//! another, or until they are deleted or expire.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{State, declared::Kind};
use crate::{
    control::{
        Error, Event,
        calls::{edit::CallEdit, record::present_key_names},
        undo::UndoMap,
    },
    media::Name,
    store::{Table, Write, row_name},
};

pub(super) type WaitingCalls = UndoMap<WaitingCall>;

/// A stored call that does not run.
pub(super) struct WaitingCall {
    /// What it takes to run the call.
    pub edit: CallEdit,
    cause: String,
    since: Instant,
}

impl WaitingCall {
    /// The answer to a request that needs the call to run.
    pub(super) fn refusal(&self) -> Error {
        Error::unavailable(format!(
            "the call waits for a node that can serve it ({}); it can be put anew or deleted",
            self.cause
        ))
    }

    fn bearer(&self) -> Option<&str> {
        Some(&self.edit.record.spec.mbms.as_ref()?.bearer)
    }

    fn uses_key(&self, key: &str) -> bool {
        let mut legs = self.edit.legs.iter();
        super::handover::settings_key_names(&self.edit.record).any(|name| name == key)
            || legs.any(|leg| present_key_names(&leg.spec).any(|name| **name == *key))
    }
}

pub(crate) fn count(state: &State) -> usize {
    state.waiting.entries().len()
}

/// The calls that may go to another node. One whose bearer is in use here must stay, so that each
/// subchannel has one sender.
pub(crate) fn movable(state: &State) -> Vec<Name> {
    let is_movable = |call: &WaitingCall| {
        call.bearer()
            .is_none_or(|bearer| state.calls.on_bearer(bearer).is_empty())
    };
    let calls = state.waiting.entries().iter();
    let movable = calls.filter(|(_, call)| is_movable(call));
    movable.map(|(name, _)| name.clone()).collect()
}

/// Lets go of a call, without a word to the store.
pub(crate) fn forget(state: &mut State, name: &Name) {
    if state.waiting.entries().contains_key(name) {
        state.waiting.set(name, None);
    }
}

/// Deletes the calls that have waited for their idle timeout.
pub(crate) fn expire(state: &mut State) {
    let has_expired = |name: &str, call: &WaitingCall| {
        let timeout = call.edit.record.spec.idle_timeout_s;
        let timeout = timeout.unwrap_or(state.settings.limits.idle_timeout_s);
        let end = call.since + Duration::from_secs(timeout.into());
        timeout != 0
            && end <= state.transaction.now.instant
            && !state.declarations.contains(Kind::Call, name)
    };
    let calls = state.waiting.entries().iter();
    let expired = calls.filter(|(name, call)| has_expired(name, call));
    let expired: Vec<_> = expired.map(|(name, _)| name.clone()).collect();
    "expiry".clone_into(&mut state.transaction.actor);
    for name in &expired {
        delete(state, name);
        state.transaction.emit_about(name, None, Event::CallExpired);
    }
}

/// Keeps a call that could not be placed. One that waits already goes on as it was.
pub(super) fn keep(state: &mut State, edit: CallEdit, error: &Error) {
    let name = edit.name.clone();
    if state.waiting.entries().contains_key(&name) {
        return;
    }
    tracing::error!(call = ?name, %error, "cannot serve a stored call; it waits for a node that can");
    if edit.earlier.as_ref() != Some(&edit.record) {
        // It may have a new SSRC, which whoever runs it must use.
        let row = Write::new(Table::Calls, row_name::of_call(&name), Some(&edit.record));
        state.transaction.rows.push(row);
    }
    let cause = error.to_string();
    let call = WaitingCall {
        edit,
        cause: cause.clone(),
        since: state.transaction.now.instant,
    };
    state.waiting.set(&name, Some(Arc::new(call)));
    state
        .transaction
        .emit_about(&name, None, Event::CallWaiting { cause });
}

/// Deletes a call and its rows, if it is one that waits. Returns whether it was.
pub(super) fn delete(state: &mut State, name: &str) -> bool {
    let Some(call) = state.waiting.entries().get(name).cloned() else {
        return false;
    };
    let legs = call.edit.legs.iter().map(|leg| &leg.name);
    super::handover::delete_rows(state, &call.edit.name, legs);
    state.waiting.set(&call.edit.name, None);
    true
}

pub(super) fn user_of_key<'a>(state: &'a State, key: &str) -> Option<&'a Name> {
    let mut calls = state.waiting.entries().iter();
    let (name, _) = calls.find(|(_, call)| call.uses_key(key))?;
    Some(name)
}

pub(super) fn user_of_bearer<'a>(state: &'a State, bearer: &str) -> Option<&'a Name> {
    let mut calls = state.waiting.entries().iter();
    let (name, _) = calls.find(|(_, call)| call.bearer() == Some(bearer))?;
    Some(name)
}
