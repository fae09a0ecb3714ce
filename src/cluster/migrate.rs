//! Moves a stopped gateway's embedded store into the cluster.

use std::{path::PathBuf, time::Duration};

use super::{ClusterSettings, store::ClusterWriter};
use crate::{
    control::{Error, ErrorKind, Settings, StartError, state::handover},
    net,
    store::{Ledger, RestoreSignal, Store},
};

/// The calls wait this long for their own node to start, before another takes them.
const START_TIME: Duration = Duration::from_secs(60);

/// Returns the new name of the database, which no gateway will read again.
pub(crate) fn migrate(
    settings: &Settings,
    cluster: &ClusterSettings,
) -> Result<PathBuf, StartError> {
    let (state, now) = (&settings.state, net::now().unix_millis());
    let refuse = |cause: String| StartError::Migration(Error::new(ErrorKind::Invalid, cause));
    if !Store::exists(&state.dir) {
        return Err(refuse(format!("{} holds no store", state.dir.display())));
    }
    let mut options = cluster.options(settings).map_err(StartError::Declared)?;
    options.lease_time = options.lease_time.max(START_TIME);
    let (store, mut contents, downtime) = Store::open(&state.dir, &state.key_path(), now)?;
    let is_restored = RestoreSignal::find(&state.dir)?.is_some();
    let (ledger, needs_new_ssrcs) = Ledger::restore(&mut contents, downtime, is_restored, now)
        .map_err(|cause| store.damaged(cause))?;
    if needs_new_ssrcs {
        return Err(refuse(
            "the store is restored, or so old that its hops need new SSRCs; run it once without [cluster]"
                .into(),
        ));
    }
    ClusterWriter::join(options, || ())?.import(contents, ledger, handover::bearer_in)?;
    Ok(store.retire()?)
}
