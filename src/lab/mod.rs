//! Simulated handsets and servers, and what is built from them: the demo, the handset and the
//! load generator.

pub(crate) mod demo;
mod domain;
pub(crate) mod handset;
pub(crate) mod load;
mod local;
mod party;
mod rig;
mod station;

use std::io;

pub use domain::{LabDomain, LabUser, await_provisioning};
pub use local::LocalGateway;
use party::describe_floor;
pub use party::{ControlEnd, EMPTY_REPORT, NamedKey, Voice, floor_message, floor_messages};
pub use rig::{Rig, Sent};
pub use station::{Line, Station};

use crate::{client::ClientError, daemon::DaemonError, srtp};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Input(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Api(#[from] ClientError),
    #[error(transparent)]
    Start(#[from] DaemonError),
    #[error("a packet could not be protected or opened: {0}")]
    Srtp(#[from] srtp::Error),
    /// The gateway did not do what it should have.
    #[error("{0}")]
    Unexpected(String),
}
