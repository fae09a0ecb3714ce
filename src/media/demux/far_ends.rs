//! The hops of each port by signalled address. It admits nothing: it says whom a refused
//! packet was likely meant for, and which addresses ICE may not nominate.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{hop_index::HopRef, shrink};
use crate::media::Port;

/// A far end's UDP port, and its hop.
type Entry = (u16, HopRef);

/// Each list is sorted by UDP port, and a hop is in it at most twice.
#[derive(Debug, Default)]
pub(crate) struct FarEnds(HashMap<(Port, IpAddr), SmallVec<[Entry; 1]>>);

impl FarEnds {
    pub(crate) fn insert(&mut self, port: Port, address: SocketAddr, hop: HopRef) {
        let entries = self.0.entry((port, address.ip())).or_default();
        let entry = (address.port(), hop);
        if !entries.contains(&entry) {
            entries.insert(entries.partition_point(|other| other.0 < entry.0), entry);
        }
    }

    pub(crate) fn remove(&mut self, port: Port, address: SocketAddr, hop: HopRef) {
        shrink(&mut self.0, (port, address.ip()), |entries| {
            entries.retain(|entry| *entry != (address.port(), hop));
            entries.is_empty()
        });
    }

    /// The hops with this very address.
    pub(crate) fn at(&self, port: Port, address: SocketAddr) -> impl Iterator<Item = HopRef> {
        let entries = self.entries(port, address.ip());
        entries[entries.partition_point(|entry| entry.0 < address.port())..]
            .iter()
            .take_while(move |entry| entry.0 == address.port())
            .map(|entry| entry.1)
    }

    /// The hops with this IP address, whatever their UDP port.
    pub(crate) fn on_host(&self, port: Port, ip: IpAddr) -> impl Iterator<Item = HopRef> {
        self.entries(port, ip).iter().map(|entry| entry.1)
    }

    fn entries(&self, port: Port, ip: IpAddr) -> &[Entry] {
        self.0.get(&(port, ip)).map_or(&[], |entries| entries)
    }
}
