//! A worker's loop: floor control first, then media, timers and the control plane's commands.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::OwnedFd,
    sync::Arc,
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, epoll, eventfd, poll};

use super::{
    EventQueue, Heartbeat, RecvBatch, Socket, now,
    outbox::Outbox,
    pace::Pace,
    xdp::{Egress, FastPath, Ingress},
};
use crate::media::{Datagram, Limits, Now, Output, PacketKind, Pipeline, Port, Stats};

/// Media is interrupted this often to look at the floor control ports.
const FLOOR_POLL: Duration = Duration::from_micros(250);
/// Commands may keep packets waiting for this long in one turn.
const COMMAND_SLICE: Duration = Duration::from_micros(500);
/// An idle worker still updates its heartbeat this often.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// Frames that have found a device's queue full are offered to it again after this long.
const TRANSMIT_RETRY: Duration = Duration::from_millis(1);
const SOCKETS_PER_TURN: usize = 64;

// Tokens above the port numbers.
const FLOOR_TOKEN: u64 = 1 << 16;
const MAILBOX_TOKEN: u64 = 2 << 16;
/// The first of the AF_XDP sockets.
const XDP_TOKEN: u64 = 3 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Floor,
    Media,
}

type Job = Box<dyn FnOnce(&mut Pipeline, Now, &mut dyn Output) + Send>;

pub enum Command {
    Open(Arc<Socket>, Priority),
    Close(Port),
    Run(Job),
    Stop,
}

impl Command {
    pub fn run(job: impl FnOnce(&mut Pipeline, Now, &mut dyn Output) + Send + 'static) -> Self {
        Self::Run(Box::new(job))
    }
}

/// Commands on their way to a worker, which executes them in order.
pub struct Mailbox {
    commands: SegQueue<Command>,
    waker: OwnedFd,
}

impl Mailbox {
    pub fn post(&self, commands: impl IntoIterator<Item = Command>) {
        commands
            .into_iter()
            .for_each(|command| self.commands.push(command));
        // This fails only when the counter is full, and then the worker is awake anyway.
        let _ = rustix::io::write(&self.waker, &1_u64.to_ne_bytes());
    }
}

pub struct Worker {
    core: Core,
    /// Watches the media sockets, the mailbox and `floor_poll`.
    poll: OwnedFd,
    batch: RecvBatch,
    mailbox: Arc<Mailbox>,
    heartbeat: Arc<Heartbeat>,
    stats: Arc<Stats>,
    pace: Pace,
}

/// What is needed to serve floor control in the middle of a batch of media.
struct Core {
    pipeline: Pipeline,
    outbox: Outbox,
    floor_poll: OwnedFd,
    floor_batch: RecvBatch,
    floor_served: Instant,
    xdp: Option<Ingress>,
    stats: Arc<Stats>,
}

impl Worker {
    pub fn new(limits: Limits, stats: Arc<Stats>, events: Arc<EventQueue>) -> io::Result<Self> {
        let poll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let floor_poll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let waker = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        epoll::add(
            &poll,
            &floor_poll,
            epoll::EventData::new_u64(FLOOR_TOKEN),
            epoll::EventFlags::IN,
        )?;
        epoll::add(
            &poll,
            &waker,
            epoll::EventData::new_u64(MAILBOX_TOKEN),
            epoll::EventFlags::IN,
        )?;
        Ok(Self {
            core: Core {
                pipeline: Pipeline::new(limits, stats.clone()),
                outbox: Outbox::new(stats.clone(), events),
                floor_poll,
                floor_batch: RecvBatch::default(),
                floor_served: Instant::now(),
                xdp: None,
                stats: stats.clone(),
            },
            poll,
            batch: RecvBatch::default(),
            mailbox: Arc::new(Mailbox {
                commands: SegQueue::new(),
                waker,
            }),
            heartbeat: Arc::new(Heartbeat::new(Instant::now())),
            stats,
            pace: Pace::new(Instant::now()),
        })
    }

    /// Has the worker use AF_XDP beside its sockets. To be called before any port is opened.
    pub(crate) fn use_fast_path(&mut self, fast_path: FastPath) -> io::Result<()> {
        let FastPath { ingress, egress } = fast_path;
        for (priority, poll) in [
            (Priority::Floor, &self.core.floor_poll),
            (Priority::Media, &self.poll),
        ] {
            for (token, socket) in (XDP_TOKEN..).zip(ingress.sockets(priority)) {
                let token = epoll::EventData::new_u64(token);
                epoll::add(poll, socket, token, epoll::EventFlags::IN)?;
            }
        }
        let queues = ingress.sockets(Priority::Media).count();
        self.stats.xdp.queues.add(queues as i64);
        self.pace.use_fast_path();
        self.core.xdp = Some(ingress);
        self.core.outbox.xdp = Some(egress);
        Ok(())
    }

    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    pub(super) fn heartbeat(&self) -> Arc<Heartbeat> {
        self.heartbeat.clone()
    }

    pub(super) fn into_pipeline(self) -> Pipeline {
        self.core.pipeline
    }

    /// Waits for work and does one round of it. False once told to stop.
    pub fn turn(&mut self) -> io::Result<bool> {
        let start = Instant::now();
        self.heartbeat.beat(start);
        let until_timer = self
            .core
            .pipeline
            .next_deadline()
            .map_or(LONGEST_WAIT, |at| at.saturating_duration_since(start));
        let mut timeout = if self.mailbox.commands.is_empty() {
            until_timer.min(LONGEST_WAIT)
        } else {
            Duration::ZERO
        };
        if self
            .core
            .outbox
            .xdp
            .as_ref()
            .is_some_and(Egress::awaits_room)
        {
            timeout = timeout.min(TRANSMIT_RETRY);
        }
        let (received, limit) = (
            self.stats.received(PacketKind::Media).get(),
            self.core.pipeline.limits().batch_wait,
        );
        if let Some(pause) = self.pace.pause(start, received, limit.min(timeout)) {
            self.core.pause_media(pause);
            timeout = timeout.saturating_sub(pause);
        }
        let ready = wait(&self.poll, timeout)?;
        let polled_at = Instant::now();
        self.pace.note_poll(polled_at, received);
        if let Some(egress) = &mut self.core.outbox.xdp {
            egress.begin_turn(polled_at);
        }

        // A full list may have left the floor ports out.
        if ready.is_full() || ready.contains(&FLOOR_TOKEN) {
            self.core.serve_floor()?;
        } else {
            self.core.floor_served = polled_at;
        }
        for token in ready {
            match token {
                FLOOR_TOKEN => {}
                MAILBOX_TOKEN => _ = rustix::io::read(&self.mailbox.waker, &mut [0; 8]),
                XDP_TOKEN.. => self.serve_xdp_media((token - XDP_TOKEN) as usize)?,
                port => {
                    let datagrams = receive(&self.core.outbox, Port(port as u16), &mut self.batch);
                    self.core.serve_media(datagrams, &self.heartbeat)?;
                    if self.batch.is_full() {
                        self.pace.note_backlog();
                    }
                }
            }
        }
        self.core.pipeline.tick(now(), &mut self.core.outbox);
        self.core.outbox.flush(&mut self.core.pipeline);
        self.core.outbox.expire_overflows(polled_at);
        if let Some(ingress) = &mut self.core.xdp {
            ingress.count_drops(polled_at, &self.stats);
        }
        let keep_going = self.serve_commands();
        self.core.outbox.publish();
        Ok(keep_going)
    }

    fn serve_xdp_media(&mut self, receiver: usize) -> io::Result<()> {
        let Some(ingress) = &mut self.core.xdp else {
            return Ok(());
        };
        let frames = ingress.receive(receiver, Priority::Media);
        if frames.is_full() {
            self.pace.note_backlog();
        }
        self.core
            .serve_media(frames.datagrams(&self.stats), &self.heartbeat)?;
        if let Some(ingress) = &mut self.core.xdp {
            ingress.recycle(receiver, frames);
        }
        Ok(())
    }

    fn serve_commands(&mut self) -> bool {
        let Core {
            pipeline,
            outbox,
            floor_poll,
            xdp,
            ..
        } = &mut self.core;
        let mut deadline = None;
        while let Some(command) = self.mailbox.commands.pop() {
            let now = now();
            match command {
                Command::Open(socket, priority) => {
                    let port = socket.local().port();
                    let poll = if priority == Priority::Floor {
                        &*floor_poll
                    } else {
                        &self.poll
                    };
                    // One deaf port is no reason to end every call on this worker.
                    if let Err(error) = epoll::add(
                        poll,
                        &socket,
                        epoll::EventData::new_u64(port.into()),
                        epoll::EventFlags::IN,
                    ) {
                        tracing::error!(port, %error, "cannot watch a port; raise fs.epoll.max_user_watches");
                    }
                    if let Some(ingress) = xdp {
                        ingress.open(socket.local(), priority);
                    }
                    outbox.open(Port(port), socket);
                }
                Command::Close(port) => {
                    if let Some(socket) = outbox.close(port) {
                        if let Some(ingress) = xdp {
                            ingress.close(port);
                        }
                        // The socket is in one of the two.
                        let _ = epoll::delete(&self.poll, &socket)
                            .or_else(|_| epoll::delete(&*floor_poll, &socket));
                    }
                }
                Command::Run(job) => job(pipeline, now, outbox),
                Command::Stop => return false,
            }
            outbox.flush(pipeline);
            if Instant::now() >= *deadline.get_or_insert(now.instant + COMMAND_SLICE) {
                break;
            }
        }
        true
    }
}

impl Core {
    /// Floor control ends the pause. `epoll_wait` would round it up to a millisecond.
    fn pause_media(&self, pause: Duration) {
        let mut floor = [PollFd::new(&self.floor_poll, PollFlags::IN)];
        // A pause that fails has only been short.
        let _ = poll(
            &mut floor,
            Some(&Timespec::try_from(pause).unwrap_or_default()),
        );
    }

    fn serve_floor(&mut self) -> io::Result<()> {
        for token in wait(&self.floor_poll, Duration::ZERO)? {
            if token >= XDP_TOKEN {
                self.serve_xdp_floor((token - XDP_TOKEN) as usize);
            } else {
                let port = Port(token as u16);
                for datagram in receive(&self.outbox, port, &mut self.floor_batch) {
                    self.pipeline.receive(&datagram, now(), &mut self.outbox);
                }
            }
            self.outbox.flush(&mut self.pipeline);
        }
        self.floor_served = Instant::now();
        Ok(())
    }

    fn serve_xdp_floor(&mut self, receiver: usize) {
        if let Some(ingress) = &mut self.xdp {
            let frames = ingress.receive(receiver, Priority::Floor);
            for datagram in frames.datagrams(&self.stats) {
                self.pipeline.receive(&datagram, now(), &mut self.outbox);
            }
            ingress.recycle(receiver, frames);
        }
    }

    fn serve_media<'a>(
        &mut self,
        mut datagrams: impl Iterator<Item = Datagram<'a>>,
        heartbeat: &Heartbeat,
    ) -> io::Result<()> {
        loop {
            let next: ArrayVec<_, _> = datagrams.by_ref().take(Pipeline::READ_AHEAD).collect();
            if next.is_empty() {
                return Ok(());
            }
            let egress = self.outbox.xdp.as_ref();
            let expect = egress.map(|egress| move |to| egress.read_ahead(to));
            self.pipeline.read_ahead(&next, expect);
            let mut clock = None;
            for datagram in &next {
                let at = clock.map_or_else(|| self.serve_urgent(heartbeat), Ok)?;
                let flushes = self.outbox.flushes;
                let accepted = self.pipeline.receive(datagram, at, &mut self.outbox);
                self.outbox.report_unsent(&mut self.pipeline);
                // What takes long is sending, and the search for a key that ends in a refusal.
                clock = (accepted && flushes == self.outbox.flushes).then_some(at);
            }
        }
    }

    /// Serves floor control and its timers, if they have waited long enough. Returns the time then.
    fn serve_urgent(&mut self, heartbeat: &Heartbeat) -> io::Result<Now> {
        let at = now();
        if at.instant < self.floor_served + FLOOR_POLL {
            return Ok(at);
        }
        self.serve_floor()?;
        self.pipeline.tick(now(), &mut self.outbox);
        heartbeat.beat(self.floor_served);
        Ok(now())
    }
}

/// An error on a UDP socket concerns one datagram at most, so it reads as none.
fn receive<'a>(
    outbox: &Outbox,
    port: Port,
    batch: &'a mut RecvBatch,
) -> impl Iterator<Item = Datagram<'a>> + use<'a> {
    let socket = outbox.socket(port);
    let filled = socket.and_then(|socket| batch.receive(socket).ok());
    filled
        .map(|_| batch.iter())
        .into_iter()
        .flatten()
        .map(move |received| Datagram {
            port,
            source: received.source,
            arrived: received.arrived.unwrap_or_else(|| now().wall),
            bytes: received.bytes,
        })
}

/// The tokens of what is ready to read.
fn wait(poll: &OwnedFd, timeout: Duration) -> io::Result<ArrayVec<u64, SOCKETS_PER_TURN>> {
    let mut events = [MaybeUninit::<epoll::Event>::uninit(); SOCKETS_PER_TURN];
    let timeout = Timespec::try_from(timeout).unwrap_or_default();
    match epoll::wait(poll, &mut events, Some(&timeout)) {
        Ok((ready, _)) => Ok(ready.iter().map(|event| event.data.u64()).collect()),
        Err(rustix::io::Errno::INTR) => Ok(ArrayVec::new()),
        Err(error) => Err(error.into()),
    }
}
