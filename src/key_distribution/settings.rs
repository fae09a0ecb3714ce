//! The `[mikey]` settings.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::Deserialize;
use zeroize::Zeroizing;

use crate::{
    control::{
        Error, ErrorKind,
        spec::{Parsed, one_or_many},
    },
    keys::Purpose,
    kms::{
        self, AccessToken, ClientIdentity, Protection, Role, Session, SharedKey, redirect::Policy,
    },
    mikey::{OpenOptions, ParametersType, SealOptions, UidEncoding},
};

const KMS_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct MikeySettings {
    /// The first signs what is sent, unless a request names another.
    #[serde(deserialize_with = "one_or_many")]
    pub identity: Vec<String>,
    pub kms: Vec<KmsSettings>,
    pub issuers: Issuers,
    pub preferred_kms: Vec<String>,
    pub refresh_s: u32,
    pub clock_window_s: u32,
    pub hide_identities: bool,
    pub sakke_to_self: bool,
    pub explicit_policy: bool,
    pub framed_parameters: bool,
    pub parameters_message_type: ParametersType,
    pub omit_empty_parameters: bool,
    pub ignore_zero_status: bool,
    pub redirect_policy: Policy,
    pub redirect_certificate: Option<PathBuf>,
    pub redirect_key: Option<PathBuf>,
    pub redirect_signers: Option<PathBuf>,
}

impl Default for MikeySettings {
    fn default() -> Self {
        Self {
            identity: Vec::new(),
            kms: Vec::new(),
            issuers: Issuers::default(),
            preferred_kms: Vec::new(),
            refresh_s: 3600,
            clock_window_s: 300,
            hide_identities: false,
            sakke_to_self: false,
            explicit_policy: false,
            framed_parameters: false,
            parameters_message_type: ParametersType::default(),
            omit_empty_parameters: false,
            ignore_zero_status: false,
            redirect_policy: Policy::default(),
            redirect_certificate: None,
            redirect_key: None,
            redirect_signers: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a KMS's fields")]
pub struct KmsSettings {
    pub uri: String,
    pub role: Role,
    pub url: Option<String>,
    pub token: Option<Parsed<Confidential>>,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub client_certificate: Option<PathBuf>,
    /// By default, the key is in the certificate's file.
    pub client_key: Option<PathBuf>,
    pub proxy: Option<Parsed<Confidential>>,
    /// Our name at this KMS, if it is not the first identity.
    pub user: Option<String>,
    pub trk: Option<SharedKey>,
    pub ink: Option<SharedKey>,
    /// The TrK is used as it is, not through the KDF.
    #[serde(default)]
    pub underived_trk: bool,
    #[serde(default)]
    pub accept_unsigned: bool,
    #[serde(default)]
    pub files: Vec<PathBuf>,
    pub uid_encoding: Option<UidEncoding>,
    pub speaks_for: Option<Vec<String>>,
}

/// A token, or an address with a password in it.
#[derive(Clone, PartialEq)]
pub struct Confidential(Zeroizing<String>);

impl std::str::FromStr for Confidential {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(text.to_owned().into()))
    }
}

impl std::fmt::Debug for Confidential {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

/// Whose keys are accepted, by purpose.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Issuers {
    csk: Vec<String>,
    pck: Vec<String>,
    gmk: Vec<String>,
    mkfc: Vec<String>,
    mscck: Vec<String>,
    musik: Vec<String>,
}

impl Default for Issuers {
    fn default() -> Self {
        Self {
            csk: vec!["*".into()],
            pck: Vec::new(),
            gmk: Vec::new(),
            mkfc: Vec::new(),
            mscck: Vec::new(),
            musik: Vec::new(),
        }
    }
}

impl Issuers {
    pub(super) fn allow(&self, purpose: Purpose, sender: &str) -> bool {
        self.by_purpose()
            .into_iter()
            .any(|(listed, patterns)| listed == purpose && matches(patterns, sender))
    }

    pub(super) fn by_purpose(&self) -> [(Purpose, &[String]); 6] {
        [
            (Purpose::Csk, &self.csk),
            (Purpose::Pck, &self.pck),
            (Purpose::Gmk, &self.gmk),
            (Purpose::Mkfc, &self.mkfc),
            (Purpose::Mscck, &self.mscck),
            (Purpose::Musik, &self.musik),
        ]
    }
}

/// One `*` in a pattern stands for any text.
fn matches(patterns: &[String], uri: &str) -> bool {
    patterns
        .iter()
        .any(|pattern| match pattern.split_once('*') {
            Some((start, end)) => uri
                .strip_prefix(start)
                .is_some_and(|rest| rest.ends_with(end)),
            None => pattern == uri,
        })
}

impl MikeySettings {
    pub fn resolve_paths(&mut self, folder: &Path) {
        let of_kmss = self.kms.iter_mut().flat_map(|kms| {
            kms.files
                .iter_mut()
                .chain(&mut kms.token_file)
                .chain(&mut kms.ca_file)
                .chain(&mut kms.client_certificate)
                .chain(&mut kms.client_key)
        });
        let own = [
            &mut self.redirect_certificate,
            &mut self.redirect_key,
            &mut self.redirect_signers,
        ];
        of_kmss
            .chain(own.into_iter().flatten())
            .for_each(|path| *path = folder.join(&path));
    }

    /// A KMS can sign and decrypt as anyone, so another organisation's serves only its own users.
    pub(super) fn check_speaks_for(&self, kms_uri: &str, user: &str) -> Result<(), Error> {
        let kms = self.kms.iter().find(|kms| kms.uri == kms_uri);
        let speaks = |kms: &KmsSettings| match &kms.speaks_for {
            Some(patterns) => matches(patterns, user),
            None => kms.role != Role::External,
        };
        if kms.is_some_and(speaks) {
            return Ok(());
        }
        let cause = format!(
            "the KMS {kms_uri:?} does not speak for {user:?}; see speaks_for in [[mikey.kms]]"
        );
        Err(Error::new(ErrorKind::Forbidden, cause))
    }

    pub(super) fn open_options(&self) -> OpenOptions {
        OpenOptions {
            clock_window: Duration::from_secs(self.clock_window_s.into()),
            ignore_zero_status: self.ignore_zero_status,
        }
    }

    pub(super) fn seal_options(&self) -> SealOptions {
        SealOptions {
            hide_identities: self.hide_identities,
            to_self: self.sakke_to_self,
            explicit_policy: self.explicit_policy,
            framed_parameters: self.framed_parameters,
            parameters_type: self.parameters_message_type,
            omit_empty_parameters: self.omit_empty_parameters,
        }
    }

    pub(super) fn provisioning(&self) -> Result<kms::Settings, Error> {
        let first = self.identity.first().ok_or_else(|| {
            Error::invalid("identity", "name the URI that the gateway has its keys for")
        })?;
        let sessions = |online: bool| {
            let asked = self.kms.iter().filter(|kms| {
                kms.url.is_some() == online && (online || kms.role != Role::External)
            });
            asked.map(|kms| kms.session(first)).collect()
        };
        Ok(kms::Settings {
            identities: self.identity.clone(),
            online: sessions(true),
            offline: sessions(false),
            uid_encodings: self
                .kms
                .iter()
                .filter_map(|kms| Some((kms.uri.clone(), kms.uid_encoding?)))
                .collect(),
            preferred: self.preferred_kms.clone(),
            policy: self.redirect_policy,
            refresh: Duration::from_secs(self.refresh_s.into()),
        })
    }

    /// By KMS URI.
    pub(super) fn clients(&self) -> Result<BTreeMap<String, kms::Client>, Error> {
        let client = |(position, kms): (usize, &KmsSettings)| {
            let client = kms
                .client(kms.url.clone()?)
                .map_err(|error| error.under(["kms", &position.to_string()]));
            Some(client.map(|client| (kms.uri.clone(), client)))
        };
        self.kms.iter().enumerate().filter_map(client).collect()
    }
}

impl KmsSettings {
    fn session(&self, identity: &str) -> Session {
        let user = self.user.as_deref().unwrap_or(identity).to_owned();
        let derive_for = (!self.underived_trk).then(|| user.clone());
        let protection = self.trk.clone().map(|trk| Protection {
            trk,
            ink: self.ink.clone(),
            derive_for,
            accept_unsigned: self.accept_unsigned,
        });
        Session {
            kms_uri: self.uri.clone(),
            role: self.role,
            user,
            protection,
        }
    }

    fn client(&self, url: String) -> Result<kms::Client, Error> {
        let token = match (&self.token, &self.token_file) {
            (Some(token), None) => AccessToken::Fixed(token.0.0.clone()),
            (None, Some(path)) => AccessToken::File(path.clone()),
            _ => {
                return Err(Error::invalid(
                    "token",
                    "a KMS with a url needs either token or token_file",
                ));
            }
        };
        let ca_file = self.ca_file.clone().ok_or_else(|| {
            Error::invalid(
                "ca_file",
                "name the KMS's certificate, or the one that signed it",
            )
        })?;
        let identity = match (&self.client_certificate, &self.client_key) {
            (Some(certificate), key) => Some(ClientIdentity {
                certificate: certificate.clone(),
                key: key.as_ref().unwrap_or(certificate).clone(),
            }),
            (None, Some(_)) => {
                return Err(Error::invalid("client_key", "needs client_certificate"));
            }
            (None, None) => None,
        };
        let proxy = self.proxy.clone().map(|proxy| proxy.0.0);
        kms::Client::new(&kms::ClientSettings {
            url,
            token,
            ca_file,
            identity,
            proxy,
            timeout: KMS_TIMEOUT,
        })
        .map_err(|error| match error {
            kms::Error::Setting { field, cause } => Error::invalid(field, cause),
            other => Error::invalid("url", other),
        })
    }
}
