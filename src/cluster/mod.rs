//! Several gateways that share their state in etcd, and take over each other's calls.

mod clock;
pub(crate) mod etcd;
mod migrate;
pub(crate) mod node;
mod ownership;
mod settings;
pub mod store;
mod takeover;
#[cfg(test)]
mod tests;
mod vrrp;

pub use migrate::migrate;
pub use settings::ClusterSettings;
