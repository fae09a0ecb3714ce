//! Keys that come and go in MIKEY-SAKKE messages, and the provisioning that this takes.
//!
//! Pairings run on threads of their own behind a bounded queue, never on a packet worker.

mod metrics;
mod provisioner;
mod queue;
mod receive;
mod rules;
mod send;
mod settings;

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError, mpsc},
};

use ::metrics::{NoopRecorder, Recorder};
pub(crate) use receive::{Receipt, Receive};
pub(crate) use send::{Dispatch, Inspect, Sent, Verdict};
pub(crate) use settings::MikeySettings;
use tokio::sync::Semaphore;

use self::{
    metrics::Metrics,
    queue::{Place, Queue},
};
use crate::{
    control::{Error, ErrorKind, Gateway},
    keys::UnixMillis,
    kms::{self, KmsStatus, Provisioning, Role, Saved},
    net, text,
    xmlsec::{self, SigningIdentity, TrustedSigners},
};

/// Requests that wait for the Home KMS's word on a redirect. They hold no place in the queue.
const AWAITING_KMS: usize = 32;

pub(crate) struct KeyDistribution {
    settings: MikeySettings,
    provisioning: Mutex<Provisioning>,
    /// A copy for readers, who must not wait while new keys are validated.
    published: Mutex<Arc<Provisioning>>,
    signer: Option<SigningIdentity>,
    trusted: TrustedSigners,
    queue: Queue,
    awaiting_kms: Semaphore,
    metrics: Metrics,
    /// Tells the provisioner that there may be something to fetch or store.
    waker: Option<mpsc::SyncSender<()>>,
}

impl KeyDistribution {
    /// Reads the files that `settings` name. Fetches nothing.
    pub(crate) fn new(settings: MikeySettings, saved: Saved) -> Result<Self, Error> {
        settings.validate()?;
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
        Ok(Self {
            trusted: trusted
                .transpose()
                .map_err(|error| Error::invalid("redirect_signers", error))?
                .unwrap_or_default(),
            settings,
            published: Mutex::new(Arc::new(provisioning.clone())),
            provisioning: Mutex::new(provisioning),
            signer,
            queue: Queue::new(),
            awaiting_kms: Semaphore::new(AWAITING_KMS),
            metrics: Metrics::new(&NoopRecorder),
            waker: None,
        })
    }

    /// Goes on from what is stored, and keeps the keys fresh until it is dropped.
    pub(crate) async fn start(
        settings: MikeySettings,
        gateway: &Gateway,
        recorder: &(dyn Recorder + Sync),
    ) -> Result<Arc<Self>, Error> {
        let saved = gateway
            .read(|state| Ok(state.provisioning().clone()))
            .await?;
        let (waker, rung) = mpsc::sync_channel(1);
        let distribution = Arc::new(Self {
            waker: Some(waker),
            metrics: Metrics::new(recorder),
            ..Self::new(settings, saved)?
        });
        provisioner::spawn(&distribution, gateway.clone(), rung)?;
        Ok(distribution)
    }

    pub(crate) fn status(&self) -> Vec<KmsStatus> {
        self.provisioning().status(now())
    }

    /// Whether every identity has a key set for the present period.
    pub(crate) fn is_provisioned(&self) -> bool {
        let key_sets = self.provisioning().key_sets(now());
        self.settings.identity.iter().all(|identity| {
            key_sets
                .iter()
                .any(|keys| keys.user() == identity && keys.covers(now()))
        })
    }

    /// Brings the gauges up to date for a scrape.
    pub(crate) fn update_metrics(&self) {
        self.metrics.queue_depth.set(self.queue.depth() as f64);
    }

    fn provisioning(&self) -> Arc<Provisioning> {
        self.published
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// May block for as long as validation takes, so not for the API's threads.
    fn update<T>(&self, change: impl FnOnce(&mut Provisioning) -> T) -> T {
        let mut state = self
            .provisioning
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let (outcome, copy) = (change(&mut state), Arc::new(state.clone()));
        *self
            .published
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = copy;
        outcome
    }

    async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        place: &Place<'_>,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let distribution = self.clone();
        place.run(move || work(&distribution)).await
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
