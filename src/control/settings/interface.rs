//! The addresses of one network that the gateway is on.

use std::net::IpAddr;

use serde::Deserialize;

use crate::control::{Error, spec::one_or_many};

/// One table under `[network.interfaces]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with bind and advertise")]
pub struct InterfaceSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub bind: Vec<IpAddr>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub advertise: Vec<IpAddr>,
}

/// The place of an interface among [`super::Network::all_interfaces`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InterfaceId(pub usize);

/// A named interface, or the one that `[network]` itself describes.
#[derive(Clone, Copy, Debug)]
pub struct Interface<'a> {
    pub id: InterfaceId,
    pub name: Option<&'a str>,
    pub bind: &'a [IpAddr],
    pub advertise: &'a [IpAddr],
}

impl Interface<'_> {
    /// The address to bind for traffic with `remote`.
    pub fn bind_for(self, remote: IpAddr) -> Option<IpAddr> {
        let mut binds = self.bind.iter().map(IpAddr::to_canonical);
        binds.find(|bind| same_family(*bind, remote) || (bind.is_ipv6() && bind.is_unspecified()))
    }

    /// The address that goes into the SDP for `remote`.
    pub fn advertise_to(self, remote: IpAddr) -> Option<IpAddr> {
        let advertised = self.advertise.iter().find(|ip| same_family(**ip, remote));
        let bound = self.bind_for(remote).filter(|bind| !bind.is_unspecified());
        advertised
            .copied()
            .or(bound)
            .or(self.advertise.first().copied())
    }

    /// Whether packets of `remote`'s IP version can be sent, and the SDP can name such an address.
    pub fn serves(self, remote: IpAddr) -> bool {
        self.bind_for(remote).is_some_and(|bind| {
            !(bind.is_ipv6() && bind.is_unspecified())
                || self.advertise.iter().any(|ip| same_family(*ip, remote))
        })
    }

    /// Its table in the configuration file.
    pub fn table(self) -> String {
        match self.name {
            Some(name) => format!("network.interfaces.{name}"),
            None => "network".into(),
        }
    }

    pub(super) fn validate(self) -> Result<(), Error> {
        for (field, addresses) in [("bind", self.bind), ("advertise", self.advertise)] {
            let ipv4 = addresses
                .iter()
                .filter(|ip| ip.to_canonical().is_ipv4())
                .count();
            if ipv4 > 1 || addresses.len() - ipv4 > 1 {
                return Err(Error::invalid(
                    field,
                    "give at most one IPv4 and one IPv6 address",
                ));
            }
            if let Some(ip) = addresses
                .iter()
                .find(|ip| ip.is_multicast() || (field == "advertise" && ip.is_unspecified()))
            {
                return Err(Error::invalid(
                    field,
                    format!("{ip} is not the address of a host"),
                ));
            }
        }
        if self.bind.is_empty() {
            return Err(Error::invalid("bind", "give at least one address"));
        }
        let is_dual_stack = |ip: &IpAddr| ip.is_ipv6() && ip.is_unspecified();
        if self.bind.len() > 1 && self.bind.iter().any(is_dual_stack) {
            return Err(Error::invalid(
                "bind",
                "\"::\" serves IPv4 too, so it stands alone",
            ));
        }
        if self.advertise.is_empty() && self.bind.iter().any(IpAddr::is_unspecified) {
            let table = self.table();
            return Err(Error::invalid(
                "bind",
                format!(
                    "a wildcard address needs {table}.advertise, the address that goes into SDP"
                ),
            ));
        }
        Ok(())
    }
}

fn same_family(a: IpAddr, b: IpAddr) -> bool {
    a.to_canonical().is_ipv4() == b.to_canonical().is_ipv4()
}
