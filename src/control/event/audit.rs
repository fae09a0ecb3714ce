//! The audit log: who changed which key, bearer or call.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use crate::control::EventEnvelope;

/// Without a file, entries go to the daemon's log under the target `audit`.
#[derive(Default)]
pub struct AuditLog(Option<File>);

impl AuditLog {
    pub fn open(path: Option<&Path>) -> io::Result<Self> {
        let open = |path| {
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(path)
        };
        path.map(open).transpose().map(Self)
    }

    pub fn record(&mut self, events: &[EventEnvelope]) {
        let to_file = |file: &mut File| {
            let lines: String = events.iter().map(|event| event.to_json() + "\n").collect();
            file.write_all(lines.as_bytes()).is_ok()
        };
        if !self.0.as_mut().is_some_and(to_file) {
            for event in events {
                tracing::info!(target: "audit", entry = %event.to_json());
            }
        }
    }
}
