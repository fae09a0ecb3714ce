//! Which request is due, and what its outcome changes.

use super::{
    Provisioning,
    holdings::{Source, renewal_time},
};
use crate::{
    keys::UnixMillis,
    kms::{Error, Message, Request, Response, Role, Session},
    mikey::PeriodNumber,
};

const FIRST_RETRY_MS: u64 = 1000;
const LONGEST_RETRY_MS: u64 = 300_000;

#[derive(Debug)]
pub enum Next {
    Fetch(Box<Fetch>),
    /// Ask again then, or as soon as a redirect has come in.
    Wait(UnixMillis),
    /// No KMS is online.
    Idle,
}

/// A request to send to `session.kms_uri`.
#[derive(Clone, Debug)]
pub struct Fetch {
    pub session: Session,
    pub request: Request,
    key: (usize, Task),
}

/// Each backs off by itself, so one that a KMS refuses holds up no other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    Init,
    KeyProv(String, u64),
    CertCache,
    Cert(String),
    Upload,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Slot {
    due: UnixMillis,
    /// When `due` was set. If the clock is put back before it, the wait is void.
    since: UnixMillis,
    failures: u32,
    pub error: Option<String>,
}

impl Provisioning {
    pub fn next(&self, now: UnixMillis) -> Next {
        let due = |(key, earliest, request): ((usize, Task), UnixMillis, Request)| {
            let slot = self.slots.get(&key).filter(|slot| slot.since <= now);
            (
                slot.map_or(now, |slot| slot.due).max(earliest).max(now),
                key,
                request,
            )
        };
        match self
            .tasks(now)
            .into_iter()
            .map(due)
            .min_by_key(|(due, ..)| *due)
        {
            None => Next::Idle,
            Some((due, ..)) if due > now => {
                Next::Wait(self.next_period(now).map_or(due, |start| start.min(due)))
            }
            Some((_, key, request)) => {
                let session = self.sessions[key.0].clone();
                Next::Fetch(Box::new(Fetch {
                    session,
                    request,
                    key,
                }))
            }
        }
    }

    /// Validates what came, which takes tens of milliseconds for a key set. An error is for the
    /// log: the request is tried again later, and what is held stays in use.
    pub fn complete(
        &mut self,
        fetch: &Fetch,
        outcome: Result<Response, Error>,
        now: UnixMillis,
    ) -> Result<(), Error> {
        if self
            .sessions
            .get(fetch.key.0)
            .is_none_or(|kms| kms.kms_uri != fetch.session.kms_uri)
        {
            return Err(Error::Settings("the request was made under other settings"));
        }
        let result = outcome.and_then(|response| self.accept(fetch, response, now));
        let settled = self.redirects.settle(&fetch.request, &result);
        let incomplete = fetch.request != self.cache_request() && self.cache_number.is_none();
        let refresh = self
            .settings
            .refresh
            .as_millis()
            .try_into()
            .unwrap_or(u64::MAX);
        let slot = self.slots.entry(fetch.key.clone()).or_default();
        let failed = !settled && !matches!(result, Ok(()) | Err(Error::Revoked(_)));
        let wait = match fetch.key.1 {
            _ if failed => (FIRST_RETRY_MS << slot.failures.min(20)).min(LONGEST_RETRY_MS),
            Task::Upload | Task::Cert(_) => 0,
            Task::CertCache if incomplete => 0,
            _ => refresh,
        };
        *slot = Slot {
            due: UnixMillis(now.0.saturating_add(wait)),
            since: now,
            failures: if failed {
                slot.failures.saturating_add(1)
            } else {
                0
            },
            error: result
                .as_ref()
                .err()
                .map(|error| format!("{}: {error}", fetch.request.name())),
        };
        let wanted: Vec<_> = self.tasks(now).into_iter().map(|(key, ..)| key).collect();
        self.slots.retain(|key, _| wanted.contains(key));
        result
    }

    /// Every request that is wanted, with the earliest time for it, the most urgent first.
    fn tasks(&self, now: UnixMillis) -> Vec<((usize, Task), UnixMillis, Request)> {
        let mut tasks = Vec::new();
        for (index, session) in self.sessions.iter().enumerate() {
            let mut add = |task, earliest, request| tasks.push(((index, task), earliest, request));
            add(Task::Init, now, Request::Init);
            let Some(domain) = self.holdings.domain(&session.kms_uri, now) else {
                continue;
            };
            let (periods, present) = (domain.periods, domain.periods.number_at(now));
            let start_of_next = periods.start(PeriodNumber(present.0 + 1));
            for identity in &self.settings.identities {
                // Not every KMS takes a time, so the present period goes without one.
                for (period, earliest, time) in [
                    (present.0, now, None),
                    (
                        present.0 + 1,
                        renewal_time(periods, present),
                        Some(start_of_next.into()),
                    ),
                ] {
                    let uri = Some(identity.clone());
                    add(
                        Task::KeyProv(identity.clone(), period),
                        earliest,
                        Request::KeyProv { uri, time },
                    );
                }
            }
            if session.role == Role::Home {
                add(Task::CertCache, now, self.cache_request());
                for kms_uri in self.redirects.wanted_certificates() {
                    add(
                        Task::Cert(kms_uri.clone()),
                        now,
                        Request::Cert {
                            kms_uri: kms_uri.clone(),
                        },
                    );
                }
                if let Some(xml) = self.redirects.unreported().next() {
                    add(Task::Upload, now, Request::Redirect(vec![xml.clone()]));
                }
            }
        }
        tasks
    }

    /// The list of tasks changes when a period begins.
    fn next_period(&self, now: UnixMillis) -> Option<UnixMillis> {
        let domains = self
            .sessions
            .iter()
            .filter_map(|kms| self.holdings.domain(&kms.kms_uri, now));
        domains
            .map(|domain| domain.periods.end(domain.periods.number_at(now)))
            .min()
    }

    fn cache_request(&self) -> Request {
        Request::CertCache {
            known: self.cache_number,
        }
    }

    fn accept(&mut self, fetch: &Fetch, response: Response, now: UnixMillis) -> Result<(), Error> {
        let (index, task) = &fetch.key;
        let kms_uri = &fetch.session.kms_uri;
        if let Some(protection) = &mut self.sessions[*index].protection {
            *protection = protection.renewed(&response.renewal);
        }
        match (task, response.message) {
            (
                Task::Init,
                Message::Init {
                    mut certificates,
                    policy,
                },
            ) => {
                // Only the Home KMS's cache may speak for another domain (5.3.1.3).
                certificates.retain(|certificate| certificate.kms_uri == *kms_uri);
                if certificates.is_empty() {
                    return Err(Error::Mismatch("the KmsUri of the certificate"));
                }
                if fetch.session.role == Role::Home {
                    self.home_policy = policy;
                }
                let before = self.holdings.domain(kms_uri, now).cloned();
                self.holdings
                    .add_certificates(certificates.clone(), Source::Issuer, now)?;
                self.holdings
                    .withdraw_all_but(&certificates, Source::Issuer);
                let after = self.holdings.domain(kms_uri, now);
                if after != before.as_ref() {
                    self.slots.retain(|(kms, _), _| kms != index);
                }
                after
                    .map(drop)
                    .ok_or_else(|| Error::NoCertificate(kms_uri.clone()))
            }
            (Task::KeyProv(identity, period), Message::KeyProv(mut records)) => {
                records.retain(|record| {
                    (&record.kms_uri, &record.user) == (kms_uri, identity)
                        && record.period.abs_diff(*period) <= 1
                });
                let name = (kms_uri.clone(), identity.clone(), *period);
                self.holdings.add_key_sets(records, Source::Issuer, now)?;
                let settled = self.holdings.is_settled(name, now);
                settled
                    .then_some(())
                    .ok_or_else(|| Error::NoKeySet(identity.clone()))
            }
            (
                Task::CertCache,
                Message::CertCache {
                    number,
                    certificates,
                },
            ) => {
                if fetch.request == (Request::CertCache { known: None }) {
                    self.holdings.withdraw_all_but(&certificates, Source::Cache);
                    self.redirects.forget_denials();
                    self.cache_number = number;
                } else if number != self.cache_number {
                    // This may be only what changed. Withdrawals show in the whole cache alone.
                    self.cache_number = None;
                }
                self.holdings
                    .add_certificates(certificates, Source::Cache, now)
            }
            (Task::Cert(wanted), message @ (Message::CertCache { .. } | Message::Init { .. })) => {
                let mut certificates = message.into_certificates()?;
                certificates.retain(|certificate| certificate.kms_uri == *wanted);
                self.holdings
                    .add_certificates(certificates, Source::Cache, now)
            }
            (Task::Upload, Message::Empty) => Ok(()),
            _ => Err(Error::Mismatch("KmsMessage")),
        }
    }
}
