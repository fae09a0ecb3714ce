//! Why key material or a message is refused.

use crate::keys::HexError;

/// A fault in what a KMS issues or holds. Values go by their names in TS 33.180 D.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("{0}: {1}")]
    Hex(&'static str, HexError),
    #[error("{0} is not an uncompressed point on its curve")]
    NotOnCurve(&'static str),
    #[error("{0} is outside the curve's subgroup of prime order")]
    OutsideSubgroup(&'static str),
    #[error("{0} is out of range")]
    OutOfRange(&'static str),
    #[error("{0} was not issued by this KMS for this user and key period")]
    NotIssued(&'static str),
}
