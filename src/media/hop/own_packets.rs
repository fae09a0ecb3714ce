//! The SRTCP that one hop of the gateway takes from another, across a local link.
//!
//! Both ends of such a hop draw their indexes from the key's one counter, so no nonce is repeated. But
//! the key's replay state refuses all that the gateway has sent itself, so these packets have their own.

use arrayvec::ArrayVec;

use crate::{
    media::{Datagram, DropReason, Limits, Port},
    srtp::{SrtcpIndex, Ssrc},
};

/// Media, RTCP, floor control, video and its RTCP.
const MAX_PORTS: usize = 5;

/// Which of the gateway's own packets a hop takes under one key.
#[derive(Debug)]
pub struct OwnPackets {
    /// The hop points at the gateway. Otherwise it has no far end yet, and may turn out to.
    is_linked: bool,
    /// What the hop sends with itself.
    hop_ssrc: Ssrc,
    /// The key's next index when the hop was planned. Earlier packets were not meant for it.
    first: u32,
    /// The least index that each port still takes. Packets keep their order only within a socket.
    next: ArrayVec<(Port, u32), MAX_PORTS>,
}

impl OwnPackets {
    pub fn new(is_linked: bool, hop_ssrc: Ssrc, first: u32) -> Self {
        Self {
            is_linked,
            hop_ssrc,
            first,
            next: ArrayVec::new(),
        }
    }

    /// Goes on from the same hop's earlier plan.
    pub(super) fn inherit(&mut self, earlier: &mut Self) {
        self.first = earlier.first;
        self.next = earlier.next.take();
    }

    /// Whether a packet that bears one of the gateway's SSRCs comes from the other end of a link.
    pub(super) fn is_from_link(
        &self,
        ssrc: Ssrc,
        datagram: &Datagram,
        is_far_end: bool,
        limits: &Limits,
    ) -> bool {
        let is_own_source = if self.is_linked {
            is_far_end
        } else {
            limits.is_own(datagram.source)
        };
        is_own_source && ssrc != self.hop_ssrc
    }

    /// Records an authenticated packet, or refuses it.
    pub(super) fn commit(&mut self, port: Port, index: SrtcpIndex) -> Result<(), DropReason> {
        let position = self.next.iter().position(|&(own, _)| own == port);
        if index.get() < position.map_or(self.first, |position| self.next[position].1) {
            return Err(DropReason::Replayed);
        }
        // With no room, the port that has been quiet longest is one that the hop has left.
        if let Some(position) = position.or(self.next.is_full().then_some(0)) {
            self.next.remove(position);
        }
        self.next.push((port, index.get() + 1));
        Ok(())
    }
}
