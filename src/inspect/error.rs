//! What stops an inspection. No message repeats key material, and names are escaped.

use std::{io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot open {path:?}: {cause}")]
    Open { path: PathBuf, cause: io::Error },
    #[error("cannot read the input: {0}")]
    Read(io::Error),
    #[error("the input is empty")]
    Empty,
    #[error("the input is compressed; pipe it in, as in `{0} FILE | mcx-gateway inspect -`")]
    Compressed(&'static str),
    #[error("the input is not pcap, pcapng or hex; `editcap -F pcapng` converts other captures")]
    UnknownFormat,
    #[error("the input is not pcap or pcapng, and as hex: {0}")]
    NotCaptureOrHex(String),
    #[error("--hex: {0}")]
    Hex(String),
    #[error("the capture is cut short; whole packets before the cut: {packets}")]
    Truncated { packets: u64 },
    #[error("the capture is damaged: {cause}; whole packets before the damage: {packets}")]
    Damaged { packets: u64, cause: String },
    #[error("--key number {position}: {cause}")]
    KeyFlag { position: usize, cause: String },
    #[error("{path:?}: {cause}")]
    KeysFile { path: PathBuf, cause: String },
    #[error("at most {0} users can be given")]
    TooManyUsers(usize),
    #[error("--write needs a file of its own, not {0}")]
    WriteTarget(&'static str),
    #[error("cannot write {path:?}: {cause}")]
    Write { path: PathBuf, cause: String },
    #[error("cannot print: {0}")]
    Print(io::Error),
}

/// An error and its sources on one line. The capture library keeps the detail in the sources.
pub(super) fn with_sources(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.join(": ").escape_debug().to_string()
}
