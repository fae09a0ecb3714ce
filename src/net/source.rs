//! The source address of what a socket on a wildcard address sends.
//!
//! Left alone, the kernel takes the outgoing device's first address, and a far end that checks the
//! source against the SDP drops the packet.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

/// After the kernel has refused a source address, it is left to choose for this long.
const RETRY_MS: u64 = 1000;

/// The advertised addresses. Behind a one-to-one NAT they are not this host's, and a floating one
/// comes and goes, so only sending can tell whether they may be used.
#[derive(Debug)]
pub(super) struct PreferredSources {
    ipv4: Option<Ipv4Addr>,
    ipv6: Option<Ipv6Addr>,
    epoch: Instant,
    /// For IPv4 and for IPv6, in milliseconds since `epoch`. 0 until a refusal.
    refused_until: [AtomicU64; 2],
}

impl PreferredSources {
    pub(super) fn new(addresses: &[IpAddr]) -> Self {
        let mut sources = Self {
            ipv4: None,
            ipv6: None,
            epoch: Instant::now(),
            refused_until: Default::default(),
        };
        for address in addresses {
            match address.to_canonical() {
                IpAddr::V4(ip) => sources.ipv4 = Some(ip),
                IpAddr::V6(ip) => sources.ipv6 = Some(ip),
            }
        }
        sources
    }

    /// The addresses to try for one batch.
    pub(super) fn usable(&self) -> Sources {
        let is_usable = |family: usize| {
            let until = self.refused_until[family].load(Relaxed);
            until == 0 || self.now_ms() >= until
        };
        Sources {
            ipv4: if is_usable(0) { self.ipv4 } else { None },
            ipv6: if is_usable(1) { self.ipv6 } else { None },
        }
    }

    /// A datagram to `to` was refused with the preferred source, and taken without it.
    pub(super) fn note_refusal(&self, to: SocketAddr) {
        self.refused_until[usize::from(to.is_ipv6())].store(self.now_ms() + RETRY_MS, Relaxed);
    }

    fn now_ms(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }
}

/// A source address for each IP version. `None` leaves the choice to the kernel.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sources {
    ipv4: Option<Ipv4Addr>,
    ipv6: Option<Ipv6Addr>,
}

impl Sources {
    pub(super) fn only(address: IpAddr) -> Self {
        let mut sources = Self::default();
        match address {
            IpAddr::V4(ip) => sources.ipv4 = Some(ip),
            IpAddr::V6(ip) => sources.ipv6 = Some(ip),
        }
        sources
    }

    pub(super) fn toward(self, to: SocketAddr) -> Option<IpAddr> {
        match to {
            SocketAddr::V4(_) => self.ipv4.map(Into::into),
            SocketAddr::V6(_) => self.ipv6.map(Into::into),
        }
    }
}
