//! Which worker runs each call, for requests that must not wait for the control thread.

use dashmap::DashMap;

use crate::{
    media::Name,
    net::{WorkerHandle, WorkerSender},
};

/// A worker's position among the gateway's workers.
#[derive(Clone, Copy)]
struct WorkerId(usize);

/// The worker of each call on this node. Any thread may read it.
///
/// Only the control thread writes it, once a change is durable and has been posted to the workers.
/// So a command that is posted after a look-up comes behind the one that created the call. The call
/// may have gone again by the time the command runs.
pub(crate) struct CallIndex {
    calls: DashMap<Name, WorkerId>,
    workers: Vec<WorkerSender>,
}

impl CallIndex {
    pub(super) fn new(workers: &[WorkerHandle]) -> Self {
        Self {
            calls: DashMap::new(),
            workers: workers.iter().map(WorkerHandle::sender).collect(),
        }
    }

    pub(super) fn worker_of(&self, call: &str) -> Option<&WorkerSender> {
        let WorkerId(position) = *self.calls.get(call)?;
        self.workers.get(position)
    }

    /// Takes on each call's worker, in order. A call without one has gone from this node.
    pub(super) fn update(&self, placements: Vec<(Name, Option<usize>)>) {
        for (call, worker) in placements {
            match worker {
                Some(position) => _ = self.calls.insert(call, WorkerId(position)),
                None => _ = self.calls.remove(&call),
            }
        }
    }
}
