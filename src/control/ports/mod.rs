//! The gateway's UDP ports, and which hops are bound to each.
//!
//! A hop gets a port on which no other hop claims the same packets. Few, full ports are preferred,
//! because each system call serves one socket.

pub(super) mod destinations;
pub(super) mod links;
mod nominations;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    sync::Arc,
};

use foldhash::HashMap;
use links::LinkEnd;
use nominations::Nominations;

use super::{
    Error, ErrorKind,
    settings::{Interface, InterfaceId, Network},
    use_counts::UseCounts,
};
use crate::{
    media::{Channel, Port, Selector},
    net::{Command, DescriptorLimit, Priority, Socket, SocketOptions},
};

/// Ports tried from the lowest up, and then on from the last success, before another is opened.
const LOW_PROBES: usize = 4;
const ROVING_PROBES: usize = 16;
/// A hop keeps its port through this many clashes of ID with other keys: the tag tells them apart.
const TOLERATED_ID_CLASHES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Traffic {
    Media,
    Rtcp,
    /// Video has ports of its own, so that a burst of it cannot fill the buffer that voice needs.
    Video,
    VideoRtcp,
    Floor,
    Broadcast,
}

/// Only hops of one class share a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PortClass {
    pub worker: usize,
    pub interface: InterfaceId,
    pub ip: IpAddr,
    pub traffic: Traffic,
}

/// Packets on a port that one hop takes as its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Claim {
    pub selector: Selector,
    /// Tells apart keys that have the same ID.
    pub material: u32,
}

/// A hop's place on a port.
#[derive(Clone, Debug)]
pub(crate) struct PortBinding {
    pub port: Port,
    pub claims: Box<[Claim]>,
    /// Nobody else may be on the port.
    pub alone: bool,
}

/// What a hop needs of a port.
pub(crate) struct PortRequest<'a> {
    pub class: PortClass,
    pub claims: Vec<Claim>,
    pub alone: bool,
    /// The port that it has had so far.
    pub earlier: Option<Port>,
    /// Bindings that have been chosen but are not yet taken.
    pub beside: &'a [PortBinding],
}

impl PortRequest<'_> {
    fn into_binding(self, port: Port) -> PortBinding {
        PortBinding {
            port,
            claims: self.claims.into(),
            alone: self.alone,
        }
    }
}

struct Open {
    class: PortClass,
    socket: Option<Arc<Socket>>,
    bindings: usize,
    alone: bool,
    claims: Vec<Claim>,
    kernel_drops: u32,
    worker_has_it: bool,
}

#[derive(Default)]
struct Vacancies {
    ports: BTreeSet<Port>,
    last_success: Option<Port>,
}

type WorkerCommands = Vec<(usize, Command)>;

/// Opens ports as hops need them, and closes those that no hop is bound to.
pub(crate) struct PortAllocator {
    network: Network,
    binds: bool,
    open: HashMap<Port, Open>,
    vacancies: HashMap<PortClass, Vacancies>,
    /// Opened or emptied since the last [`Self::take_socket_changes`].
    changed: BTreeSet<Port>,
    /// Ports of our range that a hop points at: another program's, or the other end of a local link.
    targeted: UseCounts<Port>,
    /// The ports of the hops that could be an end of a local link.
    link_ends: UseCounts<(Port, LinkEnd)>,
    pub nominations: Nominations,
    /// While an edit is placed, the ports that its hops have had or point at. No hop gets one anew.
    reserved: foldhash::HashSet<Port>,
    /// Ports are opened in turn, so that late packets of an ended call find nobody.
    last_opened: u16,
    kernel_drops: u64,
    granted_buffers: (usize, usize),
    /// A hop that finds its port empty may yet be joined by those that shared it on another node.
    pub awaits_neighbours: bool,
}

impl PortAllocator {
    pub(super) fn new(network: Network, binds: bool) -> Self {
        let mut ports = Self {
            last_opened: *network.ports.0.0.end(),
            network,
            binds,
            open: HashMap::default(),
            vacancies: HashMap::default(),
            changed: BTreeSet::new(),
            targeted: UseCounts::default(),
            link_ends: UseCounts::default(),
            nominations: Nominations::default(),
            reserved: Default::default(),
            kernel_drops: 0,
            granted_buffers: (0, 0),
            awaits_neighbours: false,
        };
        ports.measure_buffers();
        ports
    }

    pub(super) fn choose(&mut self, mut request: PortRequest) -> Result<PortBinding, Error> {
        request.alone |= self.must_be_alone(&request);
        let port = match self.earlier_port(&request) {
            Some(port) => port,
            None => self.any_port(&request)?,
        };
        Ok(request.into_binding(port))
    }

    /// Ports for RTP and for RTCP. A hop that gets both anew gets an even port and the next one,
    /// which is where a far end sends RTCP unless `a=rtcp` says otherwise (RFC 3550 11, RFC 3605).
    pub(super) fn choose_pair(
        &mut self,
        mut media: PortRequest,
        mut rtcp: PortRequest,
    ) -> Result<[PortBinding; 2], Error> {
        media.alone |= self.must_be_alone(&media);
        rtcp.alone |= self.must_be_alone(&rtcp);
        let ports = match self.earlier_port(&media) {
            Some(port) => [port, self.rtcp_port_beside(port, &rtcp)?],
            None => match self.vacant_pair(&media, &rtcp, ROVING_PROBES) {
                Some(ports) => ports,
                None => self
                    .open_next([media.class, rtcp.class])
                    .or_else(|error| self.vacant_pair(&media, &rtcp, usize::MAX).ok_or(error))
                    .map_err(|error| self.explain_shortage(error, &[&media, &rtcp]))?,
            },
        };
        Ok([media.into_binding(ports[0]), rtcp.into_binding(ports[1])])
    }

    fn earlier_port(&self, request: &PortRequest) -> Option<Port> {
        request
            .earlier
            .filter(|&port| self.suits(port, request, TOLERATED_ID_CLASHES))
    }

    fn any_port(&mut self, request: &PortRequest) -> Result<Port, Error> {
        let vacancy = |ports: &mut Self, probes| {
            ports.vacancy(request.class, probes, |ports, port| {
                ports.suits_newcomer(port, request)
            })
        };
        if let Some(port) = vacancy(self, ROVING_PROBES) {
            return Ok(port);
        }
        match self.open_next([request.class]) {
            Ok([port]) => Ok(port),
            Err(error) => {
                vacancy(self, usize::MAX).ok_or_else(|| self.explain_shortage(error, &[request]))
            }
        }
    }

    /// Adds to a lack of ports that some have room, but serve a hop to the same far end already.
    fn explain_shortage(&self, mut error: Error, requests: &[&PortRequest]) -> Error {
        let blocked = |request: &&PortRequest| {
            let clashes = |held: &Claim| {
                let mut selectors = request.claims.iter().map(|claim| claim.selector);
                held.selector.has_source()
                    && selectors.any(|it| it.has_source() && it.overlaps(&held.selector))
            };
            let vacant = &self.vacancies.get(&request.class)?.ports;
            let open = vacant.iter().filter_map(|port| self.open.get(port));
            let count = open.filter(|open| open.claims.iter().any(clashes)).count();
            (count > 0 && !request.alone).then_some((count, request.class.traffic))
        };
        if error.kind == ErrorKind::NoPorts
            && let Some((count, traffic)) = requests.iter().find_map(blocked)
        {
            let remedy = match traffic {
                Traffic::Floor => "give each hop its own `ssrc`, have the server use more ports",
                _ => "have the server use more ports",
            };
            error.detail += &format!(
                "; hops to one server address cannot share a port, because their packets could not be told apart, and {count} of the ports with room have a hop to this address already; {remedy}, or widen network.ports"
            );
        }
        error
    }

    /// For a hop that keeps its media port: the RTCP port that it had, the next port, or any.
    fn rtcp_port_beside(&mut self, media: Port, request: &PortRequest) -> Result<Port, Error> {
        if let Some(port) = self.earlier_port(request) {
            return Ok(port);
        }
        let next = Port(media.0.wrapping_add(1));
        if self.suits_newcomer(next, request)
            || (self.is_free(next) && self.open(next, request.class).is_ok())
        {
            return Ok(next);
        }
        self.any_port(request)
    }

    fn vacant_pair(
        &mut self,
        media: &PortRequest,
        rtcp: &PortRequest,
        probes: usize,
    ) -> Option<[Port; 2]> {
        let odd = self.vacancy(rtcp.class, probes, |ports, port| {
            let has_room = |even| ports.open.get(&even).is_some_and(|it| ports.has_room(it));
            let even = Port(port.0 & !1);
            even != port
                && has_room(even)
                && ports.suits_newcomer(even, media)
                && ports.suits_newcomer(port, rtcp)
        })?;
        Some([Port(odd.0 & !1), odd])
    }

    fn has_room(&self, open: &Open) -> bool {
        open.bindings < self.network.hops_per_port
    }

    fn is_free(&self, port: Port) -> bool {
        self.network.ports.0.0.contains(&port.0)
            && !self.open.contains_key(&port)
            && !self.targeted.contains(&port)
            && !self.reserved.contains(&port)
    }

    fn suits_newcomer(&self, port: Port, request: &PortRequest) -> bool {
        let is_empty = || self.open.get(&port).is_none_or(|open| open.bindings == 0);
        let is_linked_to = self.targeted.contains(&port) && request.class.traffic != Traffic::Floor;
        let is_nominated = |claim: &Claim| self.nominations.has(port, claim.selector);
        let is_kept_free = is_linked_to || (self.reserved.contains(&port) && is_empty());
        !is_kept_free && self.suits(port, request, 0) && !request.claims.iter().any(is_nominated)
    }

    /// Replaces the reserved ports.
    pub(super) fn reserve(&mut self, ports: foldhash::HashSet<Port>) {
        self.reserved = ports;
    }

    /// Whether less than a quarter of the range is in use.
    pub(super) fn has_ports_to_spare(&self) -> bool {
        4 * (self.open.len() + 1) <= self.network.ports.0.0.len()
    }

    fn must_be_alone(&self, request: &PortRequest) -> bool {
        let takes_all =
            |claim: &Claim| !claim.selector.has_source() && claim.selector.key().is_none();
        // Media behind NAT would have to move if a neighbour came to share its key, as in a regroup.
        let roams = |claim: &Claim| {
            !claim.selector.has_source() && claim.selector.channel() == Channel::Media
        };
        let has_no_neighbour = !self.awaits_neighbours
            && request
                .earlier
                .and_then(|port| self.open.get(&port))
                .is_none_or(|open| open.bindings == 0);
        let can_spare_one = has_no_neighbour && self.has_ports_to_spare();
        request
            .claims
            .iter()
            .any(|claim| takes_all(claim) || (can_spare_one && roams(claim)))
    }

    /// Opens a port that was in use before a restart, if it can still be had.
    pub(super) fn reopen(&mut self, port: Port, class: PortClass) {
        if !self.open.contains_key(&port)
            && let Err(error) = self.open(port, class)
        {
            tracing::error!(port = port.0, %error, "cannot take a port back; its hops move and need new signalling");
        }
    }

    pub(super) fn set_bound(&mut self, binding: &PortBinding, is_bound: bool) {
        let Some(open) = self.open.get_mut(&binding.port) else {
            return;
        };
        open.alone = is_bound && binding.alone;
        if is_bound {
            open.bindings += 1;
            open.claims.extend(&binding.claims);
        } else {
            open.bindings -= 1;
            for claim in &binding.claims {
                if let Some(position) = open.claims.iter().position(|held| held == claim) {
                    open.claims.swap_remove(position);
                }
            }
        }
        let vacancies = &mut self.vacancies.entry(open.class).or_default().ports;
        if open.alone || open.bindings >= self.network.hops_per_port {
            vacancies.remove(&binding.port);
        } else {
            vacancies.insert(binding.port);
        }
        if open.bindings == 0 {
            self.changed.insert(binding.port);
        }
    }

    pub(super) fn set_targeted(&mut self, port: Port, targeted: bool) {
        self.targeted.count(port, targeted);
    }

    pub(super) fn is_targeted(&self, port: Port) -> bool {
        self.targeted.contains(&port)
    }

    pub(super) fn set_link_end(
        &mut self,
        ports: impl Iterator<Item = Port>,
        end: LinkEnd,
        is_bound: bool,
    ) {
        ports.for_each(|port| self.link_ends.count((port, end), is_bound));
    }

    /// Whether a hop of the kind `end` is bound to the port.
    pub(super) fn has_link_end(&self, port: Port, end: LinkEnd) -> bool {
        self.link_ends.contains(&(port, end))
    }

    /// Whether one hop has the port to itself.
    pub(super) fn is_exclusive(&self, port: Port) -> bool {
        self.open.get(&port).is_some_and(|open| open.alone)
    }

    pub(super) fn is_floor_port(&self, port: Port) -> bool {
        let open = self.open.get(&port);
        open.is_some_and(|open| open.class.traffic == Traffic::Floor)
    }

    /// The port of ours that `address` would be, were it open.
    pub(super) fn would_be_ours(&self, address: SocketAddr) -> Option<Port> {
        let (port, ip) = (Port(address.port()), address.ip());
        let could_be_open =
            self.network.ports.0.0.contains(&port.0) || self.open.contains_key(&port);
        let is_local = |bind: IpAddr| {
            bind == ip || (bind.is_unspecified() && UdpSocket::bind((ip, 0)).is_ok())
        };
        let is_on = |interface: Interface| {
            interface.advertise.contains(&ip) || interface.bind_for(ip).is_some_and(is_local)
        };
        (could_be_open && self.network.all_interfaces().any(is_on)).then_some(port)
    }

    /// Whether `address` is the broadcast address of one of this host's networks.
    pub(super) fn is_broadcast(&self, address: SocketAddr) -> bool {
        // Such an address ends in at least two ones. Connecting a UDP socket sends nothing.
        let could_be = matches!(address.ip(), IpAddr::V4(ip) if ip.to_bits() & 3 == 3);
        let connect = || UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.connect(address);
        self.binds
            && could_be
            && connect().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    }

    /// Whether a socket on `bind` is kept by the kernel from reaching `far_end`.
    pub(super) fn is_confined_to_loopback(&self, bind: IpAddr, far_end: IpAddr) -> bool {
        let is_local = || self.binds && UdpSocket::bind((far_end, 0)).is_ok();
        bind.is_loopback() && !far_end.is_loopback() && !is_local()
    }

    /// Whether the gateway has a socket at `address`.
    pub(super) fn is_open(&self, address: SocketAddr) -> bool {
        self.would_be_ours(address)
            .is_some_and(|port| self.open.contains_key(&port))
    }

    /// A port in our range is ours unless another program on this host has it.
    pub(super) fn is_ours(&self, address: SocketAddr) -> bool {
        let held_by_another = || {
            self.binds
                && UdpSocket::bind(address)
                    .is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
        };
        self.would_be_ours(address)
            .is_some_and(|port| self.open.contains_key(&port) || !held_by_another())
    }

    /// Closes the empty ports. Returns what the workers must do before and after their calls change.
    pub(super) fn take_socket_changes(&mut self) -> (WorkerCommands, WorkerCommands) {
        let (mut opened, mut closed) = (Vec::new(), Vec::new());
        for port in std::mem::take(&mut self.changed) {
            let Some(open) = self.open.get_mut(&port) else {
                continue;
            };
            let PortClass {
                worker, traffic, ..
            } = open.class;
            if open.bindings == 0 {
                self.kernel_drops += open.new_kernel_drops();
                self.vacancies
                    .entry(open.class)
                    .or_default()
                    .ports
                    .remove(&port);
                closed.extend(open.worker_has_it.then_some((worker, Command::Close(port))));
                self.open.remove(&port);
            } else if let Some(socket) = open.socket.clone().filter(|_| !open.worker_has_it) {
                open.worker_has_it = true;
                opened.push((
                    worker,
                    Command::Open(
                        socket,
                        if traffic == Traffic::Floor {
                            Priority::Floor
                        } else {
                            Priority::Media
                        },
                    ),
                ));
            }
        }
        (opened, closed)
    }

    pub(super) fn reconfigure(&mut self, network: Network) {
        self.network = network;
        self.measure_buffers();
        for open in self.open.values() {
            if let Some(Err(error)) = open.socket.as_ref().map(|socket| {
                socket
                    .configure(&self.options_for(open.class))
                    .and_then(|()| self.prepare(socket, open.class))
            }) {
                tracing::warn!(%error, "cannot change a socket's options");
            }
        }
    }

    pub(super) fn open_count(&self) -> usize {
        self.open.len()
    }

    pub(super) fn free_count(&self) -> usize {
        let range = &self.network.ports.0.0;
        range.len()
            - self
                .open
                .keys()
                .filter(|port| range.contains(&port.0))
                .count()
    }

    pub(super) fn kernel_drops(&mut self) -> u64 {
        self.kernel_drops += self
            .open
            .values_mut()
            .map(Open::new_kernel_drops)
            .sum::<u64>();
        self.kernel_drops
    }

    pub(super) fn granted_buffers(&self) -> (usize, usize) {
        self.granted_buffers
    }

    fn measure_buffers(&mut self) {
        let probe = |&ip: &IpAddr| {
            Socket::bind((ip, 0).into(), &self.network.socket_options())
                .and_then(|socket| socket.granted_buffers())
                .ok()
        };
        let Some(granted) = self
            .network
            .bind
            .first()
            .filter(|_| self.binds)
            .and_then(probe)
        else {
            return;
        };
        if granted.0 < self.network.socket_buffer_bytes as usize {
            tracing::warn!(
                asked = self.network.socket_buffer_bytes,
                granted = granted.0,
                "small socket buffers; raise net.core.rmem_max and wmem_max"
            );
        }
        self.granted_buffers = granted;
    }

    fn suits(&self, port: Port, request: &PortRequest, tolerance: usize) -> bool {
        let Some(open) = self
            .open
            .get(&port)
            .filter(|open| open.class == request.class && !open.alone)
        else {
            return false;
        };
        let beside = || request.beside.iter().filter(|binding| binding.port == port);
        if beside().any(|binding| binding.alone || request.alone)
            || (request.alone && open.bindings > 0)
        {
            return false;
        }
        let mut clashes = 0;
        for held in open
            .claims
            .iter()
            .chain(beside().flat_map(|binding| &binding.claims))
        {
            for claim in request
                .claims
                .iter()
                .filter(|claim| claim.selector.overlaps(&held.selector))
            {
                clashes += 1;
                if clashes > tolerance
                    || claim.material == held.material
                    || claim.selector.key() != held.selector.key()
                {
                    return false;
                }
            }
        }
        true
    }

    fn vacancy(
        &mut self,
        class: PortClass,
        probes: usize,
        suits: impl Fn(&Self, Port) -> bool,
    ) -> Option<Port> {
        let Vacancies {
            ports,
            last_success,
        } = self.vacancies.get(&class)?;
        let start = last_success.unwrap_or(Port(0));
        let roving = ports
            .range(start..)
            .chain(ports.range(..start))
            .take(probes);
        let port = *ports
            .iter()
            .take(LOW_PROBES)
            .chain(roving)
            .find(|&&port| suits(self, port))?;
        self.vacancies.get_mut(&class)?.last_success = Some(port);
        Some(port)
    }

    /// Opens consecutive ports, one for each class. The first is a multiple of their number.
    fn open_next<const N: usize>(&mut self, classes: [PortClass; N]) -> Result<[Port; N], Error> {
        let limit = DescriptorLimit::current();
        if self.binds && !limit.allows_another_port() {
            let cause = format!(
                "no port can be opened within the limit of {} open files; raise LimitNOFILE or ulimit -n",
                limit.0
            );
            return Err(Error::new(ErrorKind::NoPorts, cause));
        }
        let range = self.network.ports.0.0.clone();
        let in_turn = (self.last_opened..=*range.end())
            .skip(1)
            .chain(*range.start()..=self.last_opened);
        // For AF_XDP, a card's rule can tell a port's worker from its number.
        let queues = if self.network.xdp.is_empty() {
            1
        } else {
            self.network.workers
        };
        let is_steered = |port: &u16| usize::from(port / 2) % queues == classes[0].worker % queues;
        let steered = in_turn.clone().filter(is_steered);
        let candidates = steered.chain(in_turn.filter(|port| !is_steered(port)));
        for first in candidates.filter(|port| usize::from(*port) % N == 0) {
            let ports: [Port; N] = std::array::from_fn(|step| Port(first + step as u16));
            if !ports.iter().all(|&port| self.is_free(port)) {
                continue;
            }
            // A port that is opened in vain stays empty, and is closed with the batch.
            let mut wanted = ports.into_iter().zip(classes);
            match wanted.try_for_each(|(port, class)| self.open(port, class)) {
                Ok(()) => {
                    self.last_opened = ports[N - 1].0;
                    return Ok(ports);
                }
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    return Err(Error::new(
                        ErrorKind::Unavailable,
                        format!("cannot open a socket on {}: {error}", classes[0].ip),
                    ));
                }
            }
        }
        let (first, last) = range.into_inner();
        let cause = match N {
            1 => format!("no free port: all of network.ports ({first}-{last}) are in use"),
            _ => {
                format!("no free pair of ports for RTP and RTCP in network.ports ({first}-{last})")
            }
        };
        Err(Error::new(ErrorKind::NoPorts, cause))
    }

    fn open(&mut self, port: Port, class: PortClass) -> io::Result<()> {
        let bind = || {
            let mut socket = Socket::bind((class.ip, port.0).into(), &self.options_for(class))?;
            let interface = self.network.all_interfaces().nth(class.interface.0);
            if let Some(interface) = interface
                && class.ip.is_unspecified()
                && class.traffic != Traffic::Broadcast
            {
                socket.prefer_sources(interface.advertise);
            }
            self.prepare(&socket, class).map(|()| Arc::new(socket))
        };
        let socket = self.binds.then(bind).transpose()?;
        self.open.insert(
            port,
            Open {
                class,
                socket,
                bindings: 0,
                alone: false,
                claims: Vec::new(),
                kernel_drops: 0,
                worker_has_it: false,
            },
        );
        self.vacancies.entry(class).or_default().ports.insert(port);
        self.changed.insert(port);
        Ok(())
    }

    /// Floor control is read without a break, so a read must stay small.
    fn options_for(&self, class: PortClass) -> SocketOptions {
        let mut options = self.network.socket_options();
        options.coalescing &= matches!(class.traffic, Traffic::Media | Traffic::Video);
        options
    }

    fn prepare(&self, socket: &Socket, class: PortClass) -> io::Result<()> {
        if class.traffic != Traffic::Broadcast {
            return Ok(());
        }
        let configured = socket.configure_multicast(
            self.network.multicast_ttl,
            self.network.multicast_interface.as_deref(),
        );
        configured
            .map_err(|error| io::Error::other(format!("network.multicast_interface: {error}")))
    }
}

impl Open {
    fn new_kernel_drops(&mut self) -> u64 {
        let total = self
            .socket
            .as_ref()
            .and_then(|socket| socket.kernel_drops().ok())
            .unwrap_or(self.kernel_drops);
        total
            .wrapping_sub(std::mem::replace(&mut self.kernel_drops, total))
            .into()
    }
}
