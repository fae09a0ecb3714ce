//! The RTP clock of a stream that the gateway protects itself (RFC 3550 5.1).
//!
//! It keeps the source's steps for as long as they agree with real time. A talker's clock may stop,
//! restart or jump between bursts, and ours then moves on by the time that has passed.

use std::time::Duration;

use crate::srtp::PacketIndex;

/// The clock rates in use, from telephony to video. The codec is not known, so its rate is measured.
const RATES: [f64; 6] = [8e3, 16e3, 32e3, 44.1e3, 48e3, 90e3];
const SLOWEST_RATE: f64 = RATES[0];
const FASTEST_RATE: f64 = RATES[RATES.len() - 1];
/// That of AMR-WB, the mandatory codec. It serves until there is a measurement.
const DEFAULT_RATE: f64 = 16e3;
/// How much voice a measurement needs, and how much it looks back on, in seconds.
const MIN_MEASURED: f64 = 0.2;
const MAX_MEASURED: f64 = 10.0;
/// A longer gap is a pause. Comfort noise comes every 160 ms.
const MAX_PACKET_GAP: Duration = Duration::from_millis(200);
/// How far a step may be from real time at the start of a burst.
const TOLERANCE_BETWEEN_BURSTS: Duration = Duration::from_millis(100);
/// The same within a burst, where a packet that the network has held up must keep its timestamp.
const TOLERANCE_IN_BURST: Duration = Duration::from_secs(1);
/// The usual length of a packet, in seconds.
const DEFAULT_PACKET_TIME: f64 = 0.02;

/// What is known of a packet's place in time at its source.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timing {
    pub timestamp: u32,
    pub marker: bool,
    /// It is the first since the floor was given to its talker.
    pub follows_grant: bool,
}

#[derive(Debug, Default)]
pub(super) struct Clock {
    /// The source's timestamp of the newest packet.
    newest: u32,
    /// What is added to the source's timestamps.
    offset: u32,
    /// The first index with that offset, and the offset of the packets before it.
    earlier: Option<(PacketIndex, u32)>,
    /// The latest step from one packet to the next.
    packet_ticks: Option<f64>,
    measured_ticks: f64,
    measured_seconds: f64,
}

impl Clock {
    /// Takes the stream's first packet, which keeps its timestamp.
    pub(super) fn start(&mut self, timing: Timing) {
        self.newest = timing.timestamp;
    }

    /// Takes the newest packet, which is `packets` on from the last and came `elapsed` after it.
    /// False, with nothing changed, if its timestamp does not agree with that time.
    pub(super) fn follow(&mut self, timing: Timing, packets: u16, elapsed: Duration) -> bool {
        let ticks = f64::from(timing.timestamp.wrapping_sub(self.newest).cast_signed());
        let after_pause = elapsed > MAX_PACKET_GAP;
        let starts_burst = timing.follows_grant || (after_pause && (timing.marker || ticks <= 0.0));
        let (earliest, tolerance) = if starts_burst {
            let earliest = elapsed.saturating_sub(TOLERANCE_BETWEEN_BURSTS);
            (earliest.as_secs_f64(), TOLERANCE_BETWEEN_BURSTS)
        } else {
            // This may be negative: video frames are not sent in the order of their timestamps.
            let earliest = elapsed.as_secs_f64() - TOLERANCE_IN_BURST.as_secs_f64();
            (earliest, TOLERANCE_IN_BURST)
        };
        let latest = (elapsed + tolerance).as_secs_f64();
        let rate = self.measured_rate();
        let plausible =
            earliest * rate.unwrap_or(SLOWEST_RATE)..=latest * rate.unwrap_or(FASTEST_RATE);
        if !plausible.contains(&ticks) {
            return false;
        }
        self.newest = timing.timestamp;
        if !starts_burst && !after_pause {
            self.measure(ticks, packets, elapsed);
        }
        true
    }

    /// Places the newest packet `elapsed` after the last, and at least one packet on, whatever its
    /// timestamp is.
    pub(super) fn rebase(&mut self, index: PacketIndex, timing: Timing, elapsed: Duration) {
        let rate = self.measured_rate().unwrap_or(DEFAULT_RATE);
        let one_packet = self.packet_ticks.unwrap_or(rate * DEFAULT_PACKET_TIME);
        let ticks = (elapsed.as_secs_f64() * rate).max(one_packet).round();
        let last = self.newest.wrapping_add(self.offset);
        let ours = last.wrapping_add(ticks as u64 as u32);
        self.earlier = Some((index, self.offset));
        self.offset = ours.wrapping_sub(timing.timestamp);
        self.newest = timing.timestamp;
    }

    /// Our timestamp for the packet that has `index` in our stream and `timestamp` at its source.
    pub(super) fn translate(&self, index: PacketIndex, timestamp: u32) -> u32 {
        match self.earlier {
            Some((since, offset)) if index < since => timestamp.wrapping_add(offset),
            _ => timestamp.wrapping_add(self.offset),
        }
    }

    fn measure(&mut self, ticks: f64, packets: u16, elapsed: Duration) {
        if ticks.abs() > MAX_PACKET_GAP.as_secs_f64() * FASTEST_RATE {
            return;
        }
        if ticks > 0.0 {
            self.packet_ticks = Some(ticks / f64::from(packets));
        }
        self.measured_ticks += ticks;
        self.measured_seconds += elapsed.as_secs_f64();
        if self.measured_seconds > MAX_MEASURED {
            self.measured_ticks /= 2.0;
            self.measured_seconds /= 2.0;
        }
    }

    /// The rate in use that is nearest to the measured one, which has the network's jitter in it.
    fn measured_rate(&self) -> Option<f64> {
        if self.measured_seconds < MIN_MEASURED || self.measured_ticks <= 0.0 {
            return None;
        }
        let measured = self.measured_ticks / self.measured_seconds;
        let distance = |rate: &f64| (rate / measured).max(measured / rate);
        RATES
            .into_iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
    }
}
