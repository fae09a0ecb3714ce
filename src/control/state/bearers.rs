//! Puts and deletes MBMS bearers.

use std::{net::IpAddr, sync::Arc};

use super::{Page, PageQuery, Put, State, declared::Kind, within_limit};
use crate::{
    control::Event,
    control::{
        Error, ErrorKind,
        spec::{BearerSpec, KeySpec, check_name},
    },
    keys::Purpose,
    mbms::Pool,
    media::{BearerPlan, Name},
    store::{Table, Write},
};

pub(super) struct BearerEntry {
    pub spec: BearerSpec,
    pub plan: Arc<BearerPlan>,
}

impl BearerEntry {
    /// An address that the bearer's packets are sent to.
    pub fn destination(&self) -> IpAddr {
        self.plan.mb2u.unwrap_or(self.plan.control).ip()
    }

    fn view(&self, name: &str) -> BearerSpec {
        BearerSpec {
            name: Some(name.to_owned()),
            ..self.spec.clone()
        }
    }
}

/// The name of the MSCCK that is made for a bearer which names none.
fn own_mscck(bearer: &str) -> String {
    format!("{bearer}.mscck")
}

impl State {
    pub fn bearer(&self, name: &str) -> Result<BearerSpec, Error> {
        Ok(self.bearer_entry(name)?.view(name))
    }

    pub fn bearers(&self, query: &PageQuery) -> Result<Page<BearerSpec>, Error> {
        query.of(
            &self.bearers,
            |entry| entry.spec.subchannels.len(),
            |name, entry| entry.view(name),
        )
    }

    pub fn put_bearer(
        &mut self,
        name: &str,
        mut spec: BearerSpec,
    ) -> Result<Put<BearerSpec>, Error> {
        check_name(name)?;
        spec.name = None;
        let earlier = self.bearers.get(name).cloned();
        let is_activation = earlier
            .as_ref()
            .is_none_or(|earlier| earlier.spec.tmgi != spec.tmgi);
        if spec.mscck.is_empty() {
            spec.mscck = own_mscck(name);
        }
        if spec.mscck == own_mscck(name) && !self.keys.contains_key(&*spec.mscck) {
            check_name(&spec.mscck).map_err(|_| {
                let cause = "the bearer's name is too long to name a key after it; name an MSCCK";
                Error::invalid("mscck", cause)
            })?;
            self.put_key(
                &spec.mscck,
                KeySpec {
                    generate: true,
                    purpose: Some(Purpose::Mscck),
                    ..KeySpec::default()
                },
            )?;
        } else if is_activation
            && self
                .bearers
                .iter()
                .all(|(other, bearer)| **other == *name || bearer.spec.mscck != spec.mscck)
        {
            self.renew_if_generated(&spec.mscck)?;
        }
        if earlier.as_ref().is_none_or(|earlier| earlier.spec != spec) {
            within_limit(
                if earlier.is_none() {
                    self.bearers.len() + 1
                } else {
                    0
                },
                self.settings.limits.max_bearers,
                "max_bearers",
            )?;
            self.check_bearer(&spec)?;
            self.journal
                .writes
                .push(Write::new(Table::Bearers, name, Some(&spec)));
            self.install_bearer(&name.into(), spec)?;
            self.refresh_calls_on(name)?;
            self.emit(Event::BearerPut {
                bearer: name.to_owned(),
            });
        }
        Ok(Put {
            created: earlier.is_none(),
            resource: self.bearer(name)?,
        })
    }

    pub fn delete_bearer(&mut self, name: &str) -> Result<(), Error> {
        self.bearer_entry(name)?;
        self.refuse_if_declared(Kind::Bearer, name)?;
        if let Some(call) = self.calls_on(name).first() {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("the call {call:?} uses this bearer; change that first"),
            ));
        }
        self.refuse_if_sent_elsewhere(name)?;
        self.set_bearer(&name.into(), None);
        self.journal
            .writes
            .push(Write::delete(Table::Bearers, name));
        self.emit(Event::BearerDeleted {
            bearer: name.to_owned(),
        });
        let key = own_mscck(name);
        if self
            .keys
            .get(&*key)
            .is_some_and(|entry| entry.terms.generated)
            && self.present_user_of(&key).is_none()
            && !self.is_declared(Kind::Key, &key)
        {
            self.delete_key(&key)?;
        }
        Ok(())
    }

    pub(super) fn bearer_entry(&self, name: &str) -> Result<&Arc<BearerEntry>, Error> {
        self.bearers
            .get(name)
            .ok_or_else(|| Error::not_found("bearer", name))
    }

    pub(super) fn install_bearer(&mut self, name: &Name, spec: BearerSpec) -> Result<(), Error> {
        let control = spec.control.get();
        let source = spec
            .source
            .or_else(|| self.settings.network.advertise_to(control.ip()));
        let source = match source.filter(|source| source.is_ipv4() == control.is_ipv4()) {
            Some(source) => source,
            None if spec.mb2u.is_none() => control.ip(),
            None => {
                return Err(Error::invalid(
                    "source",
                    "MB2-U needs an inner source address of the same family as control",
                ));
            }
        };
        let no_pool = Pool::default();
        let pool = self
            .bearers
            .get(name)
            .map_or(&no_pool, |earlier| &earlier.plan.pool)
            .revised(spec.subchannels()?);
        let plan = BearerPlan {
            tmgi: spec.tmgi.0.0.clone(),
            lines: spec.lines()?,
            timers: spec.timers()?,
            control,
            pool,
            mb2u: spec.mb2u.map(|address| address.get()),
            source,
        };
        self.set_bearer(
            name,
            Some(Arc::new(BearerEntry {
                spec,
                plan: Arc::new(plan),
            })),
        );
        Ok(())
    }

    pub(super) fn refresh_calls_on(&mut self, bearer: &str) -> Result<(), Error> {
        self.calls_on(bearer).iter().try_for_each(|call| {
            self.refresh_call(call, true, &[], false)
                .map_err(|error| error.breaks("call", call))
        })
    }

    pub(super) fn calls_on(&self, bearer: &str) -> Vec<Name> {
        let calls = self.calls.iter().filter(|(_, call)| {
            call.head
                .row
                .spec
                .mbms
                .as_ref()
                .is_some_and(|mbms| mbms.bearer == bearer)
        });
        calls.map(|(name, _)| name.clone()).collect()
    }

    fn check_bearer(&self, spec: &BearerSpec) -> Result<(), Error> {
        self.key_for("mscck", &spec.mscck, &[Purpose::Mscck])?;
        let subchannels = spec.subchannels()?;
        match spec.mb2u {
            Some(bm_sc) => self.check_far_end("mb2u", bm_sc.get()),
            None => {
                self.check_reachable("control", spec.control.get().ip())?;
                subchannels.iter().try_for_each(|subchannel| {
                    self.check_reachable("subchannels", subchannel.media.ip())
                })
            }
        }
    }
}
