//! The synchronisation source, which RTP, SRTP and floor control all name.

use serde::{Deserialize, Serialize};

/// A synchronisation source: the number that identifies one stream (RFC 3550 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ssrc(pub u32);
