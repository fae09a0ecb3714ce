//! The audit log: who changed which key, bearer or call.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::control::EventEnvelope;

/// The audit log, which any thread may write.
///
/// Without a file, entries go to the daemon's log under the target `audit`.
#[derive(Default)]
pub(crate) struct AuditLog(Mutex<Option<File>>);

impl AuditLog {
    pub(crate) fn open(path: Option<&Path>) -> io::Result<Self> {
        let open = |path| {
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(path)
        };
        Ok(Self(Mutex::new(path.map(open).transpose()?)))
    }

    /// Goes on in the file of `other`.
    pub(crate) fn replace(&self, other: Self) {
        *self.file() = other.file().take();
    }

    pub(crate) fn record(&self, events: &[EventEnvelope]) {
        if events.is_empty() {
            return;
        }
        // A large change has many entries, so they are encoded before the lock is taken.
        let lines: String = events.iter().map(|event| event.to_json() + "\n").collect();
        let write = |file: &mut File| file.write_all(lines.as_bytes()).is_ok();
        let is_written = self.file().as_mut().is_some_and(write);
        if !is_written {
            for entry in lines.lines() {
                tracing::info!(target: "audit", %entry);
            }
        }
    }

    fn file(&self) -> MutexGuard<'_, Option<File>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
