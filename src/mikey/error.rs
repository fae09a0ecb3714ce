//! Why key material or a message is refused.

use super::{Parties, PeriodNumber};
use crate::keys::{HexError, KeyId, Purpose};

/// A fault in what a KMS issues or holds. Values go by their names in TS 33.180 D.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The named value is not hex of the right length.
    #[error("{0}: {1}")]
    Hex(&'static str, HexError),
    /// The named value is not a point on its curve.
    #[error("{0} is not an uncompressed point on its curve")]
    NotOnCurve(&'static str),
    /// The named point has the wrong order.
    #[error("{0} is outside the curve's subgroup of prime order")]
    OutsideSubgroup(&'static str),
    /// The named number is too small or too large.
    #[error("{0} is out of range")]
    OutOfRange(&'static str),
    /// The named key does not belong to this KMS, user and key period.
    #[error("{0} was not issued by this KMS for this user and key period")]
    NotIssued(&'static str),
}

/// A fault in the form of a message, or a feature of MIKEY that 3GPP's profile does not use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    /// There is no input.
    #[error("the input is empty")]
    Empty,
    /// The input is in no known form.
    #[error("not a MIKEY-SAKKE I_MESSAGE in binary, base64, hex or an SDP a=key-mgmt:mikey line")]
    NotMikey,
    /// An SDP has more than one message.
    #[error("the SDP holds several different I_MESSAGEs; pass one a=key-mgmt line")]
    SeveralMessages,
    /// The named part ends too soon.
    #[error("the {0} is cut short")]
    Truncated(&'static str),
    /// The named part is absent.
    #[error("the {0} is missing")]
    Missing(&'static str),
    /// The named part is there twice.
    #[error("the {0} appears twice")]
    Repeated(&'static str),
    /// The named part cannot be read.
    #[error("the {0} is malformed")]
    Malformed(&'static str),
    /// The signature is not the last payload.
    #[error("octets follow the signature")]
    Trailing,
    /// The named field has a value outside the profile.
    #[error("{0} {1} is not supported")]
    Unsupported(&'static str, u64),
    /// The named size or number is above this limit.
    #[error("the {0} exceeds the limit of {1}")]
    TooLarge(&'static str, usize),
}

/// Why a message was not opened.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The message cannot be read.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// A party's KMS is not among those given.
    ///
    /// This is the cue for a KMS redirect (TS 33.180 5.2.8). If it is the initiator's KMS that is
    /// at fault, the signature could not be checked, and the parties are only what the message
    /// claims.
    #[error(
        "the initiator's KMS {:?} or the responder's KMS {:?} is not acceptable",
        .0.initiator_kms,
        .0.responder_kms
    )]
    UnacceptableKms(Box<Parties>),
    /// The message was altered, or is not from the sender that it names.
    #[error("the signature does not verify")]
    BadSignature,
    /// The other party is named by its UID, and no URI was given.
    #[error("the message hides the other party's identity, so its URI has to be given")]
    HiddenPeer,
    /// The other party is not the one with this URI.
    #[error("the other party to the message is not {0:?}")]
    WrongPeer(String),
    /// No key set is for the identity that the message names.
    #[error("the message is not for any identity whose keys are held here")]
    NotForUs,
    /// No key set is for this key period.
    #[error("no key set is held for key period {0}, in which the message was made")]
    NoKeySet(PeriodNumber),
    /// The message is this many seconds old.
    #[error("the message was made {0} s ago, which is outside the clock window")]
    TooOld(u64),
    /// The message is dated this many seconds ahead.
    #[error("the message is dated {0} s ahead, which is outside the clock window")]
    FromTheFuture(u64),
    /// The key cannot be decrypted.
    #[error("the SAKKE data does not decrypt under the recipient's key")]
    BadEncapsulation,
    /// The key parameters cannot be decrypted.
    #[error("the key parameters do not decrypt under the delivered key")]
    BadParameters,
    /// The key parameters and the key's ID disagree on the purpose.
    #[error("the key parameters give key type {0}, but the key ID is that of a {1}")]
    WrongKeyType(u8, Purpose),
}

/// Why a message was not sealed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SealError {
    /// The key set came from [`KeySet::for_opening`](super::KeySet::for_opening).
    #[error("the key set has no valid SSK and PVT")]
    NoSigningKey,
    /// A URI or the key parameters do not fit a message.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The key is an SPK.
    #[error("an SPK is configured at both ends, not sent by MIKEY")]
    Spk,
    /// The key's ID and its purpose disagree.
    #[error("the key ID {0} does not bear the purpose tag of a {1}")]
    WrongTag(KeyId, Purpose),
    /// The sender's key set is for this key period, and not for the present one.
    #[error("the sender's key set is for key period {0}, which is not the present one")]
    WrongPeriod(PeriodNumber),
}
