//! UDP and AF_XDP sockets, batches and the worker threads. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

#[cfg(not(target_os = "linux"))]
compile_error!("mcx-gateway needs Linux: it uses epoll, recvmmsg and sendmmsg");

mod control;
mod descriptors;
mod events;
mod handle;
mod outbox;
mod overflow;
mod pace;
mod receive;
mod send;
mod socket;
mod source;
mod worker;
pub(crate) mod xdp;

use std::time::{Instant, SystemTime};

pub(crate) use descriptors::DescriptorLimit;
pub use descriptors::raise_descriptor_limit;
pub(crate) use events::EventQueue;
pub(crate) use handle::{Heartbeat, WorkerHandle, WorkerSender};
pub(crate) use receive::Received;
pub use receive::RecvBatch;
pub use send::SendBatch;
pub(crate) use socket::canonical;
pub use socket::{Socket, SocketOptions};
pub(crate) use worker::Mailbox;
pub use worker::{Command, Priority, Worker};

use crate::media::Now;

/// Reads both clocks.
pub fn now() -> Now {
    Now {
        instant: Instant::now(),
        wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
    }
}
