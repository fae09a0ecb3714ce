//! What this entity holds from its KMSs, and what it should fetch next. No I/O and no clock.
//!
//! The owner asks [`Provisioning::next`], sends the request, hands the outcome to
//! [`Provisioning::complete`], and stores [`Provisioning::save`] before it asks again: a KMS
//! forgets the old transport key once the new one is used. A failure takes no keys away.

mod holdings;
mod redirects;
mod saved;
mod schedule;

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;
use utoipa::ToSchema;

use self::{
    holdings::{Holdings, Source},
    redirects::Redirects,
    schedule::{Slot, Task},
};
pub(crate) use self::{redirects::Decision, saved::Saved, schedule::Next};
use super::{
    Error, Message, Response, Role, Session,
    redirect::{KnownKmss, Policy},
    value::check_uris,
};
use crate::{
    keys::UnixMillis,
    mikey::{Domain, KeySet, UidEncoding},
};

const MAX_MEMBERSHIPS: usize = 4;
const MAX_IDENTITIES: usize = 4;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The URIs for which this entity needs keys.
    pub identities: Vec<String>,
    /// The Home and Migration KMSs that are asked over the network.
    pub online: Vec<Session>,
    /// Those whose documents come from files. Exactly one KMS in all is the Home KMS.
    pub offline: Vec<Session>,
    /// By KMS URI. Otherwise a KMS's own key sets reveal it, and an External KMS's is raw.
    pub uid_encodings: BTreeMap<String, UidEncoding>,
    /// The KMSs to choose first when a redirect leaves a choice.
    pub preferred: Vec<String>,
    /// The Home KMS can tighten it.
    pub policy: Policy,
    /// How often everything is fetched again, which is how a revocation or a new TrK arrives.
    pub refresh: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            identities: Vec::new(),
            online: Vec::new(),
            offline: Vec::new(),
            uid_encodings: BTreeMap::new(),
            preferred: Vec::new(),
            policy: Policy::default(),
            refresh: Duration::from_secs(3600),
        }
    }
}

/// Clones share their tables, so a clone is cheap enough to publish to readers.
#[derive(Clone, Debug)]
pub struct Provisioning {
    settings: Settings,
    /// The online KMSs with their present transport keys, in the order of the settings.
    sessions: Vec<Session>,
    holdings: Holdings,
    cache_number: Option<u64>,
    home_policy: Option<Policy>,
    redirects: Redirects,
    slots: BTreeMap<(usize, Task), Slot>,
}

/// One KMS, for an operator.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct KmsStatus {
    pub kms_uri: String,
    pub role: Role,
    /// Whether a valid certificate is held.
    pub certificate: bool,
    /// The key periods in use, by identity.
    pub periods: BTreeMap<String, Vec<u64>>,
    /// Why requests to it are failing.
    pub errors: Vec<String>,
}

impl Settings {
    fn members(&self) -> impl Iterator<Item = &Session> {
        self.online.iter().chain(&self.offline)
    }

    fn member(&self, kms_uri: &str) -> Option<&Session> {
        self.members().find(|session| session.kms_uri == kms_uri)
    }

    fn check(&self) -> Result<(), Error> {
        Error::check_count(
            self.members().count(),
            MAX_MEMBERSHIPS,
            "Home and Migration KMSs",
        )?;
        Error::check_count(self.identities.len(), MAX_IDENTITIES, "identities")?;
        check_uris(
            self.members()
                .flat_map(|kms| [&kms.kms_uri, &kms.user])
                .chain(&self.identities),
        )?;
        let with_role = |role| self.members().filter(|kms| kms.role == role).count();
        let repeated = |kms: &Session| {
            self.members()
                .filter(|other| other.kms_uri == kms.kms_uri)
                .count()
                > 1
        };
        let home_is_online = self.online.iter().any(|kms| kms.role == Role::Home);
        let faults = [
            (
                self.identities.is_empty(),
                "at least one identity is needed",
            ),
            (
                with_role(Role::Home) != 1,
                "exactly one KMS must be the Home KMS",
            ),
            (
                with_role(Role::External) > 0,
                "an External KMS is never asked; give its certificate",
            ),
            (self.members().any(repeated), "a KMS is listed twice"),
            (
                self.policy.hold && !home_is_online,
                "holding redirects needs an online Home KMS",
            ),
            (
                self.refresh < Duration::from_secs(1),
                "the refresh interval must be a second or more",
            ),
        ];
        let fault = faults.into_iter().find(|(found, _)| *found);
        fault.map_or(Ok(()), |(_, text)| Err(Error::Settings(text)))
    }
}

impl Provisioning {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        settings.check()?;
        Ok(Self {
            sessions: settings.online.clone(),
            holdings: Holdings::new(settings.uid_encodings.clone()),
            cache_number: None,
            home_policy: None,
            redirects: Redirects::default(),
            slots: BTreeMap::new(),
            settings,
        })
    }

    /// Takes a file of certificates or key sets; certificates must come first. With `from`, it
    /// is a response of that KMS, and is checked and unwrapped under its configured keys.
    ///
    /// What files bring is not saved, so load them at every start.
    pub fn load(
        &mut self,
        octets: &[u8],
        from: Option<&str>,
        now: UnixMillis,
    ) -> Result<(), Error> {
        let not_member =
            Error::Settings("the file's KMS is neither the Home KMS nor a Migration KMS");
        let session = from
            .map(|kms| self.settings.member(kms).ok_or(not_member))
            .transpose()?;
        let protection = session.and_then(|session| session.protection.as_ref());
        let records = match Response::read(octets, protection, None)?.message {
            Message::KeyProv(records) => records,
            other => {
                return self.holdings.add_certificates(
                    other.into_certificates()?,
                    Source::File,
                    now,
                );
            }
        };
        if records
            .iter()
            .any(|record| self.settings.member(&record.kms_uri).is_none())
        {
            return Err(Error::Mismatch("the KmsUri of a key set"));
        }
        let identities = &self.settings.identities;
        let ours: Vec<_> = records
            .into_iter()
            .filter(|record| identities.contains(&record.user))
            .collect();
        if ours.is_empty() {
            let cause = "the file has no key set for any configured identity";
            return Err(Error::Settings(cause));
        }
        self.holdings.add_key_sets(ours, Source::File, now)
    }

    /// One for each KMS whose certificate is valid.
    pub fn domains(&self, now: UnixMillis) -> Vec<Domain> {
        self.holdings.domains(now).into_iter().cloned().collect()
    }

    /// For each identity and KMS, the present period's keys and those of one next to it.
    pub fn key_sets(&self, now: UnixMillis) -> Vec<KeySet> {
        self.holdings.key_sets(now)
    }

    /// The KMSs that `identity` can use at this moment.
    pub fn known_kmss(&self, identity: &str, now: UnixMillis) -> KnownKmss {
        let mut known = KnownKmss {
            preferred: self.settings.preferred.clone(),
            ..KnownKmss::default()
        };
        let sets = self.key_sets(now);
        for domain in self.holdings.domains(now) {
            let keyed = sets.iter().any(|set| {
                (set.user(), set.period()) == (identity, domain.periods.number_at(now))
                    && set.domain().kms_uri == domain.kms_uri
            });
            let uri = domain.kms_uri.clone();
            match self.role(&uri) {
                Role::Home if keyed => known.home = Some(uri),
                Role::Migration if keyed => known.migration.push(uri),
                _ => known.external.push(uri),
            }
        }
        known
    }

    pub fn policy(&self) -> Policy {
        let local = self.settings.policy;
        self.home_policy.map_or(local, |home| local.and(home))
    }

    pub fn status(&self, now: UnixMillis) -> Vec<KmsStatus> {
        let (domains, sets) = (self.holdings.domains(now), self.key_sets(now));
        let certified: Vec<_> = domains.iter().map(|domain| &domain.kms_uri).collect();
        let external = certified
            .iter()
            .copied()
            .filter(|uri| self.role(uri) == Role::External);
        let describe = |kms_uri: &String| {
            let mut periods = BTreeMap::<_, Vec<_>>::new();
            for set in sets.iter().filter(|set| set.domain().kms_uri == *kms_uri) {
                periods
                    .entry(set.user().into())
                    .or_default()
                    .push(set.period().0);
            }
            let slots = self
                .slots
                .iter()
                .filter(|((kms, _), _)| self.sessions[*kms].kms_uri == *kms_uri);
            KmsStatus {
                kms_uri: kms_uri.clone(),
                role: self.role(kms_uri),
                certificate: certified.contains(&kms_uri),
                periods,
                errors: slots.filter_map(|(_, slot)| slot.error.clone()).collect(),
            }
        };
        self.settings
            .members()
            .map(|kms| &kms.kms_uri)
            .chain(external)
            .map(describe)
            .collect()
    }

    fn role(&self, kms_uri: &str) -> Role {
        self.settings
            .member(kms_uri)
            .map_or(Role::External, |kms| kms.role)
    }
}
