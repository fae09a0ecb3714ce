//! Puts and deletes calls and legs. Only what differs is written, placed and sent to a worker.

use std::collections::BTreeMap;

use super::{
    Page, PageQuery, Put, State,
    call_entry::{Call, CallRecord, LegRecord},
    declared::Kind,
    journal::Effect,
    placement::{CallEdit, LegEdit},
    within_limit,
};
use crate::{
    control::Event,
    control::{
        Error, ErrorKind,
        spec::{CallSpec, Edit, LegSpec, MergePatch, RoleSpec, check_name},
    },
    floor::server::{self, Urgency},
    media::{CommandError, Name},
    net::Command,
    store::{Table, Write, row_name},
};

impl State {
    pub fn call(&self, name: &str) -> Result<CallSpec, Error> {
        Ok(self.call_view(name, self.call_entry(name)?))
    }

    pub fn calls(&self, query: &PageQuery) -> Result<Page<CallSpec>, Error> {
        query.of(
            &self.calls,
            |call| call.legs.len(),
            |name, call| self.call_view(name, call),
        )
    }

    pub fn leg(&self, call: &str, name: &str) -> Result<LegSpec, Error> {
        Ok(self.leg_view(name, self.leg_row(call, name)?))
    }

    pub fn legs(&self, call: &str, query: &PageQuery) -> Result<Page<LegSpec>, Error> {
        query.of(
            &self.call_entry(call)?.legs,
            |_| 1,
            |name, leg| self.leg_view(name, &leg.row),
        )
    }

    pub fn worker_of(&self, call: &str) -> Result<usize, Error> {
        Ok(self.call_entry(call)?.head.row.worker)
    }

    pub fn put_call(&mut self, name: &str, mut spec: CallSpec) -> Result<Put<CallSpec>, Error> {
        check_name(name)?;
        let legs = std::mem::take(&mut spec.legs);
        within_limit(
            legs.len(),
            self.settings.limits.max_legs_per_call,
            "max_legs_per_call",
        )
        .map_err(|error| error.under(["legs"]))?;
        spec.strip();
        self.check_node(name, &spec)?;
        let earlier = self.calls.get(name);
        let created = earlier.is_none();
        let removed = earlier
            .iter()
            .flat_map(|call| call.legs.keys())
            .filter(|leg| !legs.contains_key(&***leg))
            .cloned()
            .collect();
        if created && self.draining {
            return Err(Error::new(
                ErrorKind::Draining,
                "the gateway is draining and takes no new calls",
            ));
        }
        within_limit(
            if created { self.calls.len() + 1 } else { 0 },
            self.settings.limits.max_calls,
            "max_calls",
        )?;
        if self.edit_call(name, spec, legs, removed)? {
            self.announce_call(name)?;
        }
        Ok(Put {
            created,
            resource: self.call(name)?,
        })
    }

    /// Changes a call's own fields, and only those legs that `patch` names.
    pub fn patch_call(&mut self, name: &str, mut patch: MergePatch) -> Result<CallSpec, Error> {
        let call = self.call_entry(name)?;
        let legs = LegChanges::of(call, patch.take("legs")?)?;
        if legs.count > call.legs.len() {
            let limit = self.settings.limits.max_legs_per_call;
            within_limit(legs.count, limit, "max_legs_per_call")
                .map_err(|error| error.under(["legs"]))?;
        }
        let mut spec = patch.apply_to(&call.head.row.spec)?;
        spec.strip();
        self.check_node(name, &spec)?;
        if self.edit_call(name, spec, legs.put, legs.removed)? {
            self.announce_call(name)?;
        }
        self.call(name)
    }

    pub fn patch_leg(
        &mut self,
        call: &str,
        name: &str,
        patch: MergePatch,
    ) -> Result<LegSpec, Error> {
        let spec = patch.apply_to(&self.leg_row(call, name)?.spec)?;
        Ok(self.put_leg(call, name, spec)?.resource)
    }

    pub fn put_leg(
        &mut self,
        call: &str,
        name: &str,
        spec: LegSpec,
    ) -> Result<Put<LegSpec>, Error> {
        let entry = self.call_entry(call)?;
        let (created, head, user) = (
            !entry.legs.contains_key(name),
            entry.head.row.spec.clone(),
            spec.user.clone(),
        );
        within_limit(
            if created { entry.legs.len() + 1 } else { 0 },
            self.settings.limits.max_legs_per_call,
            "max_legs_per_call",
        )?;
        let edited = self.edit_call(call, head, [(name.to_owned(), spec)].into(), Vec::new());
        if edited.map_err(|error| error.within(&["legs", name]))? {
            self.emit_about(call, Some(name), Event::LegPut { user });
        }
        Ok(Put {
            created,
            resource: self.leg(call, name)?,
        })
    }

    pub fn delete_leg(&mut self, call: &str, name: &str) -> Result<(), Error> {
        self.leg(call, name)?;
        let head = self.call_entry(call)?.head.row.spec.clone();
        self.edit_call(call, head, BTreeMap::new(), vec![name.into()])?;
        self.emit_about(call, Some(name), Event::LegDeleted);
        Ok(())
    }

    pub fn delete_call(&mut self, name: &str) -> Result<(), Error> {
        self.refuse_if_declared(Kind::Call, name)?;
        self.remove_call(name, Event::CallDeleted)
    }

    /// `raised_by` is the leg that is to get the floor for it.
    pub fn set_urgency(
        &mut self,
        call: &str,
        urgency: Urgency,
        raised_by: Option<&str>,
    ) -> Result<(), Error> {
        let Call { head, legs, .. } = self.call_entry(call)?;
        if head.row.spec.role != RoleSpec::Controlling || !head.has_floor_control {
            return Err(CommandError::NoFloorControl.into());
        }
        if let Some(name) = raised_by
            && legs
                .get(name)
                .ok_or_else(|| CommandError::NoLeg(name.into()))?
                .row
                .spec
                .receive_only
        {
            return Err(CommandError::Floor(server::CommandError::ReceiveOnly).into());
        }
        let spec = CallSpec {
            urgency,
            ..head.row.spec.clone()
        };
        if self.edit_call(call, spec, BTreeMap::new(), Vec::new())? {
            self.emit_about(call, None, Event::CallUrgency { urgency });
        }
        Ok(())
    }

    pub fn keep_alive(&mut self, name: &str) -> Result<(), Error> {
        let Some(call) = self.calls.get_mut(name) else {
            return Err(self.missing_call(name));
        };
        call.active_at = self.now.instant;
        Ok(())
    }

    pub(super) fn call_entry(&self, name: &str) -> Result<&Call, Error> {
        self.calls.get(name).ok_or_else(|| self.missing_call(name))
    }

    pub(super) fn remove_call(&mut self, name: &str, event: Event) -> Result<(), Error> {
        let call = self.call_entry(name)?;
        let (name, worker, legs): (Name, _, Vec<_>) = (
            name.into(),
            call.head.row.worker,
            call.legs.keys().cloned().collect(),
        );
        legs.iter().for_each(|leg| self.remove_leg(&name, leg));
        self.set_head(&name, None);
        self.journal.writes.extend(
            [Table::Calls, Table::CallCheckpoints]
                .map(|table| Write::delete(table, row_name::of_call(&name))),
        );
        self.emit_about(&name, None, event);
        self.journal.effects.push(Effect::Command(
            worker,
            Command::run(move |pipeline, now, out| pipeline.remove(&name, now, out)),
        ));
        Ok(())
    }

    pub(super) fn remove_leg(&mut self, call: &Name, leg: &Name) {
        self.set_leg(call, leg, None);
        self.save_new_ssrcs();
        self.journal.writes.extend(
            [Table::Legs, Table::LegCheckpoints]
                .map(|table| Write::delete(table, row_name::of_leg(call, leg))),
        );
    }

    /// Plans a call's head and some legs anew, because a key or bearer of theirs has changed.
    pub(super) fn refresh_call(
        &mut self,
        name: &Name,
        head: bool,
        legs: &[Name],
        check: bool,
    ) -> Result<(), Error> {
        let call = self.call_entry(name)?;
        let mut edit = CallEdit::of(
            name.clone(),
            call.head.row.clone(),
            call.head.has_floor_control,
        );
        edit.replans_head = head;
        edit.legs = legs
            .iter()
            .filter_map(|leg| {
                Some(LegEdit::unchanged(
                    leg.clone(),
                    call.legs.get(leg)?.row.clone(),
                ))
            })
            .collect();
        if check {
            self.check_draft(&edit)?;
        }
        self.place(edit)
    }

    fn leg_row(&self, call: &str, name: &str) -> Result<&LegRecord, Error> {
        let leg = self.call_entry(call)?.legs.get(name);
        Ok(&leg.ok_or_else(|| Error::not_found("leg", name))?.row)
    }

    fn announce_call(&mut self, name: &str) -> Result<(), Error> {
        let Call { head, legs, .. } = self.call_entry(name)?;
        let event = Event::CallPut {
            role: head.row.spec.role,
            group: head.row.spec.group.clone(),
            legs: legs.len(),
        };
        self.emit_about(name, None, event);
        Ok(())
    }

    /// Returns whether anything differed.
    fn edit_call(
        &mut self,
        name: &str,
        spec: CallSpec,
        legs: BTreeMap<String, LegSpec>,
        removed: Vec<Name>,
    ) -> Result<bool, Error> {
        let earlier = self.calls.get_key_value(name);
        let no_legs = BTreeMap::new();
        let present = earlier.map_or(&no_legs, |(_, call)| &call.legs);
        let mut edited = BTreeMap::new();
        for (name, mut spec) in legs {
            check_name(&name).map_err(|error| error.under(["legs", &name]))?;
            spec.strip();
            let row = present.get(name.as_str()).map(|leg| &leg.row);
            if row.is_none_or(|row| row.spec != spec) {
                let name = Name::from(name);
                edited.insert(
                    name.clone(),
                    LegEdit {
                        name,
                        spec,
                        earlier: row.cloned(),
                        resume: None,
                    },
                );
            }
        }
        let added = edited.values().filter(|leg| leg.earlier.is_none()).count();
        let total = if added > removed.len() {
            self.legs.iter().sum::<usize>() + added - removed.len()
        } else {
            0
        };
        within_limit(total, self.settings.limits.max_legs, "max_legs")?;

        // `removed` is in name order.
        let untouched = || {
            present.iter().filter(|(name, _)| {
                !edited.contains_key(*name) && removed.binary_search(name).is_err()
            })
        };
        let all_legs = || {
            untouched()
                .map(|(_, leg)| &leg.row.spec)
                .chain(edited.values().map(|leg| &leg.spec))
        };
        if let Some(leg) = edited
            .values()
            .rfind(|leg| leg.spec.initiator)
            .filter(|_| all_legs().filter(|leg| leg.initiator).count() > 1)
        {
            return Err(Error::invalid("initiator", "a call has only one initiator")
                .under(["legs", &leg.name]));
        }
        let has_floor_control = spec.has_floor_control(all_legs());

        let head = earlier.map(|(_, call)| &call.head);
        let concerns_hops = head.is_some_and(|head| {
            head.has_floor_control != has_floor_control || !head.row.spec.plans_hops_like(&spec)
        });
        let untouched: Vec<_> = untouched()
            .take_while(|_| concerns_hops)
            .map(|(name, leg)| LegEdit::unchanged(name.clone(), leg.row.clone()))
            .collect();
        let emptiest = || {
            (0..self.legs.len())
                .min_by_key(|&worker| self.legs[worker])
                .unwrap_or_default()
        };
        let edit = CallEdit {
            name: earlier.map_or_else(|| name.into(), |(name, _)| name.clone()),
            replans_head: concerns_hops || head.is_none_or(|head| head.row.spec != spec),
            row: CallRecord {
                spec,
                worker: head.map_or_else(emptiest, |head| head.row.worker),
                mbms: head.and_then(|head| head.row.mbms),
            },
            earlier: head.map(|head| head.row.clone()),
            has_floor_control,
            legs: untouched.into_iter().chain(edited.into_values()).collect(),
            removed,
            resume: None,
        };
        let differs = edit.replans_head || !edit.legs.is_empty() || !edit.removed.is_empty();
        if differs {
            self.check_draft(&edit)?;
            self.place(edit)?;
        }
        self.keep_alive(name)?;
        Ok(differs)
    }

    fn check_draft(&self, edit: &CallEdit) -> Result<(), Error> {
        let call = &edit.row.spec;
        if edit.replans_head {
            self.check_call(call)?;
        }
        let check = |leg: &LegEdit| {
            self.check_leg(call, &leg.spec, leg.earlier.as_ref())
                .map_err(|error| error.under(["legs", &leg.name]))
        };
        edit.legs.iter().try_for_each(check)
    }

    fn call_view(&self, name: &str, call: &Call) -> CallSpec {
        CallSpec {
            node: self.node_name(),
            ..call.view(name, &self.settings.network)
        }
    }

    fn leg_view(&self, name: &str, row: &LegRecord) -> LegSpec {
        LegSpec {
            name: Some(name.to_owned()),
            ..row.view(&self.settings.network)
        }
    }
}

/// What a patch does to the legs of a call.
#[derive(Default)]
struct LegChanges {
    put: BTreeMap<String, LegSpec>,
    /// In name order.
    removed: Vec<Name>,
    /// How many legs the call has afterwards.
    count: usize,
}

impl LegChanges {
    fn of(call: &Call, edit: Option<Edit>) -> Result<Self, Error> {
        let edits = match edit {
            None => Vec::new(),
            Some(Edit::Merge(legs)) => legs.into_edits().map_err(|error| error.under(["legs"]))?,
            Some(Edit::Remove) => {
                let names = call.legs.keys();
                names.map(|name| (name.to_string(), Edit::Remove)).collect()
            }
        };
        let mut changes = Self {
            count: call.legs.len(),
            ..Self::default()
        };
        for (name, edit) in edits {
            let spec = match (edit, call.legs.get(name.as_str())) {
                (Edit::Merge(patch), Some(leg)) => patch.apply_to(&leg.row.spec),
                (Edit::Merge(patch), None) => {
                    changes.count += 1;
                    patch.create()
                }
                (Edit::Remove, Some(_)) => {
                    changes.count -= 1;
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
}
