//! Sends voice over IPv4 through AF_XDP, past the kernel's UDP and IP layers. Whatever it cannot
//! take goes through the sockets.

mod next_hops;
mod ring;

use std::{
    io,
    net::{SocketAddr, SocketAddrV4},
    sync::Arc,
    time::{Duration, Instant},
};

use next_hops::{NextHops, Updates};
use ring::Transmitter;

use crate::mbms::mb2u::InnerPacket;

const ETHERTYPE_IPV4: [u8; 2] = [8, 0];
const TTL: u8 = 64;
/// Nothing here fragments, so only what fits any path is taken.
const MAX_PAYLOAD_LEN: usize = 1200;
/// The kernel checks a neighbour only while it sends to it, so each gets a packet that way.
const NEIGHBOUR_REFRESH: Duration = Duration::from_secs(1);

pub struct Xdp {
    transmitter: Transmitter,
    own_address: [u8; 6],
    next_hops: NextHops,
    updates: Arc<Updates>,
    refreshed_at: Instant,
}

impl Xdp {
    /// Needs `CAP_NET_RAW`, and a queue of the interface that nobody else has.
    pub fn open(interface: &str, queue: u32) -> io::Result<Self> {
        let (transmitter, own_address) = Transmitter::open(interface, queue)?;
        let (next_hops, updates) = NextHops::watch(interface)?;
        Ok(Self {
            transmitter,
            own_address,
            next_hops,
            updates,
            refreshed_at: Instant::now(),
        })
    }

    /// False if the packet must go through its socket.
    pub(super) fn push(
        &mut self,
        from: SocketAddrV4,
        to: SocketAddrV4,
        traffic_class: u8,
        payload: &[u8],
    ) -> bool {
        if payload.len() > MAX_PAYLOAD_LEN || from.ip().is_unspecified() {
            return false;
        }
        let Some(next_hop) = self.next_hops.towards(*to.ip()) else {
            return false;
        };
        let packet = InnerPacket {
            source: SocketAddr::V4(from),
            destination: SocketAddr::V4(to),
            traffic_class,
            ttl: TTL,
        };
        packet.headers(payload).is_some_and(|headers| {
            self.transmitter.push(&[
                &next_hop,
                &self.own_address,
                &ETHERTYPE_IPV4,
                &headers,
                payload,
            ])
        })
    }

    /// An error means that the interface is gone for good.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        if let Some(next_hops) = self.updates.pop() {
            self.next_hops = next_hops;
        }
        if self.refreshed_at.elapsed() >= NEIGHBOUR_REFRESH {
            self.refreshed_at = Instant::now();
            self.next_hops.make_all_due();
        }
        self.transmitter.flush()
    }
}
