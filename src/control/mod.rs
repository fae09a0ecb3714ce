//! Validates and applies changes, and places legs on workers and ports.
//!
//! The [`State`] decides; one control thread makes its decisions durable and hands them to
//! the workers; a [`Gateway`] is everyone else's way to ask.

pub(crate) mod backend;
mod error;
mod event;
mod handle;
pub mod settings;
pub mod spec;
mod start;
pub(crate) mod state;
pub(crate) mod thread;

pub use error::{Error, ErrorKind};
pub use event::Notice;
pub use event::dispatcher::GrantObserver;
pub use handle::Gateway;
pub use settings::Settings;
pub use start::{Launch, StartError};
pub use state::{
    HopSummary, Outcome, Overview, OverviewQuery, Page, PageQuery, Put, Replays, Resource,
    ResourceCounts, State,
};
