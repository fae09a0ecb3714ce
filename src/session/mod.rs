//! The participating function's state machine for one pre-established session (TS 24.380 9.3.2).
//!
//! Commands, acknowledgements and the time go in. Each returns the message to send to the client,
//! and the event to report to signalling.

mod command;
#[cfg(test)]
mod tests;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use command::{Command, CommandError, Connect, Disconnect, Repeats};
use serde::{Deserialize, Serialize};

use crate::floor::{
    frame::Encoded,
    mcpc::{self, Code, ReasonCause, ReasonCode, SessionIdentity},
};

/// Whether a call uses the session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Free,
    InUse,
    Releasing,
}

/// What signalling has to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Accepted,
    /// The client has refused the call, and is being sent Disconnect.
    Refused(Code),
    ConnectUnanswered,
    /// The client has acknowledged Disconnect.
    Released,
    DisconnectUnanswered,
}

/// What follows from one input.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Step {
    pub message: Option<Encoded>,
    pub event: Option<Event>,
}

/// All of the machine but its timer. It is stored, so no field may be renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Checkpoint {
    state: State,
    /// That of the call, once a Connect or a Disconnect has named it.
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<SessionIdentity>,
    /// What the Connect gave for a Disconnect that follows a refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    t56: Option<Repeats>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pending: Option<Pending>,
}

/// A message that awaits its Acknowledge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Pending {
    message: Message,
    repeats: Repeats,
    /// C55 or C56.
    sent: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Message {
    Connect(#[serde(with = "as_hex")] Arc<[u8]>),
    /// It is written when it is sent, because a packet can cause it, and packets allocate nothing.
    Disconnect(Option<ReasonCause>),
}

/// The machine of one session. T55 and T56 never run together, so they share a deadline.
#[derive(Debug, Default)]
pub(crate) struct Session {
    checkpoint: Checkpoint,
    deadline: Option<Instant>,
}

impl Session {
    /// Goes on after a restart. A timer that was running starts again, and its counter stays.
    pub(crate) fn resume(checkpoint: Checkpoint, now: Instant) -> Self {
        let pending = checkpoint.pending.as_ref();
        Self {
            deadline: pending.map(|it| it.deadline_from(now)),
            checkpoint,
        }
    }

    pub(crate) fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    pub(crate) fn state(&self) -> State {
        self.checkpoint.state
    }

    pub(crate) fn identity(&self) -> Option<&SessionIdentity> {
        self.checkpoint.identity.as_ref()
    }

    /// When T55 or T56 expires. `None` if no Acknowledge is awaited.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// A call is being set up for the session, as after the client's REFER (9.3.2.3.2).
    pub(crate) fn start_call(&mut self) {
        if self.state() == State::Free {
            self.checkpoint.state = State::InUse;
        }
    }

    pub(crate) fn execute(&mut self, command: Command, now: Instant) -> Result<Step, CommandError> {
        match (self.state(), command) {
            (State::Releasing, _) => Err(CommandError::Releasing),
            (State::InUse, Command::Connect(connect))
                if self
                    .identity()
                    .is_some_and(|own| own.uri != connect.identity.uri) =>
            {
                Err(CommandError::OtherCall)
            }
            // 9.3.2.3.3, 9.3.2.3.5 and 9.3.2.4.10.
            (_, Command::Connect(connect)) => {
                self.checkpoint.state = State::InUse;
                self.checkpoint.identity = Some(connect.identity);
                self.checkpoint.t56 = Some(connect.t56);
                Ok(self.send_first(Message::Connect(connect.message), connect.t55, now))
            }
            (State::Free, _) => Err(CommandError::Free),
            // 9.3.2.4.5 and 9.3.2.4.11.
            (State::InUse, Command::Disconnect(disconnect)) => {
                self.name_call(disconnect.identity)?;
                let t56 = disconnect.t56.or(self.checkpoint.t56);
                Ok(self.release(disconnect.cause, t56, now))
            }
            // 9.3.2.4.4.
            (State::InUse, Command::Leave) => Ok(self.free(None)),
        }
    }

    /// Takes an Acknowledge. `None` if it answers nothing, and is discarded.
    pub(crate) fn acknowledge(&mut self, reason: Code, now: Instant) -> Option<Step> {
        match self.state() {
            State::Free => None,
            State::InUse if self.identity().is_none() => None,
            // 9.3.2.4.7. Each copy of the Connect may be acknowledged, and one event is enough.
            State::InUse if reason.number == ReasonCode::Accepted as u16 => {
                self.deadline = None;
                Some(Step {
                    message: None,
                    event: self.checkpoint.pending.take().map(|_| Event::Accepted),
                })
            }
            State::InUse => Some(Step {
                event: Some(Event::Refused(reason)),
                ..self.release(ReasonCause::mirroring(reason), self.checkpoint.t56, now)
            }),
            // 9.3.2.5.2.
            State::Releasing => Some(self.free(Some(Event::Released))),
        }
    }

    /// Fires T55 or T56. `None` if neither is due.
    pub(crate) fn tick(&mut self, now: Instant) -> Option<Step> {
        self.deadline.take_if(|deadline| *deadline <= now)?;
        let pending = self.checkpoint.pending.as_ref()?;
        // 9.3.2.4.8 and 9.3.2.5.3.
        if pending.sent < pending.repeats.limit {
            return Some(self.send(now));
        }
        // 9.3.2.4.9 and 9.3.2.5.4.
        let event = match pending.message {
            Message::Connect(_) => Event::ConnectUnanswered,
            Message::Disconnect(_) => Event::DisconnectUnanswered,
        };
        Some(self.free(Some(event)))
    }

    /// Settles the identity for a Disconnect, which is that of the Connect if there was one.
    fn name_call(&mut self, given: Option<SessionIdentity>) -> Result<(), CommandError> {
        match (self.identity(), given) {
            (Some(own), Some(given)) if own.uri != given.uri => Err(CommandError::OtherCall),
            (Some(_), _) => Ok(()),
            (None, None) => Err(CommandError::NoIdentity),
            (None, given) => {
                self.checkpoint.identity = given;
                Ok(())
            }
        }
    }

    fn release(&mut self, cause: Option<ReasonCause>, t56: Option<Repeats>, now: Instant) -> Step {
        self.checkpoint.state = State::Releasing;
        self.send_first(Message::Disconnect(cause), t56.unwrap_or_default(), now)
    }

    fn free(&mut self, event: Option<Event>) -> Step {
        *self = Self::default();
        Step {
            message: None,
            event,
        }
    }

    fn send_first(&mut self, message: Message, repeats: Repeats, now: Instant) -> Step {
        self.checkpoint.pending = Some(Pending {
            message,
            repeats,
            sent: 0,
        });
        self.send(now)
    }

    fn send(&mut self, now: Instant) -> Step {
        let Checkpoint {
            identity: Some(identity),
            pending: Some(pending),
            ..
        } = &mut self.checkpoint
        else {
            return Step::default();
        };
        pending.sent += 1;
        self.deadline = Some(pending.deadline_from(now));
        let message = match &pending.message {
            Message::Connect(octets) => Encoded::try_from(&octets[..]).ok(),
            Message::Disconnect(cause) => mcpc::disconnect(identity, *cause).ok(),
        };
        Step {
            message,
            event: None,
        }
    }
}

impl Pending {
    fn deadline_from(&self, now: Instant) -> Instant {
        now + Duration::from_millis(self.repeats.interval_ms.into())
    }
}

mod as_hex {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(octets: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&hex::encode(octets))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Arc<[u8]>, D::Error> {
        let octets = hex::decode(String::deserialize(from)?);
        octets.map(Arc::from).map_err(de::Error::custom)
    }
}
