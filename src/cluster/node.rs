//! The gateway as one node of several: follows the others' changes, and takes calls over or hands
//! them over. All of it runs on the control thread, between batches.

use std::sync::Arc;

use super::{
    ClusterSettings,
    store::{Cluster, ClusterWriter, Options, Pruner},
    takeover::WaitingSchedule,
    vrrp::{Claim, PriorityFile},
};
use crate::{
    control::{
        Event, EventEnvelope, Opening, StartError, State,
        backend::Backend,
        spec::Declared,
        state::{
            handover::{self, Arrival},
            maintenance, remote, waiting,
        },
        thread::Control,
    },
    net,
    store::{self, Downtime, Store},
};

/// Nodes that start together may collide on what their files declare.
const DECLARE_ATTEMPTS: usize = 8;

/// The control plane's backend in a cluster.
pub(crate) struct Node {
    priority: Option<PriorityFile>,
    pub(super) writer: ClusterWriter,
    pruner: Pruner,
    pub(super) waiting: WaitingSchedule,
    has_warned: bool,
}

impl Node {
    pub(crate) fn join(cluster: &ClusterSettings, opening: Opening) -> Result<Self, StartError> {
        let options = cluster.options(opening.settings);
        Self::join_with(options.map_err(StartError::Declared)?, opening)
    }

    pub(super) fn join_with(options: Options, opening: Opening) -> Result<Self, StartError> {
        let Opening {
            settings,
            state,
            is_restored,
            wake,
        } = opening;
        let folder = &settings.state.dir;
        if Store::exists(folder) {
            tracing::warn!(folder = %folder.display(), "the embedded store is ignored; `mcx-gateway migrate` moves it into etcd");
        }
        let is_floating = options.site.floating;
        let writer = ClusterWriter::join(options, wake)?;
        if is_restored {
            writer.assume_restore();
        }
        state
            .restore(writer.read_own_rows()?, Downtime::default(), is_restored)
            .map_err(StartError::Resume)?;
        state.join(writer.cluster().clone());
        Ok(Self {
            priority: is_floating.then(|| PriorityFile::new(folder.clone())),
            pruner: Pruner::new(writer.cluster().clone()),
            writer,
            waiting: WaitingSchedule::default(),
            has_warned: false,
        })
    }

    pub(crate) fn cluster(&self) -> Arc<Cluster> {
        self.writer.cluster().clone()
    }

    /// Applies what other nodes have changed.
    pub(super) fn follow(&mut self, control: &mut Control) {
        let batch = self.writer.take_watch_batch();
        let now = net::now();
        control.state.set_time(now);
        if batch.has_lost_writes {
            control.state.ledger().renew(now.unix_millis());
            self.force_apply(control);
        }
        if self.writer.notice_replacement() {
            give_up_calls(&mut control.state);
            self.force_apply(control);
        }
        if !(batch.rows.is_empty() && batch.disowned.is_empty()) {
            remote::apply(&mut control.state, &batch.rows, &batch.disowned);
            self.force_apply(control);
        }
        self.writer.mark_applied();
        let moves = batch.moved.into_iter().map(|(call, node)| {
            let event = Event::CallMoved {
                node: Some(node),
                legs: None,
            };
            EventEnvelope::new(event, now).about(call, None)
        });
        let nodes = batch.nodes.into_iter().map(|(node, came)| {
            let event = if came {
                Event::NodeJoined { node }
            } else {
                Event::NodeLeft { node }
            };
            EventEnvelope::new(event, now)
        });
        moves
            .chain(nodes)
            .for_each(|event| control.events.broadcast(event));
    }

    /// Puts into force changes that must not be taken back. Their rows are written afterwards.
    pub(super) fn force_apply(&mut self, control: &mut Control) {
        // The next maintenance fetches what this does not.
        let _ = self.prepare_keys(&mut control.state);
        self.writer.defer_writes(control.state.take_rows());
        if let Err(error) = control.deliver() {
            tracing::error!(%error, "a change from the cluster has not reached every worker");
        }
    }

    /// Fetches index blocks and replay marks for the keys that have been taken up.
    pub(super) fn prepare_keys(&mut self, state: &mut State) -> Result<(), store::Error> {
        self.writer.reserve(state.ledger())?;
        remote::absorb_marks(state, |keys| self.writer.read_marks(keys))
    }

    fn recover(&mut self, control: &mut Control) -> Result<(), store::Error> {
        let give_up = || give_up_calls(&mut control.state);
        let refenced = self.writer.refence(give_up);
        self.force_apply(control);
        self.follow(control);
        refenced
    }

    pub(super) fn rewrite_rows_in_doubt(&mut self, state: &State) -> Result<(), store::Error> {
        let current_row = |table, name: &str| handover::current_row(state, table, name);
        self.writer
            .rewrite_rows_in_doubt(current_row, handover::bearer_in)
    }

    /// Does what the state of the cluster calls for: recovery, a hand-over or takeovers.
    fn reconcile(&mut self, control: &mut Control) -> Result<(), store::Error> {
        if self.writer.may_recover() {
            self.recover(control)?;
            self.adopt(control, None)?;
        }
        if !self.writer.is_ready() {
            return Ok(());
        }
        self.writer.record_restore()?;
        self.rewrite_rows_in_doubt(&control.state)?;
        if control.state.is_draining() {
            self.writer.publish()?;
            if self.writer.has_successor() {
                self.hand_over(control)?;
            }
            return Ok(());
        }
        while let Some(node) = self.writer.take_over()? {
            tracing::info!(from = node, "taking over");
            self.follow(control);
            self.adopt(control, Some(&node))?;
        }
        self.rewrite_rows_in_doubt(&control.state)?;
        self.review_waiting_calls(control)?;
        self.writer.drop_empty_shards()?;
        self.writer.claim_floating_address()
    }

    fn prune_indexes(&mut self, state: &mut State) {
        let wait = maintenance::prune_after(state);
        let now = net::now().unix_millis();
        if let Some(base) = self
            .pruner
            .poll(wait, now, || maintenance::held_keys(state))
        {
            maintenance::forget_blocks_below(state, base);
        }
    }

    pub(super) fn show_claim(&mut self, is_leaving: bool) {
        let claim = match (self.writer.is_active(), self.writer.is_ready()) {
            _ if is_leaving => Claim::Leaving,
            (true, true) => Claim::Serving,
            (true, false) => Claim::ServingWithoutEtcd,
            (false, _) => Claim::Standby,
        };
        self.priority.iter_mut().for_each(|file| file.set(claim));
    }
}

fn give_up_calls(state: &mut State) {
    let calls = state.call_count();
    if calls > 0 {
        tracing::warn!(
            calls,
            "giving up the calls, which another node has taken over"
        );
    }
    handover::give_up_calls(state);
}

impl Backend for Node {
    /// Few enough that each shared row can have a compare of its own.
    fn batch_size(&self) -> usize {
        48
    }

    fn begin(&mut self, control: &mut Control, declared: Declared) -> Result<(), StartError> {
        self.recover(control)?;
        let calls = self.writer.load_new_shards()?;
        let created = &self.writer.created_here(&calls);
        let resumed = handover::adopt(&mut control.state, calls, Arrival::Restart { created });
        resumed.map_err(StartError::Resume)?;
        self.force_apply(control);
        let mut outcome = Ok(());
        for _ in 0..DECLARE_ATTEMPTS {
            self.poll(control);
            control.declare(declared.clone())?;
            outcome = self.commit(control);
            control.deliver().map_err(StartError::Resume)?;
            if outcome.is_ok() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(rand::random_range(
                50..400,
            )));
        }
        Ok(outcome?)
    }

    fn commit(&mut self, control: &mut Control) -> Result<(), store::Error> {
        let state = &mut control.state;
        let (prepared, writes) = (self.prepare_keys(state), state.take_rows());
        let outcome = match prepared {
            Ok(()) => {
                let keys = handover::keys_named_by(state, &writes);
                self.writer.commit_using(writes, keys, handover::bearer_in)
            }
            Err(error) => self.writer.refuse(writes, error),
        };
        outcome.inspect_err(|_| state.abort())
    }

    fn flush(&mut self, state: &mut State) {
        self.note_busy_calls(state);
        // What is not written now stays for the next time.
        let _ = self.writer.flush_if_room();
    }

    fn flush_last(&mut self, state: &mut State) {
        self.note_busy_calls(state);
        // Without it, the calls resume from an earlier checkpoint.
        let _ = self.writer.flush();
    }

    fn poll(&mut self, control: &mut Control) {
        self.follow(control);
        let state = &control.state;
        let is_draining = state.is_draining();
        let cluster = self.writer.cluster();
        cluster.report(
            state.call_count(),
            waiting::count(state),
            state.leg_count(),
            is_draining,
        );
        match self.reconcile(control) {
            Err(store::Error::Contended) => {}
            Err(error) if !self.has_warned => {
                tracing::warn!(%error, "changes are refused until this passes; calls go on");
                self.has_warned = true;
            }
            _ => self.has_warned &= !self.writer.is_ready(),
        }
        if self.writer.is_ready() && !is_draining {
            self.prune_indexes(&mut control.state);
        }
        self.show_claim(is_draining && !self.writer.is_active());
        control.store_is_failing = !self.writer.is_ready() || self.writer.is_full();
    }
}
