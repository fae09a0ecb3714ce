//! Finds the UDP datagram in a captured frame, and puts another payload in its place.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice, UdpHeader};
use pcap_file::DataLink;

use super::tunnel::Tunnel;

const ETHER_TYPES_OF_IP: [u16; 2] = [0x0800, 0x86dd];
/// IEEE 802.1Q, 802.1ad, and the value that QinQ had before the standard.
const ETHER_TYPES_OF_VLAN: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const IPV6_HEADER_LEN: usize = 40;
/// What systems wrote for raw IP before it had the number 101.
const OLD_RAW_LINKS: [u32; 2] = [12, 14];
const MAX_TUNNELS: usize = 4;

pub(super) struct Frame<'a> {
    /// Counted from 1, as in Wireshark.
    pub number: u64,
    /// Since the Unix epoch.
    pub time: Option<Duration>,
    pub link: DataLink,
    pub data: &'a [u8],
    /// The length on the wire, which is never less than that of `data`.
    pub original_len: u32,
    /// Only the UDP payload was given, so the addresses mean nothing.
    pub made_up_headers: bool,
}

/// Why a frame yields no UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum NoUdp {
    #[error("link type {0} is not supported")]
    UnknownLink(u32),
    #[error("not IP")]
    NotIp,
    #[error("IP protocol {0}, not UDP")]
    OtherProtocol(u8),
    #[error("an IP fragment; fragments are not reassembled")]
    Fragment,
    #[error("a link, IP or UDP header is incomplete or invalid")]
    BadHeader,
}

pub(super) struct Udp<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// As much as was captured.
    pub payload: &'a [u8],
    /// The payload's length according to the UDP header.
    pub declared_len: usize,
    /// Everything before the payload.
    headers: &'a [u8],
    ip_at: usize,
    /// The destination that the checksum covers.
    final_destination: IpAddr,
    /// The datagram in whose tunnel this one is.
    carrier: Option<Box<(Udp<'a>, Tunnel<'a>)>>,
}

impl<'a> Udp<'a> {
    /// The datagram inside all tunnels.
    pub(super) fn in_frame(link: DataLink, frame: &'a [u8]) -> Result<Self, NoUdp> {
        let mut udp = Self::outermost(link, frame)?;
        for _ in 0..MAX_TUNNELS {
            let Some((tunnel, frame)) = Tunnel::open(udp.destination.port(), udp.payload) else {
                break;
            };
            let inner = Self::outermost(tunnel.link(), frame)?;
            udp = Self {
                carrier: Some(Box::new((udp, tunnel))),
                ..inner
            };
        }
        Ok(udp)
    }

    fn outermost(link: DataLink, frame: &'a [u8]) -> Result<Self, NoUdp> {
        let ip_at = ip_offset(link, frame)?;
        let packet = frame.get(ip_at..).ok_or(NoUdp::BadHeader)?;
        let Ok((ip, None)) = LaxIpSlice::from_slice(packet) else {
            return Err(NoUdp::BadHeader);
        };
        let content = ip.payload();
        if content.ip_number != IpNumber::UDP {
            return Err(NoUdp::OtherProtocol(content.ip_number.0));
        }
        if content.fragmented {
            return Err(NoUdp::Fragment);
        }
        let (udp, rest) = UdpHeader::from_slice(content.payload).map_err(|_| NoUdp::BadHeader)?;
        let declared_len = usize::from(udp.length).checked_sub(UdpHeader::LEN);
        let declared_len = declared_len.ok_or(NoUdp::BadHeader)?;
        Ok(Self {
            source: SocketAddr::new(ip.source_addr(), udp.source_port),
            destination: SocketAddr::new(ip.destination_addr(), udp.destination_port),
            payload: rest.get(..declared_len).unwrap_or(rest),
            declared_len,
            headers: &frame[..rest.as_ptr().addr() - frame.as_ptr().addr()],
            ip_at,
            final_destination: routed_to(&ip).unwrap_or(ip.destination_addr()),
            carrier: None,
        })
    }

    /// The frame with a payload no longer than its own, and with lengths and checksums to match.
    pub(super) fn with_payload(&self, payload: &[u8]) -> Vec<u8> {
        let mut frame = [self.headers, payload].concat();
        let (ip, udp) = frame.split_at_mut(self.headers.len() - UdpHeader::LEN);
        let ip = &mut ip[self.ip_at..];
        let length = |len: usize| (len as u16).to_be_bytes();
        let (ip_len, udp_len) = (ip.len() + udp.len(), length(udp.len()));
        if self.source.is_ipv4() {
            ip[2..4].copy_from_slice(&length(ip_len));
            ip[10..12].fill(0);
            let header = &ip[..4 * usize::from(ip[0] & 0x0f)];
            let sum = Sum16BitWords::new().add_slice(header).ones_complement();
            ip[10..12].copy_from_slice(&sum.to_ne_bytes());
        } else {
            ip[4..6].copy_from_slice(&length(ip_len - IPV6_HEADER_LEN));
        }
        udp[4..6].copy_from_slice(&udp_len);
        udp[6..8].fill(0);
        let sum = [self.source.ip(), self.final_destination]
            .iter()
            .fold(Sum16BitWords::new(), |sum, address| match address {
                IpAddr::V4(address) => sum.add_slice(&address.octets()),
                IpAddr::V6(address) => sum.add_slice(&address.octets()),
            })
            .add_2bytes([0, IpNumber::UDP.0])
            .add_2bytes(udp_len)
            .add_slice(udp)
            .to_ones_complement_with_no_zero();
        udp[6..8].copy_from_slice(&sum.to_ne_bytes());
        match self.carrier.as_deref() {
            Some((carrier, tunnel)) => carrier.with_payload(&tunnel.wrap(&frame)),
            None => frame,
        }
    }
}

fn ip_offset(link: DataLink, frame: &[u8]) -> Result<usize, NoUdp> {
    let (mut type_at, mut offset) = match link {
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => return Ok(0),
        // The address family's number and byte order vary by system; the IP version says enough.
        DataLink::NULL | DataLink::LOOP => return Ok(4),
        DataLink::ETHERNET => (12, 14),
        DataLink::LINUX_SLL => (14, 16),
        DataLink::LINUX_SLL2 => (0, 20),
        other if OLD_RAW_LINKS.contains(&other.into()) => return Ok(0),
        other => return Err(NoUdp::UnknownLink(other.into())),
    };
    loop {
        let field = frame.get(type_at..).and_then(<[u8]>::first_chunk);
        let ether_type = u16::from_be_bytes(*field.ok_or(NoUdp::BadHeader)?);
        if ETHER_TYPES_OF_IP.contains(&ether_type) {
            return Ok(offset);
        }
        if !ETHER_TYPES_OF_VLAN.contains(&ether_type) {
            return Err(NoUdp::NotIp);
        }
        (type_at, offset) = (offset + 2, offset + 4);
    }
}

/// The last stop of an IPv6 routing header that has stops left (RFC 8200 8.1).
fn routed_to(ip: &LaxIpSlice) -> Option<IpAddr> {
    let mut extensions = ip.ipv6()?.extensions().clone().into_iter();
    let routing = extensions.find_map(|extension| match extension {
        Ipv6ExtensionSlice::Routing(header) => Some(header.payload()),
        _ => None,
    })?;
    let address: &[u8; 16] = match routing {
        [0 | 2, 1..=255, _, _, _, _, stops @ ..] => stops.last_chunk()?,
        // Segment routing lists them backwards (RFC 8754 2).
        [4, 1..=255, _, _, _, _, stops @ ..] => stops.first_chunk()?,
        _ => return None,
    };
    Some((*address).into())
}
