//! A copy of the kernel's main IPv4 routes and its neighbours on one interface.

use std::{fs, io, net::Ipv4Addr, sync::Arc, thread, time::Duration};

use crossbeam_queue::ArrayQueue;
use foldhash::HashMap;
use ipnet::Ipv4Net;

const POLL: Duration = Duration::from_millis(500);
/// `ATF_COM`: the neighbour has answered.
const COMPLETE: u32 = 2;

pub(super) type Updates = ArrayQueue<NextHops>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct NextHops {
    /// Best first. The router is unspecified on the link, and `None` off the interface.
    routes: Vec<(Ipv4Net, Option<Ipv4Addr>)>,
    /// With whether the kernel is due to send the next packet.
    neighbours: HashMap<Ipv4Addr, ([u8; 6], bool)>,
}

impl NextHops {
    /// Also starts a thread that posts each change, for as long as the queue is held.
    pub fn watch(interface: &str) -> io::Result<(Self, Arc<Updates>)> {
        let (first, updates, interface) = (
            Self::read(interface)?,
            Arc::new(Updates::new(1)),
            interface.to_owned(),
        );
        let (mut last, queue) = (first.clone(), Arc::downgrade(&updates));
        thread::Builder::new()
            .name("next-hops".into())
            .spawn(move || {
                while let Some(queue) = queue.upgrade() {
                    let now = Self::read(&interface).unwrap_or_default();
                    if now != last {
                        queue.force_push(now.clone());
                        last = now;
                    }
                    thread::sleep(POLL);
                }
            })?;
        Ok((first, updates))
    }

    pub fn towards(&mut self, destination: Ipv4Addr) -> Option<[u8; 6]> {
        let router = self
            .routes
            .iter()
            .find(|(network, _)| network.contains(&destination))?
            .1?;
        let (address, due) = self.neighbours.get_mut(if router.is_unspecified() {
            &destination
        } else {
            &router
        })?;
        (!std::mem::take(due)).then_some(*address)
    }

    pub fn make_all_due(&mut self) {
        self.neighbours
            .values_mut()
            .for_each(|(_, due)| *due = true);
    }

    fn read(interface: &str) -> io::Result<Self> {
        let [routes, neighbours, trie] = ["route", "arp", "fib_trie"]
            .map(|name| fs::read_to_string(format!("/proc/net/{name}")));
        Ok(Self::parse(interface, &routes?, &neighbours?, &trie?))
    }

    fn parse(interface: &str, routes: &str, neighbours: &str, trie: &str) -> Self {
        let address = |hex| {
            u32::from_str_radix(hex, 16)
                .ok()
                .map(|word| Ipv4Addr::from(word.to_ne_bytes()))
        };
        let route = |line| {
            let [device, network, router, _, _, _, metric, mask] = columns(line)?;
            let network = Ipv4Net::with_netmask(address(network)?, address(mask)?).ok()?;
            Some((
                metric.parse::<u32>().ok()?,
                network,
                address(router).filter(|_| device == interface),
            ))
        };
        let mut routes: Vec<_> = routes.lines().filter_map(route).collect();
        routes
            .sort_by_key(|&(metric, network, _)| (std::cmp::Reverse(network.prefix_len()), metric));
        // The host's own addresses are in a table of their own, which comes first.
        let mut leaf = "";
        let own = trie.lines().filter_map(|line| {
            leaf = line.split_once("|-- ").map_or(leaf, |(_, address)| address);
            let [length, _, kind] = columns(line)?;
            format!("{leaf}{length}")
                .parse()
                .ok()
                .filter(|_| kind == "LOCAL")
                .map(|network| (network, None))
        });
        let neighbour = |line| {
            let [ip, _, flags, hardware, _, device] = columns(line)?;
            let usable = device == interface
                && u32::from_str_radix(flags.strip_prefix("0x")?, 16).ok()? & COMPLETE != 0;
            Some((
                ip.parse().ok().filter(|_| usable)?,
                (*crate::keys::decode_hex(hardware).ok()?, false),
            ))
        };
        Self {
            routes: own
                .chain(
                    routes
                        .into_iter()
                        .map(|(_, network, router)| (network, router)),
                )
                .collect(),
            neighbours: neighbours.lines().filter_map(neighbour).collect(),
        }
    }
}

fn columns<const N: usize>(line: &str) -> Option<[&str; N]> {
    line.split_whitespace()
        .take(N)
        .collect::<Vec<_>>()
        .try_into()
        .ok()
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_kernel_would_send_on_the_interface_has_a_next_hop() {
        let routes = "Iface Destination Gateway Flags RefCnt Use Metric Mask\n\
            wire 00000000 FE0200C0 0003 0 0 0 00000000\nwire 000200C0 00000000 0001 0 0 0 00FFFFFF\nother 006433C6 00000000 0001 0 0 0 00FFFFFF";
        let neighbours = "192.0.2.254 0x1 0x2 02:00:00:00:00:fe * wire\n192.0.2.2 0x1 0x2 02:00:00:00:00:02 * wire\n192.0.2.3 0x1 0x0 00:00:00:00:00:00 * wire";
        let trie = "  |-- 127.0.0.0\n     /8 host LOCAL\n  |-- 203.0.113.7\n     /32 host LOCAL\n  |-- 203.0.113.255\n     /32 link BROADCAST";
        let mut hops = NextHops::parse("wire", routes, neighbours, trie);
        let destinations = [
            "192.0.2.2",
            "203.0.113.9",
            "192.0.2.3",
            "198.51.100.1",
            "127.0.0.5",
            "203.0.113.7",
        ];
        assert_eq!(
            destinations.map(|ip| hops.towards(ip.parse().unwrap()).map(|address| address[5])),
            [Some(2), Some(0xfe), None, None, None, None]
        );
        hops.make_all_due();
        assert_eq!(
            [(); 2].map(|()| hops.towards([192, 0, 2, 2].into()).is_some()),
            [false, true]
        );
    }
}
