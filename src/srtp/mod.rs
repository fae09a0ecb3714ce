//! SRTP and SRTCP with AEAD_AES_128_GCM (RFC 3711, RFC 7714), MKIs and the carried rollover counter
//! (ROC, RFC 4771).
//!
//! A [`Sender`] protects what one source sends under one master key, and a [`Receiver`] opens what
//! arrives under one master key. The form of the MKI decides what follows an SRTP packet's tag:
//!
//! | MKI | Keys | After the tag |
//! |---|---|---|
//! | Long | GMK (TS 33.180 E.2.2) | The MKI (8 octets), then the ROC (4) |
//! | Short | All others (E.3.2) | The MKI (4 octets) |
//!
//! # Nonces
//!
//! A nonce is made of a packet's SSRC and index. Two packets with the same nonce under one key
//! reveal their content and allow forgery. Within one process, this module makes that impossible:
//!
//! - A sender has one SSRC, and its indexes only rise. It stops when they run out.
//! - A sender cannot be cloned, and no second sender gets the same master key and SSRC, even after
//!   the first has been dropped.
//!
//! It cannot see other processes, so these duties are the caller's:
//!
//! - Other devices, and earlier runs of the program, may send under the same master key.
//!   [`Sender::new`] keeps clear of them by chance: with *m* SSRCs here and *n* there, the odds that
//!   any is the same are about *mn* / 2^32. Replace a key long before that matters.
//! - [`Sender::with_ssrc`] has no such protection. Its SSRC must be one that nobody else has used
//!   or will use under that master key. After a restart, that usually takes a new key.
//! - Never go on sending from both copies of a forked process, or from a restored snapshot.

// The daemon shares keys and indexes between threads, so it works on the parts below `Sender` and
// `Receiver`. Those parts trust their caller, and are not published.
mod cipher;
mod claims;
mod error;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
pub(crate) mod index;
#[cfg(feature = "daemon")]
mod permutation;
mod receiver;
#[allow(missing_docs)]
pub(crate) mod replay;
#[allow(missing_docs)]
pub(crate) mod rtcp;
#[allow(missing_docs)]
pub(crate) mod rtp;
mod sender;
#[allow(missing_docs)]
pub(crate) mod session;
#[cfg(feature = "daemon")]
#[allow(missing_docs)]
pub(crate) mod stream_table;
#[cfg(test)]
mod tests;
mod trailer;
#[allow(missing_docs)]
pub(crate) mod types;

pub use error::{ProtectError, SetupError, UnprotectError};
pub use receiver::{Receiver, rtcp_mki, rtp_mki};
pub use sender::Sender;
pub use types::MAX_PACKET_LEN;

pub use crate::ssrc::Ssrc;

pub(crate) use cipher::{prepare_key_schedules, wipe_key_schedules};
#[cfg(all(test, feature = "daemon"))]
pub(crate) use index::IndexError;
pub(crate) use replay::{Freshness, ReplayWindow, WindowSize};
pub(crate) use session::SessionKey;
pub(crate) use types::{Error, PacketBuffer, PacketIndex, Roc, SrtcpIndex};
#[cfg(feature = "daemon")]
pub(crate) use {
    index::SendIndex,
    permutation::SsrcPermutation,
    stream_table::{
        HistoryEntry, MAX_HISTORY, ReplayCheckpoint, Spares, SsrcUse, StreamLease, StreamTable,
        Traffic,
    },
};
