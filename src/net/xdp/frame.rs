//! Reads and writes Ethernet frames that carry one UDP datagram.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::checksum::Sum;

/// Enough for an MTU of 1500 and a VLAN tag. Longer frames go through the sockets.
pub(super) const MAX_FRAME_LEN: usize = 1536;

pub(super) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(super) const ETHERTYPE_IPV6: u16 = 0x86dd;
pub(super) const ETHERTYPE_VLAN: u16 = 0x8100;
pub(super) const PROTOCOL_UDP: u8 = 17;

const MAC_ADDRESSES_LEN: usize = 12;
const TAGGED_HEADER_LEN: usize = 18;
const IPV4_HEADER_LEN: usize = 20;
const IPV6_HEADER_LEN: usize = 40;
const UDP_HEADER_LEN: usize = 8;
const DONT_FRAGMENT: u16 = 0x4000;

/// An Ethernet address.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mac(pub [u8; 6]);

/// What the kernel's routes and neighbours say about the frames to one IP address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Path {
    /// The device's place among those that AF_XDP serves.
    pub device: u8,
    pub next_hop: Mac,
    pub own: Mac,
    pub vlan: Option<u16>,
    pub source: IpAddr,
    pub hop_limit: u8,
    pub mtu: u16,
}

impl Path {
    /// Whether a datagram with this much payload fits one frame.
    #[inline]
    pub(super) fn fits(&self, payload_len: usize) -> bool {
        let ip_header_len = match self.source {
            IpAddr::V4(_) => IPV4_HEADER_LEN,
            IpAddr::V6(_) => IPV6_HEADER_LEN,
        };
        let limit = usize::from(self.mtu).min(MAX_FRAME_LEN - TAGGED_HEADER_LEN);
        ip_header_len + UDP_HEADER_LEN + payload_len <= limit
    }
}

/// A datagram that is to be sent.
pub(super) struct Outgoing<'a> {
    pub source_port: u16,
    pub to: SocketAddr,
    pub traffic_class: u8,
    /// The payload, end to end.
    pub parts: &'a [&'a [u8]],
}

impl Outgoing<'_> {
    #[inline]
    pub(super) fn payload_len(&self) -> usize {
        self.parts.iter().map(|part| part.len()).sum()
    }

    /// Writes the frame, and returns its length. `None` if the datagram does not fit the path, or
    /// is of the other IP version.
    #[inline]
    pub(super) fn write(&self, path: &Path, frame: &mut [u8; MAX_FRAME_LEN]) -> Option<usize> {
        let payload_len = self.payload_len();
        if !path.fits(payload_len) {
            return None;
        }
        let udp_len = (UDP_HEADER_LEN + payload_len) as u16;
        let mut writer = Writer { frame, len: 0 };
        writer.put(&path.next_hop.0);
        writer.put(&path.own.0);
        if let Some(vlan) = path.vlan {
            writer.put_number(ETHERTYPE_VLAN);
            writer.put_number(vlan);
        }
        let addresses = match (path.source, self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                self.write_ipv4([from, to], path.hop_limit, udp_len, &mut writer)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                self.write_ipv6([from, to], path.hop_limit, udp_len, &mut writer)
            }
            _ => return None,
        };
        let mut sum = pseudo_header(addresses, udp_len);
        for number in [self.source_port, self.to.port(), udp_len] {
            writer.put_number(number);
            sum = sum.add_number(number);
        }
        let checksum_at = writer.len;
        writer.put_number(0);
        for part in self.parts {
            writer.put(part);
        }
        let len = writer.len;
        // Reading what has only just been written would wait for the writes.
        let payload = match self.parts {
            [whole] => whole,
            _ => &frame[checksum_at + 2..len],
        };
        let checksum = match sum.add(payload).checksum() {
            // RFC 768: zero would say that there is no checksum.
            [0, 0] => [0xff, 0xff],
            checksum => checksum,
        };
        frame[checksum_at..checksum_at + 2].copy_from_slice(&checksum);
        Some(len)
    }

    /// Returns the sum of the addresses.
    #[inline]
    fn write_ipv4(&self, ends: [Ipv4Addr; 2], ttl: u8, udp_len: u16, writer: &mut Writer) -> Sum {
        let [from, to] = ends.map(|ip| ip.octets());
        let addresses = Sum::default().add(&from).add(&to);
        let fields = [
            u16::from_be_bytes([0x45, self.traffic_class]),
            IPV4_HEADER_LEN as u16 + udp_len,
            // RFC 6864 4.1: a datagram that cannot be fragmented needs no ID.
            0,
            DONT_FRAGMENT,
            u16::from_be_bytes([ttl, PROTOCOL_UDP]),
        ];
        writer.put_number(ETHERTYPE_IPV4);
        let mut sum = addresses;
        for field in fields {
            writer.put_number(field);
            sum = sum.add_number(field);
        }
        writer.put(&sum.checksum());
        writer.put(&from);
        writer.put(&to);
        addresses
    }

    /// Returns the sum of the addresses.
    #[inline]
    fn write_ipv6(&self, ends: [Ipv6Addr; 2], hops: u8, udp_len: u16, writer: &mut Writer) -> Sum {
        let [from, to] = ends.map(|ip| ip.octets());
        writer.put_number(ETHERTYPE_IPV6);
        writer.put(&(6 << 28 | u32::from(self.traffic_class) << 20).to_be_bytes());
        writer.put_number(udp_len);
        writer.put(&[PROTOCOL_UDP, hops]);
        writer.put(&from);
        writer.put(&to);
        Sum::default().add(&from).add(&to)
    }
}

/// Appends to a frame whose contents are known to fit.
struct Writer<'a> {
    frame: &'a mut [u8; MAX_FRAME_LEN],
    len: usize,
}

impl Writer<'_> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.frame[self.len..self.len + bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    #[inline]
    fn put_number(&mut self, number: u16) {
        self.put(&number.to_be_bytes());
    }
}

/// A datagram that has been received.
#[derive(Debug, PartialEq)]
pub(super) struct Incoming<'a> {
    pub source: SocketAddr,
    pub port: u16,
    pub payload: &'a [u8],
}

impl<'a> Incoming<'a> {
    /// Reads a frame that the XDP program has taken. `None` if a length or a checksum is wrong.
    #[inline]
    pub(super) fn parse(frame: &'a [u8]) -> Option<Self> {
        let (mut ethertype, mut packet) = split_number(frame.get(MAC_ADDRESSES_LEN..)?)?;
        if ethertype == ETHERTYPE_VLAN {
            (ethertype, packet) = split_number(packet.get(2..)?)?;
        }
        match ethertype {
            ETHERTYPE_IPV4 => Self::parse_ipv4(packet),
            ETHERTYPE_IPV6 => Self::parse_ipv6(packet),
            _ => None,
        }
    }

    #[inline]
    fn parse_ipv4(packet: &'a [u8]) -> Option<Self> {
        let header = packet.first_chunk::<IPV4_HEADER_LEN>()?;
        if !Sum::default().add(header).is_valid() {
            return None;
        }
        let total_len = u16::from_be_bytes([header[2], header[3]]);
        let udp = packet.get(IPV4_HEADER_LEN..total_len.into())?;
        let source = IpAddr::from(*header[12..].first_chunk::<4>()?);
        Self::parse_udp(source, Sum::default().add(&header[12..]), udp)
    }

    #[inline]
    fn parse_ipv6(packet: &'a [u8]) -> Option<Self> {
        let (header, rest) = packet.split_first_chunk::<IPV6_HEADER_LEN>()?;
        if header[0] >> 4 != 6 {
            return None;
        }
        let payload_len = u16::from_be_bytes([header[4], header[5]]);
        let udp = rest.get(..payload_len.into())?;
        let source = IpAddr::from(*header[8..].first_chunk::<16>()?);
        Self::parse_udp(source, Sum::default().add(&header[8..]), udp)
    }

    #[inline]
    fn parse_udp(source: IpAddr, addresses: Sum, udp: &'a [u8]) -> Option<Self> {
        let (source_port, rest) = split_number(udp)?;
        let (port, rest) = split_number(rest)?;
        let (len, rest) = split_number(rest)?;
        let (checksum, _) = split_number(rest)?;
        let payload = udp.get(UDP_HEADER_LEN..len.into())?;
        let pseudo = pseudo_header(addresses, len);
        let is_intact = if checksum == 0 {
            // RFC 8200 8.1: only IPv4 may do without.
            source.is_ipv4()
        } else {
            // A sender on the same machine, behind veth or virtio, leaves the checksum for a card to
            // finish. The field then holds the sum of the pseudo-header alone.
            pseudo.add(&udp[..len.into()]).is_valid() || pseudo.folded() == checksum.to_be_bytes()
        };
        is_intact.then_some(Self {
            source: SocketAddr::new(source, source_port),
            port,
            payload,
        })
    }
}

#[inline]
fn pseudo_header(addresses: Sum, udp_len: u16) -> Sum {
    addresses
        .add_number(PROTOCOL_UDP.into())
        .add_number(udp_len)
}

#[inline]
fn split_number(bytes: &[u8]) -> Option<(u16, &[u8])> {
    let (number, rest) = bytes.split_first_chunk()?;
    Some((u16::from_be_bytes(*number), rest))
}

#[cfg(test)]
mod tests;
