//! Changes to MBMS bearers, and their consequences for keys and calls.

use super::{Put, State, declared::Kind, waiting};
use crate::{
    control::{
        Error, ErrorKind, Event, Page, PageQuery,
        bearers::BearerRecord,
        settings::within_limit,
        spec::{BearerSpec, KeySpec, check_name},
    },
    keys::Purpose,
    store::{Table, Write},
};

impl State {
    pub fn bearer(&self, name: &str) -> Result<BearerSpec, Error> {
        Ok(self
            .bearers
            .require(name)?
            .view(name, &self.settings.network))
    }

    pub fn bearers(&self, query: &PageQuery) -> Result<Page<BearerSpec>, Error> {
        query.of(
            self.bearers.entries(),
            |entry| entry.spec.subchannels.len(),
            |name, entry| entry.view(name, &self.settings.network),
        )
    }

    pub fn put_bearer(
        &mut self,
        name: &str,
        mut spec: BearerSpec,
    ) -> Result<Put<BearerSpec>, Error> {
        check_name(name)?;
        spec.name = None;
        spec.sdp = None;
        spec.video_sdp = None;
        if spec.mscck.is_empty() {
            spec.mscck = own_mscck(name);
        }
        self.provide_mscck(name, &spec)?;
        let earlier = self.bearers.get(name);
        let created = earlier.is_none();
        if earlier.is_none_or(|earlier| earlier.spec != spec) {
            if created {
                within_limit(
                    self.bearers.entries().len() + 1,
                    self.settings.limits.max_bearers,
                    "max_bearers",
                )?;
            }
            self.keys
                .with_purpose("mscck", &spec.mscck, &[Purpose::Mscck])?;
            self.rules().destinations.check_bearer(&spec)?;
            let record = BearerRecord::from(spec.clone());
            self.transaction
                .rows
                .push(Write::new(Table::Bearers, name, Some(&record)));
            self.bearers
                .install(&name.into(), spec, &self.settings.network)?;
            self.replan_calls_on(name)?;
            self.emit(Event::BearerPut {
                bearer: name.to_owned(),
            });
        }
        Ok(Put {
            created,
            resource: self.bearer(name)?,
        })
    }

    pub fn delete_bearer(&mut self, name: &str) -> Result<(), Error> {
        self.bearers.require(name)?;
        self.declarations.refuse_deletion(Kind::Bearer, name)?;
        let running = self.calls.on_bearer(name);
        if let Some(call) = running
            .first()
            .or_else(|| waiting::user_of_bearer(self, name))
        {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("the call {call:?} uses this bearer; change that first"),
            ));
        }
        if let Some(node) = self.ownership.other_holder_of(name) {
            let cause = format!("a call on the node {node:?} uses this bearer; change that first");
            return Err(Error::new(ErrorKind::Conflict, cause));
        }
        self.bearers.remove(&name.into());
        self.transaction
            .rows
            .push(Write::delete(Table::Bearers, name));
        self.emit(Event::BearerDeleted {
            bearer: name.to_owned(),
        });
        let key = own_mscck(name);
        if self
            .keys
            .get(&key)
            .is_some_and(|entry| entry.policy.generated)
            && self.present_user_of(&key).is_none()
            && !self.declarations.contains(Kind::Key, &key)
        {
            self.delete_key(&key)?;
        }
        Ok(())
    }

    pub(super) fn replan_calls_on(&mut self, bearer: &str) -> Result<(), Error> {
        self.calls.on_bearer(bearer).iter().try_for_each(|call| {
            self.replan_call(call, true, &[], false)
                .map_err(|error| error.breaks("call", call))
        })
    }

    /// Generates the bearer's own MSCCK, or renews a generated one when the bearer is activated.
    fn provide_mscck(&mut self, name: &str, spec: &BearerSpec) -> Result<(), Error> {
        if spec.mscck == own_mscck(name) && !self.keys.contains(&spec.mscck) {
            check_name(&spec.mscck).map_err(|_| {
                let cause = "the bearer's name is too long to name a key after it; name an MSCCK";
                Error::invalid("mscck", cause)
            })?;
            let key = KeySpec {
                generate: true,
                purpose: Some(Purpose::Mscck),
                ..KeySpec::default()
            };
            return self.put_key(&spec.mscck, key).map(drop);
        }
        let is_activation = self
            .bearers
            .get(name)
            .is_none_or(|earlier| earlier.spec.tmgi != spec.tmgi);
        if is_activation && self.bearers.users_of(&spec.mscck).all(|it| **it == *name) {
            self.renew_if_generated(&spec.mscck)?;
        }
        Ok(())
    }
}

/// The name of the MSCCK that is made for a bearer which names none.
fn own_mscck(bearer: &str) -> String {
    format!("{bearer}.mscck")
}
