//! Where the gateway may be told to send.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{PortAllocator, links::LinkEnd};
use crate::{
    control::{
        Error,
        calls::record::Placement,
        settings::{Interface, Network},
        spec::{BearerSpec, HopSpec},
    },
    media::{Channel, Port},
};

/// The checks on the addresses of far ends.
#[derive(Clone, Copy)]
pub(crate) struct Destinations<'a> {
    pub network: &'a Network,
    pub ports: &'a PortAllocator,
}

impl Destinations<'_> {
    /// Refuses the addresses of a hop that would not work in both directions. `end` says which end of
    /// a local link the hop could be.
    pub(crate) fn check_hop(
        &self,
        hop: &HopSpec,
        earlier: Option<&HopSpec>,
        end: Option<LinkEnd>,
    ) -> Result<(), Error> {
        // What was accepted stays so, or a tighter setting would lock the call.
        let earlier = earlier.filter(|earlier| earlier.interface == hop.interface);
        let network = self.network;
        let interface = network.interface_or_default(hop.interface.as_deref());
        if earlier.is_none() && interface.name != hop.interface.as_deref() {
            let name = hop.interface.as_deref().unwrap_or_default();
            let known: Vec<_> = network.interfaces.keys().collect();
            let cause =
                format!("there is no {name:?} among network.interfaces, which has {known:?}");
            return Err(Error::invalid("interface", cause));
        }
        for (field, address) in hop.far_ends() {
            if let Some(end) = end
                && self.ports.is_open(address)
            {
                check_link_settings(hop, field, address)?;
                if !earlier.is_some_and(|it| it.far_ends().any(|known| known == (field, address))) {
                    self.check_link(hop, end, field, address)?;
                    self.check_unicast(interface, field, address, false)?;
                }
                continue;
            }
            if earlier.is_some_and(|it| it.far_ends().any(|(_, known)| known == address)) {
                continue;
            }
            // An SDP names ports that its author need not have opened, such as the one for RTCP.
            let is_ours = match hop.sdp {
                Some(_) => self.ports.is_open(address),
                None => self.ports.is_ours(address),
            };
            self.check_unicast(interface, field, address, is_ours)?;
            // Behind NAT the signalled address is only a first guess.
            if !hop.nat && hop.active_ice().is_none() {
                check_return_path(interface, field, address)?;
            }
        }
        Ok(())
    }

    /// Whether a hop points at another hop of the gateway, or is pointed at.
    pub(crate) fn is_part_of_link(&self, placement: &Placement) -> bool {
        let mut ports = placement.ports();
        placement.is_linked
            || ports.any(|port| self.ports.is_targeted(port) && self.ports.is_exclusive(port))
    }

    /// Refuses one of the gateway's own ports unless the rules in [`super::links`] allow it.
    fn check_link(
        &self,
        hop: &HopSpec,
        end: LinkEnd,
        field: &str,
        address: SocketAddr,
    ) -> Result<(), Error> {
        let port = Port(address.port());
        let is_protected_floor = field == Channel::Floor.label()
            && hop.floor_key.is_some()
            && self.ports.is_floor_port(port);
        let remedy = if !self.ports.has_link_end(port, end.opposite()) {
            "only a participating leg's upstream and a controlling leg's peer may point at each other"
        } else if !self.ports.is_exclusive(port) && !is_protected_floor {
            "other hops may share it, so put the hop that has it with no far end, or as exclusive"
        } else {
            return Ok(());
        };
        Err(Error::invalid(
            field,
            format!("{}; {remedy}", loop_cause(address)),
        ))
    }

    /// Refuses a bearer whose BM-SC or multicast groups cannot be sent to.
    pub(crate) fn check_bearer(&self, spec: &BearerSpec) -> Result<(), Error> {
        let subchannels = spec.subchannels()?;
        if let Some(bm_sc) = spec.mb2u {
            let interface = self.network.default_interface();
            let is_ours = self.ports.is_ours(bm_sc.get());
            return self.check_unicast(interface, "mb2u", bm_sc.get(), is_ours);
        }
        self.check_reachable("control", spec.control.get().ip())?;
        for subchannel in &subchannels {
            self.check_reachable("subchannels", subchannel.media.ip())?;
        }
        Ok(())
    }

    fn check_reachable(&self, field: &str, ip: IpAddr) -> Result<(), Error> {
        bind_for(self.network.default_interface(), field, ip)?;
        self.check_allowed(field, ip)
    }

    fn check_unicast(
        &self,
        interface: Interface,
        field: &str,
        address: SocketAddr,
        is_ours: bool,
    ) -> Result<(), Error> {
        let ip = address.ip();
        let not_a_host = || Error::invalid(field, format!("{ip} is not the address of a host"));
        if ip.is_multicast() || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST {
            return Err(not_a_host());
        }
        bind_for(interface, field, ip)?;
        self.check_allowed(field, ip)?;
        if self.ports.is_broadcast(address) {
            return Err(not_a_host());
        }
        if is_ours {
            return Err(Error::invalid(field, loop_cause(address)));
        }
        Ok(())
    }

    fn check_allowed(&self, field: &str, ip: IpAddr) -> Result<(), Error> {
        if self.network.allows(ip) {
            return Ok(());
        }
        let cause = format!("{ip} is outside network.allowed_destinations");
        Err(Error::invalid(field, cause))
    }
}

fn loop_cause(address: SocketAddr) -> String {
    format!("{address} is one of the gateway's own ports, which would make a loop")
}

/// Refuses what would let a hop that points at the gateway move elsewhere.
fn check_link_settings(hop: &HopSpec, field: &str, address: SocketAddr) -> Result<(), Error> {
    if hop.nat || hop.trust_first_packet || hop.active_ice().is_some() {
        let cause = format!(
            "{}; a local link has no nat, trust_first_packet or ice",
            loop_cause(address)
        );
        return Err(Error::invalid(field, cause));
    }
    Ok(())
}

/// The address to bind on `interface` for traffic with `ip`.
pub(crate) fn bind_for(interface: Interface, field: &str, ip: IpAddr) -> Result<IpAddr, Error> {
    interface.bind_for(ip).ok_or_else(|| {
        let table = interface.table();
        let family = family_of(ip);
        let cause = format!("{ip} cannot be reached: {table}.bind has no {family} address");
        Error::invalid(field, cause)
    })
}

/// Refuses an address to which packets could be sent, but from which none would be recognised.
fn check_return_path(interface: Interface, field: &str, address: SocketAddr) -> Result<(), Error> {
    let ip = address.ip();
    if let SocketAddr::V6(address) = address
        && address.ip().is_unicast_link_local()
        && address.scope_id() == 0
    {
        let port = address.port();
        let cause = format!(
            "{ip} is link-local, so it needs the index of its network device, like \"[{ip}%2]:{port}\""
        );
        return Err(Error::invalid(field, cause));
    }
    if !interface.serves(ip) {
        let table = interface.table();
        let family = family_of(ip);
        let cause = format!("{ip} could not answer: {table}.advertise has no {family} address");
        return Err(Error::invalid(field, cause));
    }
    Ok(())
}

fn family_of(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IPv4" } else { "IPv6" }
}
