//! The ICE of a hop.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    control::stored::is_default,
    stun::{Credentials, LocalUfrag, Password, Ufrag},
};

/// ICE-lite on a hop. Without `ufrag`, the gateway offers it. It is stored as it is, so no field may be
/// renamed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields ufrag and disabled")]
pub struct IceSpec {
    /// The far end's `a=ice-ufrag`. A new one is an ICE restart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub ufrag: Option<Ufrag>,
    /// The hop uses no ICE, whatever its SDP says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub disabled: bool,
}

/// The gateway's `a=ice-ufrag` and `a=ice-pwd`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LocalIce {
    #[schema(value_type = String)]
    pub ufrag: LocalUfrag,
    #[schema(value_type = String)]
    pub pwd: Password,
}

impl From<Credentials> for LocalIce {
    fn from(Credentials { ufrag, pwd }: Credentials) -> Self {
        Self { ufrag, pwd }
    }
}
