//! What signalling tells a session's machine.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::floor::mcpc::{ReasonCause, SessionIdentity};

/// An order from signalling.
#[derive(Clone, Debug)]
pub enum Command {
    /// The controlling function has invited the client, or has answered its call.
    Connect(Connect),
    /// The controlling function has refused or released the call.
    Disconnect(Disconnect),
    /// The client has left the call by a REFER.
    Leave,
}

/// The order to send Connect.
#[derive(Clone, Debug)]
pub struct Connect {
    pub identity: SessionIdentity,
    /// The encoded message, which has that identity.
    pub message: Arc<[u8]>,
    pub t55: Repeats,
    pub t56: Repeats,
}

/// The order to send Disconnect.
#[derive(Clone, Debug, Default)]
pub struct Disconnect {
    /// It is needed only if the call has had no Connect.
    pub identity: Option<SessionIdentity>,
    pub cause: Option<ReasonCause>,
    /// By default, as the Connect gave it.
    pub t56: Option<Repeats>,
}

/// T55 and C55, or T56 and C56. It is stored, so no field may be renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repeats {
    pub interval_ms: u16,
    /// How often the message is sent, the first time included.
    pub limit: u8,
}

impl Default for Repeats {
    /// TS 24.380 11.1.4 and 11.2.4.
    fn default() -> Self {
        Self {
            interval_ms: 2_000,
            limit: 3,
        }
    }
}

/// Why a command does not fit the session's state. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("no call uses the session")]
    Free,
    #[error(
        "the session is releasing a call; wait for session.released or session.disconnect_unanswered"
    )]
    Releasing,
    #[error("the call that uses the session has another session identity")]
    OtherCall,
    #[error("the call has had no Connect, so Disconnect needs its session identity")]
    NoIdentity,
}
