//! Validates and applies changes, and places legs on workers and ports.
//!
//! The [`State`] decides; one control thread makes its decisions durable and hands them to
//! the workers; a [`Gateway`] is everyone else's way to ask.

pub(crate) mod backend;
mod bearers;
mod calls;
mod error;
mod event;
mod handle;
mod index;
mod keys;
mod launch;
mod negotiation;
mod plan;
mod ports;
mod replies;
pub(crate) mod settings;
pub mod spec;
pub(crate) mod state;
mod stored;
#[cfg(test)]
mod test_support;
pub(crate) mod thread;
mod transaction;
mod undo;
mod use_counts;
mod views;

pub(crate) use backend::Ownership;
pub use backend::{Backend, open_embedded};
pub use error::{Error, ErrorKind, StartError};
pub(crate) use event::dispatcher::GrantObserver;
pub(crate) use event::id::EventId;
pub(crate) use event::publisher::{EventPublisher, PublishedEvent, Resume, Subscription};
pub(crate) use event::{Event, EventEnvelope};
pub use handle::Gateway;
pub use keys::receipt::Replays;
pub use launch::Launch;
pub(crate) use launch::Opening;
pub use settings::Settings;
pub use state::State;
pub(crate) use state::{Put, Resource};
pub use thread::Control;
pub use views::page::PageQuery;
pub(crate) use views::{
    counts::ResourceCounts,
    hop_list::HopSummary,
    overview::{Overview, OverviewQuery},
    page::Page,
};
