//! Calls that change hands.
//!
//! Most of a takeover's time goes on an index block and the replay marks for each key, without which
//! a call may not run. So calls resume in slices, and those with packets go first.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::{node::Node, store::Holding};
use crate::{
    control::{
        State,
        state::{
            handover::{self, StoppedCalls},
            waiting,
        },
        thread::Control,
    },
    store::{self, StoredCalls, Table},
};

/// As many as one request to etcd can read.
const BUSY_CALLS_PER_READ: usize = 32;
/// A slice ends with the call that brings it to this many legs.
const LEGS_PER_SLICE: usize = 512;
/// How long a node that has handed its calls over stays ready to run them again.
const RESUME_TIMEOUT: Duration = Duration::from_secs(5);
const RESUME_POLL: Duration = Duration::from_millis(20);
/// How often waiting calls are looked at, unless a takeover has brought more.
const WAITING_INTERVAL: Duration = Duration::from_secs(1);

/// When a node next sees to its waiting calls.
#[derive(Default)]
pub(super) struct WaitingSchedule {
    reviewed_at: Option<Instant>,
    /// The most legs that have run since the waiting calls were last tried. Fewer leave ports free.
    most_legs: usize,
}

impl Node {
    /// Runs the calls that this node holds and does not yet run. `from` is the node that had them.
    pub(crate) fn adopt(
        &mut self,
        control: &mut Control,
        from: Option<&str>,
    ) -> Result<(), store::Error> {
        self.show_claim(false);
        let (started, mut resumed) = (Instant::now(), BTreeSet::new());
        let busy = from.map(|node| self.writer.busy_calls_of(node));
        let busy = busy.transpose()?.unwrap_or_default();
        for names in busy.chunks(BUSY_CALLS_PER_READ) {
            let calls = self.writer.load_calls(names)?;
            self.resume(control, calls, &mut resumed)?;
        }
        let (busy, busy_ms) = (resumed.len(), started.elapsed().as_millis());
        let calls = self.writer.load_new_shards()?;
        self.resume(control, calls, &mut resumed)?;
        self.waiting.reviewed_at = None;
        let (calls, ms) = (resumed.len(), started.elapsed().as_millis());
        if calls > 0 {
            tracing::info!(calls, ms, busy, busy_ms, "taken over");
        }
        Ok(())
    }

    /// The calls stop here before they start there, so that nothing that packets have taught is
    /// lost, and so that a successor on the same host can have their ports. If etcd fails before
    /// the successor runs them, they go on here.
    pub(crate) fn hand_over(&mut self, control: &mut Control) -> Result<(), store::Error> {
        // This leaves little for the time in which no voice flows, and shows that etcd works.
        control.maintain(self);
        if !self.writer.is_ready() {
            return Ok(());
        }
        let calls = control.state.call_count();
        let holding = self.writer.holding();
        let mut stopped = StoppedCalls::of(&control.state);
        let stopped_at = Instant::now();
        self.stop_calls(control, &mut stopped);
        let outcome = self.writer.hand_over().and_then(|()| {
            let ms = stopped_at.elapsed().as_millis();
            tracing::info!(calls, ms, "handed the calls over");
            self.await_successor(control, &holding)
        });
        match &outcome {
            Ok(()) => {
                self.writer.end_handover();
                handover::give_up_calls(&mut control.state);
            }
            Err(error) => {
                tracing::warn!(calls, %error, "etcd has failed in the handover, so the calls go on here");
                self.writer.take_back(holding);
                stopped.resume(&mut control.state);
            }
        }
        self.force_apply(control);
        outcome
    }

    /// Expires the waiting calls, tries them again if legs have ended, and offers them to others.
    pub(super) fn review_waiting_calls(
        &mut self,
        control: &mut Control,
    ) -> Result<(), store::Error> {
        if waiting::count(&control.state) == 0 {
            self.waiting = WaitingSchedule::default();
            return Ok(());
        }
        let legs = control.state.leg_count();
        self.waiting.most_legs = self.waiting.most_legs.max(legs);
        let clock = self.writer.cluster().clock();
        if self
            .waiting
            .reviewed_at
            .is_some_and(|at| clock.since(at) < WAITING_INTERVAL)
        {
            return Ok(());
        }
        self.waiting.reviewed_at = Some(clock.now());
        waiting::expire(&mut control.state);
        if legs < self.waiting.most_legs {
            handover::retry_waiting_calls(&mut control.state);
            self.waiting.most_legs = control.state.leg_count();
        }
        self.force_apply(control);
        self.rewrite_rows_in_doubt(&control.state)?;

        let calls = waiting::movable(&control.state);
        let Some(offer) = self.writer.plan_offer(&calls) else {
            return Ok(());
        };
        let shards = self.writer.set_apart(&offer)?;
        tracing::info!(
            calls = calls.len(),
            "offering waiting calls to another node"
        );
        for call in &calls {
            waiting::forget(&mut control.state, call);
        }
        self.force_apply(control);
        self.writer.make_offer(offer, shards)
    }

    pub(crate) fn note_busy_calls(&mut self, state: &mut State) {
        if let Some(calls) = handover::take_busy_calls(state) {
            self.writer.set_busy_calls(calls);
        }
    }

    /// Stops every call and closes its ports. What has changed is noted for the store, and every
    /// checkpoint in `stopped`.
    fn stop_calls(&mut self, control: &mut Control, stopped: &mut StoppedCalls) {
        self.show_claim(true);
        for worker in &control.workers {
            let reports = worker.run(|pipeline, now, _| {
                let changed = pipeline.take_all_reports();
                pipeline.report_all_again();
                (changed, pipeline.abandon_all(now))
            });
            let (changed, all) = reports.unwrap_or_default();
            control.state.record(changed);
            stopped.add_checkpoints(all);
        }
        self.note_busy_calls(&mut control.state);
        control.state.save_replay_marks();
        handover::stop_calls(&mut control.state);
        self.force_apply(control);
    }

    /// Waits until a successor runs the calls, or has had its time. It fails only if etcd does.
    fn await_successor(
        &mut self,
        control: &mut Control,
        holding: &Holding,
    ) -> Result<(), store::Error> {
        let cluster = self.cluster();
        let started = cluster.clock().now();
        while cluster.clock().since(started) < RESUME_TIMEOUT {
            self.follow(control);
            if self.writer.is_resumed(holding)? {
                break;
            }
            cluster.clock().sleep(RESUME_POLL);
        }
        Ok(())
    }

    /// Leaves out the calls that are in `resumed`, and adds the others.
    fn resume(
        &mut self,
        control: &mut Control,
        mut calls: StoredCalls,
        resumed: &mut BTreeSet<String>,
    ) -> Result<(), store::Error> {
        // Once only, or a key that all calls share would spend a block on each slice.
        if resumed.is_empty() && !calls.is_empty() {
            handover::expect_arrivals(&mut control.state);
        }
        calls.retain(|(name, _)| resumed.insert(name.clone()));
        let mut calls = calls.into_iter().peekable();
        while calls.peek().is_some() {
            // A revocation must not wait for the last slice.
            self.follow(control);
            if self.writer.is_replaced() {
                return Err(store::Error::Contended);
            }
            let (mut slice, mut legs) = (Vec::new(), 0);
            while let Some(call) = calls.next_if(|_| legs < LEGS_PER_SLICE) {
                legs += call.1.names(Table::Legs).count();
                slice.push(call);
            }
            handover::take_over(&mut control.state, slice);
            self.force_apply(control);
        }
        Ok(())
    }
}
