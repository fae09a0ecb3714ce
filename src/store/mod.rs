//! Durable state: rows in an embedded database, keys sealed under a key file, and the
//! ledger of reserved SRTCP indexes.

pub(crate) mod database;
mod error;
mod identity;
pub(crate) mod key_file;
pub(crate) mod ledger;
mod restore_signal;
pub(crate) mod row;
pub mod row_name;

pub use database::{FORMAT_VERSION, Store};
pub use error::Error;
pub use key_file::create_private;
pub use ledger::{Downtime, IndexAlert, IndexesLeft, LOWEST_INDEX, Ledger};
pub use restore_signal::RestoreSignal;
pub use row::{Contents, StoredCalls, Table, Write};
