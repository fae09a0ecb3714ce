//! The host's Ethernet devices and IP addresses, as `rtnetlink(7)` reports them.

use std::{io, net::IpAddr};

use foldhash::HashMap;

use super::{
    frame::{ETHERTYPE_VLAN, Mac},
    netlink::{Attributes, Netlink, Request, u16_at, u32_at},
    program::AddressKey,
};

/// The sizes of `struct ifinfomsg` and `struct ifaddrmsg`.
const LINK_HEADER_LEN: usize = 16;
const ADDRESS_HEADER_LEN: usize = 8;

const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_INET6_CONF: u16 = 2;
/// The offset of the MTU among a device's IPv6 settings.
const IPV6_MTU_OFFSET: usize = 8;

/// An Ethernet device, or an 802.1Q VLAN on one.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Link {
    pub index: u32,
    name: Vec<u8>,
    pub mac: Mac,
    pub mtu: u32,
    pub ipv6_mtu: u32,
    /// It is up, has a carrier, and is no member of a bridge, bond or VRF.
    is_usable: bool,
    /// The index of the device beneath, and the VLAN's ID.
    vlan: Option<(u32, u16)>,
}

impl Link {
    fn parse(body: &[u8]) -> Option<Self> {
        if u16_at(body, 2)? != libc::ARPHRD_ETHER {
            return None;
        }
        let attributes = Attributes(body.get(LINK_HEADER_LEN..)?);
        let up = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let mtu = attributes.number(libc::IFLA_MTU)?;
        let ipv6 = attributes
            .nested(libc::IFLA_AF_SPEC)
            .nested(libc::AF_INET6 as u16)
            .get(IFLA_INET6_CONF);
        Some(Self {
            index: u32_at(body, 4)?,
            name: attributes.text(libc::IFLA_IFNAME)?.to_vec(),
            mac: Mac(attributes.get(libc::IFLA_ADDRESS)?.try_into().ok()?),
            mtu,
            ipv6_mtu: ipv6
                .and_then(|settings| u32_at(settings, IPV6_MTU_OFFSET))
                .unwrap_or(mtu),
            is_usable: u32_at(body, 8)? & up == up && attributes.get(libc::IFLA_MASTER).is_none(),
            vlan: parse_vlan(attributes),
        })
    }
}

fn parse_vlan(attributes: Attributes) -> Option<(u32, u16)> {
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let data = info.nested(libc::IFLA_INFO_DATA);
    // The index of a device in another namespace says nothing here.
    if info.text(libc::IFLA_INFO_KIND)? != b"vlan"
        || data.get(IFLA_VLAN_PROTOCOL)? != ETHERTYPE_VLAN.to_be_bytes()
        || attributes.get(libc::IFLA_LINK_NETNSID).is_some()
    {
        return None;
    }
    let id = u16_at(data.get(IFLA_VLAN_ID)?, 0)?;
    Some((attributes.number(libc::IFLA_LINK)?, id))
}

/// An address that is ready for use, and the index of its device.
fn parse_address(body: &[u8]) -> Option<(IpAddr, u32)> {
    let attributes = Attributes(body.get(ADDRESS_HEADER_LEN..)?);
    if u32::from(*body.get(2)?) & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) != 0 {
        return None;
    }
    // Where both are given, the second is the far end of a point-to-point link.
    let local = attributes.address(libc::IFA_LOCAL);
    let address = local.or_else(|| attributes.address(libc::IFA_ADDRESS))?;
    Some((address, u32_at(body, 4)?))
}

/// How a link's frames reach a device that AF_XDP serves.
#[derive(Debug, PartialEq)]
pub(super) struct Outlet<'a> {
    pub link: &'a Link,
    /// The device's place among those that are served.
    pub device: u8,
    pub vlan: Option<u16>,
}

/// The links and addresses at one moment.
#[derive(Default, PartialEq)]
pub(super) struct Topology {
    links: HashMap<u32, Link>,
    addresses: Vec<(IpAddr, u32)>,
}

impl Topology {
    pub(super) fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let mut topology = Self::default();
        let links = Request::dump(libc::RTM_GETLINK, &[0; LINK_HEADER_LEN]);
        netlink.ask(&links, |body| topology.add_link(body))?;
        let addresses = Request::dump(libc::RTM_GETADDR, &[0; ADDRESS_HEADER_LEN]);
        netlink.ask(&addresses, |body| {
            topology.addresses.extend(parse_address(body));
        })?;
        Ok(topology)
    }

    pub(super) fn index_of(&self, name: &str) -> Option<u32> {
        let link = self.links.values().find(|it| it.name == name.as_bytes())?;
        Some(link.index)
    }

    pub(super) fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|(own, _)| *own == address)
    }

    /// `None` unless the link is one of the devices with the indexes in `served`, or a VLAN on one.
    pub(super) fn outlet(&self, index: u32, served: &[u32]) -> Option<Outlet<'_>> {
        let link = self.links.get(&index).filter(|link| link.is_usable)?;
        let (carrier, vlan) = match link.vlan {
            Some((beneath, id)) if !served.contains(&index) => (beneath, Some(id)),
            _ => (index, None),
        };
        let device = served.iter().position(|&it| it == carrier)? as u8;
        Some(Outlet { link, device, vlan })
    }

    /// The addresses at which each device receives, by its place in `served`.
    pub(super) fn receiving(&self, served: &[u32]) -> HashMap<(u8, AddressKey), Mac> {
        let entry = |&(address, index)| {
            let outlet = self.outlet(index, served)?;
            let key = AddressKey::new(address, outlet.vlan);
            Some(((outlet.device, key), outlet.link.mac))
        };
        self.addresses.iter().filter_map(entry).collect()
    }

    fn add_link(&mut self, body: &[u8]) {
        if let Some(link) = Link::parse(body) {
            self.links.insert(link.index, link);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::xdp::netlink::attribute;

    const UP: u32 = 0x1_0001;

    /// An `RTM_NEWLINK`, with the numbers of `linux/if_link.h`.
    fn link(index: u32, flags: u32, more: &[u8]) -> Vec<u8> {
        let parts: [&[u8]; 9] = [
            &[0; 2],
            &1_u16.to_ne_bytes(),
            &index.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &[0; 4],
            &attribute(3, b"eth\0"),
            &attribute(1, &[2, 0, 0, 0, 0, index as u8]),
            &attribute(4, &1500_u32.to_ne_bytes()),
            more,
        ];
        parts.concat()
    }

    fn vlan(beneath: u32, id: u16, protocol: u16) -> Vec<u8> {
        let data = [
            attribute(5, &protocol.to_be_bytes()),
            attribute(1, &id.to_ne_bytes()),
        ];
        let info = [attribute(1, b"vlan\0"), attribute(2, &data.concat())];
        let beneath = attribute(5, &beneath.to_ne_bytes());
        [beneath, attribute(18, &info.concat())].concat()
    }

    #[test]
    fn a_served_device_and_its_vlans_are_outlets_and_nothing_else_is() {
        let elsewhere = [vlan(2, 9, 0x8100), attribute(37, &[0; 4])].concat();
        let mut topology = Topology::default();
        for body in [
            link(2, UP, &[]),
            link(3, UP, &vlan(2, 700, 0x8100)),
            link(4, UP, &[]),
            link(5, UP, &vlan(4, 700, 0x8100)),
            link(6, UP, &vlan(2, 8, 0x88a8)),
            link(7, UP, &elsewhere),
            link(8, 1, &[]),
            link(9, UP, &attribute(10, &4_u32.to_ne_bytes())),
        ] {
            topology.add_link(&body);
        }
        let served = [8, 2, 9];
        let outlets: Vec<_> = (0..10)
            .filter_map(|index| topology.outlet(index, &served))
            .map(|outlet| (outlet.link.index, outlet.device, outlet.vlan))
            .collect();
        assert_eq!(outlets, [(2, 1, None), (3, 1, Some(700))]);
        assert_eq!(topology.outlet(3, &[3]).unwrap().vlan, None);

        let address = IpAddr::from([192, 0, 2, 1]);
        topology.addresses = vec![(address, 3), (address, 4)];
        let expected = (
            (1, AddressKey::new(address, Some(700))),
            Mac([2, 0, 0, 0, 0, 3]),
        );
        assert_eq!(Vec::from_iter(topology.receiving(&served)), [expected]);
    }
}
