//! The participating function's machine for one conversation (TS 24.380 10.2).

use std::time::{Duration, Instant};

use super::Lease;
use crate::floor::mcmc::Subchannel;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// Silence after which the subchannel is given up.
    pub t15: Duration,
    /// Between Map Group To Bearer messages.
    pub t16: Duration,
    /// Between Unmap Group To Bearer messages.
    pub t17: Duration,
    /// How many Unmap messages are sent.
    pub c17: u8,
}

/// A message that the conversation wants sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Map(Subchannel),
    Unmap(Subchannel),
    /// The conversation goes on over unicast.
    Page,
}

#[derive(Debug, Default)]
pub(crate) enum Conversation {
    #[default]
    Silent,
    /// No subchannel was free.
    Unicast { t15: Instant },
    Mapped {
        lease: Lease,
        t15: Instant,
        t16: Instant,
    },
    Unmapping {
        lease: Lease,
        t17: Instant,
        sent: u8,
    },
}

impl Conversation {
    /// The subchannel on which listeners can be reached now.
    pub(crate) fn subchannel(&self) -> Option<Subchannel> {
        match self {
            Self::Mapped { lease, .. } => Some(lease.subchannel()),
            _ => None,
        }
    }

    pub(crate) fn lease(&self) -> Option<&Lease> {
        match self {
            Self::Mapped { lease, .. } | Self::Unmapping { lease, .. } => Some(lease),
            _ => None,
        }
    }

    /// Someone talks: starts the conversation, or keeps it going (10.2.2.2, 10.2.3.5).
    pub(crate) fn activity(
        &mut self,
        timers: &Timers,
        now: Instant,
        take: impl FnOnce() -> Option<Lease>,
    ) -> Option<Signal> {
        let t15 = now + timers.t15;
        let (lease, paged) = match std::mem::take(self) {
            Self::Mapped { lease, t16, .. } => {
                *self = Self::Mapped { lease, t15, t16 };
                return None;
            }
            Self::Unmapping { lease, .. } => (Some(lease), false),
            Self::Unicast { .. } => (take(), true),
            Self::Silent => (take(), false),
        };
        let Some(lease) = lease else {
            *self = Self::Unicast { t15 };
            return (!paged).then_some(Signal::Page);
        };
        let map = Signal::Map(lease.subchannel());
        *self = Self::Mapped {
            lease,
            t15,
            t16: now + timers.t16,
        };
        Some(map)
    }

    /// Runs the timer that is due (10.2.3.6 to 10.2.3.9).
    pub(crate) fn tick(
        &mut self,
        timers: &Timers,
        now: Instant,
        has_listeners: bool,
    ) -> Option<Signal> {
        let unmap = |lease: Lease, sent: u8| {
            let signal = Signal::Unmap(lease.subchannel());
            (
                Self::Unmapping {
                    lease,
                    t17: now + timers.t17,
                    sent: sent + 1,
                },
                Some(signal),
            )
        };
        let signal;
        (*self, signal) = match std::mem::take(self) {
            Self::Mapped { lease, t15, .. } if now >= t15 && has_listeners => unmap(lease, 0),
            Self::Mapped { t15, .. } | Self::Unicast { t15 } if now >= t15 => (Self::Silent, None),
            Self::Mapped { lease, t15, t16 } if now >= t16 => {
                let signal = Signal::Map(lease.subchannel());
                (
                    Self::Mapped {
                        lease,
                        t15,
                        t16: now + timers.t16,
                    },
                    Some(signal),
                )
            }
            Self::Unmapping { lease, t17, sent } if now >= t17 && sent < timers.c17 => {
                unmap(lease, sent)
            }
            Self::Unmapping { t17, .. } if now >= t17 => (Self::Silent, None),
            unchanged => (unchanged, None),
        };
        signal
    }

    /// The call ends or leaves the bearer (10.2.3.11).
    pub(crate) fn end(&mut self) -> Option<Signal> {
        std::mem::take(self)
            .lease()
            .map(|lease| Signal::Unmap(lease.subchannel()))
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        match *self {
            Self::Silent => None,
            Self::Unicast { t15 } => Some(t15),
            Self::Mapped { t15, t16, .. } => Some(t15.min(t16)),
            Self::Unmapping { t17, .. } => Some(t17),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mbms::Pool;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    const TIMERS: Timers = Timers {
        t15: ms(1200),
        t16: ms(500),
        t17: ms(200),
        c17: 3,
    };

    fn pool() -> (Pool, Subchannel) {
        let subchannel = Subchannel {
            media: "239.1.1.2:5002".parse().unwrap(),
            floor_port: None,
            video_port: None,
        };
        (Pool::default().revised([subchannel]), subchannel)
    }

    /// Every signal until the conversation is over, with its time in milliseconds.
    fn run_out(
        conversation: &mut Conversation,
        start: Instant,
        listeners: bool,
    ) -> Vec<(u128, Signal)> {
        let mut signals = Vec::new();
        while let Some(now) = conversation.next_deadline() {
            signals.extend(
                conversation
                    .tick(&TIMERS, now, listeners)
                    .map(|signal| ((now - start).as_millis(), signal)),
            );
        }
        signals
    }

    #[test]
    fn maps_on_t16_then_unmaps_c17_times_after_t15() {
        let ((pool, subchannel), start) = (pool(), Instant::now());
        let (map, unmap) = (Signal::Map(subchannel), Signal::Unmap(subchannel));
        let mut conversation = Conversation::default();
        assert_eq!(
            conversation.activity(&TIMERS, start, || pool.take()),
            Some(map)
        );
        assert_eq!(
            conversation.activity(&TIMERS, start + ms(100), || pool.take()),
            None
        );
        assert_eq!(pool.free(), 0);
        let expected = [
            (500, map),
            (1000, map),
            (1300, unmap),
            (1500, unmap),
            (1700, unmap),
        ];
        assert_eq!(run_out(&mut conversation, start, true), expected);
        assert_eq!(pool.free(), 1);
    }

    #[test]
    fn releases_silently_when_nobody_listens() {
        let ((pool, subchannel), start) = (pool(), Instant::now());
        let mut conversation = Conversation::default();
        conversation.activity(&TIMERS, start, || pool.take());
        let map = Signal::Map(subchannel);
        assert_eq!(
            run_out(&mut conversation, start, false),
            [(500, map), (1000, map)]
        );
        assert_eq!(pool.free(), 1);
    }

    #[test]
    fn speech_while_unmapping_maps_the_same_subchannel_again() {
        let ((pool, subchannel), start) = (pool(), Instant::now());
        let mut conversation = Conversation::default();
        conversation.activity(&TIMERS, start, || pool.take());
        assert_eq!(
            conversation.tick(&TIMERS, start + TIMERS.t15, true),
            Some(Signal::Unmap(subchannel))
        );
        assert_eq!(conversation.subchannel(), None);
        assert_eq!(
            conversation.activity(&TIMERS, start + ms(1250), || pool.take()),
            Some(Signal::Map(subchannel))
        );
    }

    #[test]
    fn pages_once_while_the_pool_is_empty_and_maps_when_it_is_not() {
        let ((pool, subchannel), now) = (pool(), Instant::now());
        let (mut first, mut second) = (Conversation::default(), Conversation::default());
        first.activity(&TIMERS, now, || pool.take());
        assert_eq!(
            second.activity(&TIMERS, now, || pool.take()),
            Some(Signal::Page)
        );
        assert_eq!(second.activity(&TIMERS, now, || pool.take()), None);
        assert_eq!(first.end(), Some(Signal::Unmap(subchannel)));
        assert_eq!(
            second.activity(&TIMERS, now, || pool.take()),
            Some(Signal::Map(subchannel))
        );
    }
}
