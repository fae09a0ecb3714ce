//! Tells a busy worker how long to let media gather: waking up costs as much as several packets.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(4);
/// With fewer media packets in a window, each is served as it comes.
const BUSY_PACKETS: u64 = 40;
/// A turn that reads this many gains little from reading more.
const FULL_TURN: u32 = 48;
/// The same through AF_XDP, where a packet costs so little that waking up counts for more.
const FULL_XDP_TURN: u32 = 192;
/// The kernel may stretch any sleep by this much, so shorter ones are not worth starting.
const TIMER_SLACK: Duration = Duration::from_micros(50);

pub(super) struct Pace {
    /// When the window began, and the count of packets then.
    window: (Instant, u64),
    /// How long a full turn took to arrive in the last window. `None` if that was not busy.
    fill_time: Option<Duration>,
    /// The same two, for the last look at the sockets.
    polled: (Instant, u64),
    /// That look left packets of some kind waiting.
    has_backlog: bool,
    full_turn: u32,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            window: (now, 0),
            fill_time: None,
            polled: (now, 0),
            has_backlog: false,
            full_turn: FULL_TURN,
        }
    }

    pub(super) fn use_fast_path(&mut self) {
        self.full_turn = FULL_XDP_TURN;
    }

    /// `received` is the count of all media packets so far.
    pub(super) fn note_poll(&mut self, now: Instant, received: u64) {
        (self.polled, self.has_backlog) = ((now, received), false);
        let (elapsed, packets) = (now - self.window.0, received - self.window.1);
        if elapsed >= WINDOW {
            let is_busy = packets >= BUSY_PACKETS && elapsed < 2 * WINDOW;
            self.fill_time =
                is_busy.then(|| elapsed.mul_f64(f64::from(self.full_turn) / packets as f64));
            self.window = (now, received);
        }
    }

    pub(super) fn note_backlog(&mut self) {
        self.has_backlog = true;
    }

    /// The pause before the next look at the sockets, which comes at most `limit` after the last.
    pub(super) fn pause(&self, now: Instant, received: u64, limit: Duration) -> Option<Duration> {
        let (polled_at, before) = self.polled;
        let has_room =
            !self.has_backlog && (1..self.full_turn.into()).contains(&(received - before));
        let period = self.fill_time.filter(|_| has_room)?.min(limit);
        period.checked_sub(now - polled_at + TIMER_SLACK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_for_a_full_turn_but_only_when_busy_and_within_the_limit() {
        let micros = Duration::from_micros;
        let pause = |in_window: u64, last_turn: u64, spent, limit| {
            let start = Instant::now();
            let mut pace = Pace::new(start);
            pace.note_poll(start + WINDOW, in_window);
            pace.pause(
                start + WINDOW + micros(spent),
                in_window + last_turn,
                micros(limit),
            )
        };
        assert_eq!(pause(39, 1, 0, 800), None);
        assert_eq!(pause(40, 1, 100, 800), Some(micros(650)));
        assert_eq!(pause(768, 1, 100, 800), Some(micros(100)));
        assert_eq!(pause(768, 1, 250, 800), None);
        assert_eq!(pause(40, 48, 0, 800), None);
        assert_eq!(pause(40, 0, 0, 800), None);
        assert_eq!(pause(40, 1, 0, 0), None);
    }

    #[test]
    fn never_waits_on_a_backlog() {
        let (start, limit) = (Instant::now(), Duration::from_millis(1));
        let (mut pace, now) = (Pace::new(start), start + WINDOW);
        pace.note_poll(now, 100);
        pace.note_backlog();
        assert_eq!(pace.pause(now, 101, limit), None);
        pace.note_poll(now, 101);
        assert!(pace.pause(now, 102, limit).is_some());
    }
}
