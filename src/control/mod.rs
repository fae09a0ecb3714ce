//! Validates and applies changes, and places legs on workers and ports.
//!
//! The [`State`] decides; one control thread makes its decisions durable and hands them to
//! the workers; a [`Gateway`] is everyone else's way to ask.

pub(crate) mod backend;
mod error;
mod event;
mod handle;
mod index;
mod launch;
pub mod settings;
pub mod spec;
pub(crate) mod state;
pub(crate) mod thread;

pub use backend::{Backend, Ownership, open_embedded};
pub use error::{Error, ErrorKind, StartError};
pub use event::dispatcher::GrantObserver;
pub use event::publisher::{EventPublisher, PublishedEvent};
pub use event::{Event, EventEnvelope};
pub use handle::Gateway;
pub use launch::{Launch, Opening};
pub use settings::Settings;
pub use state::{
    HopSummary, Outcome, Overview, OverviewQuery, Page, PageQuery, Put, Replays, Resource,
    ResourceCounts, State,
};
pub use thread::Control;
