//! When each of the generator's media sockets is read.
//!
//! The kernel stamps arrivals, so packets can wait to be read. Leaving them until there is a batch
//! costs the generator a fraction of the system calls. And since nothing watches the sockets, a
//! gateway on the same host does not pay for waking the handsets, which it never would in a network.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

/// A socket is read when it can hold this many. The smallest usual buffer has room for 270.
const PACKETS_PER_VISIT: f64 = 16.0;
const LONGEST_PERIOD: Duration = Duration::from_millis(200);

pub(super) struct Sweep {
    periods: Vec<Duration>,
    visits: BinaryHeap<Reverse<(Duration, usize)>>,
}

impl Sweep {
    /// `rates` are the most packets a second that each socket can get.
    pub(super) fn new(rates: impl Iterator<Item = f64>) -> Self {
        let period = |rate: f64| {
            Duration::from_secs_f64((PACKETS_PER_VISIT / rate).min(LONGEST_PERIOD.as_secs_f64()))
        };
        let periods: Vec<_> = rates.map(period).collect();
        // Spread out, so that no round has many sockets to read.
        let first_visit = |(socket, period): (usize, &Duration)| {
            Reverse((period.mul_f64(socket as f64 / periods.len() as f64), socket))
        };
        Self {
            visits: periods.iter().enumerate().map(first_visit).collect(),
            periods,
        }
    }

    /// A socket that is to be read, `elapsed` into the trial.
    pub(super) fn take_due(&mut self, elapsed: Duration) -> Option<usize> {
        let mut next = self.visits.peek_mut().filter(|next| next.0.0 <= elapsed)?;
        let Reverse((due, socket)) = &mut *next;
        *due = elapsed + self.periods[*socket].max(Duration::from_nanos(1));
        Some(*socket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_is_read_as_often_as_it_can_fill_a_batch() {
        let mut sweep = Sweep::new([16_000.0, 320.0, 0.0].into_iter());
        let mut visits = [0; 3];
        for elapsed in (0..1000).map(Duration::from_millis) {
            while let Some(socket) = sweep.take_due(elapsed) {
                visits[socket] += 1;
            }
        }
        assert_eq!(visits, [1000, 20, 5]);
    }
}
