//! The thread that follows the kernel's links, addresses, routes and neighbours for the workers.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use foldhash::HashMap;
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    net::RecvFlags,
};

use super::{
    frame::{Mac, Path},
    netlink::Netlink,
    paths::{Answer, Exchange, Finding},
    program::{AddressKey, AddressMap},
    route::{Flow, Neighbour, NextHop, Route},
    topology::Topology,
};

/// The changes that can make a path wrong. Group N is bit N - 1.
const GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_NEXTHOP,
];
/// Linux's default, for a route that sets none.
const HOP_LIMIT: u8 = 64;
/// Announcements, or one worker's questions, that are handled before the others have their turn.
const BATCH: usize = 256;
/// With this many neighbours, most are long gone. All answers are then voided, to forget them.
const MAX_NEIGHBOURS: usize = 200_000;
/// How soon the thread notices that the workers have ended, and repeats a reading that has failed.
const LONGEST_WAIT: Timespec = Timespec {
    tv_sec: 1,
    tv_nsec: 0,
};

/// A device that has the XDP program.
pub(super) struct Attachment {
    pub device_index: u32,
    pub addresses: AddressMap,
    /// The program is detached when this is closed, however the process ends.
    pub _link: OwnedFd,
}

/// Finds paths for the workers, and keeps each program's addresses up to date.
pub(super) struct Resolver {
    requests: Netlink,
    announcements: Netlink,
    exchange: Arc<Exchange>,
    attachments: Vec<Attachment>,
    /// The device indexes of `attachments`.
    served: Vec<u32>,
    topology: Topology,
    topology_is_stale: bool,
    /// What is in the attachments' maps.
    receiving: HashMap<(u8, AddressKey), Mac>,
    /// The neighbours in the answers since the last voiding.
    neighbours: HashMap<NextHop, Mac>,
}

impl Resolver {
    pub(super) fn new(exchange: Arc<Exchange>) -> io::Result<Self> {
        // Listening comes first, so that no change after the reading is missed.
        let announcements = Netlink::open(GROUPS.iter().map(|group| 1 << (group - 1)).sum())?;
        let mut requests = Netlink::open(0)?;
        Ok(Self {
            topology: Topology::read(&mut requests)?,
            topology_is_stale: false,
            requests,
            announcements,
            exchange,
            attachments: Vec::new(),
            served: Vec::new(),
            receiving: HashMap::default(),
            neighbours: HashMap::default(),
        })
    }

    pub(super) fn index_of(&self, device: &str) -> Option<u32> {
        self.topology.index_of(device)
    }

    /// Adds a device, which gets the next place in [`Path::device`].
    pub(super) fn serve(&mut self, attachment: Attachment) {
        self.served.push(attachment.device_index);
        self.attachments.push(attachment);
        self.publish_addresses();
    }

    /// Runs until the last worker has ended.
    pub(super) fn run(mut self) {
        while Arc::strong_count(&self.exchange) > 1 {
            let lanes = &self.exchange.lanes;
            if lanes.iter().all(|lane| lane.questions.is_empty()) {
                self.wait();
            }
            self.read_announcements();
            if self.topology_is_stale {
                self.read_topology();
            }
            if self.neighbours.len() >= MAX_NEIGHBOURS {
                self.void_answers();
            }
            self.answer_questions();
        }
    }

    fn wait(&self) {
        let mut sources = [
            PollFd::new(&self.announcements, PollFlags::IN),
            PollFd::new(&self.exchange.waker, PollFlags::IN),
        ];
        // A wait that fails has only been short.
        let _ = poll(&mut sources, Some(&LONGEST_WAIT));
        let _ = rustix::io::read(&self.exchange.waker, &mut [0; 8]);
    }

    fn read_announcements(&mut self) {
        let mut may_have_changed = false;
        let mut paths_have_changed = false;
        for _ in 0..BATCH {
            let messages = match self.announcements.receive(RecvFlags::DONTWAIT) {
                Ok(messages) => messages,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // The socket has overflowed, so anything may have happened.
                Err(_) => {
                    self.topology_is_stale = true;
                    paths_have_changed = true;
                    break;
                }
            };
            for message in messages {
                match message.kind {
                    libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                        if let Some(neighbour) = Neighbour::parse(message.body)
                            && let Some(&in_use) = self.neighbours.get(&neighbour.next_hop)
                        {
                            // The kernel forgets a neighbour that only the fast path sends to.
                            if message.kind == libc::RTM_DELNEIGH {
                                may_have_changed = true;
                            } else {
                                paths_have_changed |= neighbour.mac != Some(in_use);
                            }
                        }
                    }
                    // A request for a program to find a neighbour.
                    libc::RTM_GETNEIGH => {}
                    libc::RTM_NEWLINK
                    | libc::RTM_DELLINK
                    | libc::RTM_NEWADDR
                    | libc::RTM_DELADDR => self.topology_is_stale = true,
                    _ => may_have_changed = true,
                }
            }
        }
        if paths_have_changed {
            self.void_answers();
        } else if may_have_changed {
            self.outdate_answers();
        }
    }

    fn read_topology(&mut self) {
        let outcome = Topology::read(&mut self.requests);
        self.topology_is_stale = outcome.is_err();
        if let Err(error) = &outcome
            && self.topology != Topology::default()
        {
            tracing::warn!(%error, "cannot read the host's devices; packets go through sockets meanwhile");
        }
        let earlier = std::mem::replace(&mut self.topology, outcome.unwrap_or_default());
        let serves_alike = earlier.receiving(&self.served) == self.topology.receiving(&self.served);
        self.publish_addresses();
        // Routes go without an announcement when their link goes down.
        if serves_alike {
            self.outdate_answers();
        } else {
            self.void_answers();
        }
    }

    fn void_answers(&mut self) {
        self.neighbours.clear();
        self.exchange.voidings.fetch_add(1, Relaxed);
        self.outdate_answers();
    }

    fn outdate_answers(&self) {
        self.exchange.generation.fetch_add(1, Relaxed);
    }

    fn publish_addresses(&mut self) {
        let wanted = self.topology.receiving(&self.served);
        let map = |device: u8| &self.attachments[usize::from(device)].addresses;
        for &(device, key) in self.receiving.keys() {
            if !wanted.contains_key(&(device, key)) {
                // It is absent if there was no room for it.
                let _ = map(device).remove(&key);
            }
        }
        for ((device, key), mac) in &wanted {
            // An address that finds no room is served by the sockets.
            let _ = map(*device).insert(key, mac);
        }
        self.receiving = wanted;
    }

    fn answer_questions(&mut self) {
        let exchange = self.exchange.clone();
        for lane in &exchange.lanes {
            for flow in std::iter::from_fn(|| lane.questions.pop()).take(BATCH) {
                let finding = self.find(flow);
                // A worker that has no room for the answer asks again.
                let _ = lane.answers.push(Answer {
                    flow,
                    finding,
                    generation: exchange.generation.load(Relaxed),
                });
            }
        }
    }

    fn find(&mut self, flow: Flow) -> Finding {
        let Some(route) = Route::find(&mut self.requests, flow) else {
            return Finding::OtherRoute;
        };
        let next_hop = route.next_hop;
        let Some(outlet) = self.topology.outlet(next_hop.link_index, &self.served) else {
            return Finding::OtherRoute;
        };
        // An IPv6 route is given for any source, even a floating address that has moved away.
        if !self.topology.has_address(route.source) {
            return Finding::OtherRoute;
        }
        let Some(mac) = next_hop.resolve(&mut self.requests) else {
            return Finding::UnknownNeighbour;
        };
        // If it has just changed, its announcement must still differ from what others were told.
        self.neighbours.entry(next_hop).or_insert(mac);
        let link_mtu = if flow.destination.is_ipv4() {
            outlet.link.mtu
        } else {
            outlet.link.ipv6_mtu
        };
        let mtu = route.mtu.unwrap_or(link_mtu).min(link_mtu);
        let hop_limit = route.hop_limit.and_then(|limit| limit.try_into().ok());
        Finding::Path(Path {
            device: outlet.device,
            next_hop: mac,
            own: outlet.link.mac,
            vlan: outlet.vlan,
            source: route.source,
            hop_limit: hop_limit.unwrap_or(HOP_LIMIT),
            mtu: mtu.try_into().unwrap_or(u16::MAX),
        })
    }
}
