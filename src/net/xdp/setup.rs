//! Attaches to the devices of `network.xdp`, or says why not.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use super::{
    Egress, FastPath, Ingress, bpf,
    paths::{Exchange, Paths},
    program::{self, PortMap, SocketMap},
    queue,
    receive::Receiver,
    resolver::{Attachment, Resolver},
    socket::QueueId,
    transmit::Transmitter,
};
use crate::net::Priority;

/// The kernel frees the queues of a process that has ended only after a moment.
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
const BUSY_PAUSE: Duration = Duration::from_millis(5);

const MAKING_MAPS: &str = "making BPF maps, which needs CAP_BPF and CAP_NET_ADMIN";

/// Why a device cannot be served.
#[derive(Debug, thiserror::Error)]
#[error("{step}: {cause}")]
pub(super) struct SetupError {
    step: &'static str,
    cause: io::Error,
}

/// Adds to an error what was being done.
pub(super) trait Step<T> {
    fn during(self, step: &'static str) -> Result<T, SetupError>;
}

impl<T> Step<T> for io::Result<T> {
    fn during(self, step: &'static str) -> Result<T, SetupError> {
        self.map_err(|cause| SetupError { step, cause })
    }
}

/// A device's queues, by their numbers.
type Queues = Vec<(Receiver, Transmitter)>;

/// Returns a fast path for each of the first workers, as far as any device has queues for them.
/// A device that cannot be served is left to the sockets, with one line in the log.
pub(crate) fn attach(devices: &[String], workers: usize) -> Vec<FastPath> {
    if devices.is_empty() {
        return Vec::new();
    }
    attach_all(devices, workers).unwrap_or_else(|error| {
        report_fallback(&devices.join(", "), &error);
        Vec::new()
    })
}

fn report_fallback(device: &str, error: &SetupError) {
    tracing::warn!(device, %error, "cannot use AF_XDP; packets go through sockets");
}

fn attach_all(devices: &[String], workers: usize) -> Result<Vec<FastPath>, SetupError> {
    let ports = Arc::new(PortMap::create().during(MAKING_MAPS)?);
    let exchange = Arc::new(Exchange::new(workers).during("making an eventfd")?);
    let mut resolver =
        Resolver::new(exchange.clone()).during("reading the host's devices over netlink")?;
    let mut served = Vec::new();
    for device in devices {
        match attach_one(device, workers as u32, &ports, &mut resolver) {
            Ok(queues) => {
                tracing::info!(
                    device,
                    queues = queues.len(),
                    workers,
                    "using AF_XDP; the firewall does not see these packets"
                );
                served.push(queues.into_iter());
            }
            Err(error) => report_fallback(device, &error),
        }
    }
    let mut fast_paths = Vec::new();
    while served.iter().any(|queues| queues.len() > 0) {
        let worker = fast_paths.len();
        let (receivers, transmitters): (Vec<_>, _) = served
            .iter_mut()
            .map(|queues| queues.next().unzip())
            .unzip();
        let receivers = receivers.into_iter().flatten().collect();
        let paths = Paths::new(exchange.clone(), worker, Instant::now());
        fast_paths.push(FastPath {
            ingress: Ingress::new(receivers, ports.clone(), worker as u32),
            egress: Egress::new(transmitters, paths),
        });
    }
    thread::Builder::new()
        .name("xdp-routes".into())
        .spawn(move || resolver.run())
        .during("starting a thread")?;
    Ok(fast_paths)
}

fn attach_one(
    device: &str,
    workers: u32,
    ports: &PortMap,
    resolver: &mut Resolver,
) -> Result<Queues, SetupError> {
    let device_index = resolver
        .index_of(device)
        .ok_or_else(|| io::Error::other("no Ethernet device has this name"))
        .during("finding the device")?;
    let addresses = program::create_address_map().during(MAKING_MAPS)?;
    let sockets = SocketMap::create(workers).during(MAKING_MAPS)?;
    let program = bpf::load(&program::assemble(
        device_index,
        ports,
        &addresses,
        &sockets,
    ))
    .during("loading the XDP program, which needs CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON")?;
    let mut queues = Vec::new();
    for number in 0..workers {
        let Some((receiver, transmitter)) = queue::open(QueueId {
            device_index,
            number,
        })?
        else {
            break;
        };
        for priority in [Priority::Floor, Priority::Media] {
            let socket = receiver.socket(priority).as_raw_fd();
            sockets
                .insert(number, priority, socket)
                .during(MAKING_MAPS)?;
        }
        queues.push((receiver, transmitter));
    }
    // This comes last, because some drivers reset the card for it.
    let link = retry_while_busy(|| bpf::attach(program.as_fd(), device_index))
        .during("attaching the XDP program, for which the device must have no other")?;
    resolver.serve(Attachment {
        device_index,
        addresses,
        _link: link,
    });
    Ok(queues)
}

pub(super) fn retry_while_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match attempt() {
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
            {
                thread::sleep(BUSY_PAUSE);
            }
            result => return result,
        }
    }
}
