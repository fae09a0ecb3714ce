//! What can be wrong with a document. No variant repeats a value, which may be a key.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Every failure that involves a key, so that the cause tells an attacker nothing.
    #[error("the XML was altered, or is protected under another key")]
    Refused,
    #[error("the XML is not signed")]
    Unsigned,
    #[error("the XML has more than {limit} {what}")]
    Limit { what: &'static str, limit: usize },
    #[error("the XML has a document type declaration, which is not allowed")]
    Dtd,
    #[error("the XML is not valid {0}; save it as UTF-8, or declare its encoding")]
    Encoding(&'static str),
    #[error("the XML declares an unknown encoding")]
    UnknownEncoding,
    #[error("the XML is not well formed: {0}")]
    Syntax(String),
    #[error("the XML has no <{name}> in the namespace {namespace}")]
    Missing {
        name: &'static str,
        namespace: &'static str,
    },
    #[error("the XML has more than one <{0}>")]
    Repeated(&'static str),
    #[error("<{name}> on line {line} must be {expected}")]
    Invalid {
        name: String,
        line: u32,
        expected: &'static str,
    },
    /// The caller's fault rather than the document's.
    #[error("{0}")]
    Usage(&'static str),
}

impl Error {
    pub fn check_limit(found: usize, limit: usize, what: &'static str) -> Result<(), Self> {
        if found > limit {
            return Err(Self::Limit { what, limit });
        }
        Ok(())
    }
}
