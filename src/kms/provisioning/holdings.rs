//! Validated certificates and key sets, and the memory of revoked ones.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::{
    keys::UnixMillis,
    kms::{Certificate, Error, KeyRecord, certificate::MAX_CERTIFICATES, key_record::MAX_KEY_SETS},
    mikey::{Domain, KeyPeriods, KeySet, PeriodNumber, UidEncoding},
};

const MAX_REVOCATIONS: usize = 1024;
const DAY_MS: u64 = 86_400_000;

/// What comes from two sources counts as from the later of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Source {
    /// The Home KMS's list, from which an entry can be withdrawn.
    Cache,
    File,
    /// The KMS that it belongs to.
    Issuer,
}

/// Once revoked, always revoked: an old file or a replayed response brings nothing back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Revocation {
    Certificate(String),
    KeySet((String, String, u64)),
}

#[derive(Clone, Debug)]
pub(super) struct HeldCertificate {
    pub certificate: Certificate,
    pub source: Source,
    domain: Domain,
}

#[derive(Clone, Debug)]
pub(super) struct HeldKeys {
    pub record: KeyRecord,
    pub source: Source,
    set: KeySet,
}

#[derive(Clone, Debug)]
pub(super) struct Holdings {
    /// The newest is last.
    pub certificates: Vec<HeldCertificate>,
    pub keys: Vec<HeldKeys>,
    pub revocations: VecDeque<Revocation>,
    uid_encodings: BTreeMap<String, UidEncoding>,
}

/// When the keys of the period after `period` are fetched and taken into use: a day before its
/// end, or in its last quarter if that is shorter.
pub(super) fn renewal_time(periods: KeyPeriods, period: PeriodNumber) -> UnixMillis {
    let lead = periods.length().saturating_mul(1000 / 4).min(DAY_MS);
    UnixMillis(periods.end(period).0.saturating_sub(lead))
}

impl Holdings {
    pub(super) fn new(uid_encodings: BTreeMap<String, UidEncoding>) -> Self {
        Self {
            certificates: Vec::new(),
            keys: Vec::new(),
            revocations: VecDeque::new(),
            uid_encodings,
        }
    }

    /// Of a KMS's valid certificates, the one that began last, or else came last.
    pub(super) fn domain(&self, kms_uri: &str, now: UnixMillis) -> Option<&Domain> {
        self.certificates
            .iter()
            .filter(|held| held.domain.kms_uri == kms_uri && held.certificate.is_valid(now))
            .max_by_key(|held| held.certificate.valid_from)
            .map(|held| &held.domain)
    }

    pub(super) fn domains(&self, now: UnixMillis) -> Vec<&Domain> {
        let mut uris: Vec<_> = self
            .certificates
            .iter()
            .map(|held| &held.domain.kms_uri)
            .collect();
        uris.sort();
        uris.dedup();
        uris.into_iter()
            .filter_map(|uri| self.domain(uri, now))
            .collect()
    }

    pub(super) fn key_sets(&self, now: UnixMillis) -> Vec<KeySet> {
        let usable: Vec<_> = self
            .keys
            .iter()
            .filter(|held| self.is_usable(held, now))
            .collect();
        let in_use = |held: &&HeldKeys| {
            let periods = held.set.domain().periods;
            let present = periods.number_at(now);
            let next = (
                held.record.kms_uri.clone(),
                held.record.user.clone(),
                present.0 + 1,
            );
            let renewed = now >= renewal_time(periods, present)
                && usable.iter().any(|other| other.record.name() == next);
            let neighbour = if renewed {
                next.2
            } else {
                present.0.saturating_sub(1)
            };
            [present.0, neighbour].contains(&held.record.period)
        };
        let mut sets: Vec<_> = usable
            .iter()
            .copied()
            .filter(in_use)
            .map(|held| held.set.clone())
            .collect();
        sets.sort_by_key(KeySet::period);
        sets
    }

    /// Whether keys for this period are held under the certificate in force, or known to be revoked.
    pub(super) fn is_settled(&self, name: (String, String, u64), now: UnixMillis) -> bool {
        self.keys
            .iter()
            .any(|held| held.record.name() == name && self.is_usable(held, now))
            || self.revocations.contains(&Revocation::KeySet(name))
    }

    /// Takes all that are good, and reports the first that is not.
    pub(super) fn add_certificates(
        &mut self,
        all: Vec<Certificate>,
        source: Source,
        now: UnixMillis,
    ) -> Result<(), Error> {
        self.prune(now);
        all.into_iter()
            .map(|one| self.add_certificate(one, source))
            .fold(Ok(()), Result::and)
    }

    pub(super) fn add_key_sets(
        &mut self,
        all: Vec<KeyRecord>,
        source: Source,
        now: UnixMillis,
    ) -> Result<(), Error> {
        self.prune(now);
        all.into_iter()
            .map(|one| self.add_key_set(one, source))
            .fold(Ok(()), Result::and)
    }

    /// Drops what came from `source` and is not in its new list. A KMS withdraws only its own.
    pub(super) fn withdraw_all_but(&mut self, list: &[Certificate], source: Source) {
        let listed: Vec<_> = list.iter().map(Certificate::fingerprint).collect();
        self.certificates.retain(|held| {
            let concerned = source == Source::Cache
                || list.iter().any(|new| new.kms_uri == held.domain.kms_uri);
            held.source != source || !concerned || listed.contains(&held.certificate.fingerprint())
        });
    }

    fn add_certificate(&mut self, certificate: Certificate, source: Source) -> Result<(), Error> {
        let fingerprint = certificate.fingerprint();
        let position = self
            .certificates
            .iter()
            .position(|held| held.certificate.fingerprint() == fingerprint);
        if self.note_revocation(Revocation::Certificate(fingerprint), certificate.revoked) {
            if let Some(held) = position.map(|position| self.certificates.remove(position)) {
                self.keys
                    .retain(|keys| !same_keys(keys.set.domain(), &held.domain));
            }
            // Listing revoked certificates is one of the cache's jobs.
            return if source == Source::Cache {
                Ok(())
            } else {
                Err(certificate.revocation())
            };
        }
        let periods = KeyPeriods::new(certificate.key_period, certificate.key_offset)?;
        let (domain, source) = match position.map(|position| self.certificates.remove(position)) {
            Some(held) => (
                Domain {
                    periods,
                    ..held.domain
                },
                source.max(held.source),
            ),
            None => {
                Error::check_count(
                    self.certificates.len() + 1,
                    MAX_CERTIFICATES,
                    "certificates",
                )?;
                let encoding = self.uid_encodings.get(&certificate.kms_uri).copied();
                (certificate.domain(encoding.unwrap_or_default())?, source)
            }
        };
        let held = HeldCertificate {
            certificate,
            source,
            domain,
        };
        // A certificate that is merely repeated does not become the newest.
        self.certificates
            .insert(position.unwrap_or(self.certificates.len()), held);
        Ok(())
    }

    fn add_key_set(&mut self, record: KeyRecord, source: Source) -> Result<(), Error> {
        let name = record.name();
        if self.note_revocation(Revocation::KeySet(name.clone()), record.material.is_none()) {
            self.keys.retain(|held| held.record.name() != name);
            return Err(record.revocation());
        }
        let others = self
            .keys
            .iter()
            .filter(|held| held.record.name() != name)
            .count();
        Error::check_count(others + 1, MAX_KEY_SETS, "key sets")?;
        let encoding = self.uid_encodings.get(&record.kms_uri).copied();
        let mut fault = None;
        for held in self
            .certificates
            .iter_mut()
            .rev()
            .filter(|held| held.domain.kms_uri == record.kms_uri)
        {
            match record.validate(&held.domain, encoding) {
                Ok(set) => {
                    held.domain.uid_encoding = set.domain().uid_encoding;
                    self.keys.retain(|held| held.record.name() != name);
                    self.keys.push(HeldKeys {
                        record,
                        source,
                        set,
                    });
                    return Ok(());
                }
                Err(error) => fault = fault.or(Some(error)),
            }
        }
        Err(fault.unwrap_or(Error::NoCertificate(record.kms_uri)))
    }

    /// Whether it is revoked, by this news or an earlier one.
    fn note_revocation(&mut self, revocation: Revocation, news: bool) -> bool {
        let known = self.revocations.contains(&revocation);
        if news && !known {
            if self.revocations.len() >= MAX_REVOCATIONS {
                self.revocations.pop_front();
            }
            self.revocations.push_back(revocation);
        }
        news || known
    }

    fn is_usable(&self, held: &HeldKeys, now: UnixMillis) -> bool {
        let domain = held.set.domain();
        // ValidTo usually restates the period's end, in any time zone. It counts when it is
        // clearly earlier.
        let end = domain.periods.end(held.set.period());
        let cut_short =
            |valid_to: UnixMillis| valid_to < now && valid_to.0.saturating_add(DAY_MS) < end.0;
        !held.record.valid_to.is_some_and(cut_short)
            && self
                .domain(&domain.kms_uri, now)
                .is_some_and(|in_force| same_keys(in_force, domain))
    }

    fn prune(&mut self, now: UnixMillis) {
        self.certificates
            .retain(|held| !held.certificate.is_expired(now));
        self.keys.retain(|held| {
            held.record.period.saturating_add(1) >= held.set.domain().periods.number_at(now).0
        });
    }
}

fn same_keys(a: &Domain, b: &Domain) -> bool {
    (&a.kms_uri, a.periods, &a.pub_auth_key, &a.pub_enc_key)
        == (&b.kms_uri, b.periods, &b.pub_auth_key, &b.pub_enc_key)
}
