//! One participant of a call.

use std::sync::Arc;

use super::controlling::FloorTimes;
use crate::{
    floor::{
        frame::Ssrc,
        mcpt::{self, MessageType},
        server::{Compat, Member},
    },
    media::{
        Assignment, LegCheckpoint, LegPlan, Name, Side, context::Context, hop::Hop,
        status::LegStatus,
    },
};

#[derive(Debug)]
pub(crate) struct Leg {
    pub name: Name,
    pub user: Option<Arc<str>>,
    pub assignment: Option<Assignment>,
    pub listening: bool,
    /// What a relay rewrites floor messages to. A floor control server keeps its own note of it.
    pub compat: Compat,
    /// It takes no part in floor control, and a floor control server sends it nothing.
    pub passive: bool,
    pub peer: Hop,
    /// Boxed, so that the legs of a controlling call lie close together for the fan-out.
    pub upstream: Option<Box<Hop>>,
    pub floor_times: FloorTimes,
    /// Which of the bridge's crypto domains its peer is in.
    pub domain: usize,
    /// Its place in the floor control server, while its hop is cut off and it has none there.
    pub suspended: Option<Box<Member>>,
}

impl Leg {
    pub(crate) fn new(plan: LegPlan) -> Self {
        let (peer, upstream) = plan
            .resume
            .map_or((None, None), |resume| (Some(resume.peer), resume.upstream));
        Self {
            peer: Hop::new(plan.name.clone(), Side::Peer, plan.peer, peer),
            upstream: plan
                .upstream
                .map(|hop| Box::new(Hop::new(plan.name.clone(), Side::Upstream, hop, upstream))),
            name: plan.name,
            compat: plan.member.compat.unwrap_or_default(),
            passive: plan.member.passive,
            user: plan.member.user,
            assignment: plan.assignment,
            listening: plan.listening,
            floor_times: FloorTimes::default(),
            domain: crate::media::bridge::NATIVE,
            suspended: None,
        }
    }

    pub(crate) fn replan(&mut self, plan: LegPlan) {
        self.compat = plan.member.compat.unwrap_or_default();
        self.passive = plan.member.passive;
        self.user = plan.member.user;
        self.listening = plan.listening;
        self.peer.replan(plan.peer);
        self.upstream = plan.upstream.map(|plan| match self.upstream.take() {
            Some(mut hop) => {
                hop.replan(plan);
                hop
            }
            None => Box::new(Hop::new(self.name.clone(), Side::Upstream, plan, None)),
        });
    }

    /// Gives up the floor, or the place in the queue, that the controlling server may hold for a
    /// handset which can no longer do so itself.
    pub(crate) fn release_upstream(&mut self, context: &mut Context) {
        if let Some(upstream) = &mut self.upstream
            && upstream.has_floor_control()
            && let Ok(release) = mcpt::encode(MessageType::Release, false, Ssrc::default(), &[])
        {
            upstream.originate(&release, context);
        }
    }

    pub(crate) fn hop(&self, side: Side) -> Option<&Hop> {
        match side {
            Side::Peer => Some(&self.peer),
            Side::Upstream => self.upstream.as_deref(),
        }
    }

    pub(crate) fn hop_mut(&mut self, side: Side) -> Option<&mut Hop> {
        match side {
            Side::Peer => Some(&mut self.peer),
            Side::Upstream => self.upstream.as_deref_mut(),
        }
    }

    pub(crate) fn hops_mut(&mut self) -> impl Iterator<Item = &mut Hop> {
        std::iter::once(&mut self.peer).chain(self.upstream.as_deref_mut())
    }

    /// `None` if nothing has changed since the last one.
    pub(crate) fn take_checkpoint(&mut self) -> Option<LegCheckpoint> {
        let dirty = self
            .hops_mut()
            .fold(false, |dirty, hop| dirty | hop.take_dirty());
        if dirty {
            self.hops_mut().for_each(|hop| hop.streams.make_headroom());
        }
        dirty.then(|| LegCheckpoint {
            peer: self.peer.checkpoint(),
            upstream: self.upstream.as_deref().map(Hop::checkpoint),
        })
    }

    pub(crate) fn status(&self) -> LegStatus {
        LegStatus {
            peer: self.peer.status(),
            upstream: self.upstream.as_deref().map(Hop::status),
        }
    }
}
