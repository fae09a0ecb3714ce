//! The XDP program, which sends the gateway's own datagrams to its AF_XDP sockets, and its maps.
//!
//! It takes a frame only if all of this holds, and leaves any other to the kernel:
//!
//! - It is a whole UDP datagram, with no IP options or extension headers, from a unicast address.
//! - Its port is open, on the worker that reads the queue which the frame came to.
//! - Its MAC address, VLAN and IP address are this device's, and the port is bound to that address.
//!
//! It then writes the time over the first eight octets, which nobody needs any more.

use std::{
    io,
    mem::offset_of,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    os::fd::{AsFd, BorrowedFd, RawFd},
};

use super::{
    assembler::{
        Assembler,
        Condition::{Above, AtLeast, AtMost, Equal, HasAnyBitOf, NotEqual},
        Helper, Instruction, Label,
        Register::{self, FramePointer, R0, R1, R2, R3, R4},
        Width::{U8, U16, U32, U64},
    },
    bpf::{Map, MapType},
    frame::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, MAX_FRAME_LEN, Mac, PROTOCOL_UDP},
};
use crate::net::Priority;

const XDP_PASS: i32 = 2;
const XDP_REDIRECT: i32 = 4;

// The fields of `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const DEVICE_INDEX: i16 = 12;
const QUEUE_INDEX: i16 = 16;

// Registers that survive a call.
const CONTEXT: Register = Register::R6;
const FRAME: Register = Register::R7;
const FRAME_END: Register = Register::R8;
const IP_HEADER: Register = Register::R9;
/// Takes the place of [`IP_HEADER`] once the headers have been read.
const SOCKET_SLOT: Register = Register::R9;

// The keys of the two look-ups, on the stack.
const ADDRESS_KEY: i16 = -24;
const PORT_KEY: i16 = -4;

/// For each device.
const MAX_ADDRESSES: u32 = 4096;

/// The ports that workers have open, by their number in network order.
pub(super) struct PortMap(Map<u32, PortEntry>);

/// Which datagrams to a port are taken, and by which socket.
#[repr(C)]
#[derive(Default)]
struct PortEntry {
    /// What the destination must be in the bits of `mask`.
    address: [u8; 16],
    mask: [u8; 16],
    /// One more than the number of the worker, which is also that of its queue. 0 for no worker.
    owner: u32,
    socket_slot: u32,
}

impl PortMap {
    pub(super) fn create() -> io::Result<Self> {
        Map::create(MapType::Array, 1 << 16).map(Self)
    }

    pub(super) fn open(&self, local: SocketAddr, queue: u32, priority: Priority) -> io::Result<()> {
        let mask = match local.ip() {
            ip if !ip.is_unspecified() => u128::MAX,
            IpAddr::V4(_) => u128::MAX << Ipv4Addr::BITS,
            IpAddr::V6(_) => 0,
        };
        let entry = PortEntry {
            address: mapped_octets(local.ip()),
            mask: mask.to_be_bytes(),
            owner: queue + 1,
            socket_slot: socket_slot(queue, priority),
        };
        self.0.insert(&local.port().to_be().into(), &entry)
    }

    pub(super) fn close(&self, port: u16) -> io::Result<()> {
        self.0.insert(&port.to_be().into(), &PortEntry::default())
    }
}

/// An IP address of a device, or of a VLAN on it.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct AddressKey {
    address: [u8; 16],
    /// In network order, and then widened. 0 for the device itself.
    vlan: u32,
}

impl AddressKey {
    pub(super) fn new(address: IpAddr, vlan: Option<u16>) -> Self {
        Self {
            address: mapped_octets(address),
            vlan: vlan.unwrap_or(0).to_be().into(),
        }
    }
}

/// The MAC address that goes with each IP address of one device.
pub(super) type AddressMap = Map<AddressKey, Mac>;

pub(super) fn create_address_map() -> io::Result<AddressMap> {
    Map::create(MapType::Hash, MAX_ADDRESSES)
}

/// The AF_XDP sockets of one device. A socket leaves the map when it is closed.
pub(super) struct SocketMap(Map<u32, RawFd>);

impl SocketMap {
    pub(super) fn create(queues: u32) -> io::Result<Self> {
        Map::create(MapType::XdpSockets, 2 * queues).map(Self)
    }

    pub(super) fn insert(&self, queue: u32, priority: Priority, socket: RawFd) -> io::Result<()> {
        self.0.insert(&socket_slot(queue, priority), &socket)
    }
}

fn socket_slot(queue: u32, priority: Priority) -> u32 {
    2 * queue + u32::from(priority == Priority::Floor)
}

fn mapped_octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// The program for one device.
pub(super) fn assemble(
    device_index: u32,
    ports: &PortMap,
    addresses: &AddressMap,
    sockets: &SocketMap,
) -> Vec<Instruction> {
    let mut code = Assembler::default();
    let mut pass = Label::default();
    let mut ipv6 = Label::default();
    let mut headers_read = Label::default();

    code.set(CONTEXT, R1);
    // A bond runs its program on its members, whose frames its own sockets cannot take.
    code.load(U32, R2, CONTEXT, DEVICE_INDEX);
    code.jump_if(R2, NotEqual, device_index as i32, &mut pass);

    read_ethernet(&mut code, &mut pass);
    code.jump_if(R3, Equal, network_order(ETHERTYPE_IPV6), &mut ipv6);
    code.jump_if(R3, NotEqual, network_order(ETHERTYPE_IPV4), &mut pass);
    read_ipv4(&mut code, &mut pass);
    code.jump(&mut headers_read);
    code.place(ipv6);
    read_ipv6(&mut code, &mut pass);
    code.place(headers_read);

    check_port(&mut code, ports, &mut pass);
    check_address(&mut code, addresses, &mut pass);

    code.set_map(R1, sockets.0.as_fd());
    code.set(R2, SOCKET_SLOT);
    code.set(R3, XDP_PASS);
    code.call(Helper::RedirectMap);
    code.jump_if(R0, NotEqual, XDP_REDIRECT, &mut pass);
    code.call(Helper::MonotonicNanoseconds);
    code.store(U64, FRAME, 0, R0);
    code.exit_with(XDP_REDIRECT);

    code.place(pass);
    code.exit_with(XDP_PASS);
    code.finish()
}

/// Sets the frame's registers and the VLAN of the address key, and leaves the EtherType in R3.
fn read_ethernet(code: &mut Assembler, pass: &mut Label) {
    let mut untagged = Label::default();
    code.load(U32, FRAME, CONTEXT, DATA);
    code.load(U32, FRAME_END, CONTEXT, DATA_END);
    code.set_address(R2, FRAME, MAX_FRAME_LEN as i16 + 1);
    code.jump_if(R2, AtMost, FRAME_END, pass);
    require_octets(code, FRAME, 18, pass);
    code.set_address(IP_HEADER, FRAME, 14);
    code.load(U16, R3, FRAME, 12);
    code.set(R4, 0);
    code.jump_if(R3, NotEqual, network_order(ETHERTYPE_VLAN), &mut untagged);
    code.load(U16, R4, FRAME, 14);
    code.and(R4, network_order(0x0fff));
    code.load(U16, R3, FRAME, 16);
    code.add(IP_HEADER, 4);
    code.place(untagged);
    let vlan = ADDRESS_KEY + offset_of!(AddressKey, vlan) as i16;
    code.store(U32, FramePointer, vlan, R4);
}

/// Fills in the two keys from an IPv4 header (RFC 791 3.1) and the UDP header after it.
fn read_ipv4(code: &mut Assembler, pass: &mut Label) {
    require_octets(code, IP_HEADER, 28, pass);
    // Version and header length.
    code.load(U8, R2, IP_HEADER, 0);
    code.jump_if(R2, NotEqual, 0x45, pass);
    code.load(U8, R2, IP_HEADER, 9);
    code.jump_if(R2, NotEqual, i32::from(PROTOCOL_UDP), pass);
    // More Fragments, and the fragment offset.
    code.load(U16, R2, IP_HEADER, 6);
    code.jump_if(R2, HasAnyBitOf, network_order(0x3fff), pass);
    // Sources that no other host may have (RFC 1122 3.2.1.3).
    code.load(U8, R2, IP_HEADER, 12);
    code.jump_if(R2, Equal, 0, pass);
    code.jump_if(R2, Equal, 127, pass);
    code.jump_if(R2, AtLeast, 224, pass);
    code.load(U32, R2, IP_HEADER, 12);
    code.load(U32, R3, IP_HEADER, 16);
    code.jump_if(R2, Equal, R3, pass);

    code.set(R2, 0);
    code.store(U64, FramePointer, ADDRESS_KEY, R2);
    code.set(R2, i32::from_ne_bytes([0, 0, 0xff, 0xff]));
    code.store(U32, FramePointer, ADDRESS_KEY + 8, R2);
    code.store(U32, FramePointer, ADDRESS_KEY + 12, R3);
    code.load(U16, R2, IP_HEADER, 22);
    code.store(U32, FramePointer, PORT_KEY, R2);
}

/// Fills in the two keys from an IPv6 header (RFC 8200 3) and the UDP header after it.
fn read_ipv6(code: &mut Assembler, pass: &mut Label) {
    require_octets(code, IP_HEADER, 48, pass);
    code.load(U8, R2, IP_HEADER, 6);
    code.jump_if(R2, NotEqual, i32::from(PROTOCOL_UDP), pass);
    // Loopback and v4-mapped addresses begin with 0. Link-local ones need a zone, which only the
    // kernel can give, and multicast ones come after them.
    for address in [8, 24] {
        code.load(U8, R2, IP_HEADER, address);
        code.jump_if(R2, Equal, 0, pass);
        code.jump_if(R2, AtLeast, 0xfe, pass);
    }
    for half in [0, 8] {
        code.load(U64, R2, IP_HEADER, 24 + half);
        code.store(U64, FramePointer, ADDRESS_KEY + half, R2);
    }
    code.load(U16, R2, IP_HEADER, 42);
    code.store(U32, FramePointer, PORT_KEY, R2);
}

/// Sets [`SOCKET_SLOT`], if this queue's worker has the port open on the destination address.
fn check_port(code: &mut Assembler, ports: &PortMap, pass: &mut Label) {
    look_up(code, ports.0.as_fd(), PORT_KEY, pass);
    code.load(U32, R2, R0, offset_of!(PortEntry, owner) as i16);
    code.load(U32, R3, CONTEXT, QUEUE_INDEX);
    code.add(R3, 1);
    code.jump_if(R2, NotEqual, R3, pass);
    for half in [0, 8] {
        code.load(U64, R2, FramePointer, ADDRESS_KEY + half);
        code.load(U64, R3, R0, offset_of!(PortEntry, mask) as i16 + half);
        code.and(R2, R3);
        code.load(U64, R3, R0, offset_of!(PortEntry, address) as i16 + half);
        code.jump_if(R2, NotEqual, R3, pass);
    }
    let slot = offset_of!(PortEntry, socket_slot) as i16;
    code.load(U32, SOCKET_SLOT, R0, slot);
}

/// Passes a frame that is for another host, such as one that this host is to forward.
fn check_address(code: &mut Assembler, addresses: &AddressMap, pass: &mut Label) {
    look_up(code, addresses.as_fd(), ADDRESS_KEY, pass);
    for (width, offset) in [(U32, 0), (U16, 4)] {
        code.load(width, R2, R0, offset);
        code.load(width, R3, FRAME, offset);
        code.jump_if(R2, NotEqual, R3, pass);
    }
}

/// Leaves the address of the value in R0.
fn look_up(code: &mut Assembler, map: BorrowedFd, key: i16, missing: &mut Label) {
    code.set_map(R1, map);
    code.set_address(R2, FramePointer, key);
    code.call(Helper::MapLookup);
    code.jump_if(R0, Equal, 0, missing);
}

fn require_octets(code: &mut Assembler, start: Register, count: i16, too_short: &mut Label) {
    code.set_address(R2, start, count);
    code.jump_if(R2, Above, FRAME_END, too_short);
}

/// What a load gives for a field that holds `value`.
fn network_order(value: u16) -> i32 {
    value.to_be().into()
}
