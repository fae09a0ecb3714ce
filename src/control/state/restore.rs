//! Takes up where the store left off: the same calls on the same ports and SSRCs.

use std::sync::Arc;

use super::{State, declared::Declarations, handover, waiting};
use crate::{
    control::{Error, ErrorKind, bearers::BearerRecord, plan},
    store::{Contents, Downtime, Ledger, Table},
};

pub(super) fn restore(
    state: &mut State,
    mut contents: Contents,
    downtime: Downtime,
    renew_ssrcs: bool,
) -> Result<(), Error> {
    let (ledger, renews) =
        Ledger::restore(&mut contents, downtime, renew_ssrcs, state.unix_millis())
            .map_err(damaged)?;
    state.ledger = ledger;
    if downtime.copied {
        tracing::warn!(
            "the state folder is a copy; SRTCP indexes skip ahead. If it is a restored backup, replace every key"
        );
    }
    let saved = contents.take(Table::Provisioning).map_err(damaged)?.pop();
    state.provisioning = saved.map(|(_, saved)| saved).unwrap_or_default();
    state.replay.restore(&mut contents).map_err(damaged)?;
    state.declarations = Arc::new(Declarations::restore(&mut contents).map_err(damaged)?);
    state
        .keys
        .restore(&mut contents, &mut state.transaction)
        .map_err(damaged)?;
    for (name, record) in contents
        .take::<BearerRecord>(Table::Bearers)
        .map_err(damaged)?
    {
        state
            .bearers
            .install(
                &name.as_str().into(),
                record.into(),
                &state.settings.network,
            )
            .map_err(|error| error.under(["bearers", &name]))?;
    }

    let mut edits = plan::stored_calls(&mut contents).map_err(damaged)?;
    if renews && !edits.is_empty() {
        tracing::warn!(
            "every hop gets a new SSRC, because SRTCP indexes may have been used that the store does not know of"
        );
        for edit in &mut edits {
            plan::renew_ssrcs(edit, &mut state.transaction);
        }
    }
    // All ports are taken back first, so that a hop which must move displaces no other.
    for edit in &mut edits {
        plan::reopen_ports(&mut state.planner(), edit)
            .map_err(|error| error.under(["calls", &edit.name]))?;
    }
    for edit in edits {
        let copy = handover::copy_of(&edit);
        match state.attempt("restart", |state| state.planner().place(copy)) {
            Ok(()) => {}
            // A key may have changed so that hops clash. That must not keep the other calls down.
            Err(error) if error.kind == ErrorKind::NoPorts => waiting::keep(state, edit, &error),
            // The settings are at fault, and the calls come back once those are mended.
            Err(error) => return Err(error.under(["calls", &edit.name])),
        }
    }
    Ok(())
}

/// The error for a row that cannot be read.
pub(super) fn damaged(cause: String) -> Error {
    Error::new(ErrorKind::Storage, cause)
}
