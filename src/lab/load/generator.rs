//! One thread's traffic: sends what is due, then reads and checks what has come.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use rustix::time::{ClockId, clock_gettime};

use super::{
    Args,
    bad_packets::BadPackets,
    floor_play::{FloorPlay, FloorState},
    sweep::Sweep,
    tally::{Progress, Tally},
};
use crate::{
    keys::KeyId,
    lab::{ControlEnd, Error, Voice},
    net::{self, Received, RecvBatch, SendBatch, Socket},
    srtp::{PacketBuffer, Ssrc, rtcp, rtp},
};

/// When behind, reading gets its turn after this many packets.
const MAX_BURST: u64 = 256;
/// Sending gets its turn after this many reads, so that it stays on time.
const READS_PER_ROUND: usize = 4;
/// A socket that never runs dry must not keep the others waiting.
const BATCHES_PER_READ: usize = 64;
/// Shorter sleeps cost more than they gain.
const MIN_SLEEP: Duration = Duration::from_micros(20);
const MAX_SLEEP: Duration = Duration::from_micros(200);
/// After the last packet, stragglers are awaited until nothing has come for this long.
const SETTLE: Duration = Duration::from_millis(500);
const MAX_SETTLE: Duration = Duration::from_secs(10);

/// The far end of one hop.
pub(super) struct End {
    pub socket: usize,
    /// The gateway's addresses.
    pub media: SocketAddr,
    pub floor: SocketAddr,
    /// Its RTCP socket and the gateway's RTCP address, if it has them.
    pub rtcp: Option<(usize, SocketAddr)>,
    pub gateway_ssrc: Ssrc,
    pub control: ControlEnd,
    pub voice: Voice,
}

pub(super) struct Call {
    pub ends: Vec<End>,
    pub floor: FloorState,
}

impl Call {
    pub(super) fn new(ends: Vec<End>) -> Self {
        Self {
            ends,
            floor: FloorState::default(),
        }
    }
}

pub(super) struct Trial<'a> {
    pub rate: f64,
    pub bad_rate: f64,
    pub duration: Duration,
    pub interrupted: &'a AtomicBool,
    pub progress: &'a Progress,
}

/// The generator's sockets, of which the last is for floor control.
pub(super) struct Wire {
    sockets: Arc<[Socket]>,
    batch: SendBatch<usize, ()>,
    unsent: u64,
}

impl Wire {
    pub(super) fn send(&mut self, socket: usize, to: SocketAddr, packet: &[u8]) {
        self.batch.push(socket, to, (), &[packet]);
        if self.batch.is_full() {
            self.flush();
        }
    }

    pub(super) fn send_floor(&mut self, to: SocketAddr, packet: &[u8]) {
        self.send(self.floor_socket(), to, packet);
    }

    fn floor_socket(&self) -> usize {
        self.sockets.len() - 1
    }

    /// A Floor Release must not overtake the voice before it, so the two never share a batch.
    fn flush(&mut self) {
        self.batch.flush(
            |socket| self.sockets.get(socket),
            |(), sent| self.unsent += u64::from(!sent),
        );
    }

    fn drops(&self) -> u64 {
        self.unsent
            + self
                .sockets
                .iter()
                .map(|socket| u64::from(socket.kernel_drops().unwrap_or(0)))
                .sum::<u64>()
    }
}

pub(super) struct Generator {
    calls: Vec<Call>,
    /// Call and end, by the SSRC and the key of the end's voice.
    talkers: HashMap<(Ssrc, KeyId), (usize, usize)>,
    /// The same, by the gateway's SSRC and the key.
    hops: HashMap<(Ssrc, KeyId), (usize, usize)>,
    wire: Wire,
    inbox: Option<RecvBatch>,
    play: FloorPlay,
    burst: Duration,
    payload: Vec<u8>,
    bad: BadPackets,
    tally: Tally,
}

impl Generator {
    pub(super) fn new(args: &Args, calls: Vec<Call>, sockets: Arc<[Socket]>) -> Self {
        let ends = || {
            calls
                .iter()
                .enumerate()
                .flat_map(|(call, Call { ends, .. })| {
                    ends.iter()
                        .enumerate()
                        .map(move |(number, end)| (end, (call, number)))
                })
        };
        Self {
            talkers: ends()
                .map(|(end, place)| ((end.voice.ssrc, end.voice.mki.key), place))
                .collect(),
            hops: ends()
                .map(|(end, place)| ((end.gateway_ssrc, end.control.mki.key), place))
                .collect(),
            calls,
            wire: Wire {
                sockets,
                batch: SendBatch::default(),
                unsent: 0,
            },
            inbox: Some(RecvBatch::default()),
            play: FloorPlay::new(args),
            burst: args.burst,
            payload: vec![0; args.payload],
            bad: BadPackets::default(),
            tally: Tally::default(),
        }
    }

    pub(super) fn run(&mut self, trial: &Trial) -> Result<Tally, Error> {
        self.start_talkers()?;
        self.tally = Tally::default();
        let (start, drops_before, calls) = (net::now(), self.wire.drops(), self.calls.len() as u64);
        let (mut sweep, cpu_before) = (self.sweep(trial.rate), thread_cpu_time());
        let (mut slots, mut turns, mut reported) = (0, 0, (0, 0));
        loop {
            let elapsed = start.instant.elapsed();
            let is_last_round = elapsed >= trial.duration || trial.interrupted.load(Relaxed);
            self.tally.elapsed = elapsed.min(trial.duration);
            let due = |rate: f64| (elapsed.min(trial.duration).as_secs_f64() * rate) as u64;
            let planned = |slot: u64| Duration::from_secs_f64((slot + 1) as f64 / trial.rate);
            let (first_slot, expected_before) = (slots, self.tally.expected);
            slots = due(trial.rate).min(first_slot + MAX_BURST);
            for slot in first_slot..slots {
                self.tally.lag.record(elapsed.saturating_sub(planned(slot)));
                self.speak(
                    (slot % calls) as usize,
                    start.wall + planned(slot),
                    trial.bad_rate > 0.0,
                )?;
            }
            for _ in
                self.tally.bad_sent..due(trial.bad_rate).min(self.tally.bad_sent + MAX_BURST * 16)
            {
                self.bad.send_one(&self.calls, &mut self.wire)?;
                self.tally.bad_sent += 1;
            }
            self.wire.flush();
            while turns < due(calls as f64 / self.burst.as_secs_f64()) {
                self.play.end_burst(
                    &mut self.calls[(turns % calls) as usize],
                    &mut self.wire,
                    &mut self.tally,
                )?;
                turns += 1;
            }
            self.receive_floor()?;
            // When behind with sending, it reads in proportion, or its own sockets would overflow.
            let (mut reads, owed) = (0, self.tally.expected - expected_before);
            let enough = self.tally.received + owed;
            while (reads < READS_PER_ROUND || self.tally.received < enough)
                && let Some(socket) = sweep.take_due(elapsed)
            {
                self.receive(socket)?;
                reads += 1;
            }
            trial
                .progress
                .sent
                .fetch_add(self.tally.sent - reported.0, Relaxed);
            trial
                .progress
                .received
                .fetch_add(self.tally.received - reported.1, Relaxed);
            reported = (self.tally.sent, self.tally.received);
            if is_last_round {
                self.tally.skipped = due(trial.rate) - slots;
                self.tally.cpu = thread_cpu_time().saturating_sub(cpu_before);
                break;
            }
            let idle = planned(slots).saturating_sub(start.instant.elapsed());
            if !idle.is_zero() && reads < READS_PER_ROUND {
                thread::sleep(idle.clamp(MIN_SLEEP, MAX_SLEEP));
            }
        }
        self.settle(|_| false)?;
        self.tally.own_drops = self.wire.drops() - drops_before;
        Ok(std::mem::take(&mut self.tally))
    }

    /// Every call has a talker before the clock starts.
    fn start_talkers(&mut self) -> Result<(), Error> {
        for call in 0..self.calls.len() {
            self.play
                .start(call, &mut self.calls[call], &mut self.wire, &mut self.tally)?;
            self.receive_floor()?;
        }
        self.settle(|generator| {
            generator
                .calls
                .iter()
                .all(|call| call.floor.talker.is_some())
        })
    }

    fn settle(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<(), Error> {
        let (start, mut heard) = (Instant::now(), Instant::now());
        while heard.elapsed() < SETTLE && start.elapsed() < MAX_SETTLE && !is_done(self) {
            let mut arrivals = self.receive_floor()?;
            for socket in 0..self.wire.floor_socket() {
                arrivals += self.receive(socket)?;
            }
            match arrivals {
                0 => thread::sleep(MAX_SLEEP),
                _ => heard = Instant::now(),
            }
        }
        Ok(())
    }

    fn speak(&mut self, call: usize, planned: Duration, keep_copy: bool) -> Result<(), Error> {
        let Call { ends, floor } = &mut self.calls[call];
        let listeners = ends.len() as u64 - 1;
        let Some(end) = floor.talker.map(|talker| &mut ends[talker]) else {
            return Ok(());
        };
        self.payload[..8].copy_from_slice(&(planned.as_nanos() as u64).to_be_bytes());
        let packet = end.voice.speak(&self.payload)?;
        self.wire.send(end.socket, end.media, &packet);
        if keep_copy {
            self.bad.remember(end, &packet);
        }
        self.tally.sent += 1;
        self.tally.expected += listeners;
        Ok(())
    }

    fn sweep(&self, rate: f64) -> Sweep {
        let mut rates = vec![0.0; self.wire.floor_socket()];
        for end in self.calls.iter().flat_map(|call| &call.ends) {
            rates[end.socket] += rate / self.calls.len() as f64;
        }
        Sweep::new(rates.into_iter())
    }

    /// Sends what is waiting, then the answers to what has come.
    fn receive_floor(&mut self) -> Result<usize, Error> {
        self.wire.flush();
        let count = self.receive(self.wire.floor_socket())?;
        self.wire.flush();
        Ok(count)
    }

    /// Returns how many datagrams there were.
    fn receive(&mut self, socket: usize) -> Result<usize, Error> {
        let (mut inbox, mut count) = (self.inbox.take().unwrap_or_default(), 0);
        for _ in 0..BATCHES_PER_READ {
            count += inbox.receive(&self.wire.sockets[socket])?;
            inbox.iter().try_for_each(|received| self.check(received))?;
            if !inbox.is_full() {
                break;
            }
        }
        self.inbox = Some(inbox);
        Ok(count)
    }

    fn check(&mut self, received: Received) -> Result<(), Error> {
        let arrived = received.arrived.unwrap_or_else(|| net::now().wall);
        if rtcp::is_rtcp(received.bytes) {
            let hop = rtcp::sender(received.bytes)
                .zip(KeyId::from_tail(received.bytes, 4))
                .and_then(|hop| self.hops.get(&hop));
            if let Some((call, end, plain)) = hop.and_then(|&(call, end)| {
                Some((
                    call,
                    end,
                    self.calls[call].ends[end]
                        .control
                        .open(received.bytes)
                        .ok()?,
                ))
            }) {
                return self.play.hear(
                    &mut self.calls[call],
                    end,
                    &plain,
                    arrived,
                    &mut self.wire,
                    &mut self.tally,
                );
            }
        } else if let Some(planned) = self.planned_time_of(received.bytes) {
            self.tally.received += 1;
            self.tally.latency.record(arrived.saturating_sub(planned));
            return Ok(());
        }
        self.tally.corrupt += 1;
        Ok(())
    }

    /// `None` unless the packet opens under its talker's key.
    fn planned_time_of(&self, packet: &[u8]) -> Option<Duration> {
        let sealed = rtp::Sealed::parse(packet, rtp::Layout::GROUP).ok()?;
        let &(call, end) = self.talkers.get(&(sealed.header.ssrc, sealed.mki.key))?;
        let mut copy = PacketBuffer::new();
        copy.try_extend_from_slice(packet).ok()?;
        let payload = self.calls[call].ends[end].voice.hear(&mut copy).ok()?;
        Some(Duration::from_nanos(u64::from_be_bytes(
            *payload.first_chunk()?,
        )))
    }
}

fn thread_cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}
