//! Several gateways that share their state in etcd, and take over each other's calls.

mod clock;
pub(crate) mod etcd;
mod migrate;
pub(crate) mod node;
mod ownership;
mod settings;
pub(crate) mod store;
mod takeover;
#[cfg(test)]
mod tests;
mod vrrp;

pub(crate) use migrate::migrate;
pub(crate) use settings::ClusterSettings;
