//! Legs whose voice is not under their call's keys: bridged groups and interworking legs.

use super::{State, call_entry::CallRecord, plans::ResolvedCall};
use crate::{
    control::{
        Error,
        spec::{CallSpec, LegSpec, MediaMode, RoleSpec},
    },
    keys::{Fingerprint, Purpose},
    media::{BridgePlan, Protection},
};

impl State {
    pub(super) fn check_bridge(&self, call: &CallSpec, leg: &LegSpec) -> Result<(), Error> {
        let ways = [
            ("media_key", leg.media_key.is_some()),
            ("sdes", leg.sdes.is_some()),
            ("clear", leg.clear),
        ];
        let mut given = ways
            .iter()
            .filter(|(_, given)| *given)
            .map(|(field, _)| *field);
        let Some(field) = given.next() else {
            return Ok(());
        };
        let interworks = leg.is_interworking();
        let faults = [
            (
                given.next().is_some(),
                "give only one of media_key, sdes and clear",
            ),
            (
                call.media.mode != MediaMode::Verify
                    || self.media_purpose(call) != Some(Purpose::Gmk),
                "needs a call in verify mode under a GMK",
            ),
            (
                leg.listening,
                "the bearer carries only the call's own protection, so this leg cannot be listening",
            ),
            (
                leg.user.is_none() && !leg.receive_only,
                "needs the leg's user, under whose GUK-ID it talks",
            ),
            (
                interworks && call.role != RoleSpec::Controlling,
                "an interworking leg belongs in a controlling call",
            ),
            (
                interworks && (leg.peer.floor_key.is_some() || leg.peer.nat),
                "an interworking leg has no floor_key and no nat; behind NAT, set trust_first_packet",
            ),
            (
                interworks && (leg.peer.allow_unencrypted || leg.roc.is_some()),
                "an interworking leg has no allow_unencrypted and no roc",
            ),
            (
                interworks && leg.peer.send_ssrc.is_some(),
                "an interworking leg gets no control messages, and so has no send_ssrc",
            ),
        ];
        if let Some((_, fault)) = faults.iter().find(|(found, _)| *found) {
            return Err(Error::invalid(field, fault));
        }
        leg.media_key
            .iter()
            .try_for_each(|name| self.key_for(field, name, &[Purpose::Gmk]).map(drop))?;
        leg.sdes
            .iter()
            .try_for_each(|sdes| sdes.keys().map(drop))
            .map_err(|error| error.under([field]))
    }

    /// The call as the leg's peer sees it, and the plan for its voice. `None` for an ordinary leg.
    pub(super) fn bridge_plan(
        &mut self,
        facts: &ResolvedCall,
        leg: &LegSpec,
    ) -> Result<Option<(ResolvedCall, BridgePlan)>, Error> {
        if leg.media_key.is_none() && !leg.is_interworking() {
            return Ok(None);
        }
        let mut row = CallRecord {
            spec: facts.spec.clone(),
            worker: facts.worker,
            mbms: None,
        };
        row.spec.media.keys = leg.media_key.iter().cloned().collect();
        row.spec.media.mode = if leg.is_interworking() {
            MediaMode::Opaque
        } else {
            MediaMode::Verify
        };
        let seen = self.call_facts(&row, facts.has_floor_control)?;
        let own = match &leg.sdes {
            Some(sdes) => {
                let (receive, send) = sdes.keys()?;
                Protection::Sdes {
                    index: self.ledger.index(
                        Fingerprint::of_master_key(send.master_key()),
                        self.now.unix_millis(),
                    ),
                    receive,
                    send,
                }
            }
            None if leg.clear => Protection::Plain,
            None => self.group_protection(&seen),
        };
        let group = leg
            .media_key
            .as_deref()
            .map(Into::into)
            .zip(self.media_plan(&seen));
        Ok(Some((
            seen,
            BridgePlan {
                home: self.group_protection(facts),
                own,
                group,
            },
        )))
    }

    fn group_protection(&mut self, facts: &ResolvedCall) -> Protection {
        let keys = facts.media_keys.iter().map(|key| {
            (
                key.material.live.clone(),
                self.ledger
                    .index(key.material.fingerprint, self.now.unix_millis()),
            )
        });
        Protection::Group(keys.collect(), self.layout(&facts.spec), facts.service)
    }
}
