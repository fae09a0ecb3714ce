//! The handle to a running gateway, for any thread or task.

use std::{
    sync::{Arc, Mutex, PoisonError, mpsc},
    thread::JoinHandle,
    time::{Duration, Instant},
};

use tokio::sync::{broadcast, oneshot, watch};

use super::{
    Error, ErrorKind, Event, EventEnvelope, EventPublisher, PublishedEvent, ResourceCounts,
    Settings, State,
    event::audit::AuditLog,
    index::CallIndex,
    spec::Declared,
    thread::{Control, Job},
};
use crate::{
    media::{FloorCommand, Now, Order, Output, Pipeline, SessionStatus, Stats},
    net::{self, Command, Heartbeat},
    session,
};

/// A request that has waited this long is given up, though it may still take effect.
const TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_POLL: Duration = Duration::from_millis(50);

/// A running gateway. It stops when its last clone is dropped.
#[derive(Clone)]
pub struct Gateway(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub jobs: mpsc::SyncSender<Job>,
    pub control: Mutex<Option<JoinHandle<()>>>,
    pub index: Arc<CallIndex>,
    pub heartbeats: Vec<Arc<Heartbeat>>,
    pub stats: Vec<Arc<Stats>>,
    pub events: Arc<EventPublisher>,
    pub drain_deadline: watch::Sender<Option<Instant>>,
}

/// What became of a job that was posted straight to a worker.
enum Attempt<T, J> {
    Done(T),
    /// The worker no longer has the call, and hands the job back.
    CallGone(J),
}

impl Gateway {
    /// Applies `change` whole or not at all. On success it is durable and the next packet sees it.
    /// `actor` is for the audit log.
    pub async fn change<T: Send + 'static>(
        &self,
        actor: impl Into<String>,
        change: impl FnOnce(&mut State) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (actor, (reply, answer)) = (actor.into(), oneshot::channel());
        let job = Job::Change(Box::new(move |state| {
            let result = state.attempt(&actor, change);
            Box::new(move |batch| {
                let result = match result {
                    // What exists may have been created by this batch, and have gone with it.
                    Err(error) if error.kind != ErrorKind::Exists => Err(error),
                    result => batch.and(result),
                };
                _ = reply.send(result);
            })
        }));
        self.submit(job, answer).await
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&State) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.run_between_batches(|control| read(&control.state))
            .await
    }

    /// Whether a worker of this node runs `call`. Does not wait for the control thread.
    pub fn runs_call(&self, call: &str) -> bool {
        self.0.index.worker_of(call).is_some()
    }

    /// Runs `job` on the worker that has `call`.
    ///
    /// Only a request for a call that is not running waits for the control thread, which knows
    /// whether the call has just come, has moved or does not exist.
    pub async fn run_on_worker<T: Send + 'static>(
        &self,
        call: &str,
        job: impl FnOnce(&mut Pipeline, Now, &mut dyn Output) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let Some(worker) = self.0.index.worker_of(call) else {
            return self.run_through_control(call, job).await;
        };
        let name = call.to_owned();
        let (reply, answer) = oneshot::channel();
        worker.post([Command::run(move |pipeline, now, out| {
            let attempt = if pipeline.has_call(&name) {
                Attempt::Done(job(pipeline, now, out))
            } else {
                Attempt::CallGone(job)
            };
            _ = reply.send(attempt);
        })]);
        match receive(answer).await? {
            Attempt::Done(result) => result,
            Attempt::CallGone(job) => self.run_through_control(call, job).await,
        }
    }

    /// Carries out a dispatcher's floor command, and records it.
    pub async fn command_floor(
        &self,
        actor: String,
        call: &str,
        command: FloorCommand,
    ) -> Result<(), Error> {
        let order = command.order();
        let event = match order {
            Some((Order::Grant, ..)) => Event::GrantCommand,
            Some((Order::Revoke, ..)) => Event::RevokeCommand,
            Some((Order::Upgrade, ..)) => Event::UpgradeCommand,
            None => Event::PagingCommand,
        };
        let name = call.to_owned();
        let envelope = EventEnvelope::new(event, net::now())
            .about(call, order.map(|(_, leg, _)| leg.clone()))
            .for_member(order.and_then(|(.., member)| member))
            .by(actor);
        let execute = move |pipeline: &mut Pipeline, now, out: &mut dyn Output| {
            Ok(pipeline.execute(&name, &command, now, out)?)
        };
        self.run_recorded(call, envelope, execute).await
    }

    /// Carries out a command to a leg's pre-established session, and records it.
    pub async fn command_session(
        &self,
        actor: String,
        call: &str,
        leg: String,
        command: session::Command,
    ) -> Result<SessionStatus, Error> {
        let event = match &command {
            session::Command::Connect(connect) => Event::ConnectCommand {
                session: connect.identity.uri.to_string(),
            },
            session::Command::Disconnect(_) => Event::DisconnectCommand,
            session::Command::Leave => Event::LeaveCommand,
        };
        let envelope = EventEnvelope::new(event, net::now())
            .about(call, Some(leg.as_str().into()))
            .by(actor);
        let name = call.to_owned();
        let execute = move |pipeline: &mut Pipeline, now, out: &mut dyn Output| {
            Ok(pipeline.command_session(&name, &leg, command, now, out)?)
        };
        self.run_recorded(call, envelope, execute).await
    }

    /// Stores a call's checkpoint ahead of its turn, and waits until it is durable.
    pub async fn checkpoint_call(&self, call: &str) -> Result<(), Error> {
        let call = call.to_owned();
        // The control thread fetches it, so that it cannot overwrite a later one.
        let fetch = move |control: &mut Control| {
            let worker = &control.workers[control.state.worker_of(&call)?];
            let report = worker.run(move |pipeline, _, _| pipeline.take_report(&call));
            let report = report.map_err(Error::unavailable)?;
            control.state.record(report.into_iter().collect());
            Ok(())
        };
        self.run_between_batches(fetch).await?;
        self.change("checkpoint", |_| Ok(())).await
    }

    /// Runs `job` on the worker that has `call`, and publishes `envelope` if it succeeds.
    async fn run_recorded<T: Send + 'static>(
        &self,
        call: &str,
        envelope: EventEnvelope,
        job: impl FnOnce(&mut Pipeline, Now, &mut dyn Output) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let gateway = self.clone();
        let call = call.to_owned();
        // A task of its own, so that a client which hangs up cannot leave the command unrecorded.
        let task = tokio::spawn(async move {
            let result = gateway.run_on_worker(&call, job).await?;
            // The audit file may be on a slow disk.
            let events = gateway.0.events.clone();
            let published = tokio::task::spawn_blocking(move || events.publish(vec![envelope]));
            published.await.map_err(Error::unavailable)?;
            Ok(result)
        });
        task.await.map_err(Error::unavailable)?
    }

    pub async fn resource_counts(&self) -> Result<ResourceCounts, Error> {
        self.run_between_batches(|control| {
            Ok(ResourceCounts {
                store_is_failing: control.store_is_failing,
                ..control.state.resource_counts()
            })
        })
        .await
    }

    /// Takes on a new configuration, whole or not at all. Returns the settings that differ but
    /// need a restart.
    pub async fn reload(
        &self,
        settings: Settings,
        declared: Declared,
    ) -> Result<Vec<&'static str>, Error> {
        let audit = AuditLog::open(settings.state.audit_file.as_deref())
            .map_err(|error| Error::invalid("audit_file", error).under(["state"]))?;
        let reconfigure = |state: &mut State| {
            let fixed = state.reconfigure(settings);
            state.declare(declared).map(|()| fixed)
        };
        let fixed = self.change("configuration", reconfigure).await?;
        self.run_between_batches(|control| {
            control.events.audit.replace(audit);
            Ok(fixed)
        })
        .await
    }

    /// Refuses new calls from now on. A later call can only bring the deadline forward.
    pub async fn drain(&self, actor: &str, timeout: Option<Duration>) -> Result<Instant, Error> {
        let actor = actor.to_owned();
        let configured = self.run_between_batches(move |control| {
            let timeout = control.state.attempt(&actor, |state| Ok(state.drain()));
            // A drain stores nothing, so a full disk must not stand in its way.
            let _ = control.deliver();
            timeout
        });
        let configured = configured.await?;
        let asked = Instant::now() + timeout.unwrap_or(configured);
        self.0
            .drain_deadline
            .send_modify(|deadline| *deadline = Some(deadline.map_or(asked, |set| set.min(asked))));
        Ok(self.drain_deadline().unwrap_or(asked))
    }

    pub fn drain_deadline(&self) -> Option<Instant> {
        *self.0.drain_deadline.borrow()
    }

    /// Waits until a drain has begun, and has run out of calls or of time.
    pub async fn drained(&self) {
        let _ = self
            .0
            .drain_deadline
            .subscribe()
            .wait_for(Option::is_some)
            .await;
        let calls =
            || tokio::time::timeout(DRAIN_POLL * 10, self.read(|state| Ok(state.call_count())));
        loop {
            tokio::time::sleep(DRAIN_POLL).await;
            if self
                .drain_deadline()
                .is_some_and(|deadline| Instant::now() >= deadline)
                || matches!(calls().await, Ok(Ok(0)))
            {
                return;
            }
        }
    }

    /// Whether every worker and the control thread are alive.
    pub fn health(&self) -> Result<(), Error> {
        self.0
            .heartbeats
            .iter()
            .try_for_each(|heartbeat| heartbeat.check(Instant::now()))
            .map_err(Error::unavailable)?;
        let control = self
            .0
            .control
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if control.as_ref().is_none_or(JoinHandle::is_finished) {
            return Err(Error::unavailable("the control thread has ended"));
        }
        Ok(())
    }

    /// By worker.
    pub fn stats(&self) -> &[Arc<Stats>] {
        &self.0.stats
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<PublishedEvent>> {
        self.0.events.subscribe()
    }

    pub(crate) fn events(&self) -> &EventPublisher {
        &self.0.events
    }

    /// Stops the workers, takes a last checkpoint and closes the store. Blocks until that is done.
    pub fn stop(&self) {
        self.0.stop();
    }

    async fn run_through_control<T: Send + 'static>(
        &self,
        call: &str,
        job: impl FnOnce(&mut Pipeline, Now, &mut dyn Output) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let call = call.to_owned();
        let (reply, answer) = oneshot::channel();
        let look_up = move |control: &mut Control| match control.state.worker_of(&call) {
            Ok(worker) => control.workers[worker].post([Command::run(|pipeline, now, out| {
                _ = reply.send(job(pipeline, now, out))
            })]),
            Err(error) => _ = reply.send(Err(error)),
        };
        self.submit(Job::BetweenBatches(Box::new(look_up)), answer)
            .await
    }

    async fn run_between_batches<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Control) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.submit(
            Job::BetweenBatches(Box::new(|control| _ = reply.send(job(control)))),
            answer,
        )
        .await
    }

    async fn submit<T>(
        &self,
        job: Job,
        answer: oneshot::Receiver<Result<T, Error>>,
    ) -> Result<T, Error> {
        self.0.jobs.try_send(job).map_err(|_| {
            Error::unavailable("the gateway is stopping, or has too many requests waiting")
        })?;
        receive(answer).await?
    }
}

/// Waits for the answer of the control thread or a worker.
async fn receive<T>(answer: oneshot::Receiver<T>) -> Result<T, Error> {
    match tokio::time::timeout(TIMEOUT, answer).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(_)) => Err(Error::unavailable(
            "the gateway is stopping, or a worker has died",
        )),
        Err(_) => Err(Error::unavailable(
            "the gateway did not answer in time; the request may still take effect",
        )),
    }
}

impl Shared {
    fn stop(&self) {
        let control = self
            .control
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take();
        if let Some(control) = control {
            // Both fail only if the thread has already ended.
            let _ = self.jobs.send(Job::Stop);
            let _ = control.join();
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.stop();
    }
}
