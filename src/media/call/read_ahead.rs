//! Loads a call's state into the processor's cache ahead of a voice packet.
//!
//! A call's packets come 20 ms apart, so each finds its state gone from the cache, and following
//! the pointers one by one takes longer than the cipher. Taking each step for a whole batch before
//! the next lets those waits overlap.

use std::net::SocketAddr;

use super::Call;
use crate::{
    media::{Channel, Side},
    prefetch::prefetch,
};

/// Each step reads only what the one before has loaded.
#[derive(Clone, Copy)]
pub(in crate::media) enum Step {
    Call,
    Leg,
    Keys,
    PacketKind,
}

impl Step {
    pub(crate) const ALL: [Self; 4] = [Self::Call, Self::Leg, Self::Keys, Self::PacketKind];
}

impl Call {
    /// Where voice from one of a leg's hops goes, if the leg has another.
    #[inline]
    pub(in crate::media) fn relays_to(&self, leg: usize, from: Side) -> Option<SocketAddr> {
        let hop = self.legs.get(leg)?.hop(from.opposite())?;
        hop.audio.addresses.current(Channel::Media)
    }

    #[inline]
    pub(in crate::media) fn read_ahead(&self, step: Step, leg: usize, side: Side) {
        let verifier = || self.verifier.as_deref().into_iter();
        match step {
            Step::Call => prefetch(self),
            Step::Leg => {
                self.legs.get(leg).into_iter().for_each(prefetch);
                verifier().for_each(prefetch);
            }
            Step::Keys => {
                if let Some(leg) = self.legs.get(leg) {
                    leg.upstream.as_deref().into_iter().for_each(prefetch);
                }
                verifier().for_each(|verifier| verifier.prefetch_keys());
            }
            Step::PacketKind => {
                if let Some(hop) = self.legs.get(leg).and_then(|leg| leg.hop(side)) {
                    hop.streams.iter().take(1).for_each(prefetch);
                    hop.audio.addresses.prefetch();
                }
                verifier().for_each(|verifier| verifier.prefetch_schedule());
            }
        }
    }
}
