//! The SIP dialog of a leg that was set up through the ng protocol.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What later ng commands find a leg by. It is stored as it is, so no field may be renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Dialog {
    /// The SIP Call-ID. Here and in the tags, text that could not be a name ends in a digest.
    pub call_id: String,
    /// The tag of the side that made the first offer.
    pub offerer_tag: String,
    /// That side is the leg's `upstream` hop, and not its `peer`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub offerer_is_upstream: bool,
    /// The last offer has had no answer. Until it has, voice flows both ways.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_answer: bool,
    /// Where the first offer has been sent. The fork that gave the last SDP comes last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forks: Vec<Fork>,
}

/// One destination of a forked INVITE.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Fork {
    /// The `via-branch` of the offer, if the proxy gave one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub branch: Option<String>,
    /// Its tag, once it has answered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ended: bool,
}
