//! The ICE-lite agent of one hop (RFC 8445). It answers checks, sends none, and is always controlled.
//!
//! Each port of the hop is one component, so components that are multiplexed are nominated together.

use std::net::SocketAddr;

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

use crate::{
    media::{
        Datagram, DropReason, IcePlan, Port,
        rate_limit::{Bucket, Rate, moment::Moment},
    },
    stun::{AttributeType, Class, Encoded, ErrorCode, LocalUfrag, Message, Writer},
};

/// A full agent sends one check in 50 ms by default, and never more than one in 5 ms (14.2).
const CHECKS_PER_S: u32 = 50;
/// After this many nominating checks, a copy of one could no longer be told from a new one. Only a
/// restart then moves a component that has been nominated.
const REMEMBERED_CHECKS: usize = 16;
/// How many nominating checks that got error 403 are remembered.
const REMEMBERED_REFUSALS: usize = 8;
/// An error response lists at most this many attributes.
const MAX_UNKNOWN_ATTRIBUTES: usize = 4;

/// What checks have taught an agent. It is stored, so no field may be renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct IceCheckpoint {
    /// The credentials that the rest belongs to.
    ufrag: LocalUfrag,
    pub nominations: Vec<Nomination>,
    /// The first octets of the MESSAGE-INTEGRITY of each nominating check.
    seen: Vec<u32>,
}

/// The far end's address for one component.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Nomination {
    pub port: Port,
    pub address: SocketAddr,
    /// `None` for a nomination from before an ICE restart, which holds until there is another (9).
    pub priority: Option<u32>,
}

/// What an authentic check asks for.
pub(crate) enum Check {
    /// A response is all that it needs.
    Plain,
    /// It nominates its source, which becomes the component's address.
    Nominating(Nomination, CheckId),
    /// It is to be answered with this error.
    Refused(ErrorCode),
}

/// Tells a nominating check from a copy of an earlier one.
#[derive(Clone, Copy)]
pub(crate) struct CheckId(u32);

#[derive(Debug)]
pub(crate) struct Agent {
    plan: IcePlan,
    learnt: IceCheckpoint,
    /// For checks from a nominated address, which copies from elsewhere must not crowd out.
    own_allowance: Bucket,
    allowance: Bucket,
    /// The latest nominating checks that got error 403, oldest first.
    refused: ArrayVec<u32, REMEMBERED_REFUSALS>,
    /// Authentic checks, since the hop was created or the gateway started.
    pub checks: u64,
    /// The last address that could not be nominated, because another hop on its port has it.
    pub conflict: Option<SocketAddr>,
}

impl Agent {
    pub(super) fn new(plan: IcePlan, resume: Option<IceCheckpoint>) -> Self {
        let ufrag = plan.credentials.ufrag;
        let learnt = match resume {
            Some(learnt) if learnt.ufrag == ufrag => learnt,
            _ => IceCheckpoint {
                ufrag,
                nominations: Vec::new(),
                seen: Vec::new(),
            },
        };
        Self {
            plan,
            learnt,
            own_allowance: Bucket::default(),
            allowance: Bucket::default(),
            refused: ArrayVec::new(),
            checks: 0,
            conflict: None,
        }
    }

    /// New credentials are an ICE restart.
    pub(super) fn replan(&mut self, plan: IcePlan) {
        if plan.credentials.ufrag != self.learnt.ufrag {
            self.learnt.ufrag = plan.credentials.ufrag;
            self.learnt.seen.clear();
            for nomination in &mut self.learnt.nominations {
                nomination.priority = None;
            }
            self.conflict = None;
        }
        self.plan = plan;
    }

    pub(crate) fn ufrag(&self) -> LocalUfrag {
        self.learnt.ufrag
    }

    pub(super) fn checkpoint(&self) -> &IceCheckpoint {
        &self.learnt
    }

    /// Forgets the nominations for ports that the hop no longer has.
    pub(super) fn keep_ports(&mut self, has_port: impl Fn(Port) -> bool) {
        self.learnt.nominations.retain(|it| has_port(it.port));
    }

    /// Whether the component has been nominated under the present credentials.
    pub(super) fn is_nominated(&self, port: Port) -> bool {
        self.nomination(port)
            .is_some_and(|it| it.priority.is_some())
    }

    /// Authenticates a check (7.3). One that fails gets no response, so that the gateway reflects
    /// nothing to a forged source.
    pub(crate) fn examine(
        &mut self,
        message: &Message,
        datagram: &Datagram,
        now: Moment,
    ) -> Result<Check, DropReason> {
        let (_, sender) = message.ufrags().ok_or(DropReason::Malformed)?;
        // Checks can overtake the SDP answer that names their sender.
        let senders = &self.plan.far_ufrags;
        if !senders.is_empty() && !senders.iter().any(|it| it.as_str() == sender) {
            return Err(DropReason::AuthFailed);
        }
        let [a, b, c, d, ..] = message
            .authenticate(self.password())
            .ok_or(DropReason::AuthFailed)?;
        let check = self.classify(message, datagram, CheckId(u32::from_be_bytes([a, b, c, d])));
        // A new nomination that was dropped would be unknown when a copy of it came. Each one is
        // remembered, which bounds their number.
        let is_exempt =
            matches!(check, Check::Nominating(..)) && self.learnt.seen.len() < REMEMBERED_CHECKS;
        let nomination = self.nomination(datagram.port);
        let allowance = if nomination.is_some_and(|it| it.address == datagram.source) {
            &mut self.own_allowance
        } else {
            &mut self.allowance
        };
        if !allowance.take(Rate::per_second(CHECKS_PER_S), 1, now) && !is_exempt {
            return Err(DropReason::RateLimited);
        }
        self.checks += 1;
        Ok(check)
    }

    fn classify(&mut self, message: &Message, datagram: &Datagram, id: CheckId) -> Check {
        if unknown_attributes(message).next().is_some() {
            return Check::Refused(ErrorCode::UNKNOWN_ATTRIBUTE);
        }
        // A lite agent cannot take the controlling role, so the other must (6.1.1, 7.3.1.1).
        if message.find(AttributeType::ICE_CONTROLLED).is_some() {
            return Check::Refused(ErrorCode::ROLE_CONFLICT);
        }
        let priority = message.find(AttributeType::PRIORITY);
        let Some(priority) = priority.and_then(|it| it.as_u32()) else {
            return Check::Refused(ErrorCode::BAD_REQUEST);
        };
        // The integrity does not cover the source, so a copy could come from anywhere.
        if self.refused.contains(&id.0) {
            return Check::Refused(ErrorCode::FORBIDDEN);
        }
        let is_copy = self.learnt.seen.contains(&id.0);
        if message.find(AttributeType::USE_CANDIDATE).is_none() || is_copy {
            return Check::Plain;
        }
        let may_be_copy = self.learnt.seen.len() == REMEMBERED_CHECKS;
        match self.nomination(datagram.port).and_then(|it| it.priority) {
            Some(_) if may_be_copy => Check::Plain,
            // An agent that nominates several pairs uses the one of highest priority (8.1.1).
            Some(present) if priority < present => {
                self.remember(id);
                Check::Plain
            }
            _ => {
                let nomination = Nomination {
                    port: datagram.port,
                    address: datagram.source,
                    priority: Some(priority),
                };
                Check::Nominating(nomination, id)
            }
        }
    }

    /// Takes note of a nomination of an address that another hop has. Returns whether it is the
    /// first since the last that succeeded.
    pub(crate) fn refuse(&mut self, nomination: Nomination, id: CheckId) -> bool {
        if self.refused.is_full() {
            self.refused.remove(0);
        }
        self.refused.push(id.0);
        self.conflict.replace(nomination.address).is_none()
    }

    /// Returns whether the component is newly nominated, or has moved.
    pub(crate) fn nominate(&mut self, nomination: Nomination, id: CheckId) -> bool {
        self.remember(id);
        self.conflict = None;
        let earlier = self.nomination(nomination.port);
        let nominations = &mut self.learnt.nominations;
        nominations.retain(|it| it.port != nomination.port);
        nominations.push(nomination);
        earlier.is_none_or(|it| it.priority.is_none() || it.address != nomination.address)
    }

    /// The response to an authentic check from `source`.
    pub(crate) fn response(
        &self,
        request: &Message,
        source: SocketAddr,
        error: Option<ErrorCode>,
    ) -> Option<Encoded> {
        let transaction = request.transaction;
        let writer = match error {
            None => Writer::new(Class::Success, transaction).mapped_address(source),
            Some(code @ ErrorCode::UNKNOWN_ATTRIBUTE) => {
                let listed = unknown_attributes(request).take(MAX_UNKNOWN_ATTRIBUTES);
                let list: ArrayVec<u8, { 2 * MAX_UNKNOWN_ATTRIBUTES }> =
                    listed.flat_map(|kind| kind.0.to_be_bytes()).collect();
                Writer::error(code, transaction).attribute(AttributeType::UNKNOWN_ATTRIBUTES, &list)
            }
            Some(code) => Writer::error(code, transaction),
        };
        writer.finish(self.password())
    }

    fn nomination(&self, port: Port) -> Option<Nomination> {
        let mut nominations = self.learnt.nominations.iter();
        nominations.find(|it| it.port == port).copied()
    }

    fn remember(&mut self, id: CheckId) {
        if self.learnt.seen.len() < REMEMBERED_CHECKS {
            self.learnt.seen.push(id.0);
        }
    }

    fn password(&self) -> &[u8] {
        self.plan.credentials.pwd.expose().as_bytes()
    }
}

fn unknown_attributes(message: &Message) -> impl Iterator<Item = AttributeType> {
    let kinds = message.covered().map(|attribute| attribute.kind);
    kinds.filter(|kind| kind.is_not_understood())
}
