//! Where the gateway may be told to send.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::Directory;
use crate::gateway::Error;

impl Directory {
    /// For the unicast address of a handset, server or BM-SC.
    pub(super) fn check_far_end(&self, field: &str, address: SocketAddr) -> Result<(), Error> {
        let ip = address.ip();
        if ip.is_multicast() || ip.is_unspecified() || ip == Ipv4Addr::BROADCAST {
            return Err(Error::invalid(
                field,
                format!("{ip} is not the address of a host"),
            ));
        }
        self.check_reachable(field, ip)?;
        if self.ports.is_ours(address) {
            return Err(Error::invalid(
                field,
                format!("{address} is one of the gateway's own ports, which would make a loop"),
            ));
        }
        Ok(())
    }

    pub(super) fn check_reachable(&self, field: &str, ip: IpAddr) -> Result<(), Error> {
        self.bind_for(field, ip)?;
        if !self.settings.network.allows(ip) {
            return Err(Error::invalid(
                field,
                format!("{ip} is outside network.allowed_destinations"),
            ));
        }
        Ok(())
    }

    pub(super) fn bind_for(&self, field: &str, ip: IpAddr) -> Result<IpAddr, Error> {
        let family = if ip.is_ipv4() { "IPv4" } else { "IPv6" };
        self.settings.network.bind_for(ip).ok_or_else(|| {
            Error::invalid(
                field,
                format!("{ip} cannot be reached: network.bind has no {family} address"),
            )
        })
    }
}
