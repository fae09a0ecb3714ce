//! One call on its worker.

mod change;
pub(super) mod controlling;
pub(super) mod fanout;
pub(super) mod key_review;
pub(super) mod leg;
pub(super) mod participating;
pub(super) mod read_ahead;
mod receive;
mod report;
pub(super) mod session;
pub(super) mod transmission;
mod video;

use std::time::Instant;

use foldhash::HashMap;
use slab::Slab;

use super::{CallCheckpoint, Name, broadcast::Broadcast, context::Context, verify::Verifier};
use crate::{floor::server::Server, keys::Service};
use key_review::{KeyReview, OpaqueKeys};
use leg::Leg;

/// A running call: its legs, and its floor control server, verifier and bearer if it has them.
#[derive(Debug, Default)]
pub(super) struct Call {
    /// A leg's place here is its member ID in the floor control server.
    pub legs: Slab<Leg>,
    pub leg_names: HashMap<Name, usize>,
    pub service: Service,
    pub controlling: bool,
    pub floor: Option<Box<Server>>,
    /// An MCVideo call has this in place of `floor`.
    transmissions: Option<Box<transmission::TransmissionControl>>,
    pub verifier: Option<Box<Verifier>>,
    pub broadcast: Option<Box<Broadcast>>,
    /// Something has reached the call since the last report.
    pub may_have_changed: bool,
    pub bridge: Option<Box<super::bridge::Bridge>>,
    opaque_keys: OpaqueKeys,
    pub key_review: Option<KeyReview>,
    /// No later than the next expiry of T55 or T56 among its legs.
    session_deadline: Option<Instant>,
    listeners: usize,
    /// A packet has been accepted since the last report.
    active: bool,
    /// Boxed, so that a voice packet has less of the call to load.
    reported: Option<Box<CallCheckpoint>>,
}

impl Call {
    pub(super) fn tick(&mut self, context: &mut Context) {
        let now = context.now.instant;
        self.with_floor(context, |server, fanout| server.tick(now, fanout));
        self.with_transmissions(context, |server, outlet| server.tick(now, outlet));
        if let Some(broadcast) = &mut self.broadcast {
            broadcast.tick(self.listeners > 0, context);
        }
        if self.session_deadline.is_some_and(|it| it <= now) {
            self.tick_sessions(context);
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let floor = self
            .floor
            .as_ref()
            .and_then(|server| server.next_deadline());
        let floor = floor.or_else(|| self.transmissions.as_ref()?.server.next_deadline());
        let broadcast = self.broadcast.as_ref().and_then(|it| it.next_deadline());
        let keys = self.key_review.map(|review| review.deadline);
        [floor, broadcast, keys, self.session_deadline]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn queue_depth(&self) -> usize {
        match (&self.floor, &self.transmissions) {
            (Some(server), _) => server.queue_len(),
            (None, Some(control)) => control.server.queue().len(),
            (None, None) => 0,
        }
    }
}
