//! Tells keepalived where a floating address belongs, through a file that it tracks.

use std::{fs, path::PathBuf};

/// Added to the VRRP priority.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Claim {
    Serving = 100,
    /// It may have been replaced. If so, the new node's claim is stronger.
    ServingWithoutEtcd = 50,
    Standby = 0,
    /// keepalived takes this as a fault, and gives the address up at once.
    Leaving = -254,
}

pub(crate) struct PriorityFile {
    path: PathBuf,
    written: Option<Claim>,
    is_failing: bool,
}

impl PriorityFile {
    pub(super) fn new(state_dir: PathBuf) -> Self {
        Self {
            path: state_dir.join("vrrp-priority"),
            written: None,
            is_failing: false,
        }
    }

    pub(super) fn set(&mut self, claim: Claim) {
        if self.written == Some(claim) {
            return;
        }
        let draft = self.path.with_extension("new");
        let outcome = fs::write(&draft, format!("{}\n", claim as i32))
            .and_then(|()| fs::rename(draft, &self.path));
        if let Some(error) = outcome.as_ref().err().filter(|_| !self.is_failing) {
            tracing::error!(path = %self.path.display(), %error, "the floating address will not follow the calls");
        }
        self.is_failing = outcome.is_err();
        self.written = outcome.ok().map(|()| claim);
    }
}

impl Drop for PriorityFile {
    fn drop(&mut self) {
        self.set(Claim::Leaving);
    }
}
