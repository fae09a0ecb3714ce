//! Durable state: rows in an embedded database, keys sealed under a key file, and the
//! ledger of reserved SRTCP indexes.

pub(crate) mod database;
mod error;
mod identity;
pub(crate) mod key_file;
pub(crate) mod ledger;
mod restore_signal;
pub(crate) mod row;
pub(crate) mod row_name;

pub use database::Store;
pub(crate) use database::{FIRST_FORMAT, FORMAT_VERSION};
pub use error::Error;
pub(crate) use key_file::create_private;
pub use ledger::Downtime;
pub(crate) use ledger::{IndexAlert, IndexesLeft, Ledger};
pub(crate) use restore_signal::RestoreSignal;
pub(crate) use row::StoredCalls;
pub use row::{Contents, Rows, Table, Write};
