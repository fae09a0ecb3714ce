//! What a call and its legs must satisfy before they are placed.

use super::{edit::CallEdit, record::LegRecord};
use crate::{
    control::{
        Error, ErrorKind,
        bearers::BearerTable,
        keys::{KeyTable, entry::KeyEntry},
        ports::{destinations::Destinations, links::LinkEnd},
        spec::{CallSpec, HopSpec, LegSpec, MediaMode, RoleSpec},
    },
    keys::{Purpose, Service},
    media::Side,
};

const MAX_MEDIA_KEYS: usize = 16;

/// The checks on a call, and what they may look at.
pub(crate) struct Rules<'a> {
    pub keys: &'a KeyTable,
    pub bearers: &'a BearerTable,
    pub destinations: Destinations<'a>,
}

impl Rules<'_> {
    /// Checks the parts of a call that an edit touches.
    pub(crate) fn check(&self, edit: &CallEdit) -> Result<(), Error> {
        let call = &edit.record.spec;
        if edit.replans_settings {
            self.check_call(call)?;
        }
        let has_new_role = edit
            .earlier
            .as_ref()
            .is_some_and(|it| it.spec.role != call.role);
        for leg in &edit.legs {
            let mut placements = leg.earlier.iter().flat_map(|record| &record.placements);
            if has_new_role && placements.any(|it| self.destinations.is_part_of_link(it)) {
                let cause = "the leg is linked to another call of this gateway, so a new role could make a loop";
                return Err(Error::new(ErrorKind::Conflict, cause).under(["legs", &leg.name]));
            }
            self.check_leg(call, &leg.spec, leg.earlier.as_ref())
                .map_err(|error| error.under(["legs", &leg.name]))?;
        }
        Ok(())
    }

    fn check_call(&self, call: &CallSpec) -> Result<(), Error> {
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
        let is_transmission_server = call.service == Service::Mcvideo
            && call.role == RoleSpec::Controlling
            && call.floor_control != Some(false);
        if call.transmission.is_some() && !is_transmission_server {
            return Err(Error::invalid(
                "transmission",
                "these settings are for a controlling MCVideo call with transmission control",
            ));
        }
        // It is made from the floor policy, and so checks that too.
        call.transmission_policy()?;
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
            self.bearers
                .require(&mbms.bearer)
                .map_err(|error| Error::invalid("bearer", error.detail))?;
            let key = self.keys.with_purpose(
                "floor_key",
                &mbms.floor_key,
                &[Purpose::Mkfc, Purpose::Musik],
            )?;
            check_group("floor_key", &mbms.floor_key, key, call)
        };
        check().map_err(|error| error.under(["mbms"]))
    }

    fn check_leg(
        &self,
        call: &CallSpec,
        leg: &LegSpec,
        earlier: Option<&LegRecord>,
    ) -> Result<(), Error> {
        match (call.role, &leg.upstream) {
            (RoleSpec::Participating, None) if !leg.pre_established => {
                return Err(Error::invalid(
                    "upstream",
                    "a leg of a participating call needs an upstream hop, unless it is pre_established",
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
        if leg.pre_established
            && (call.role, call.service) != (RoleSpec::Participating, Service::Mcptt)
        {
            return Err(Error::invalid(
                "pre_established",
                "needs a participating call of the service mcptt",
            ));
        }
        self.check_bridge(call, leg)?;
        self.check_partner(call, leg)?;
        check_video(call, leg)?;
        for (side, hop) in leg.hops() {
            let earlier = earlier
                .and_then(|record| record.hop(side))
                .map(|(hop, _)| hop);
            self.check_hop(call, leg, side, hop, earlier)
                .map_err(|error| error.under([side.label()]))?;
        }
        let sends_under_gmk = leg
            .hops()
            .any(|(_, hop)| self.keys.purpose_of(hop.floor_key.as_deref()) == Some(Purpose::Gmk));
        // A relay without the user has always been served, and is only warned about.
        let needs_talker = call.role == RoleSpec::Controlling
            && verifies_one_talker(self.keys, call, leg)
            && !leg.receive_only;
        if leg.user.is_none() && (sends_under_gmk || needs_talker) {
            return Err(Error::invalid(
                "user",
                "needed to work out this leg's GUK-ID",
            ));
        }
        Ok(())
    }

    fn check_partner(&self, call: &CallSpec, leg: &LegSpec) -> Result<(), Error> {
        let Some(partner) = &leg.partner else {
            return Ok(());
        };
        if (call.role, call.service) != (RoleSpec::Controlling, Service::Mcptt) {
            return Err(Error::invalid(
                "partner",
                "needs a controlling call of the service mcptt",
            ));
        }
        let purpose = self.keys.purpose_of(leg.peer.floor_key.as_deref());
        if leg.is_interworking() || purpose.is_some_and(|it| it != Purpose::Spk) {
            return Err(Error::invalid(
                "partner",
                "a partner is a server with floor control, under an SPK or in clear",
            ));
        }
        partner.check().map_err(|error| error.under(["partner"]))
    }

    fn check_bridge(&self, call: &CallSpec, leg: &LegSpec) -> Result<(), Error> {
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
                    || media_purpose(self.keys, call) != Some(Purpose::Gmk),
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
        leg.media_key.iter().try_for_each(|name| {
            self.keys
                .with_purpose(field, name, &[Purpose::Gmk])
                .map(drop)
        })?;
        leg.sdes
            .iter()
            .try_for_each(|sdes| sdes.keys().map(drop))
            .map_err(|error| error.under([field]))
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
            let key = self
                .keys
                .with_purpose("keys", name, &[Purpose::Gmk, Purpose::Pck])?;
            if Some(key.purpose()) != media_purpose(self.keys, call) {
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
        side: Side,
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
                let key = self.keys.with_purpose(
                    "floor_key",
                    name,
                    &[Purpose::Csk, Purpose::Spk, Purpose::Gmk, Purpose::Pck],
                )?;
                check_group("floor_key", name, key, call)?;
                if let Some(owner) = key
                    .policy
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
        if hop
            .ice
            .as_ref()
            .is_some_and(|it| it.disabled && it.ufrag.is_some())
        {
            return Err(Error::invalid("ice", "give either ufrag or disabled"));
        }
        let end = LinkEnd::of(call.role, side);
        self.destinations.check_hop(hop, earlier, end)
    }
}

/// The purpose that all of a call's media keys have.
pub(crate) fn media_purpose(keys: &KeyTable, call: &CallSpec) -> Option<Purpose> {
    keys.purpose_of(call.media.keys.first().map(String::as_str))
}

/// Whether the leg's peer is one talker, whose GUK-ID can be checked. A server, known by its SPK,
/// speaks for many users.
pub(crate) fn verifies_one_talker(keys: &KeyTable, call: &CallSpec, leg: &LegSpec) -> bool {
    call.media.mode == MediaMode::Verify
        && media_purpose(keys, call) == Some(Purpose::Gmk)
        && keys.purpose_of(leg.peer.floor_key.as_deref()) != Some(Purpose::Spk)
}

fn check_video(call: &CallSpec, leg: &LegSpec) -> Result<(), Error> {
    let check_allowed = |fields: &[(&str, bool)]| {
        let Some((field, _)) = fields.iter().find(|(_, is_given)| *is_given) else {
            return Ok(());
        };
        if leg.may_have_video(call.service) {
            return Ok(());
        }
        let cause = match call.service {
            Service::Mcptt => "needs a call with \"service\": \"mcvideo\"",
            Service::Mcvideo => "a leg with media_key, sdes or clear carries only voice",
        };
        Err(Error::invalid(field, cause))
    };
    check_allowed(&[
        ("video_ssrc", leg.video_ssrc.is_some()),
        ("reception_priority", leg.reception_priority.is_some()),
    ])?;
    // Both streams are under one master key, so only their SSRCs keep the nonces apart.
    if leg.signalled_ssrc().is_some() && leg.video_ssrc == leg.audio_ssrc {
        return Err(Error::invalid("video_ssrc", "must differ from audio_ssrc"));
    }
    let check_hop = |hop: &HopSpec| {
        check_allowed(&[
            ("video", hop.video.is_some()),
            ("video_rtcp", hop.video_rtcp.is_some()),
            ("video_direction", hop.video_direction.is_some()),
        ])?;
        if hop.video.is_none() && hop.video_rtcp.is_some() {
            return Err(Error::invalid("video_rtcp", "needs the hop's video"));
        }
        Ok(())
    };
    leg.hops().try_for_each(|(side, hop)| {
        check_hop(hop).map_err(|error: Error| error.under([side.label()]))
    })
}

fn check_group(field: &str, name: &str, key: &KeyEntry, call: &CallSpec) -> Result<(), Error> {
    let groups = &key.policy.groups;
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
