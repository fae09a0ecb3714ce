use std::{io, path::PathBuf};

use super::FORMAT_VERSION;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("the state folder {} is locked: another gateway is using it", .0.display())]
    Locked(PathBuf),
    #[error("the store {} is damaged ({cause}); it has been left as it is. Restore a backup, or move it away to start empty", path.display())]
    Damaged { path: PathBuf, cause: String },
    #[error("the store {} has format version {found}, which is newer than this release's {FORMAT_VERSION}; run a newer release", path.display())]
    Newer { path: PathBuf, found: u64 },
    #[error("the key file {} is missing, and the store cannot be read without it", .0.display())]
    MissingKeyFile(PathBuf),
    #[error("the key file {} is not valid: {cause}", path.display())]
    BadKeyFile { path: PathBuf, cause: String },
    #[error("the key file {} is the wrong one: the store was sealed under another key", .0.display())]
    WrongKeyFile(PathBuf),
    #[error("cannot write to the store {}: {cause}", path.display())]
    Write { path: PathBuf, cause: String },
    #[error("cannot use etcd: {0}")]
    Etcd(String),
    #[error("etcd refuses this node: {0}")]
    Denied(String),
    #[error("etcd is full; compact and defragment it, and then disarm its alarm")]
    Full,
    #[error("this node is out of contact with etcd")]
    OutOfContact,
    #[error("this node has not caught up with etcd in time")]
    Lagging,
    #[error("this node takes no change until it has recovered from this: {0}")]
    Recovering(String),
    #[error("another node has changed the same thing at the same time; try again")]
    Contended,
    #[error("one change may write about 2,000 keys, bearers and calls to etcd, or 1 MiB of them")]
    TooLarge,
    #[error("cluster.node: another running node is named {0:?}")]
    NameTaken(String),
    #[error("cannot join the cluster under cluster.prefix: {0}")]
    Mismatch(&'static str),
    #[error("the cluster already has a different {0:?}; nothing has been moved")]
    Clash(String),
}

impl Error {
    pub(crate) fn io(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io {
            path: path.into(),
            source,
        }
    }
}
