//! Validates and applies changes, and places legs on workers and ports.
//!
//! The [`Directory`] decides; one control thread makes its decisions durable and hands them to
//! the workers; a [`Gateway`] is everyone else's way to ask.

mod audit;
mod backend;
mod cluster;
mod control;
mod directory;
mod error;
mod handle;
mod news;
mod notice;
pub mod settings;
pub mod spec;
mod start;

pub use cluster::{ClusterSettings, migrate};
pub use directory::{
    Census, Directory, HopSummary, Outcome, Overview, OverviewQuery, Page, PageQuery, Put, Replays,
    Resource,
};
pub use error::{Error, ErrorKind};
pub use handle::Gateway;
pub use news::GrantObserver;
pub use notice::Notice;
pub use settings::Settings;
pub use start::{Launch, StartError};
