//! A call's hops a page at a time, so that watching a large call does not hold its worker up.

use serde::Serialize;
use utoipa::ToSchema;

use super::{overview::OverviewQuery, page::Page};
use crate::{
    control::{
        Error,
        calls::entry::CallEntry,
        settings::Network,
        spec::{LegSpec, Local, Uri},
    },
    media::{HopStatus, LegStatus, Name, SessionStatus, Side},
};

/// What was signalled for a hop, beside what packets have made of it.
#[derive(Serialize, ToSchema)]
pub(crate) struct HopSummary {
    leg: String,
    /// `peer` or `upstream`.
    #[schema(value_type = String)]
    hop: Side,
    user: Option<Uri>,
    /// The hop's voice goes to the MBMS bearer instead.
    listening: bool,
    #[schema(value_type = Option<String>)]
    floor_key: Option<Name>,
    /// Without the ICE credentials.
    local: Option<Local>,
    /// Present on the peer hop of a pre-established session.
    #[serde(skip_serializing_if = "Option::is_none")]
    session: Option<SessionStatus>,
    #[serde(flatten)]
    status: HopStatus,
}

impl HopSummary {
    pub(crate) fn of(name: &str, leg: &LegSpec, status: LegStatus) -> Vec<Self> {
        let mut session = status.session;
        let statuses = std::iter::once(status.peer).chain(status.upstream);
        leg.hops()
            .zip(statuses)
            .map(|((side, hop), status)| Self {
                leg: name.to_owned(),
                hop: side,
                user: leg.user.clone(),
                listening: leg.listening && side == Side::Peer,
                floor_key: hop.floor_key.clone(),
                local: hop.local.clone().map(|it| it.without_ice_password()),
                session: session.take(),
                status,
            })
            .collect()
    }
}

/// The legs whose name or user matches.
pub(crate) fn find_legs(
    call: &CallEntry,
    network: &Network,
    query: &OverviewQuery,
) -> Result<Page<(String, LegSpec)>, Error> {
    query.of(
        &call.legs,
        |leg, search| {
            leg.record
                .spec
                .user()
                .is_some_and(|user| search.is_in(user))
        },
        |name, leg| (name.to_string(), leg.record.view(network)),
    )
}
