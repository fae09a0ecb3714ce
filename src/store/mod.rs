//! Durable state: rows in an embedded database or in etcd, keys sealed under a key file, and the
//! ledger of reserved SRTCP indexes.

pub mod cluster;
mod database;
mod error;
mod etcd;
mod key_file;
mod ledger;
mod lineage;
mod restore_signal;
mod row;
pub mod row_name;

pub use database::{FORMAT_VERSION, Store};
pub use error::Error;
pub use etcd::Access;
pub use key_file::create_private;
pub use ledger::{Gap, IndexNews, IndexesLeft, LOWEST_INDEX, Ledger};
pub use restore_signal::RestoreSignal;
pub use row::{Contents, Table, Write};
