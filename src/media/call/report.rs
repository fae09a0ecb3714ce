//! What a call tells the control plane about itself.

use super::{
    Call,
    controlling::{leg_of, member},
    leg::Leg,
};
use crate::{
    floor::server::Standing,
    media::{
        CallCheckpoint, CallReport, CallStatus, FloorStatus, LegStatus, Name,
        checkpoint::Claimant,
        status::{FloorState, Participant},
    },
};

impl Call {
    /// `None` if nothing has changed.
    pub(crate) fn take_report(&mut self, name: &Name) -> Option<CallReport> {
        if !std::mem::take(&mut self.may_have_changed) {
            return None;
        }
        let checkpoint = self.checkpoint();
        let call = (self.reported.as_deref() != Some(&checkpoint)).then(|| {
            self.reported = Some(Box::new(checkpoint.clone()));
            checkpoint
        });
        let legs: Vec<_> = self
            .legs
            .iter_mut()
            .filter_map(|(_, leg)| {
                leg.take_checkpoint()
                    .map(|checkpoint| (leg.name.clone(), checkpoint))
            })
            .collect();
        let active = std::mem::take(&mut self.active);
        (active || call.is_some() || !legs.is_empty()).then(|| CallReport {
            name: name.clone(),
            active,
            call,
            legs,
        })
    }

    pub(crate) fn report_all_again(&mut self) {
        (self.may_have_changed, self.reported) = (true, None);
        self.legs
            .iter_mut()
            .for_each(|(_, leg)| leg.peer.dirty = true);
    }

    pub(crate) fn status(&self) -> CallStatus {
        CallStatus {
            floor: self.floor_status(),
            subchannel: self.subchannel(),
            legs: self
                .legs
                .iter()
                .map(|(_, leg)| (leg.name.clone(), leg.status()))
                .collect(),
        }
    }

    pub(crate) fn leg_status(&self, name: &str) -> Option<LegStatus> {
        Some(self.legs[*self.leg_names.get(name)?].status())
    }

    pub(crate) fn floor_status(&self) -> Option<FloorStatus> {
        if let Some(control) = &self.transmissions {
            return Some(control.status(&self.legs));
        }
        let server = self.floor.as_ref()?;
        let participant = |leg: &Leg, standing: Standing| Participant {
            leg: leg.name.clone(),
            member: server
                .partner_route(standing.member)
                .map(|it| it.references()),
            user: server
                .partner_user(standing.member)
                .map(Into::into)
                .or(leg.user.clone()),
            priority: standing.priority,
            urgency: standing.urgency,
        };
        let state = match server.talkers().map(|talker| talker.revoking).max() {
            None if server.is_initialising() => FloorState::Initialising,
            None => FloorState::Idle,
            Some(false) => FloorState::Taken,
            Some(true) => FloorState::PendingRevoke,
        };
        Some(FloorStatus {
            state,
            talkers: self.describe(server.talkers(), participant),
            queue: self.describe(server.queue(), participant),
            transmissions: None,
        })
    }

    fn checkpoint(&self) -> CallCheckpoint {
        let subchannel = self.subchannel();
        let Some(server) = &self.floor else {
            let control = self.transmissions.as_ref();
            return CallCheckpoint {
                transmissions: control.map(|it| Box::new(it.checkpoint(&self.legs))),
                subchannel,
                ..CallCheckpoint::default()
            };
        };
        let claimant = |leg: &Leg, standing: Standing| Claimant {
            assignment: leg.assignment,
            leg: leg.name.clone(),
            member: server.partner_route(standing.member),
            priority: standing.priority,
            urgency: standing.urgency,
            revoking: standing.revoking,
        };
        let partners = self
            .legs
            .iter()
            .filter(|&(index, _)| server.is_partner(member(index)));
        CallCheckpoint {
            sequence: server.sequence().0,
            talkers: self.describe(server.talkers(), claimant),
            queue: self.describe(server.queue(), claimant),
            transmissions: None,
            partners: partners.map(|(_, leg)| leg.name.clone()).collect(),
            subchannel,
        }
    }

    fn subchannel(&self) -> Option<std::net::SocketAddr> {
        Some(self.broadcast.as_ref()?.subchannel()?.media)
    }

    fn describe<T>(
        &self,
        standings: impl Iterator<Item = Standing>,
        describe: impl Fn(&Leg, Standing) -> T,
    ) -> Vec<T> {
        standings
            .filter_map(|standing| {
                Some(describe(self.legs.get(leg_of(standing.member))?, standing))
            })
            .collect()
    }
}
