//! SRTP and SRTCP with AEAD_AES_128_GCM (RFC 3711, RFC 7714), MKIs and the carried ROC
//! (RFC 4771). Everything works in place, in the caller's buffer.

mod cipher;
mod index;
mod permutation;
mod replay;
pub mod rtcp;
pub mod rtp;
mod session;
mod stream_table;
mod trailer;
mod types;

pub use cipher::{prepare_key_schedules, wipe_key_schedules};
pub use index::{IndexError, SendIndex};
pub use permutation::SsrcPermutation;
pub use replay::{Freshness, ReplayWindow, WindowSize};
pub use session::SessionKey;
pub use stream_table::{
    HistoryEntry, MAX_HISTORY, ReplayCheckpoint, Spares, SsrcUse, StreamLease, StreamTable, Traffic,
};
pub use types::{Error, MAX_PACKET_LEN, PacketBuffer, PacketIndex, Roc, SrtcpIndex};

pub use crate::ssrc::Ssrc;
