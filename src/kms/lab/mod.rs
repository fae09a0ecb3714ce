//! A KMS for labs and tests: real keys and the standard interface, with its master secrets in
//! plain files.

mod answer;
mod folder;
mod serve;
mod server;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use self::folder::Folder;
pub(crate) use self::{answer::Reply, server::LabServer};
use super::{
    Certificate, Error, Protection, Response, SharedKey,
    certificate::MAX_CERTIFICATES,
    redirect::{Attempt, Policy},
    stored,
    value::check_uris,
};
use crate::{
    keys::{Secret, UnixMillis},
    mikey::{Domain, KeyPeriods, MasterSecrets, UidEncoding},
    xmlsec::write::DECLARATION,
};

const MASTER: &str = "master.json";
const CERTIFICATE: &str = "certificate.xml";
const TLS_CERTIFICATE: &str = "tls-certificate.pem";
const TLS_KEY: &str = "tls-key.pem";
const MAX_USERS: usize = 10_000;
const MAX_ALIASES: usize = 15;

/// Everything but the master secrets is read from the folder at each use, so a change made by
/// another process takes effect at once.
pub struct Lab {
    folder: Folder,
    master: MasterSecrets,
    domain: Domain,
}

/// What a new user needs in order to connect. The KMS keeps only a digest of the token.
pub struct Credentials {
    pub token: Zeroizing<String>,
    /// The bootstrap keys, which the first response replaces.
    pub protection: Option<Protection>,
}

/// A redirect that a user uploaded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub at: UnixMillis,
    pub user: String,
    pub creator: String,
    pub attempt: Attempt,
    pub accepted: bool,
    pub xml: String,
}

#[derive(Serialize, Deserialize)]
struct Master {
    kms_uri: String,
    key_period: u64,
    key_offset: u64,
    uid_encoding: UidEncoding,
    #[serde(with = "stored")]
    z: Secret<128>,
    #[serde(with = "stored")]
    ksak: Secret<32>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct State {
    users: BTreeMap<String, Account>,
    external: BTreeMap<String, Certificate>,
    cache_number: u64,
    policy: Option<Policy>,
    /// The newest is last.
    reports: Vec<Report>,
}

#[derive(Serialize, Deserialize)]
struct Account {
    token_digest: String,
    /// Further identities for which the token gets keys.
    aliases: Vec<String>,
    revoked: bool,
    protection: Option<Protection>,
    /// Sent with every response until the client signs with it, since a response can be lost.
    offered: Option<Protection>,
    renew_at: UnixMillis,
}

impl Lab {
    /// Makes a new security domain in a folder that holds none.
    pub fn create(
        path: &Path,
        kms_uri: &str,
        periods: KeyPeriods,
        uid_encoding: UidEncoding,
    ) -> Result<Self, Error> {
        let kms_uri = kms_uri.to_owned();
        check_uris([&kms_uri])?;
        let folder = Folder::create(path)?;
        let _lock = folder.lock()?;
        if folder.path(MASTER).exists() {
            return Err(Error::Settings(
                "the folder already holds a security domain",
            ));
        }
        let master = MasterSecrets::generate(&mut rand::rng());
        let domain = master.domain(&kms_uri, periods, uid_encoding);
        let (tls_certificate, tls_key) = server::generate_certificate()?;
        let certificate = format!(
            "{DECLARATION}{}\n",
            Certificate::of(&domain).to_xml(&kms_uri)
        );
        folder.publish(CERTIFICATE, &certificate)?;
        folder.publish(TLS_CERTIFICATE, &tls_certificate)?;
        folder.write(TLS_KEY, tls_key.as_bytes())?;
        let (z, ksak) = master.octets();
        let (key_period, key_offset) = (periods.length(), periods.offset());
        // Last, so that a folder which has it is complete.
        folder.write_json(
            MASTER,
            &Master {
                kms_uri,
                key_period,
                key_offset,
                uid_encoding,
                z,
                ksak,
            },
        )?;
        Ok(Self {
            folder,
            master,
            domain,
        })
    }

    pub fn open(path: &Path) -> Result<Self, Error> {
        let folder = Folder::at(path);
        let stored: Master = folder.read_json(MASTER)?;
        let master = MasterSecrets::from_octets(&stored.z, &stored.ksak)?;
        let periods = KeyPeriods::new(stored.key_period, stored.key_offset)?;
        let domain = master.domain(&stored.kms_uri, periods, stored.uid_encoding);
        Ok(Self {
            folder,
            master,
            domain,
        })
    }

    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// The KmsCertificate to give to partner domains.
    pub fn certificate_file(&self) -> PathBuf {
        self.folder.path(CERTIFICATE)
    }

    /// The CA file for clients.
    pub fn ca_file(&self) -> PathBuf {
        self.folder.path(TLS_CERTIFICATE)
    }

    pub(crate) fn has_user(&self, user: &str) -> Result<bool, Error> {
        self.folder
            .update(|state| Ok(state.users.contains_key(user)))
    }

    /// Replaces any user of this name. A `protected` one must sign, and gets wrapped keys.
    pub fn add_user(
        &self,
        user: &str,
        aliases: &[String],
        protected: bool,
    ) -> Result<Credentials, Error> {
        let user = user.to_owned();
        check_uris(aliases.iter().chain([&user]))?;
        Error::check_count(aliases.len(), MAX_ALIASES, "further identities")?;
        let token = Zeroizing::new(hex::encode(Secret::<24>::new(rand::random()).expose()));
        let protection = protected.then(|| Protection {
            trk: SharedKey::generate(),
            ink: None,
            derive_for: Some(user.clone()),
            accept_unsigned: false,
        });
        let account = Account {
            token_digest: digest(&token),
            aliases: aliases.into(),
            revoked: false,
            protection: protection.clone(),
            offered: None,
            renew_at: UnixMillis(0),
        };
        self.folder.update(|state| {
            state.users.insert(user, account);
            Error::check_count(state.users.len(), MAX_USERS, "users")
        })?;
        Ok(Credentials { token, protection })
    }

    /// From now on the user's key sets come marked as revoked, and without keys.
    pub fn revoke_user(&self, user: &str) -> Result<(), Error> {
        self.folder.update(|state| {
            state
                .users
                .get_mut(user)
                .ok_or(Error::Settings("there is no such user"))?
                .revoked = true;
            Ok(())
        })
    }

    /// Adds the certificates in a document to the cache, and returns their KMS URIs.
    pub fn add_external(&self, xml: &[u8]) -> Result<Vec<String>, Error> {
        let certificates = Response::read(xml, None, None)?
            .message
            .into_certificates()?;
        for certificate in &certificates {
            if certificate.kms_uri == self.domain.kms_uri {
                return Err(Error::Settings(
                    "an external certificate cannot have this KMS's own URI",
                ));
            }
            certificate.domain(UidEncoding::default())?;
        }
        let uris: Vec<_> = certificates.iter().map(|one| one.kms_uri.clone()).collect();
        self.folder.update(|state| {
            state
                .external
                .extend(uris.iter().cloned().zip(certificates));
            state.cache_number += 1;
            // Clients must have room for their own KMSs too.
            Error::check_count(
                state.external.len(),
                MAX_CERTIFICATES / 2,
                "external certificates",
            )
        })?;
        Ok(uris)
    }

    pub fn revoke_external(&self, kms_uri: &str) -> Result<(), Error> {
        self.folder.update(|state| {
            let certificate = state.external.get_mut(kms_uri);
            certificate
                .ok_or_else(|| Error::NoCertificate(kms_uri.into()))?
                .revoked = true;
            state.cache_number += 1;
            Ok(())
        })
    }

    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        self.folder.update(|state| {
            state.policy = Some(policy);
            Ok(())
        })
    }

    /// The latest uploads, oldest first.
    pub fn reports(&self) -> Result<Vec<Report>, Error> {
        self.folder.update(|state| Ok(state.reports.clone()))
    }
}

fn digest(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}
