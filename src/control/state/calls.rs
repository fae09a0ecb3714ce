//! Changes to calls and legs.

use super::{Put, State, declared::Kind, waiting};
use crate::{
    control::{
        Error, ErrorKind, Event, OverviewQuery, Page, PageQuery,
        calls::{
            edit::{CallEdit, LegChanges},
            entry::CallEntry,
            record::LegRecord,
        },
        negotiation::Disclosure,
        settings::within_limit,
        spec::{CallSpec, LegSpec, MergePatch, RoleSpec, check_name},
        views::hop_list,
    },
    floor::server::{self, Urgency},
    media::{CallReport, CommandError, Name},
    store::{Table, Write, row_name},
};

impl State {
    pub fn call(&self, name: &str) -> Result<CallSpec, Error> {
        Ok(self.call_view(name, self.call_entry(name)?))
    }

    pub fn calls(&self, query: &PageQuery) -> Result<Page<CallSpec>, Error> {
        query.of(
            self.calls.entries(),
            |call| call.legs.len(),
            |name, call| self.call_view(name, call),
        )
    }

    pub fn leg(&self, call: &str, name: &str) -> Result<LegSpec, Error> {
        Ok(self.leg_view(name, self.leg_record(call, name)?))
    }

    pub fn legs(&self, call: &str, query: &PageQuery) -> Result<Page<LegSpec>, Error> {
        query.of(
            &self.call_entry(call)?.legs,
            |_| 1,
            |name, leg| self.leg_view(name, &leg.record),
        )
    }

    /// The legs whose name or user matches.
    pub fn find_legs(
        &self,
        call: &str,
        query: &OverviewQuery,
    ) -> Result<Page<(String, LegSpec)>, Error> {
        hop_list::find_legs(self.call_entry(call)?, &self.settings.network, query)
    }

    /// The legs whose SIP dialog has this Call-ID, each with its call's name.
    pub(crate) fn legs_with_call_id(&self, call_id: &str) -> Vec<(Name, Name, LegSpec)> {
        let legs = self.calls.with_call_id(call_id).filter_map(|(call, leg)| {
            let spec = self.leg_record(call, leg).ok()?.patch_base();
            Some((call.clone(), leg.clone(), spec))
        });
        legs.collect()
    }

    /// A call's own fields, without its legs.
    pub(crate) fn call_settings(&self, name: &str) -> Option<&CallSpec> {
        Some(&self.calls.get(name)?.settings.record.spec)
    }

    pub fn call_count(&self) -> usize {
        self.calls.entries().len()
    }

    pub fn leg_count(&self) -> usize {
        self.calls.leg_count()
    }

    pub fn worker_of(&self, call: &str) -> Result<usize, Error> {
        Ok(self.call_entry(call)?.settings.record.worker)
    }

    pub fn put_call(&mut self, name: &str, mut spec: CallSpec) -> Result<Put<CallSpec>, Error> {
        check_name(name)?;
        let limits = &self.settings.limits;
        let legs = std::mem::take(&mut spec.legs);
        within_limit(legs.len(), limits.max_legs_per_call, "max_legs_per_call")
            .map_err(|error| error.under(["legs"]))?;
        spec.strip();
        self.check_node(name, &spec)?;
        let replaces_waiting = waiting::delete(self, name);
        let created = !self.calls.contains(name);
        if created {
            if self.draining {
                let cause = "the gateway is draining and takes no new calls";
                return Err(Error::new(ErrorKind::Draining, cause));
            }
            within_limit(
                self.call_count() + 1,
                self.settings.limits.max_calls,
                "max_calls",
            )?;
        }
        let legs = LegChanges::replacing(self.calls.get(name), legs);
        Ok(Put {
            created: created && !replaces_waiting,
            resource: self.change_call(name, spec, legs)?,
        })
    }

    /// Changes a call's own fields, and only those legs that `patch` names.
    pub fn patch_call(&mut self, name: &str, mut patch: MergePatch) -> Result<CallSpec, Error> {
        let call = self.call_entry(name)?;
        let legs = LegChanges::patching(call, patch.take("legs")?)?;
        legs.check_count(call, &self.settings.limits)
            .map_err(|error| error.under(["legs"]))?;
        let mut spec = patch.apply_to(&call.settings.record.spec)?;
        spec.strip();
        self.check_node(name, &spec)?;
        let had_legs = !call.legs.is_empty();
        let reply = self.change_call(name, spec, legs)?;
        if had_legs {
            self.end_if_empty(name)?;
        }
        Ok(reply)
    }

    pub fn patch_leg(
        &mut self,
        call: &str,
        name: &str,
        patch: MergePatch,
    ) -> Result<LegSpec, Error> {
        let spec = patch.apply_to(&self.leg_record(call, name)?.patch_base())?;
        Ok(self.put_leg(call, name, spec)?.resource)
    }

    pub fn put_leg(
        &mut self,
        call: &str,
        name: &str,
        spec: LegSpec,
    ) -> Result<Put<LegSpec>, Error> {
        let entry = self.call_entry(call)?;
        let created = !entry.legs.contains_key(name);
        let user = spec.user.clone();
        let legs = LegChanges {
            put: [(name.to_owned(), spec)].into(),
            removed: Vec::new(),
        };
        legs.check_count(entry, &self.settings.limits)?;
        let disclosure = Disclosure::to_request(&legs.put);
        let edited = self.edit_call(call, entry.settings.record.spec.clone(), legs);
        if edited.map_err(|error| error.within(&["legs", name]))? {
            self.transaction
                .emit_about(call, Some(name), Event::LegPut { user });
        }
        let mut resource = self.leg(call, name)?;
        disclosure.apply_to_leg(name, self.leg_record(call, name)?, &mut resource);
        Ok(Put { created, resource })
    }

    pub fn delete_leg(&mut self, call: &str, name: &str) -> Result<(), Error> {
        self.leg_record(call, name)?;
        let spec = self.call_entry(call)?.settings.record.spec.clone();
        let legs = LegChanges {
            removed: vec![name.into()],
            ..LegChanges::default()
        };
        self.edit_call(call, spec, legs)?;
        self.transaction
            .emit_about(call, Some(name), Event::LegDeleted);
        self.end_if_empty(call)
    }

    pub fn delete_call(&mut self, name: &str) -> Result<(), Error> {
        self.declarations.refuse_deletion(Kind::Call, name)?;
        if waiting::delete(self, name) {
            self.transaction.emit_about(name, None, Event::CallDeleted);
            return Ok(());
        }
        self.call_entry(name)?;
        self.planner().remove_call(&name.into(), Event::CallDeleted);
        Ok(())
    }

    /// Sets a call's urgency. `raised_by` is the leg that is to get the floor for it.
    pub fn set_urgency(
        &mut self,
        call: &str,
        urgency: Urgency,
        raised_by: Option<&str>,
    ) -> Result<(), Error> {
        let CallEntry { settings, legs, .. } = self.call_entry(call)?;
        if settings.record.spec.role != RoleSpec::Controlling || !settings.has_floor_control {
            return Err(CommandError::NoFloorControl.into());
        }
        if let Some(name) = raised_by
            && legs
                .get(name)
                .ok_or_else(|| CommandError::NoLeg(name.into()))?
                .record
                .spec
                .receive_only
        {
            return Err(CommandError::Floor(server::CommandError::ReceiveOnly).into());
        }
        let spec = CallSpec {
            urgency,
            ..settings.record.spec.clone()
        };
        if self.edit_call(call, spec, LegChanges::default())? {
            self.transaction
                .emit_about(call, None, Event::CallUrgency { urgency });
        }
        Ok(())
    }

    /// Restarts a call's idle timer.
    pub fn keep_alive(&mut self, name: &str) -> Result<(), Error> {
        self.call_entry(name)?;
        self.calls.keep_alive(name, self.transaction.now.instant);
        Ok(())
    }

    /// Stores what packets have taught the calls of a worker.
    pub fn record(&mut self, reports: Vec<CallReport>) {
        let now = self.transaction.now.instant;
        for report in reports {
            if !self.calls.contains(&report.name) {
                continue;
            }
            if report.active {
                self.calls.keep_alive(&report.name, now);
            }
            if self.ownership.is_shared() {
                self.busy.record(&report, now);
            }
            let rows = &mut self.transaction.rows;
            if let Some(checkpoint) = &report.call {
                let row = row_name::of_call(&report.name);
                rows.push(Write::new(Table::CallCheckpoints, row, Some(checkpoint)));
            }
            for (leg, checkpoint) in &report.legs {
                if self
                    .calls
                    .get(&report.name)
                    .is_some_and(|it| it.legs.contains_key(leg))
                {
                    self.ports
                        .nominations
                        .set(&report.name, leg, Some(checkpoint));
                }
                let row = row_name::of_leg(&report.name, leg);
                rows.push(Write::new(Table::LegCheckpoints, row, Some(checkpoint)));
            }
        }
    }

    pub(super) fn call_entry(&self, name: &str) -> Result<&CallEntry, Error> {
        self.calls.get(name).ok_or_else(|| self.missing_call(name))
    }

    /// Plans a call's settings and some legs anew, because a key or bearer of theirs has changed.
    pub(super) fn replan_call(
        &mut self,
        name: &Name,
        settings: bool,
        legs: &[Name],
        check: bool,
    ) -> Result<(), Error> {
        let edit = CallEdit::refresh(name, self.call_entry(name)?, settings, legs);
        if check {
            self.rules().check(&edit)?;
        }
        self.planner().place(edit)
    }

    /// Carries out a `PUT` or `PATCH` of a call, and returns its reply.
    fn change_call(
        &mut self,
        name: &str,
        spec: CallSpec,
        legs: LegChanges,
    ) -> Result<CallSpec, Error> {
        let disclosure = Disclosure::to_request(&legs.put);
        if self.edit_call(name, spec, legs)? {
            self.emit_call_put(name)?;
        }
        let mut reply = self.call(name)?;
        disclosure.apply_to_call(self.call_entry(name)?, &mut reply);
        Ok(reply)
    }

    /// Ends a call that was only to last as long as its legs.
    fn end_if_empty(&mut self, name: &str) -> Result<(), Error> {
        let call = self.call_entry(name)?;
        if call.legs.is_empty()
            && call.settings.record.spec.ends_with_last_leg
            && !self.declarations.contains(Kind::Call, name)
        {
            return self.delete_call(name);
        }
        Ok(())
    }

    /// Checks and places a change to a call. Returns whether anything differed.
    fn edit_call(&mut self, name: &str, spec: CallSpec, legs: LegChanges) -> Result<bool, Error> {
        let edit = CallEdit::towards(&self.calls, name, spec, legs, &self.settings.limits)?;
        let differs = !edit.is_empty();
        if differs {
            self.rules().check(&edit)?;
            self.planner().place(edit)?;
        }
        self.keep_alive(name)?;
        Ok(differs)
    }

    /// Refuses a call that this node of a cluster may not have.
    fn check_node(&self, name: &str, spec: &CallSpec) -> Result<(), Error> {
        let is_new = !self.calls.contains(name) && !self.waiting.entries().contains_key(name);
        if is_new && self.ownership.has_call(name) {
            return Err(self.missing_call(name));
        }
        if is_new && self.ownership.is_standby() {
            let cause = "this node is a standby, and no other can take the call";
            return Err(Error::new(ErrorKind::Contended, cause));
        }
        let sender = spec
            .mbms
            .as_ref()
            .and_then(|mbms| self.ownership.other_holder_of(&mbms.bearer));
        let Some(sender) = sender else {
            return Ok(());
        };
        let kind = if is_new {
            ErrorKind::Contended
        } else {
            ErrorKind::Conflict
        };
        let cause = format!(
            "the node {sender:?} sends on this bearer; delete the call and put it anew, and it goes there"
        );
        Err(Error::new(kind, cause).under(["mbms", "bearer"]))
    }

    /// The error for a call that is not here. It may be on its way, or have just left.
    fn missing_call(&self, name: &str) -> Error {
        if let Some(call) = self.waiting.entries().get(name) {
            return call.refusal();
        }
        if self.ownership.has_call(name) {
            return Error::new(
                ErrorKind::Contended,
                "the call is moving between nodes; try again",
            );
        }
        Error::not_found("call", name)
    }

    fn leg_record(&self, call: &str, name: &str) -> Result<&LegRecord, Error> {
        let leg = self.call_entry(call)?.legs.get(name);
        Ok(&leg.ok_or_else(|| Error::not_found("leg", name))?.record)
    }

    fn emit_call_put(&mut self, name: &str) -> Result<(), Error> {
        let CallEntry { settings, legs, .. } = self.call_entry(name)?;
        let event = Event::CallPut {
            role: settings.record.spec.role,
            group: settings.record.spec.group.clone(),
            legs: legs.len(),
        };
        self.transaction.emit_about(name, None, event);
        Ok(())
    }

    fn call_view(&self, name: &str, call: &CallEntry) -> CallSpec {
        CallSpec {
            node: self.ownership.node_name().map(str::to_owned),
            ..call.view(name, &self.settings.network)
        }
    }

    fn leg_view(&self, name: &str, record: &LegRecord) -> LegSpec {
        LegSpec {
            name: Some(name.to_owned()),
            ..record.view(&self.settings.network)
        }
    }
}
