//! Finds the hops that a packet may belong to, among those placed on the port it came to.

pub(super) mod hop_index;
pub(super) mod port_table;
pub(super) mod selector;
mod sorted_index;

use std::net::SocketAddr;

use foldhash::HashMap;

use super::{
    Channel, Datagram, DropReason, Port,
    hop::{
        Hop,
        latching::{Addresses, UNKNOWN},
    },
};
use crate::stun::LocalUfrag;
use hop_index::HopRef;
use port_table::{Candidates, PortTable, Probe};

#[derive(Debug, Default)]
pub(super) struct Demux {
    ports: HashMap<Port, PortTable>,
    ufrags: HashMap<LocalUfrag, HopRef>,
}

impl Demux {
    pub(super) fn insert(&mut self, hop: &Hop, at: HopRef) {
        for &(port, selector) in &hop.selectors {
            self.table(port).insert(selector, at);
        }
        for (port, address) in far_ends_of(hop) {
            self.table(port).insert_far_end(address, at);
        }
        if let Some(agent) = &hop.ice {
            self.ufrags.insert(agent.ufrag(), at);
        }
    }

    pub(super) fn remove(&mut self, hop: &Hop, at: HopRef) {
        for &(port, selector) in &hop.selectors {
            self.shrink(port, |table| table.remove(selector, at));
        }
        for (port, address) in far_ends_of(hop) {
            self.shrink(port, |table| table.remove_far_end(address, at));
        }
        if let Some(agent) = &hop.ice {
            self.ufrags.remove(&agent.ufrag());
        }
    }

    /// The hop that has this ICE username fragment.
    pub(super) fn by_ufrag(&self, ufrag: &str) -> Option<HopRef> {
        self.ufrags.get(&LocalUfrag::parse(ufrag)?).copied()
    }

    /// Whether another hop on the port takes packets that `hop` would take if it moved to `source`.
    pub(super) fn is_taken(&self, hop: &Hop, port: Port, source: SocketAddr) -> bool {
        let Some(table) = self.ports.get(&port) else {
            return false;
        };
        let mut on_port = hop.selectors.iter().filter(|(own, _)| *own == port);
        on_port.any(|&(_, selector)| table.is_taken(selector, hop.place, source))
    }

    #[inline]
    pub(super) fn find(
        &self,
        datagram: &Datagram,
        is_rtcp: bool,
    ) -> Result<Candidates, DropReason> {
        let table = self.ports.get(&datagram.port);
        table
            .ok_or(DropReason::WrongSource)?
            .find(datagram, is_rtcp)
    }

    /// Gives `take` the entries that [`Self::find`] would read first for a media packet.
    #[inline]
    pub(super) fn probe<'a>(&'a self, datagram: &Datagram, take: impl FnMut(Probe<'a>)) {
        if let Some(table) = self.ports.get(&datagram.port) {
            table.probe(datagram).for_each(take);
        }
    }

    /// The hop that a packet which matches none was likely meant for.
    pub(super) fn meant_for(&self, datagram: &Datagram, is_rtcp: bool) -> Option<HopRef> {
        self.ports.get(&datagram.port)?.meant_for(datagram, is_rtcp)
    }

    /// The one hop that a packet with no key ID can be for.
    pub(super) fn by_source(&self, datagram: &Datagram) -> Option<HopRef> {
        self.ports.get(&datagram.port)?.by_source(datagram.source)
    }

    fn table(&mut self, port: Port) -> &mut PortTable {
        self.ports.entry(port).or_default()
    }

    /// Takes something out of a port's table, and drops the table if that has emptied it.
    fn shrink(&mut self, port: Port, remove: impl FnOnce(&mut PortTable)) {
        if let Some(table) = self.ports.get_mut(&port) {
            remove(table);
            if table.is_empty() {
                self.ports.remove(&port);
            }
        }
    }
}

/// Each of a hop's ports with its signalled far end, and its RTP ports with [`UNKNOWN`] if the far
/// end may move.
fn far_ends_of(hop: &Hop) -> Vec<(Port, SocketAddr)> {
    let mut far_ends = Vec::new();
    let mut add = |addresses: &Addresses, channel, port| {
        far_ends.extend(addresses.signalled(channel).map(|address| (port, address)));
        if channel == Channel::Media && addresses.may_move() {
            far_ends.push((port, UNKNOWN));
        }
    };
    for channel in Channel::ALL {
        add(&hop.audio.addresses, channel, hop.port(channel));
    }
    if let Some(video) = &hop.video {
        for channel in [Channel::Media, Channel::Report] {
            add(
                &video.session.addresses,
                channel,
                video.session.port(channel),
            );
        }
    }
    far_ends
}
