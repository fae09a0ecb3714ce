//! The `[network]`, `[limits]` and `[state]` settings.

mod interface;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    num::NonZeroUsize,
    ops::RangeInclusive,
    path::PathBuf,
    str::FromStr,
};

pub(crate) use interface::{Interface, InterfaceId, InterfaceSettings};
use ipnet::IpNet;
use serde::Deserialize;

use super::{
    Error,
    spec::{Parsed, one_or_many, within},
};
use crate::{
    media,
    net::{SocketOptions, xdp},
    srtp::WindowSize,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub network: Network,
    pub limits: Limits,
    pub state: StateSettings,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Network {
    #[serde(deserialize_with = "one_or_many")]
    pub bind: Vec<IpAddr>,
    #[serde(deserialize_with = "one_or_many")]
    pub advertise: Vec<IpAddr>,
    pub interfaces: BTreeMap<String, InterfaceSettings>,
    pub ports: Parsed<PortRange>,
    pub workers: usize,
    pub worker_nice: i32,
    pub hops_per_port: usize,
    pub batch_wait_us: u16,
    pub segmentation_offload: bool,
    /// The devices to serve through AF_XDP.
    #[serde(deserialize_with = "one_or_many")]
    pub xdp: Vec<String>,
    pub dscp: u8,
    pub socket_buffer_bytes: u32,
    pub multicast_ttl: u8,
    pub multicast_interface: Option<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub allowed_destinations: Vec<Destination>,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            bind: vec![Ipv4Addr::LOCALHOST.into()],
            advertise: Vec::new(),
            interfaces: BTreeMap::new(),
            ports: Parsed(PortRange(20_000..=29_999)),
            workers: std::thread::available_parallelism()
                .map_or(1, NonZeroUsize::get)
                .min(MAX_WORKERS),
            worker_nice: -10,
            hops_per_port: 256,
            batch_wait_us: 800,
            segmentation_offload: false,
            xdp: Vec::new(),
            // Expedited forwarding (RFC 3246).
            dscp: 46,
            socket_buffer_bytes: 4 << 20,
            multicast_ttl: 16,
            multicast_interface: None,
            allowed_destinations: Vec::new(),
        }
    }
}

const MAX_WORKERS: usize = 256;
const MAX_INTERFACES: usize = 256;
const MAX_DEVICE_NAME_LEN: usize = 15;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Limits {
    pub max_calls: usize,
    pub max_legs: usize,
    pub max_legs_per_call: usize,
    pub max_keys: usize,
    pub max_bearers: usize,
    pub replay_window: u16,
    pub talker_packets_per_s: u32,
    pub floor_messages_per_s: u32,
    pub relay_packets_per_s: u32,
    pub failed_attempts_per_s: u32,
    pub idle_timeout_s: u32,
    pub drain_timeout_s: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            // A pre-established session is a call too, and 100,000 of them must fit beside the others.
            max_calls: 150_000,
            max_legs: 200_000,
            max_legs_per_call: 10_000,
            max_keys: 250_000,
            max_bearers: 1_000,
            replay_window: WindowSize::default().get(),
            talker_packets_per_s: 500,
            floor_messages_per_s: 200,
            relay_packets_per_s: 20_000,
            failed_attempts_per_s: 1_000,
            idle_timeout_s: 3_600,
            // With the last checkpoint, this ends before Docker kills the process at 10 s.
            drain_timeout_s: 7,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct StateSettings {
    /// Empty until the configuration has chosen a default.
    pub dir: PathBuf,
    pub key_file: Option<PathBuf>,
    pub audit_file: Option<PathBuf>,
    pub checkpoint_ms: u32,
    /// How long a store stays fit for the first release, which knows nothing of pruned index rows.
    pub prune_after_days: u16,
}

impl StateSettings {
    pub fn key_path(&self) -> PathBuf {
        self.key_file
            .clone()
            .unwrap_or_else(|| self.dir.join("state.key"))
    }
}

impl Default for StateSettings {
    fn default() -> Self {
        Self {
            dir: PathBuf::new(),
            key_file: None,
            audit_file: None,
            checkpoint_ms: 1_000,
            prune_after_days: 7,
        }
    }
}

impl Settings {
    pub fn validate(&self) -> Result<(), Error> {
        self.network
            .validate()
            .map_err(|error| error.under(["network"]))?;
        let windows = WindowSize::MIN.get()..=WindowSize::MAX.get();
        within("replay_window", self.limits.replay_window, windows)
            .map_err(|error| error.under(["limits"]))?;
        within("checkpoint_ms", self.state.checkpoint_ms, 50..=60_000)
            .map_err(|error| error.under(["state"]))
    }

    /// Takes over the settings that only a restart can change, and names those that differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut differing = Vec::new();
        macro_rules! keep {
            ($($section:ident . $key:ident),*) => {$(
                if self.$section.$key != running.$section.$key {
                    self.$section.$key.clone_from(&running.$section.$key);
                    differing.push(concat!(stringify!($section), ".", stringify!($key)));
                }
            )*};
        }
        keep!(
            network.bind,
            network.advertise,
            network.interfaces,
            network.ports,
            network.workers,
            network.worker_nice,
            network.xdp,
            network.multicast_interface
        );
        keep!(limits.replay_window, state.dir, state.key_file);
        differing
    }

    pub fn replay_window(&self) -> WindowSize {
        WindowSize::new(self.limits.replay_window).unwrap_or_default()
    }

    pub fn pipeline_limits(&self) -> media::Limits {
        let interfaces = self.network.all_interfaces();
        let own_hosts = interfaces.flat_map(|it| it.bind.iter().chain(it.advertise));
        media::Limits {
            own_hosts: own_hosts.map(IpAddr::to_canonical).collect(),
            own_ports: self.network.ports.0.0.clone(),
            replay_window: self.replay_window(),
            allowed_destinations: self
                .network
                .allowed_destinations
                .iter()
                .map(|allowed| allowed.0)
                .collect(),
            talker_packets_per_s: self.limits.talker_packets_per_s,
            floor_messages_per_s: self.limits.floor_messages_per_s,
            relay_packets_per_s: self.limits.relay_packets_per_s,
            failed_attempts_per_s: self.limits.failed_attempts_per_s,
            traffic_class: self.network.socket_options().traffic_class,
            batch_wait: std::time::Duration::from_micros(self.network.batch_wait_us.into()),
            multicast_ttl: self.network.multicast_ttl,
        }
    }
}

impl Network {
    pub fn socket_options(&self) -> SocketOptions {
        SocketOptions {
            traffic_class: self.dscp << 2,
            buffer_bytes: self.socket_buffer_bytes,
            segmentation: self.segmentation_offload,
            coalescing: self.segmentation_offload,
        }
    }

    /// The interface that `bind` and `advertise` describe.
    pub fn default_interface(&self) -> Interface<'_> {
        Interface {
            id: InterfaceId::default(),
            name: None,
            bind: &self.bind,
            advertise: &self.advertise,
        }
    }

    /// The default interface, and then the named ones.
    pub fn all_interfaces(&self) -> impl Iterator<Item = Interface<'_>> {
        let named = self.interfaces.iter().enumerate();
        let named = named.map(|(position, (name, settings))| Interface {
            id: InterfaceId(position + 1),
            name: Some(name),
            bind: &settings.bind,
            advertise: &settings.advertise,
        });
        std::iter::once(self.default_interface()).chain(named)
    }

    pub fn interface(&self, name: Option<&str>) -> Option<Interface<'_>> {
        self.all_interfaces().find(|it| it.name == name)
    }

    /// A stored hop whose interface this node lacks is served on the default one, rather than lost.
    pub fn interface_or_default(&self, name: Option<&str>) -> Interface<'_> {
        self.interface(name).unwrap_or(self.default_interface())
    }

    /// The default interface's address in the SDP for `remote`.
    pub fn advertise_to(&self, remote: IpAddr) -> Option<IpAddr> {
        self.default_interface().advertise_to(remote)
    }

    pub fn allows(&self, ip: IpAddr) -> bool {
        self.allowed_destinations.is_empty()
            || self
                .allowed_destinations
                .iter()
                .any(|allowed| allowed.0.contains(&ip))
    }

    fn validate(&self) -> Result<(), Error> {
        if self.interfaces.len() > MAX_INTERFACES {
            let rule = format!("give at most {MAX_INTERFACES} interfaces");
            return Err(Error::invalid("interfaces", rule));
        }
        for interface in self.all_interfaces() {
            interface.validate().map_err(|error| match interface.name {
                Some(name) => error.under(["interfaces", name]),
                None => error,
            })?;
        }
        self.validate_xdp()?;
        within("workers", self.workers, 1..=MAX_WORKERS)?;
        within("worker_nice", self.worker_nice, -20..=0)?;
        within("hops_per_port", self.hops_per_port, 1..=4096)?;
        within("batch_wait_us", self.batch_wait_us, 0..=5000)?;
        within("dscp", self.dscp, 0..=63)?;
        within(
            "socket_buffer_bytes",
            self.socket_buffer_bytes,
            4096..=1 << 29,
        )?;
        within("multicast_ttl", self.multicast_ttl, 1..=255)
    }

    fn validate_xdp(&self) -> Result<(), Error> {
        if self.xdp.len() > xdp::MAX_DEVICES {
            let rule = format!("give at most {} devices", xdp::MAX_DEVICES);
            return Err(Error::invalid("xdp", rule));
        }
        for (position, name) in self.xdp.iter().enumerate() {
            if !(1..=MAX_DEVICE_NAME_LEN).contains(&name.len()) {
                let rule = format!("a device's name has 1 to {MAX_DEVICE_NAME_LEN} octets");
                return Err(Error::invalid("xdp", rule));
            }
            if self.xdp[..position].contains(name) {
                return Err(Error::invalid("xdp", format!("{name} is named twice")));
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PortRange(pub RangeInclusive<u16>);

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let ends = text
            .split_once(['-', '\u{2013}'])
            .map(|(first, last)| (first.trim().parse(), last.trim().parse()));
        match ends {
            Some((Ok(first @ 1..), Ok(last))) if first <= last => Ok(Self(first..=last)),
            _ => {
                Err("expected a range of ports from 1 to 65535, lowest first, like \"20000-29999\"")
            }
        }
    }
}

/// A network, or a single address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Destination(pub IpNet);

impl FromStr for Destination {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let network = text
            .parse()
            .ok()
            .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        network
            .map(Self)
            .ok_or("expected a network like \"192.0.2.0/24\"")
    }
}

/// Refuses a count beyond one of the `[limits]`.
pub(super) fn within_limit(count: usize, limit: usize, setting: &str) -> Result<(), Error> {
    if count > limit {
        return Err(Error::new(
            super::ErrorKind::LimitReached,
            format!("limits.{setting} allows {limit}"),
        ));
    }
    Ok(())
}
