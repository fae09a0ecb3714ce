//! Works out how a call is to change. Only what differs is written, placed and sent to a worker.

use std::collections::BTreeMap;

use super::{
    CallTable,
    entry::{CallEntry, CallSettings},
    record::{CallRecord, LegRecord},
};
use crate::{
    control::{
        Error,
        negotiation::{CallCodec, Explicit, read_legs},
        settings::{Limits, within_limit},
        spec::{CallSpec, Edit, LegSpec, check_name},
    },
    media::{CallCheckpoint, LegCheckpoint, Name, Side},
};

/// A call as it is to be, with only the legs that need planning.
pub(crate) struct CallEdit {
    pub name: Name,
    pub record: CallRecord,
    /// What the store holds.
    pub earlier: Option<CallRecord>,
    pub has_floor_control: bool,
    pub replans_settings: bool,
    pub legs: Vec<LegEdit>,
    pub removed: Vec<Name>,
    pub resume: Option<CallCheckpoint>,
}

/// A leg as it is to be.
pub(crate) struct LegEdit {
    pub name: Name,
    pub spec: LegSpec,
    /// What the request gave itself. Present in a call that uses SDP.
    pub explicit: Option<Explicit>,
    pub earlier: Option<LegRecord>,
    pub resume: Option<LegCheckpoint>,
}

/// What a request does to the legs of a call.
#[derive(Default)]
pub(crate) struct LegChanges {
    pub put: BTreeMap<String, LegSpec>,
    /// In name order.
    pub removed: Vec<Name>,
}

impl CallEdit {
    /// An edit that plans a stored call anew, so far without its legs.
    pub(crate) fn of(name: Name, record: CallRecord, has_floor_control: bool) -> Self {
        Self {
            name,
            earlier: Some(record.clone()),
            record,
            has_floor_control,
            replans_settings: true,
            legs: Vec::new(),
            removed: Vec::new(),
            resume: None,
        }
    }

    /// What it takes to give a call these settings and legs.
    pub(crate) fn towards(
        calls: &CallTable,
        name: &str,
        spec: CallSpec,
        legs: LegChanges,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let earlier = calls.entries().get_key_value(name);
        let no_legs = BTreeMap::new();
        let present = earlier.map_or(&no_legs, |(_, call)| &call.legs);
        let settings = earlier.map(|(_, call)| &call.settings);
        let earlier_codec = settings.and_then(|it| it.record.codec.as_deref());
        let uses_sdp = earlier_codec.is_some() || legs.put.values().any(LegSpec::has_sdp);
        let removed = legs.removed;
        let mut edited = Vec::new();
        for (name, spec) in legs.put {
            let record = present.get(name.as_str()).map(|leg| &leg.record);
            let edit = LegEdit::towards(&name, spec, record, uses_sdp);
            edited.extend(edit.map_err(|error| error.under(["legs", &name]))?);
        }
        let added = edited.iter().filter(|leg| leg.earlier.is_none()).count();
        if added > removed.len() {
            within_limit(
                calls.leg_count() + added - removed.len(),
                limits.max_legs,
                "max_legs",
            )?;
        }

        let edited_names: Vec<_> = edited.iter().map(|leg| leg.name.clone()).collect();
        let untouched = || {
            let legs = present.iter().map(|(name, leg)| (name, &leg.record));
            legs.filter(|(name, _)| {
                edited_names.binary_search(name).is_err() && removed.binary_search(name).is_err()
            })
        };
        let staying = || untouched().map(|(_, record)| &record.spec);
        if let Some(leg) = edited.iter().rfind(|leg| leg.spec.initiator)
            && (edited.iter().filter(|leg| leg.spec.initiator).count() > 1
                || staying().any(|leg| leg.initiator))
        {
            return Err(Error::invalid("initiator", "a call has only one initiator")
                .under(["legs", &leg.name]));
        }

        if uses_sdp {
            read_legs(&spec, &mut edited, present.is_empty())?;
        }
        let codec = CallCodec::choose(
            &spec,
            earlier_codec,
            staying().any(LegSpec::has_sdp),
            edited.iter().map(|leg| (&leg.name, &leg.spec)),
        )?;
        let has_floor_control =
            spec.has_floor_control(staying().chain(edited.iter().map(|leg| &leg.spec)));
        let concerns_hops = settings.is_some_and(|it| {
            let concerns_sdp =
                codec.as_ref() != earlier_codec || it.record.spec.floor != spec.floor;
            it.has_floor_control != has_floor_control
                || !it.record.spec.plans_hops_like(&spec)
                || (uses_sdp && concerns_sdp)
        });
        let mut legs = Vec::new();
        if concerns_hops {
            let again = |(name, record): (&Name, &LegRecord)| LegEdit {
                spec: record.requested(),
                ..LegEdit::unchanged(name.clone(), record.clone())
            };
            legs.extend(untouched().map(again));
            if uses_sdp {
                read_legs(&spec, &mut legs, false)?;
            }
        }
        legs.extend(edited);
        legs.iter_mut().for_each(|leg| leg.spec.omit_false_flags());
        Ok(Self {
            name: earlier.map_or_else(|| name.into(), |(name, _)| name.clone()),
            replans_settings: concerns_hops || settings.is_none_or(|it| it.record.spec != spec),
            record: CallRecord {
                spec,
                worker: settings.map_or_else(|| calls.emptiest_worker(), |it| it.record.worker),
                mbms: settings.and_then(|it| it.record.mbms),
                codec: codec.map(Box::new),
            },
            earlier: settings.map(|it| it.record.clone()),
            has_floor_control,
            legs,
            removed,
            resume: None,
        })
    }

    /// An edit that plans some legs anew as they are, because a key or bearer has changed.
    pub(crate) fn refresh(
        name: &Name,
        call: &CallEntry,
        replans_settings: bool,
        legs: &[Name],
    ) -> Self {
        let unchanged = |leg: &Name| {
            Some(LegEdit::unchanged(
                leg.clone(),
                call.legs.get(leg)?.record.clone(),
            ))
        };
        let CallSettings {
            record,
            has_floor_control,
            ..
        } = &*call.settings;
        Self {
            replans_settings,
            legs: legs.iter().filter_map(unchanged).collect(),
            ..Self::of(name.clone(), record.clone(), *has_floor_control)
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.replans_settings && self.legs.is_empty() && self.removed.is_empty()
    }
}

impl LegEdit {
    /// `None` if the leg is as `spec` has it already.
    fn towards(
        name: &str,
        mut spec: LegSpec,
        record: Option<&LegRecord>,
        uses_sdp: bool,
    ) -> Result<Option<Self>, Error> {
        check_name(name)?;
        spec.strip();
        if !uses_sdp {
            spec.omit_false_flags();
        }
        for (side, hop) in [Side::Peer, Side::Upstream]
            .into_iter()
            .zip(spec.hops_mut())
        {
            let earlier = record.and_then(|record| record.spec.hop(side)?.sdp.as_ref());
            if let Some(sdp) = &mut hop.sdp {
                // A lite agent sends no checks, and so has no use for the far end's password.
                *sdp = sdp
                    .without_ice_passwords()
                    .with_keys_of(earlier)
                    .map_err(|cause| Error::invalid("sdp", cause).under([side.label()]))?;
            }
        }
        if record.is_some_and(|record| record.requested() == spec) {
            return Ok(None);
        }
        if let Some(user) = spec.user.as_ref().filter(|user| user.is_name_address()) {
            tracing::warn!(leg = ?name, user = ?user.0, "keys are derived from the exact text of user, so this will not match the handset's; give the bare URI, like sip:alice@example.org");
        }
        Ok(Some(Self {
            name: name.into(),
            spec,
            explicit: None,
            earlier: record.cloned(),
            resume: None,
        }))
    }

    /// Whether the leg is now another user's. Naming the user of a leg that keeps its key is not that.
    pub(crate) fn is_reassigned(&self) -> bool {
        self.earlier
            .as_ref()
            .is_some_and(|earlier| match (&earlier.spec.user, &self.spec.user) {
                (Some(former), Some(present)) => former != present,
                (None, None) => false,
                _ => earlier.spec.peer.floor_key != self.spec.peer.floor_key,
            })
    }

    pub(crate) fn unchanged(name: Name, record: LegRecord) -> Self {
        Self {
            name,
            spec: record.spec.clone(),
            explicit: record.negotiation.as_ref().map(|it| it.explicit.clone()),
            earlier: Some(record),
            resume: None,
        }
    }
}

impl LegChanges {
    /// The changes that leave a call with just these legs.
    pub(crate) fn replacing(call: Option<&CallEntry>, legs: BTreeMap<String, LegSpec>) -> Self {
        let present = call.iter().flat_map(|call| call.legs.keys());
        Self {
            removed: present
                .filter(|leg| !legs.contains_key(&***leg))
                .cloned()
                .collect(),
            put: legs,
        }
    }

    /// The changes that the `legs` of a merge patch ask for.
    pub(crate) fn patching(call: &CallEntry, edit: Option<Edit>) -> Result<Self, Error> {
        let edits = match edit {
            None => Vec::new(),
            Some(Edit::Merge(legs)) => legs.into_edits().map_err(|error| error.under(["legs"]))?,
            Some(Edit::Remove) => {
                let names = call.legs.keys();
                names.map(|name| (name.to_string(), Edit::Remove)).collect()
            }
        };
        let mut changes = Self::default();
        for (name, edit) in edits {
            let spec = match (edit, call.legs.get(name.as_str())) {
                (Edit::Merge(patch), Some(leg)) => patch.apply_to(&leg.record.patch_base()),
                (Edit::Merge(patch), None) => patch.create(),
                (Edit::Remove, Some(_)) => {
                    changes.removed.push(name.into());
                    continue;
                }
                (Edit::Remove, None) => continue,
            };
            let spec = spec.map_err(|error| error.under(["legs", &name]))?;
            changes.put.insert(name, spec);
        }
        changes.removed.sort();
        Ok(changes)
    }

    /// Refuses changes that would grow a call beyond its limit.
    pub(crate) fn check_count(&self, call: &CallEntry, limits: &Limits) -> Result<(), Error> {
        let added = self
            .put
            .keys()
            .filter(|name| !call.legs.contains_key(name.as_str()))
            .count();
        if added <= self.removed.len() {
            return Ok(());
        }
        within_limit(
            call.legs.len() + added - self.removed.len(),
            limits.max_legs_per_call,
            "max_legs_per_call",
        )
    }
}
