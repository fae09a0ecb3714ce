//! One participant of a call.

use std::{sync::Arc, time::Instant};

use super::{controlling::FloorTimes, session::LegSession};
use crate::{
    floor::{
        frame::Ssrc,
        mcpt::{self, MessageType},
        mcvideo,
        server::{Compat, Member},
    },
    keys::Service,
    media::{
        Assignment, LegCheckpoint, LegPlan, Name, SessionPlan, Side, context::Context, hop::Hop,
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
    /// Present if the leg is a pre-established session. It changes only in [`Self::with_session`].
    session: Option<Box<LegSession>>,
    /// It is a session that carries no call. Kept so that voice need not look at the session.
    pub is_idle: bool,
}

impl Leg {
    pub(crate) fn new(plan: LegPlan, now: Instant) -> Self {
        let (peer, upstream, session) = match plan.resume {
            Some(resume) => (Some(resume.peer), resume.upstream, resume.session),
            None => (None, None, None),
        };
        let mut leg = Self {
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
            session: session.map(|it| Box::new(LegSession::resume(*it, now))),
            is_idle: false,
        };
        leg.replan_session(plan.session);
        leg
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
        self.replan_session(plan.session);
    }

    fn replan_session(&mut self, plan: Option<SessionPlan>) {
        match plan {
            Some(plan) => self.session.get_or_insert_default().replan(plan),
            None => self.session = None,
        }
        self.is_idle = self.session.as_ref().is_some_and(|it| !it.carries_call());
    }

    pub(crate) fn is_session(&self) -> bool {
        self.session.is_some()
    }

    /// When its session's T55 or T56 expires.
    pub(crate) fn session_deadline(&self) -> Option<Instant> {
        self.session.as_ref()?.next_deadline()
    }

    /// Runs `action` on the leg's session and its peer hop, if it has a session.
    pub(crate) fn with_session<T>(
        &mut self,
        action: impl FnOnce(&mut LegSession, &mut Hop) -> T,
    ) -> Option<T> {
        let session = self.session.as_deref_mut()?;
        let result = action(session, &mut self.peer);
        self.is_idle = !session.carries_call();
        Some(result)
    }

    /// Gives up the floor or transmission, or the place in the queue, that the controlling server
    /// may hold for a handset which can no longer do so itself.
    pub(crate) fn release_upstream(&mut self, service: Service, context: &mut Context) {
        let ssrc = Ssrc::default();
        let release = match service {
            Service::Mcptt => mcpt::encode(MessageType::Release, false, ssrc, &[]),
            Service::Mcvideo => {
                let kind = mcvideo::MessageType::EndRequest;
                mcvideo::encode(kind, false, ssrc, mcvideo::Coding::default(), &[])
            }
        };
        if let Some(upstream) = &mut self.upstream
            && upstream.has_floor_control()
            && let Ok(release) = release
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
            session: self.session.as_ref().map(|it| Box::new(it.checkpoint())),
        })
    }

    pub(crate) fn status(&self) -> LegStatus {
        LegStatus {
            peer: self.peer.status(),
            upstream: self.upstream.as_deref().map(Hop::status),
            session: self.session.as_deref().map(LegSession::status),
        }
    }
}
