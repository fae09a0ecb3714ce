//! The hops of one port by signalled address. It admits nothing: it says whom a refused
//! packet was likely meant for, and which addresses ICE may not nominate.

use std::net::{IpAddr, SocketAddr};

use super::hop_index::HopRef;

/// A far end's IP address and UDP port, and its hop.
type Entry = (IpAddr, u16, HopRef);

/// It is sorted by address, and a hop is in it at most twice.
#[derive(Debug, Default)]
pub(crate) struct FarEnds(Vec<Entry>);

impl FarEnds {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn insert(&mut self, address: SocketAddr, hop: HopRef) {
        if let Err(position) = self.0.binary_search(&entry(address, hop)) {
            self.0.insert(position, entry(address, hop));
        }
    }

    pub(crate) fn remove(&mut self, address: SocketAddr, hop: HopRef) {
        if let Ok(position) = self.0.binary_search(&entry(address, hop)) {
            self.0.remove(position);
        }
    }

    /// The hops with this very address.
    pub(crate) fn at(&self, address: SocketAddr) -> impl Iterator<Item = HopRef> {
        let wanted = (address.ip(), address.port());
        let first = self.0.partition_point(|&(ip, port, _)| (ip, port) < wanted);
        self.0[first..]
            .iter()
            .take_while(move |&&(ip, port, _)| (ip, port) == wanted)
            .map(|&(.., hop)| hop)
    }

    /// The hops with this IP address, whatever their UDP port.
    pub(crate) fn on_host(&self, host: IpAddr) -> impl Iterator<Item = HopRef> {
        let first = self.0.partition_point(|&(ip, ..)| ip < host);
        self.0[first..]
            .iter()
            .take_while(move |&&(ip, ..)| ip == host)
            .map(|&(.., hop)| hop)
    }
}

fn entry(address: SocketAddr, hop: HopRef) -> Entry {
    (address.ip(), address.port(), hop)
}
