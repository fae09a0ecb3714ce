//! The fast path: AF_XDP sockets that take the gateway's datagrams past the kernel's IP stack.
//!
//! Worker N has queue N of each device. Every port keeps its ordinary socket, which gets whatever
//! the XDP program leaves to the kernel, and sends whatever has no known path.

mod assembler;
mod bpf;
mod checksum;
mod egress;
mod frame;
mod ingress;
mod memory;
mod netlink;
mod paths;
mod program;
mod queue;
mod receive;
mod resolver;
mod route;
mod setup;
mod socket;
mod topology;
mod transmit;

pub(super) use egress::{Egress, Offer};
pub(super) use ingress::Ingress;
pub(crate) use setup::attach;

/// The most devices that `network.xdp` may name.
pub(crate) const MAX_DEVICES: usize = 16;

/// One worker's part of the fast path.
pub(crate) struct FastPath {
    pub(super) ingress: Ingress,
    pub(super) egress: Egress,
}
