//! The control thread: runs changes in batches, commits each batch once, and tells the workers.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use super::{
    Error, ErrorKind, EventPublisher, StartError, State, backend::Backend, index::CallIndex,
    replies::Replies, spec::Declared,
};
use crate::{
    media::{PacketKind, Stats},
    net::{self, WorkerHandle},
    store::{self, Store},
};

/// The store's last write bounds what a restart must assume was sent since.
const HEARTBEAT: Duration = Duration::from_secs(60);

/// Is told whether the batch that held a change became durable and reached the workers.
pub(crate) type Reply = Box<dyn FnOnce(Result<(), Error>) + Send>;

pub(crate) enum Job {
    Change(Box<dyn FnOnce(&mut State) -> Reply + Send>),
    /// Runs between batches, so it sees only what is durable.
    BetweenBatches(Box<dyn FnOnce(&mut Control) + Send>),
    ReserveIndexes,
    /// The store has something to poll for.
    Wake,
    Stop,
}

pub struct Control {
    pub state: State,
    pub workers: Vec<WorkerHandle>,
    pub(super) index: Arc<CallIndex>,
    pub stats: Vec<Arc<Stats>>,
    pub events: Arc<EventPublisher>,
    pub committed_at: Instant,
    pub store_is_failing: bool,
    pub probes_store: bool,
    /// A failed commit may have held checkpoints.
    pub checkpoints_lost: bool,
    /// Packets and changes so far. While it stands still there is nothing to checkpoint.
    pub activity: u64,
    pub changes: u64,
}

impl Control {
    pub(super) fn run(mut self, mut store: Box<dyn Backend>, jobs: &mpsc::Receiver<Job>) {
        let mut next_maintenance = Instant::now() + self.state.checkpoint_interval();
        let mut replies = Replies::default();
        loop {
            let patience = if self.state.has_replans_due() {
                Duration::ZERO
            } else {
                next_maintenance.saturating_duration_since(Instant::now())
            };
            let first = match jobs.recv_timeout(patience) {
                Err(mpsc::RecvTimeoutError::Disconnected) => Some(Job::Stop),
                other => other.ok(),
            };
            let (mut between_batches, mut stop) = (Vec::new(), false);
            for job in first
                .into_iter()
                .chain(jobs.try_iter())
                .take(store.batch_size())
            {
                self.state.set_time(net::now());
                match job {
                    Job::Change(change) => replies.run(change, &mut self.state),
                    Job::BetweenBatches(job) => between_batches.push(job),
                    Job::ReserveIndexes => self.state.review_indexes(),
                    Job::Wake => {}
                    Job::Stop => stop = true,
                }
            }
            self.changes += replies.batch_len() as u64;
            let outcome = self.conclude(&mut *store);
            replies.end_batch(&outcome);
            between_batches.into_iter().for_each(|job| job(&mut self));
            if stop {
                return self.stop(store);
            }
            if self.state.has_replans_due() {
                self.continue_replans(&mut *store, &mut replies);
            }
            if Instant::now() >= next_maintenance {
                self.maintain(&mut *store);
                next_maintenance = Instant::now() + self.state.checkpoint_interval();
            }
            store.poll(&mut self);
        }
    }

    pub fn declare(&mut self, declared: Declared) -> Result<(), StartError> {
        self.state
            .attempt("configuration", |state| state.declare(declared))
            .map_err(StartError::Declared)
    }

    /// Makes the state's changes durable, or takes them back.
    pub fn commit_to(&mut self, store: &mut Store) -> Result<(), store::Error> {
        let (writes, now) = (self.state.take_writes(), net::now());
        // Only maintenance tries a failing store with nothing to write, so that no request fails for it.
        let is_due = std::mem::take(&mut self.probes_store)
            || (!self.store_is_failing && now.instant >= self.committed_at + HEARTBEAT);
        if writes.is_empty() && !is_due {
            return Ok(());
        }
        let result = store.commit(writes, now.unix_millis());
        match &result {
            Ok(()) if self.store_is_failing => tracing::info!("the store can be written again"),
            Err(error) if !self.store_is_failing => {
                tracing::error!(%error, "changes are refused; calls go on")
            }
            _ => {}
        }
        (self.committed_at, self.store_is_failing) = (now.instant, result.is_err());
        self.checkpoints_lost |= result.is_err();
        result.inspect_err(|_| self.state.abort())
    }

    /// Returns once every worker concerned has taken the changes on.
    pub fn deliver(&mut self) -> Result<(), Error> {
        let outcome = self.state.confirm();
        let mut concerned = Vec::new();
        for (worker, commands) in self.workers.iter().zip(outcome.commands) {
            if !commands.is_empty() {
                worker.post(commands);
                concerned.push(worker);
            }
        }
        let delivered = concerned
            .iter()
            .try_for_each(|worker| worker.run(|_, _, _| ()));
        self.events.publish(outcome.events);
        // Last, so that the audit log has a call's creation before any command to it.
        self.index.update(outcome.placements);
        delivered.map_err(|cause| {
            Error::new(
                ErrorKind::Unavailable,
                format!("the change is stored, but {cause}"),
            )
        })
    }

    fn conclude(&mut self, store: &mut dyn Backend) -> Result<(), Error> {
        let committed = store.commit(self).map_err(Error::from);
        committed.and(self.deliver())
    }

    /// Runs one slice of the calls that have yet to follow a change to a key.
    fn continue_replans(&mut self, store: &mut dyn Backend, replies: &mut Replies) {
        self.state.set_time(net::now());
        self.changes += 1;
        for (place, error) in self.state.continue_replans() {
            replies.fail(Some(place), &error);
        }
        match self.conclude(store) {
            Ok(()) => replies.release(self.state.waiting_replans().start),
            Err(error) => replies.fail(None, &error),
        }
    }

    pub fn maintain(&mut self, store: &mut dyn Backend) {
        self.state.set_time(net::now());
        self.probes_store = self.store_is_failing;
        if !self.store_is_failing {
            self.repeat_lost_checkpoints();
        }
        let packets = |stats: &Arc<Stats>| -> u64 {
            PacketKind::ALL
                .iter()
                .map(|&kind| stats.received(kind).get() + stats.sent(kind).get())
                .sum()
        };
        let activity = self.stats.iter().map(packets).sum::<u64>() + self.changes;
        if std::mem::replace(&mut self.activity, activity) != activity || self.store_is_failing {
            for worker in &self.workers {
                let mut cursor = Some(0);
                while let Some(Ok((reports, next))) =
                    cursor.map(|at| worker.run(move |pipeline, _, _| pipeline.take_reports(at)))
                {
                    self.state.record(reports);
                    cursor = next;
                }
            }
            self.state.note_activity();
        }
        self.state.maintain();
        // A failure has been logged, and nobody waits for this batch.
        let _ = self.conclude(store);
        store.flush(&mut self.state);
    }

    fn repeat_lost_checkpoints(&mut self) {
        if std::mem::take(&mut self.checkpoints_lost) {
            self.workers.iter().for_each(|worker| {
                worker.post([net::Command::run(|pipeline, _, _| {
                    pipeline.report_all_again()
                })])
            });
            self.state.save_replay_marks_again();
            self.changes += 1;
        }
    }

    /// The last checkpoint is taken when no packet can follow it.
    fn stop(mut self, mut store: Box<dyn Backend>) {
        self.repeat_lost_checkpoints();
        let mut pipelines: Vec<_> = self
            .workers
            .iter_mut()
            .filter_map(WorkerHandle::stop)
            .collect();
        pipelines
            .iter_mut()
            .for_each(|pipeline| self.state.record(pipeline.take_all_reports()));
        self.state.save_replay_marks();
        let _ = store.commit(&mut self);
        store.flush_last(&mut self.state);
        // The ports are closed before another node can learn that this one has left.
        drop((self, pipelines));
    }
}
