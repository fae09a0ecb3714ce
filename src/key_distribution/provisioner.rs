//! The thread that asks the KMSs. Nothing waits for it, so their outage stops no call.

use std::{
    collections::BTreeSet,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use super::{KeyDistribution, now};
use crate::{
    control::Event,
    control::{Error, ErrorKind, Gateway, State},
    kms::Next,
};

/// The wall clock may be set meanwhile.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const STORE_RETRY: Duration = Duration::from_secs(5);

pub(super) fn spawn(
    distribution: &Arc<KeyDistribution>,
    gateway: Gateway,
    rung: mpsc::Receiver<()>,
) -> Result<(), Error> {
    let (clients, runtime, distribution) = (
        distribution.settings.clients()?,
        tokio::runtime::Handle::current(),
        Arc::downgrade(distribution),
    );
    let (mut stored, mut failing) = (None, BTreeSet::new());
    // Returns how long to sleep, or `None` at the end.
    let mut step = move || {
        let saved = distribution.upgrade()?.provisioning().save();
        // A KMS forgets the old TrK once we use the new one, so that must be on disk first.
        if stored.as_ref() != Some(&saved) {
            let (gateway, copy, (done, outcome)) =
                (gateway.clone(), saved.clone(), mpsc::channel());
            runtime.spawn(async move {
                done.send(
                    gateway
                        .change("kms", |state| {
                            state.set_provisioning(copy);
                            Ok(())
                        })
                        .await,
                )
            });
            if outcome.recv().ok()?.is_err() {
                return Some(STORE_RETRY);
            }
            stored = Some(saved);
        }
        let next = distribution.upgrade()?.provisioning().next(now());
        let fetch = match next {
            Next::Fetch(fetch) => fetch,
            Next::Wait(until) => {
                return Some(
                    Duration::from_millis(until.0.saturating_sub(now().0)).min(LONGEST_SLEEP),
                );
            }
            Next::Idle => return Some(LONGEST_SLEEP),
        };
        let response =
            clients
                .get(&fetch.session.kms_uri)?
                .send(&fetch.session, &fetch.request, now());
        let (kms, request) = (&fetch.session.kms_uri, fetch.request.name());
        let distribution = distribution.upgrade()?;
        let outcome = distribution.update(|state| state.complete(&fetch, response, now()));
        let error = outcome.err().map(|error| error.to_string());
        let is_news = if let Some(error) = &error {
            distribution.metrics.kms_failed.increment(1);
            tracing::warn!(
                kms,
                request,
                ?error,
                "a KMS request failed, and will be tried again"
            );
            failing.insert((kms.clone(), request))
        } else {
            distribution.metrics.kms_answered.increment(1);
            tracing::info!(kms, request, "the KMS has answered");
            failing.remove(&(kms.clone(), request))
        };
        if is_news {
            let (gateway, kms) = (gateway.clone(), kms.clone());
            runtime.spawn(async move {
                let announce = move |state: &mut State| {
                    let request = request.to_owned();
                    state.emit(match error {
                        Some(error) => Event::KmsFailed {
                            kms,
                            request,
                            error,
                        },
                        None => Event::KmsRecovered { kms, request },
                    });
                    Ok(())
                };
                gateway.change("kms", announce).await
            });
        }
        Some(Duration::ZERO)
    };
    let run = move || {
        while step().is_some_and(|sleep| {
            rung.recv_timeout(sleep) != Err(mpsc::RecvTimeoutError::Disconnected)
        }) {}
    };
    thread::Builder::new()
        .name("kms".into())
        .spawn(run)
        .map(drop)
        .map_err(|error| Error::new(ErrorKind::Unavailable, error))
}
