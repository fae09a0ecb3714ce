//! The entries of the event stream and the audit log.

pub(super) mod audit;
pub(super) mod dispatcher;
pub(super) mod id;
mod kind;
pub(super) mod publisher;
mod transmission;

pub(crate) use kind::Event;
use serde::Serialize;
use utoipa::ToSchema;

use super::spec::Timestamp;
use crate::floor::server::References;
use crate::media::{Name, Now};

/// An event with its time, what it concerns and who caused it.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct EventEnvelope {
    #[serde(flatten)]
    pub event: Event,
    pub time: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, nullable = false)]
    pub call: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, nullable = false)]
    pub leg: Option<Name>,
    /// The participant references of a member behind the partner on `leg`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<u32>>, nullable = false)]
    pub member: Option<References>,
    /// Who asked for the change.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub by: Option<String>,
}

impl EventEnvelope {
    pub fn new(event: Event, now: Now) -> Self {
        Self {
            event,
            time: Timestamp(now.unix_millis()),
            call: None,
            leg: None,
            member: None,
            by: None,
        }
    }

    /// Says which call the event concerns, and perhaps which of its legs.
    #[must_use]
    pub fn about(self, call: impl Into<Name>, leg: Option<Name>) -> Self {
        Self {
            call: Some(call.into()),
            leg,
            ..self
        }
    }

    #[must_use]
    pub fn for_member(self, member: Option<References>) -> Self {
        Self { member, ..self }
    }

    #[must_use]
    pub fn by(self, actor: impl Into<String>) -> Self {
        Self {
            by: Some(actor.into()),
            ..self
        }
    }

    /// The event as JSON on one line, whatever its fields hold.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}
