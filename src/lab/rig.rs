//! A control plane and one pipeline on a virtual clock, with no sockets, and by default no store.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::Value;

use super::NamedKey;
use crate::{
    control::{
        Error, EventEnvelope, Settings, State,
        spec::{self, CallSpec},
    },
    media::{Datagram, Event, Now, Output, PacketKind, Pipeline, Port, Stats},
    net::Command,
    store::Write,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub from: Port,
    pub to: SocketAddr,
    pub stream: PacketKind,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Recorder {
    pub sent: Vec<Sent>,
    pub events: Vec<Event>,
}

impl Output for Recorder {
    fn send(&mut self, from: Port, to: SocketAddr, stream: PacketKind, parts: &[&[u8]]) {
        self.sent.push(Sent {
            from,
            to,
            stream,
            bytes: parts.concat(),
        });
    }

    fn event(&mut self, event: Event) {
        self.events.push(event);
    }
}

/// Takes the rows of each batch, and the time.
pub(crate) type CommitHook = Box<dyn FnMut(Vec<Write>, Now) + Send>;

pub struct Rig {
    pub state: State,
    pub pipeline: Pipeline,
    pub stats: Arc<Stats>,
    pub now: Now,
    pub out: Recorder,
    pub control_events: Vec<EventEnvelope>,
    pub on_commit: CommitHook,
}

impl Default for Rig {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

impl Rig {
    /// 2030-01-01T00:00:00Z, at which the clock starts.
    pub const EPOCH: Duration = Duration::from_secs(1_893_456_000);

    pub fn new(mut settings: Settings) -> Self {
        settings.network.workers = 1;
        let (stats, now) = (
            Arc::<Stats>::default(),
            Now {
                instant: Instant::now(),
                wall: Self::EPOCH,
            },
        );
        let pipeline = Pipeline::new(settings.pipeline_limits(), stats.clone());
        Self {
            state: State::dry(settings, now),
            pipeline,
            stats,
            now,
            out: Recorder::default(),
            control_events: Vec::new(),
            on_commit: Box::new(|_, _| ()),
        }
    }

    pub fn change<T>(
        &mut self,
        change: impl FnOnce(&mut State) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.state.set_time(self.now);
        let result = self.state.attempt("rig", change);
        self.conclude();
        while self.state.has_replans_due() {
            self.state.continue_replans();
            self.conclude();
        }
        result
    }

    /// Ends a batch, and hands its changes to the pipeline.
    pub(crate) fn conclude(&mut self) {
        (self.on_commit)(self.state.take_writes(), self.now);
        let outcome = self.state.confirm();
        self.control_events.extend(outcome.events);
        for command in outcome.commands.into_iter().flatten() {
            if let Command::Run(job) = command {
                job(&mut self.pipeline, self.now, &mut self.out);
            }
        }
    }

    pub fn add_key(&mut self, key: &NamedKey) -> Result<(), Error> {
        self.put_key(&key.name, &key.document())
    }

    pub fn put_key(&mut self, name: &str, document: &Value) -> Result<(), Error> {
        self.change(|state| state.put_key(name, spec::from_json(&document.to_string())?))
            .map(drop)
    }

    pub fn put_bearer(&mut self, name: &str, document: &Value) -> Result<(), Error> {
        self.change(|state| state.put_bearer(name, spec::from_json(&document.to_string())?))
            .map(drop)
    }

    pub fn put_call(&mut self, name: &str, document: &Value) -> Result<CallSpec, Error> {
        self.change(|state| state.put_call(name, spec::from_json(&document.to_string())?))
            .map(|put| put.resource)
    }

    /// Hands a datagram to the pipeline, and returns all that has been sent since the last look.
    pub fn receive(&mut self, to: SocketAddr, source: SocketAddr, bytes: &[u8]) -> Vec<Sent> {
        self.pipeline.receive(
            &Datagram {
                port: Port(to.port()),
                source,
                arrived: self.now.wall,
                bytes,
            },
            self.now,
            &mut self.out,
        );
        std::mem::take(&mut self.out.sent)
    }

    /// Lets time pass, with each timer firing when it is due, and then does the maintenance.
    pub fn advance(&mut self, time: Duration) -> Vec<Sent> {
        let end = self.now.instant + time;
        loop {
            let next = self
                .pipeline
                .next_deadline()
                .map_or(end, |deadline| deadline.clamp(self.now.instant, end));
            self.now = Now {
                instant: next,
                wall: self.now.wall + (next - self.now.instant),
            };
            self.pipeline.tick(self.now, &mut self.out);
            if next == end {
                break;
            }
        }
        let reports = self.pipeline.take_all_reports();
        let _ = self.change(|state| {
            state.record(reports);
            state.note_activity();
            state.maintain();
            Ok(())
        });
        std::mem::take(&mut self.out.sent)
    }
}
