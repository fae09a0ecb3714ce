//! Why key material or a message is refused.

use super::{Parties, PeriodNumber};
use crate::keys::{HexError, KeyId, Purpose};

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

/// A fault in the form of a message, or a feature of MIKEY that 3GPP's profile does not use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("the input is empty")]
    Empty,
    #[error("not a MIKEY-SAKKE I_MESSAGE in binary, base64, hex or an SDP a=key-mgmt:mikey line")]
    NotMikey,
    #[error("the SDP holds several different I_MESSAGEs; pass one a=key-mgmt line")]
    SeveralMessages,
    #[error("the {0} is cut short")]
    Truncated(&'static str),
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("the {0} appears twice")]
    Repeated(&'static str),
    #[error("the {0} is malformed")]
    Malformed(&'static str),
    #[error("octets follow the signature")]
    Trailing,
    #[error("{0} {1} is not supported")]
    Unsupported(&'static str, u64),
    #[error("the {0} exceeds the limit of {1}")]
    TooLarge(&'static str, usize),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The cue for a KMS redirect (TS 33.180 5.2.8). If it is the initiator's KMS that is at
    /// fault, the signature could not be checked, and the parties are only what the message claims.
    #[error(
        "the initiator's KMS {:?} or the responder's KMS {:?} is not acceptable",
        .0.initiator_kms,
        .0.responder_kms
    )]
    UnacceptableKms(Box<Parties>),
    #[error("the signature does not verify")]
    BadSignature,
    #[error("the message hides the other party's identity, so its URI has to be given")]
    HiddenPeer,
    #[error("the other party to the message is not {0:?}")]
    WrongPeer(String),
    #[error("the message is not for any identity whose keys are held here")]
    NotForUs,
    #[error("no key set is held for key period {0}, in which the message was made")]
    NoKeySet(PeriodNumber),
    #[error("the message was made {0} s ago, which is outside the clock window")]
    TooOld(u64),
    #[error("the message is dated {0} s ahead, which is outside the clock window")]
    FromTheFuture(u64),
    #[error("the SAKKE data does not decrypt under the recipient's key")]
    BadEncapsulation,
    #[error("the key parameters do not decrypt under the delivered key")]
    BadParameters,
    #[error("the key parameters give key type {0}, but the key ID is that of a {1}")]
    WrongKeyType(u8, Purpose),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    #[error("the key set has no valid SSK and PVT")]
    NoSigningKey,
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error("an SPK is configured at both ends, not sent by MIKEY")]
    Spk,
    #[error("the key ID {0} does not bear the purpose tag of a {1}")]
    WrongTag(KeyId, Purpose),
    #[error("the sender's key set is for key period {0}, which is not the present one")]
    WrongPeriod(PeriodNumber),
}
