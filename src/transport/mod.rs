//! Keys that come and go in MIKEY-SAKKE messages, and the provisioning that this takes.
//!
//! Pairings run on threads of their own behind a bounded queue, never on a packet worker.

mod provisioner;
mod receive;
mod send;
mod settings;

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
};

pub use receive::{Receipt, Receive};
pub use send::{Dispatch, Inspect, Sent, Verdict};
pub use settings::MikeySettings;
use tokio::sync::Semaphore;

use crate::{
    gateway::{Error, ErrorKind, Gateway},
    keys::UnixMillis,
    kms::{self, KmsStatus, Provisioning, Role, Saved},
    mikey::ReplayCache,
    net, text,
    xmlsec::{self, SigningIdentity, TrustedSigners},
};

/// About a second's work for each thread.
const QUEUE: usize = 256;
/// Two clock windows of messages at the rate of several threads.
const REMEMBERED_MESSAGES: usize = 1 << 20;

pub struct KeyTransport {
    settings: MikeySettings,
    provisioning: Mutex<Provisioning>,
    replays: Mutex<ReplayCache>,
    signer: Option<SigningIdentity>,
    trusted: TrustedSigners,
    places: Arc<Semaphore>,
    threads: Arc<Semaphore>,
    /// Tells the provisioner that there may be something to fetch or store.
    bell: Option<mpsc::SyncSender<()>>,
}

impl KeyTransport {
    /// Reads the files that `settings` name. Fetches nothing.
    pub fn new(settings: MikeySettings, saved: Saved) -> Result<Self, Error> {
        let in_kms = |error: kms::Error| Error::invalid("kms", error);
        let mut provisioning =
            Provisioning::restore(settings.provisioning()?, saved, now()).map_err(in_kms)?;
        settings.clients()?;
        for (position, kms) in settings.kms.iter().enumerate() {
            for path in &kms.files {
                let refuse = |cause: String| {
                    Error::invalid("files", format!("{}: {cause}", path.display()))
                        .under(["kms", &position.to_string()])
                };
                let octets = text::read_bytes(path, xmlsec::MAX_SIZE)
                    .map_err(|error| refuse(error.to_string()))?;
                match provisioning.load(
                    &octets,
                    Some(&*kms.uri).filter(|_| kms.role != Role::External),
                    now(),
                ) {
                    Err(error @ kms::Error::Revoked(_)) => {
                        tracing::warn!(file = %path.display(), %error, "not used")
                    }
                    other => other.map_err(|error| refuse(error.to_string()))?,
                }
            }
        }
        let pem = |field, path: &Option<PathBuf>| {
            path.as_deref()
                .map(|path| {
                    text::read(path, xmlsec::MAX_SIZE).map_err(|cause| Error::invalid(field, cause))
                })
                .transpose()
        };
        let signer = match (
            pem("redirect_certificate", &settings.redirect_certificate)?,
            pem("redirect_key", &settings.redirect_key)?,
        ) {
            (Some(certificate), Some(key)) => Some(
                SigningIdentity::from_pem(certificate.as_bytes(), key.as_bytes())
                    .map_err(|error| Error::invalid("redirect_key", error))?,
            ),
            (None, None) => None,
            _ => {
                return Err(Error::invalid(
                    "redirect_key",
                    "goes together with redirect_certificate",
                ));
            }
        };
        let trusted = pem("redirect_signers", &settings.redirect_signers)?
            .map(|pem| TrustedSigners::from_pem(pem.as_bytes()));
        let threads =
            std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        Ok(Self {
            trusted: trusted
                .transpose()
                .map_err(|error| Error::invalid("redirect_signers", error))?
                .unwrap_or_default(),
            settings,
            provisioning: Mutex::new(provisioning),
            replays: Mutex::new(ReplayCache::new(REMEMBERED_MESSAGES)),
            signer,
            places: Arc::new(Semaphore::new(QUEUE)),
            threads: Arc::new(Semaphore::new(threads)),
            bell: None,
        })
    }

    /// Goes on from what is stored, and keeps the keys fresh until it is dropped.
    pub async fn start(settings: MikeySettings, gateway: &Gateway) -> Result<Arc<Self>, Error> {
        let saved = gateway
            .read(|directory| Ok(directory.provisioning().clone()))
            .await?;
        let (bell, rung) = mpsc::sync_channel(1);
        let transport = Arc::new(Self {
            bell: Some(bell),
            ..Self::new(settings, saved)?
        });
        provisioner::spawn(&transport, gateway.clone(), rung)?;
        Ok(transport)
    }

    pub fn status(&self) -> Vec<KmsStatus> {
        self.provisioning().status(now())
    }

    /// Whether every identity has a key set for the present period.
    pub fn is_provisioned(&self) -> bool {
        let key_sets = self.provisioning().key_sets(now());
        self.settings.identity.iter().all(|identity| {
            key_sets
                .iter()
                .any(|keys| keys.user() == identity && keys.covers(now()))
        })
    }

    fn provisioning(&self) -> MutexGuard<'_, Provisioning> {
        self.provisioning
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let stopped = || Error::new(ErrorKind::Unavailable, "the gateway is stopping");
        let full = |_| {
            Error::new(
                ErrorKind::LimitReached,
                format!("{QUEUE} MIKEY requests are waiting already"),
            )
        };
        let place = self.places.clone().try_acquire_owned().map_err(full)?;
        let (thread, transport) = (
            self.threads
                .clone()
                .acquire_owned()
                .await
                .map_err(|_| stopped())?,
            self.clone(),
        );
        let work = move || {
            let _held = (place, thread);
            work(&transport)
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| stopped())?
    }
}

fn now() -> UnixMillis {
    net::now().unix_millis()
}

fn not_provisioned() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "the gateway has no key set for this period; GET /v1/mikey/status says why",
    )
}
