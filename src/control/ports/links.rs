//! Local links: a participating leg whose upstream is a leg of a controlling call on the same gateway.
//!
//! A packet crosses at most two links, into the controlling call and out of it, and then leaves the
//! gateway by a participating leg's peer. No loop can form, because of these rules:
//!
//! - Only an upstream hop may point at a member's hop, and only a member's hop at an upstream hop.
//! - A hop may point only at a port that the other hop has to itself, and then has its own to itself.
//! - No other hop is placed on a port that is pointed at, and neither call may change its role.
//!
//! Floor control ports may be shared all the same. The hops that are not linked refuse whatever the
//! gateway has protected itself, and a floor control server forwards no message.

use crate::{control::spec::RoleSpec, media::Side};

/// Which end of a local link a hop could be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum LinkEnd {
    /// The upstream hop of a participating call's leg.
    Upstream,
    /// The peer hop of a controlling call's leg.
    Member,
}

impl LinkEnd {
    /// `None` for a hop that may never point at the gateway.
    pub(crate) fn of(role: RoleSpec, side: Side) -> Option<Self> {
        match (role, side) {
            (RoleSpec::Participating, Side::Upstream) => Some(Self::Upstream),
            (RoleSpec::Controlling, Side::Peer) => Some(Self::Member),
            _ => None,
        }
    }

    pub(super) fn opposite(self) -> Self {
        match self {
            Self::Upstream => Self::Member,
            Self::Member => Self::Upstream,
        }
    }
}
