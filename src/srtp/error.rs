//! The errors of a sender and a receiver.

use super::{MAX_PACKET_LEN, Ssrc, claims::MAX_CLAIMS, receiver::MAX_STREAMS};

/// Why a [`Sender`](super::Sender) or [`Receiver`](super::Receiver) was not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// This process has had a sender with this master key and SSRC.
    #[error("SSRC {:#010x} has already been used under this master key", .0.0)]
    SsrcUsed(Ssrc),
    /// This process has made 2^24 senders, and remembers no more.
    #[error("this process has made its limit of {MAX_CLAIMS} senders")]
    TooManySenders,
    /// The cipher library failed.
    #[error("the cipher could not be set up")]
    Cipher,
}

/// Why a packet was not protected. The packet and the sender are as they were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtectError {
    /// The header is cut short, or is not that of RTP or RTCP.
    #[error("the packet has no valid RTP or RTCP header")]
    Malformed,
    /// The protected packet would be longer than [`MAX_PACKET_LEN`].
    #[error("the protected packet would be longer than {MAX_PACKET_LEN} octets")]
    TooLong,
    /// The packet has this SSRC, which is not the sender's.
    #[error("the packet's SSRC {:#010x} is not the sender's", .0.0)]
    WrongSsrc(Ssrc),
    /// The sequence number is not 1 to 32,767 ahead of the last one.
    #[error("the sequence number does not come after that of the last packet")]
    StaleSequence,
    /// All 2^48 SRTP indexes, or all 2^31 SRTCP indexes, are spent. A new key is needed.
    #[error("the packet indexes are used up; a new key is needed")]
    Exhausted,
}

/// Why a packet was refused. The packet and the receiver are as they were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UnprotectError {
    /// The packet is cut short, or its header is not that of RTP or RTCP.
    #[error("the packet is too short, or has no valid RTP or RTCP header")]
    Malformed,
    /// The packet is longer than [`MAX_PACKET_LEN`].
    #[error("the packet is longer than {MAX_PACKET_LEN} octets")]
    TooLong,
    /// The packet names another master key.
    #[error("the packet's MKI is not the receiver's")]
    WrongMki,
    /// The packet was altered, or is protected under another key.
    #[error("the authentication tag is wrong")]
    AuthFailed,
    /// A packet with this SSRC and index has been accepted before.
    #[error("the packet has been received before")]
    Replayed,
    /// The packet is too far behind the newest of its stream to tell whether it is a replay.
    #[error("the packet is older than the replay window")]
    TooOld,
    /// The packet would start a stream beyond the receiver's limit.
    #[error("the receiver already follows its limit of {MAX_STREAMS} streams")]
    TooManyStreams,
}
