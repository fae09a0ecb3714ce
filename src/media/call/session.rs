//! A leg's pre-established session: its machine, and what joins that to the leg's hops.

use std::{net::SocketAddr, time::Instant};

use serde::{Deserialize, Serialize};

use crate::{
    floor::{
        frame::{App, AppName, Compound},
        mcpc,
    },
    media::{
        CallEvent, DropReason, Name, SessionPlan, SessionStatus, context::Context, hop::Hop,
        rate_limit::Rate,
    },
    session::{self, Command, Session, State, Step},
};

/// Why a session has not taken a command.
#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    #[error("there is no such call")]
    NoCall,
    #[error("the call has no leg named {0:?}")]
    NoLeg(Name),
    #[error("the leg is not a pre-established session")]
    NoSession,
    #[error("the leg is cut off, because it has no usable key")]
    CutOff,
    #[error(transparent)]
    Refused(#[from] session::CommandError),
}

/// What is stored of a session. No field may be renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SessionCheckpoint {
    machine: session::Checkpoint,
    /// See [`SessionPlan`]. With it, a call whose set-up has outrun the checkpoint is still relayed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    upstream: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    upstream_media: Option<SocketAddr>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    call_waits: bool,
}

/// The session of one leg. Its methods take the leg's peer hop.
#[derive(Debug, Default)]
pub(crate) struct LegSession {
    machine: Session,
    upstream: Option<u32>,
    upstream_media: Option<SocketAddr>,
    /// A call was set up while the last one was being released, and starts when that has ended.
    call_waits: bool,
}

impl LegSession {
    pub(super) fn resume(checkpoint: SessionCheckpoint, now: Instant) -> Self {
        Self {
            machine: Session::resume(checkpoint.machine, now),
            upstream: checkpoint.upstream,
            upstream_media: checkpoint.upstream_media,
            call_waits: checkpoint.call_waits,
        }
    }

    /// A new upstream hop is the start of a call. So is a new far end of the old hop between calls.
    pub(super) fn replan(&mut self, plan: SessionPlan) {
        let is_new = plan.upstream != self.upstream || plan.upstream_media != self.upstream_media;
        self.call_waits = plan.upstream.is_some() && (self.call_waits || is_new);
        self.upstream = plan.upstream;
        self.upstream_media = plan.upstream_media;
        self.start_waiting_call();
    }

    fn start_waiting_call(&mut self) {
        if self.call_waits && self.machine.state() != State::Releasing {
            self.call_waits = false;
            self.machine.start_call();
        }
    }

    /// Whether voice and floor control are relayed (TS 24.380 9.3.2.4.2, 9.3.2.4.3).
    pub(super) fn carries_call(&self) -> bool {
        self.machine.state() == State::InUse && self.upstream.is_some()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.machine.next_deadline()
    }

    pub(super) fn execute(
        &mut self,
        command: Command,
        peer: &mut Hop,
        context: &mut Context,
    ) -> Result<SessionStatus, SessionError> {
        if peer.is_cut_off() && matches!(command, Command::Connect(_)) {
            return Err(SessionError::CutOff);
        }
        let step = self.machine.execute(command, context.now.instant)?;
        carry_out(step, peer, context);
        Ok(self.status())
    }

    /// Takes the client's call control messages. It succeeds if any of them had an effect.
    pub(super) fn receive(
        &mut self,
        compound: Compound,
        peer: &mut Hop,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let rate = Rate::per_second(context.limits.floor_messages_per_s);
        let mut outcome = Err(DropReason::Unexpected);
        let messages = compound.packets().filter_map(App::parse);
        for reason in messages.filter_map(mcpc::acknowledgement) {
            if !peer.control_allowance.take(rate, 1, context.moment) {
                return outcome.or(Err(DropReason::RateLimited));
            }
            if let Some(step) = self.machine.acknowledge(reason, context.now.instant) {
                carry_out(step, peer, context);
                self.start_waiting_call();
                outcome = Ok(());
            }
        }
        outcome
    }

    pub(super) fn tick(&mut self, peer: &mut Hop, context: &mut Context) {
        if let Some(step) = self.machine.tick(context.now.instant) {
            carry_out(step, peer, context);
            self.start_waiting_call();
        }
    }

    pub(super) fn checkpoint(&self) -> SessionCheckpoint {
        SessionCheckpoint {
            machine: self.machine.checkpoint().clone(),
            upstream: self.upstream,
            upstream_media: self.upstream_media,
            call_waits: self.call_waits,
        }
    }

    pub(super) fn status(&self) -> SessionStatus {
        let identity = self.machine.identity();
        SessionStatus {
            state: self.machine.state(),
            session: identity.map(|it| it.uri.clone()),
            kind: identity.map(|it| it.kind),
            awaits_acknowledge: self.next_deadline().is_some(),
        }
    }
}

/// Whether one packet of a [`Compound`] is a call control message, which ends at the gateway.
pub(super) fn is_call_control(packet: &[u8]) -> bool {
    App::parse(packet).is_some_and(|app| app.name == AppName::SESSION)
}

fn carry_out(step: Step, peer: &mut Hop, context: &mut Context) {
    peer.dirty = true;
    if let Some(message) = step.message {
        peer.originate(&message, context);
    }
    if let Some(event) = step.event {
        peer.report(context, |_| CallEvent::Session(event));
    }
}
