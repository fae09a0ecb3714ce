//! What a call and its legs must satisfy before they are placed.

use super::{State, call_entry::LegRecord, key_entry::KeyEntry};
use crate::{
    control::{
        Error,
        spec::{CallSpec, HopSpec, LegSpec, MediaMode, RoleSpec},
    },
    keys::Purpose,
};

const MAX_MEDIA_KEYS: usize = 16;

impl State {
    pub(super) fn check_call(&self, call: &CallSpec) -> Result<(), Error> {
        self.check_media(call)
            .map_err(|error| error.under(["media"]))?;
        if call.has_server_settings()
            && (call.role == RoleSpec::Participating || call.floor_control == Some(false))
        {
            return Err(Error::invalid(
                "floor",
                "these settings are for a controlling call with floor control",
            ));
        }
        call.policy()?;
        let Some(mbms) = &call.mbms else {
            return Ok(());
        };
        if call.group.is_none() {
            return Err(Error::invalid(
                "group",
                "a call on an MBMS bearer needs a group",
            ));
        }
        let check = || {
            self.bearer_entry(&mbms.bearer)
                .map_err(|error| Error::invalid("bearer", error.detail))?;
            let key = self.key_for(
                "floor_key",
                &mbms.floor_key,
                &[Purpose::Mkfc, Purpose::Musik],
            )?;
            check_group("floor_key", &mbms.floor_key, key, call)
        };
        check().map_err(|error| error.under(["mbms"]))
    }

    pub(super) fn check_leg(
        &self,
        call: &CallSpec,
        leg: &LegSpec,
        earlier: Option<&LegRecord>,
    ) -> Result<(), Error> {
        match (call.role, &leg.upstream) {
            (RoleSpec::Participating, None) => {
                return Err(Error::invalid(
                    "upstream",
                    "a leg of a participating call needs an upstream hop",
                ));
            }
            (RoleSpec::Controlling, Some(_)) => {
                return Err(Error::invalid(
                    "upstream",
                    "a leg of a controlling call has only a peer",
                ));
            }
            _ => {}
        }
        self.check_bridge(call, leg)?;
        for (side, hop) in leg.hops() {
            let earlier = earlier.and_then(|row| row.hop(side)).map(|(hop, _)| hop);
            self.check_hop(call, leg, hop, earlier)
                .map_err(|error| error.under([side.label()]))?;
        }
        let sends_under_gmk = leg
            .hops()
            .any(|(_, hop)| self.hop_purpose(hop) == Some(Purpose::Gmk));
        // A relay without the user has always been served, and is only warned about.
        let needs_talker = call.role == RoleSpec::Controlling
            && self.verifies_one_talker(call, leg)
            && !leg.receive_only;
        if leg.user.is_none() && (sends_under_gmk || needs_talker) {
            return Err(Error::invalid(
                "user",
                "needed to work out this leg's GUK-ID",
            ));
        }
        Ok(())
    }

    pub(super) fn hop_purpose(&self, hop: &HopSpec) -> Option<Purpose> {
        Some(self.keys.get(hop.floor_key.as_deref()?)?.purpose())
    }

    pub(super) fn media_purpose(&self, call: &CallSpec) -> Option<Purpose> {
        Some(self.keys.get(call.media.keys.first()?.as_str())?.purpose())
    }

    /// Whether the leg's peer is one talker, whose GUK-ID can be checked. A server, known by its
    /// SPK, speaks for many users.
    pub(super) fn verifies_one_talker(&self, call: &CallSpec, leg: &LegSpec) -> bool {
        call.media.mode == MediaMode::Verify
            && self.media_purpose(call) == Some(Purpose::Gmk)
            && self.hop_purpose(&leg.peer) != Some(Purpose::Spk)
    }

    fn check_media(&self, call: &CallSpec) -> Result<(), Error> {
        let media = &call.media;
        if media.mode == MediaMode::Verify && media.keys.is_empty() {
            return Err(Error::invalid("keys", "verify mode needs at least one key"));
        }
        if media.keys.len() > MAX_MEDIA_KEYS {
            return Err(Error::invalid(
                "keys",
                format!("a call has at most {MAX_MEDIA_KEYS} media keys"),
            ));
        }
        for name in &media.keys {
            let key = self.key_for("keys", name, &[Purpose::Gmk, Purpose::Pck])?;
            if Some(key.purpose()) != self.media_purpose(call) {
                return Err(Error::invalid(
                    "keys",
                    "GMKs and PCKs cannot be mixed in one call",
                ));
            }
            check_group("keys", name, key, call)?;
        }
        Ok(())
    }

    fn check_hop(
        &self,
        call: &CallSpec,
        leg: &LegSpec,
        hop: &HopSpec,
        earlier: Option<&HopSpec>,
    ) -> Result<(), Error> {
        match (&hop.floor_key, hop.clear) {
            (None, false) if leg.is_interworking() => {}
            (None, false) => {
                return Err(Error::invalid(
                    "floor_key",
                    "name a key, or say \"clear\": true",
                ));
            }
            (Some(_), true) => {
                return Err(Error::invalid(
                    "clear",
                    "a hop with a floor_key is not clear",
                ));
            }
            (None, true) => {}
            (Some(name), false) => {
                let key = self.key_for(
                    "floor_key",
                    name,
                    &[Purpose::Csk, Purpose::Spk, Purpose::Gmk, Purpose::Pck],
                )?;
                check_group("floor_key", name, key, call)?;
                if let Some(owner) = key
                    .terms
                    .user
                    .as_ref()
                    .filter(|&owner| Some(owner) != leg.user.as_ref())
                {
                    return Err(Error::invalid(
                        "floor_key",
                        format!(
                            "the key {name:?} belongs to {}, who is not this leg's user",
                            owner.0
                        ),
                    ));
                }
            }
        }
        if hop.trust_first_packet && hop.floor_key.is_some() {
            return Err(Error::invalid(
                "trust_first_packet",
                "a hop with a floor_key can prove its address; set nat instead",
            ));
        }
        self.check_addresses(hop, earlier)
    }
}

fn check_group(field: &str, name: &str, key: &KeyEntry, call: &CallSpec) -> Result<(), Error> {
    let groups = &key.terms.groups;
    if groups.is_empty()
        || call
            .group
            .as_ref()
            .is_some_and(|group| groups.contains(group))
    {
        return Ok(());
    }
    Err(Error::invalid(
        field,
        format!("the key {name:?} does not list this call's group in its `groups`"),
    ))
}
