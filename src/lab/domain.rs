//! A security domain on loopback: a lab KMS, and users who get their keys from it.

use std::{
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::Error;
use crate::{
    client::Client,
    keys::Key,
    kms::{
        self, Next, Provisioning, Role, Session,
        lab::{Lab, LabServer},
    },
    mikey::{
        Domain, KeyParameters, KeyPeriods, OpenError, OpenOptions, Opened, Opener, SealOptions,
        Sealer, UidEncoding, encoding,
    },
    net,
};

const PERIOD_S: u64 = 28 * 86_400;
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct LabDomain {
    pub kms: Arc<Lab>,
    pub server: LabServer,
    _folder: TempDir,
}

pub struct LabUser {
    pub uri: String,
    pub provisioning: Provisioning,
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Unexpected(error.to_string())
}

impl From<kms::Error> for Error {
    fn from(error: kms::Error) -> Self {
        failed(error)
    }
}

impl LabDomain {
    pub fn start(uri: &str) -> Result<Self, Error> {
        let folder = tempfile::tempdir()?;
        let kms = Arc::new(Lab::create(
            &folder.path().join("kms"),
            uri,
            KeyPeriods::new(PERIOD_S, 0).map_err(failed)?,
            UidEncoding::default(),
        )?);
        Ok(Self {
            server: kms.clone().serve((Ipv4Addr::LOCALHOST, 0).into())?,
            kms,
            _folder: folder,
        })
    }

    pub fn trust(&self, other: &Self) -> Result<(), Error> {
        Ok(self
            .kms
            .add_external(&std::fs::read(other.kms.certificate_file())?)
            .map(drop)?)
    }

    /// The `[[mikey.kms]]` table of a gateway that has this as its Home KMS.
    pub fn enrol_gateway(&self, identity: &str) -> Result<Value, Error> {
        let credentials = self.kms.add_user(identity, &[], true)?;
        let mut table = json!({"uri": self.kms.domain().kms_uri, "role": "home", "url": self.server.url(), "token": *credentials.token, "ca_file": self.kms.ca_file()});
        let keys = credentials
            .protection
            .into_iter()
            .flat_map(|protection| [("trk", Some(protection.trk)), ("ink", protection.ink)]);
        keys.filter_map(|(name, key)| Some((name, key?)))
            .for_each(|(name, key)| table[name] = json!(key));
        Ok(table)
    }

    /// Adds a user, who then asks the KMS for certificates and keys.
    pub fn enrol(&self, uri: &str) -> Result<LabUser, Error> {
        let credentials = self.kms.add_user(uri, &[], true)?;
        let session = Session {
            kms_uri: self.kms.domain().kms_uri.clone(),
            role: Role::Home,
            user: uri.into(),
            protection: credentials.protection,
        };
        let client = kms::Client::new(&kms::ClientSettings {
            url: self.server.url(),
            token: kms::AccessToken::Fixed(credentials.token),
            ca_file: self.kms.ca_file(),
            identity: None,
            proxy: None,
            timeout: TIMEOUT,
        })?;
        let mut provisioning = Provisioning::new(kms::Settings {
            identities: vec![uri.into()],
            online: vec![session],
            ..kms::Settings::default()
        })?;
        while let (now, Next::Fetch(fetch)) = (
            net::now().unix_millis(),
            provisioning.next(net::now().unix_millis()),
        ) {
            provisioning.complete(
                &fetch,
                client.send(&fetch.session, &fetch.request, now),
                now,
            )?;
        }
        Ok(LabUser {
            uri: uri.into(),
            provisioning,
        })
    }
}

impl LabUser {
    /// In base64.
    pub fn seal(
        &self,
        key: &Key,
        parameters: &KeyParameters,
        to: &str,
        their_domain: &Domain,
    ) -> Result<String, Error> {
        let now = net::now().unix_millis();
        let sender = self
            .provisioning
            .key_sets(now)
            .into_iter()
            .find(|keys| keys.covers(now))
            .ok_or_else(|| failed("no key set"))?;
        let sealer = Sealer {
            sender: &sender,
            key,
            parameters,
            options: SealOptions::default(),
        };
        Ok(encoding::to_base64(
            &sealer
                .seal(to, their_domain, now, &mut rand::rng())
                .map_err(failed)?,
        ))
    }

    /// Opens the first message in a reply of `/v1/mikey/send`. The inner error is a KMS redirect.
    pub fn open(&self, sent: &Value) -> Result<Result<Opened, String>, Error> {
        let now = net::now().unix_millis();
        let (key_sets, domains) = (
            self.provisioning.key_sets(now),
            self.provisioning.domains(now),
        );
        let message = sent["messages"][0]["sdp"].as_str().unwrap_or_default();
        match (Opener {
            key_sets: &key_sets,
            domains: &domains,
            options: OpenOptions::default(),
        })
        .open(message.as_bytes(), None, now)
        {
            Err(OpenError::UnacceptableKms(parties)) => Ok(Err(self
                .provisioning
                .known_kmss(&self.uri, now)
                .redirect(&self.uri, &(*parties).into(), now)
                .to_xml(None)?)),
            other => other.map(Ok).map_err(failed),
        }
    }
}

/// Waits until a gateway has its key set, and the certificates of this many KMSs.
pub fn await_provisioning(api: &Client, certificates: usize) -> Result<(), Error> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let status = api.get("/v1/mikey/status")?;
        let held = status
            .as_array()
            .into_iter()
            .flatten()
            .filter(|kms| kms["certificate"] == true)
            .count();
        if held >= certificates && api.metrics()?.get("mcx_mikey_provisioned") == Some(&1.0) {
            return Ok(());
        }
        if Instant::now() > deadline {
            return Err(failed(format!("the gateway was not provisioned: {status}")));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
