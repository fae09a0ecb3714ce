//! A crash and a restart on a virtual clock.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use mcx_gateway::internal::{
    lab::Rig,
    store::{Downtime, Rows},
};

/// What a rig has committed.
#[derive(Default)]
pub(crate) struct Disk(Arc<Mutex<Rows>>);

impl Disk {
    /// A rig that starts from this disk and commits to it. It takes no last checkpoint of another.
    pub(crate) fn boot(&self) -> Rig {
        let rows = self.0.clone();
        let mut rig = Rig {
            on_commit: Box::new(move |writes, _| rows.lock().unwrap().apply(writes)),
            ..Rig::default()
        };
        let contents = self.0.lock().unwrap().contents();
        let downtime = Downtime {
            elapsed: Duration::ZERO,
            copied: false,
        };
        rig.state.restore(contents, downtime, false).unwrap();
        rig.change(|_| Ok(())).unwrap();
        rig
    }
}
