//! Asks the kernel for the route to one address, and for the neighbour that it leads through.

use std::net::IpAddr;

use super::{
    frame::{Mac, PROTOCOL_UDP},
    netlink::{Attributes, Netlink, Request, address_from, family_of, u16_at, u32_at},
};

/// The size of both `struct rtmsg` and `struct ndmsg`.
const HEADER_LEN: usize = 12;

const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_IP_PROTO: u16 = 27;
const RTAX_MTU: u16 = 2;
const RTAX_HOPLIMIT: u16 = 10;
const NTF_EXT_LEARNED: u8 = 0x10;

/// The states in which the kernel itself would send to a neighbour.
const NUD_VALID: u16 = libc::NUD_PERMANENT
    | libc::NUD_NOARP
    | libc::NUD_REACHABLE
    | libc::NUD_STALE
    | libc::NUD_DELAY
    | libc::NUD_PROBE;

/// The addresses by which a datagram is routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Flow {
    /// `None` leaves the choice to the kernel.
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
}

/// A unicast route that sends packets as they are.
pub(super) struct Route {
    pub next_hop: NextHop,
    pub source: IpAddr,
    pub mtu: Option<u32>,
    pub hop_limit: Option<u32>,
}

impl Route {
    pub(super) fn find(netlink: &mut Netlink, flow: Flow) -> Option<Self> {
        let bits = if flow.destination.is_ipv4() { 32 } else { 128 };
        let mut header = [0; HEADER_LEN];
        header[0] = family_of(flow.destination);
        header[1] = bits;
        header[2] = if flow.source.is_some() { bits } else { 0 };
        let mut request = Request::single(libc::RTM_GETROUTE, &header)
            .with_address(libc::RTA_DST, flow.destination)
            .with(RTA_IP_PROTO, &[PROTOCOL_UDP]);
        if let Some(source) = flow.source {
            request = request.with_address(libc::RTA_SRC, source);
        }
        let mut route = None;
        let read = |body: &[u8]| route = Self::parse(body, flow);
        netlink.ask(&request, read).ok()?;
        route
    }

    fn parse(body: &[u8], flow: Flow) -> Option<Self> {
        let attributes = Attributes(body.get(HEADER_LEN..)?);
        if body[7] != libc::RTN_UNICAST || attributes.get(RTA_ENCAP).is_some() {
            return None;
        }
        let gateway = match attributes.get(RTA_VIA) {
            // A gateway of the other IP version comes after the number of its family.
            Some(via) => Some(address_from(via.get(2..)?)?),
            None => attributes.address(libc::RTA_GATEWAY),
        };
        let metrics = attributes.nested(libc::RTA_METRICS);
        Some(Self {
            next_hop: NextHop {
                link_index: attributes.number(libc::RTA_OIF)?,
                address: gateway.unwrap_or(flow.destination),
            },
            source: flow.source.or(attributes.address(libc::RTA_PREFSRC))?,
            mtu: metrics.number(RTAX_MTU),
            hop_limit: metrics.number(RTAX_HOPLIMIT),
        })
    }
}

/// The host that a route's frames are sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct NextHop {
    pub link_index: u32,
    pub address: IpAddr,
}

impl NextHop {
    /// Its MAC address, if the kernel knows it.
    pub(super) fn resolve(self, netlink: &mut Netlink) -> Option<Mac> {
        let mut found = None;
        let request = self.request(libc::RTM_GETNEIGH, 0);
        let read = |body: &[u8]| found = Neighbour::parse(body);
        netlink.ask(&request, read).ok()?;
        let neighbour = found?;
        // The kernel probes only neighbours that are in use, and it does not see our frames.
        if neighbour.is_stale {
            let _ = netlink.ask(&self.request(libc::RTM_NEWNEIGH, libc::NTF_USE), |_| ());
        }
        neighbour.mac
    }

    fn request(self, kind: u16, flags: u8) -> Request {
        let mut header = [0; HEADER_LEN];
        header[0] = family_of(self.address);
        header[4..8].copy_from_slice(&self.link_index.to_ne_bytes());
        header[10] = flags;
        Request::single(kind, &header).with_address(libc::NDA_DST, self.address)
    }
}

/// An entry of the kernel's table of neighbours.
pub(super) struct Neighbour {
    pub next_hop: NextHop,
    /// `None` while it is being looked for, and when it has not answered.
    pub mac: Option<Mac>,
    /// It has not been heard from lately, and it is for the kernel to find out more.
    is_stale: bool,
}

impl Neighbour {
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let attributes = Attributes(body.get(HEADER_LEN..)?);
        let state = u16_at(body, 8)?;
        let mac = match attributes.get(libc::NDA_LLADDR) {
            Some(octets) if state & NUD_VALID != 0 => octets.try_into().ok().map(Mac),
            _ => None,
        };
        Some(Self {
            next_hop: NextHop {
                link_index: u32_at(body, 4)?,
                address: attributes.address(libc::NDA_DST)?,
            },
            mac,
            is_stale: state == libc::NUD_STALE && body[10] & NTF_EXT_LEARNED == 0,
        })
    }
}
