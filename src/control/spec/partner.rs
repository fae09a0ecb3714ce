//! The settings of a leg to a partner server, which has members of its own.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Uri, within};
use crate::{
    control::{Error, stored::is_default},
    floor::server::{
        Identity, MAX_PARTICIPANT_TYPE, MAX_QUEUE, PartnerSettings, References, ReportedTalker,
        Route, UNKNOWN_PARTICIPANT_TYPE, Urgency,
    },
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, expecting = "a partner's settings")]
pub struct PartnerSpec {
    /// How many of its members may wait for the floor at once.
    pub queue_limit: u8,
    /// What tells its members apart: `all_references`, `first_reference` or `last_reference`.
    #[schema(value_type = String)]
    pub identify_by: Identity,
    /// Messages with different header SSRCs are from different members.
    pub match_ssrc: bool,
    /// The User ID in a Floor Request is the member's identity.
    pub trust_user_id: bool,
    /// A request's Queueing Capability decides whether it may wait, and not the leg's `queueing`.
    pub queueing_capability: bool,
    /// A member's voice is sent back to the partner, for its other members.
    pub return_voice: bool,
    /// The member that was talking when the partner's group was merged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub talker: Option<TalkerSpec>,
}

impl Default for PartnerSpec {
    fn default() -> Self {
        let settings = PartnerSettings::default();
        Self {
            queue_limit: settings.queue_limit,
            identify_by: settings.identify_by,
            match_ssrc: settings.match_ssrc,
            trust_user_id: settings.trust_user_id,
            queueing_capability: settings.queueing_capability,
            return_voice: settings.return_voice,
            talker: None,
        }
    }
}

impl PartnerSpec {
    pub(crate) fn check(&self) -> Result<(), Error> {
        within("queue_limit", self.queue_limit, 1..=MAX_QUEUE)?;
        if let Some(talker) = &self.talker
            && talker.participant_type().len() > MAX_PARTICIPANT_TYPE
        {
            let cause = format!("must have at most {MAX_PARTICIPANT_TYPE} octets");
            return Err(Error::invalid("participant_type", cause).under(["talker"]));
        }
        Ok(())
    }

    pub(crate) fn settings(&self) -> PartnerSettings {
        PartnerSettings {
            queue_limit: self.queue_limit,
            identify_by: self.identify_by,
            match_ssrc: self.match_ssrc,
            trust_user_id: self.trust_user_id,
            queueing_capability: self.queueing_capability,
            return_voice: self.return_voice,
        }
    }

    /// A report's urgency counts only on a leg that may raise it, as a request's does.
    pub(crate) fn reported_talker(&self) -> Option<ReportedTalker> {
        let talker = self.talker.as_ref()?;
        Some(ReportedTalker {
            route: Route::new(talker.member, talker.participant_type(), talker.queueing),
            user: talker.user.as_ref().map(|user| user.0.clone()),
            priority: talker.priority,
            urgency: talker.urgency,
        })
    }
}

/// A talker as its partner has reported it in SIP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a talker's fields")]
pub struct TalkerSpec {
    /// The participant references of its Track Info.
    #[schema(value_type = Vec<u32>)]
    pub member: References,
    /// The participant type of its Track Info. Default `unknown`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub participant_type: Option<String>,
    /// The Queueing Capability of its Track Info.
    #[serde(default, skip_serializing_if = "is_default")]
    pub queueing: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Uri>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    /// `normal`, `imminent_peril` or `emergency`.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schema(value_type = String)]
    pub urgency: Urgency,
}

impl TalkerSpec {
    fn participant_type(&self) -> &str {
        self.participant_type
            .as_deref()
            .unwrap_or(UNKNOWN_PARTICIPANT_TYPE)
    }
}
