//! What outlives a restart, so that the gateway starts with keys while its KMS is down.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Provisioning, Settings,
    holdings::{Revocation, Source},
};
use crate::{
    keys::UnixMillis,
    kms::{Certificate, Error, KeyRecord, Protection, Role, SharedKey, redirect::Policy},
};

/// Serialises with its secrets in the clear: store it sealed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    home: String,
    certificates: Vec<(Certificate, Source)>,
    keys: Vec<KeyRecord>,
    revocations: Vec<Revocation>,
    transport: BTreeMap<String, Transport>,
    home_policy: Option<Policy>,
    unreported: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Transport {
    /// The configured TrK from which these descend. Configuring another starts afresh.
    bootstrap: SharedKey,
    trk: SharedKey,
    ink: Option<SharedKey>,
}

impl Provisioning {
    pub fn save(&self) -> Saved {
        let transport =
            self.settings
                .online
                .iter()
                .zip(&self.sessions)
                .filter_map(|(first, present)| {
                    let bootstrap = first.protection.as_ref()?.trk.clone();
                    let renewed = present.protection.clone().filter(|_| first != present);
                    let Protection { trk, ink, .. } = renewed?;
                    Some((
                        first.kms_uri.clone(),
                        Transport {
                            bootstrap,
                            trk,
                            ink,
                        },
                    ))
                });
        let certificates = self
            .holdings
            .certificates
            .iter()
            .filter(|held| held.source != Source::File);
        let keys = self
            .holdings
            .keys
            .iter()
            .filter(|held| held.source != Source::File);
        Saved {
            home: self.home(),
            certificates: certificates
                .map(|held| (held.certificate.clone(), held.source))
                .collect(),
            keys: keys.map(|held| held.record.clone()).collect(),
            revocations: self.holdings.revocations.iter().cloned().collect(),
            transport: transport.collect(),
            home_policy: self.home_policy,
            unreported: self.redirects.unreported().cloned().collect(),
        }
    }

    /// Keeps what still fits the settings, and validates it again.
    pub fn restore(settings: Settings, mut saved: Saved, now: UnixMillis) -> Result<Self, Error> {
        let mut this = Self::new(settings)?;
        this.holdings.revocations = saved.revocations.into();
        for session in &mut this.sessions {
            if let Some(protection) = &mut session.protection
                && let Some(renewed) = saved.transport.remove(&session.kms_uri)
                && renewed.bootstrap == protection.trk
            {
                (protection.trk, protection.ink) = (renewed.trk, renewed.ink);
            }
        }
        let same_home = saved.home == this.home();
        if same_home {
            this.home_policy = saved.home_policy;
            saved
                .unreported
                .iter()
                .for_each(|xml| this.redirects.report(xml));
        }
        // What fails below is no longer valid, and will be fetched again.
        for (certificate, source) in saved.certificates {
            let member = this.settings.member(&certificate.kms_uri).is_some();
            if member || same_home && source == Source::Cache {
                this.holdings
                    .add_certificates(vec![certificate], source, now)
                    .ok();
            }
        }
        saved.keys.retain(|record| {
            this.settings.identities.contains(&record.user)
                && this.settings.member(&record.kms_uri).is_some()
        });
        this.holdings
            .add_key_sets(saved.keys, Source::Issuer, now)
            .ok();
        Ok(this)
    }

    fn home(&self) -> String {
        let home = self.settings.members().find(|kms| kms.role == Role::Home);
        home.map(|kms| kms.kms_uri.clone()).unwrap_or_default()
    }
}
