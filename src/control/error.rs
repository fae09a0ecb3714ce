//! Why a change was refused, and which field is to blame.

use std::fmt;

use crate::{
    media::{CommandError, SessionError},
    session,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The document is not well formed.
    Syntax,
    Invalid,
    NotFound,
    /// The sender or user is not entitled.
    Forbidden,
    /// Protected XML does not open.
    Refused,
    /// The change is at odds with what exists.
    Conflict,
    /// What was only to be created is there already.
    Exists,
    LimitReached,
    NoPorts,
    Draining,
    Storage,
    /// Another node got in between. Nothing has changed, and a second try is likely to succeed.
    Contended,
    /// A worker or the control thread does not answer.
    Unavailable,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: ErrorKind,
    /// From the top of the document down. Empty if no one field is to blame.
    pub path: Vec<String>,
    pub detail: String,
}

impl Error {
    pub fn new(kind: ErrorKind, detail: impl fmt::Display) -> Self {
        Self {
            kind,
            path: Vec::new(),
            detail: hide_keys(&detail.to_string()),
        }
    }

    pub fn invalid(field: &str, detail: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, detail).under([field])
    }

    /// The error for a request that could not be carried out, or not confirmed.
    pub(crate) fn unavailable(cause: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::Unavailable, cause)
    }

    pub fn not_found(what: &str, name: &str) -> Self {
        Self::new(
            ErrorKind::NotFound,
            format!("there is no {what} named {name:?}"),
        )
    }

    /// A deserialiser's complaint about the field at `path`.
    pub fn at(path: &serde_path_to_error::Path, message: &str) -> Self {
        use serde_path_to_error::Segment;
        let mut error = Self::new(ErrorKind::Invalid, in_plain_words(without_value(message)));
        error
            .path
            .extend(path.iter().filter_map(|segment| match segment {
                Segment::Seq { index } => Some(index.to_string()),
                Segment::Map { key } => Some(hide_keys(key)),
                Segment::Enum { .. } | Segment::Unknown => None,
            }));
        error
            .detail
            .extend(suggestion(message).map(|meant| format!(". Did you mean `{meant}`?")));
        let missing = message
            .strip_prefix("missing field `")
            .and_then(|rest| rest.split('`').next());
        error.path.extend(missing.map(str::to_owned));
        error
    }

    /// The same error, seen from a document that holds this one at `parents`.
    pub fn under<'a>(mut self, parents: impl IntoIterator<Item = &'a str>) -> Self {
        self.path
            .splice(..0, parents.into_iter().map(str::to_owned));
        self
    }

    /// The same error, seen from the part of the document at `parents`.
    pub fn within(mut self, parents: &[&str]) -> Self {
        if self.path.iter().take(parents.len()).eq(parents) {
            self.path.drain(..parents.len());
        }
        self
    }

    /// This error is what a change would do to another resource.
    pub fn breaks(self, what: &str, name: &str) -> Self {
        let kind = if self.kind == ErrorKind::Invalid {
            ErrorKind::Conflict
        } else {
            self.kind
        };
        Self::new(
            kind,
            format!("this would break the {what} {name:?}: {self}"),
        )
    }

    pub fn field(&self) -> Option<String> {
        (!self.path.is_empty()).then(|| self.path.join("."))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.field() {
            Some(field) => write!(f, "{}: {}", field.escape_debug(), self.detail),
            None => f.write_str(&self.detail),
        }
    }
}

impl std::error::Error for Error {}

impl From<crate::xmlsec::Error> for Error {
    fn from(error: crate::xmlsec::Error) -> Self {
        Self::new(
            if matches!(error, crate::xmlsec::Error::Refused) {
                ErrorKind::Refused
            } else {
                ErrorKind::Invalid
            },
            error,
        )
    }
}

impl From<crate::store::Error> for Error {
    fn from(error: crate::store::Error) -> Self {
        let kind = match error {
            crate::store::Error::Contended => ErrorKind::Contended,
            _ => ErrorKind::Storage,
        };
        Self::new(kind, error)
    }
}

impl From<CommandError> for Error {
    fn from(error: CommandError) -> Self {
        match error {
            CommandError::NoCall => Self::new(ErrorKind::NotFound, error),
            CommandError::NoLeg(_) => Self::invalid("leg", error),
            _ => Self::new(ErrorKind::Conflict, error),
        }
    }
}

impl From<SessionError> for Error {
    fn from(error: SessionError) -> Self {
        match error {
            SessionError::NoCall | SessionError::NoLeg(_) => Self::new(ErrorKind::NotFound, error),
            SessionError::Refused(session::CommandError::NoIdentity) => {
                Self::invalid("session", error)
            }
            _ => Self::new(ErrorKind::Conflict, error),
        }
    }
}

/// The nearest of the names that serde lists after an unknown one.
fn suggestion(message: &str) -> Option<&str> {
    const MAX_COMPARED_LEN: usize = 64;
    let (given, expected) = message
        .strip_prefix("unknown ")?
        .split_once('`')?
        .1
        .rsplit_once("`, expected")?;
    let given = given
        .get(..given.len().min(MAX_COMPARED_LEN))?
        .to_lowercase();
    let scored = expected
        .split('`')
        .skip(1)
        .step_by(2)
        .map(|name| (strsim::jaro_winkler(&given, name), name));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

/// serde names what it expected by its Rust type.
fn in_plain_words(message: String) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else {
        return message;
    };
    let range = match expected {
        "u8" => " from 0 to 255",
        "u16" => " from 0 to 65535",
        "u32" => " from 0 to 4294967295",
        "u64" | "usize" => ", 0 or more",
        "i32" => "",
        _ => return message,
    };
    format!("{found}, expected a whole number{range}")
}

/// serde quotes a string of the wrong type, and it may be a secret in the wrong place.
fn without_value(message: &str) -> String {
    match message
        .strip_prefix("invalid type: string")
        .and_then(|rest| rest.rsplit_once(", expected"))
    {
        Some((_, expected)) => format!("invalid type: string, expected{expected}"),
        None => message.to_owned(),
    }
}

/// Hides whatever looks like a key, in case one was pasted where a name belongs, and keeps the
/// text short and on one line.
fn hide_keys(text: &str) -> String {
    const KEY_DIGITS: usize = 32;
    const MAX_CHARS: usize = 800;
    let pieces = text
        .split_inclusive(|c: char| !c.is_ascii_hexdigit())
        .flat_map(|piece| {
            let rest = piece.trim_start_matches(|c: char| c.is_ascii_hexdigit());
            if piece.len() - rest.len() >= KEY_DIGITS {
                ["<hidden>", rest]
            } else {
                [piece, ""]
            }
        });
    pieces
        .flat_map(str::chars)
        .map(|c| if c.is_control() { ' ' } else { c })
        .take(MAX_CHARS)
        .collect()
}

/// Why a gateway cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{setting}: cannot listen on {address}: {source}")]
    Listen {
        setting: &'static str,
        address: std::net::SocketAddr,
        source: std::io::Error,
    },
    #[error("{table}.bind: this host cannot bind {address}: {source}")]
    Bind {
        table: String,
        address: std::net::IpAddr,
        source: std::io::Error,
    },
    #[error("state.audit_file: cannot open {}: {source}", path.display())]
    Audit {
        path: std::path::PathBuf,
        source: std::io::Error,
    },
    #[error(transparent)]
    Store(#[from] crate::store::Error),
    #[error("cannot resume what is stored, and have changed nothing: {0}")]
    Resume(Error),
    /// What the configuration file declares cannot be set up.
    #[error(transparent)]
    Declared(Error),
    #[error("cannot migrate: {0}")]
    Migration(Error),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

impl StartError {
    /// Turns the failure to open the listener of `setting` into an error.
    pub(crate) fn listen(
        setting: &'static str,
        address: std::net::SocketAddr,
    ) -> impl FnOnce(std::io::Error) -> Self {
        move |source| Self::Listen {
            setting,
            address,
            source,
        }
    }
}
