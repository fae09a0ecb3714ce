//! Verifies an I_MESSAGE and installs its key.

use std::sync::Arc;

use serde::Deserialize;
use utoipa::ToSchema;

use super::{KeyDistribution, not_provisioned, now};
use crate::{
    control::Event,
    control::{
        Error, ErrorKind, Gateway, Put, Replays,
        spec::{KeySpec, KeyView, Origin, Timestamp, Uri, check_name},
    },
    keys::Purpose,
    mikey::{Identity, OpenError, Opened, Opener},
};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields name, message and from")]
pub(crate) struct Receive {
    /// What the key is to be called.
    name: String,
    /// Base64, hex, an `a=key-mgmt` line or a whole SDP.
    message: String,
    /// The sender, as signalling has authenticated it. Required if the message hides it.
    from: Option<String>,
    /// Takes the message even if it was received before, or is older than one that was, or its key
    /// was revoked. For an operator who has deleted a key by mistake.
    #[serde(default)]
    allow_replay: bool,
}

pub(crate) enum Receipt {
    Installed(Box<Put<KeyView>>),
    /// A KMS Redirect Response, for the sender.
    Redirected(String),
}

impl KeyDistribution {
    pub(crate) async fn receive(
        self: &Arc<Self>,
        gateway: &Gateway,
        actor: String,
        request: Receive,
    ) -> Result<Receipt, Error> {
        use ErrorKind::*;
        let name = request.name.clone();
        let outcome = self.install(gateway, actor.clone(), request).await;
        let meter = match outcome.as_ref().map_err(|error| error.kind) {
            Ok(Receipt::Installed(_)) => &self.metrics.accepted,
            Ok(Receipt::Redirected(_)) => &self.metrics.redirected,
            Err(Contended | LimitReached | Storage | Unavailable) => &self.metrics.deferred,
            Err(_) => &self.metrics.refused,
        };
        meter.increment(1);
        // Only an authentic message gets this far, so strangers cannot fill the audit log.
        if let Err(error) = &outcome
            && matches!(error.kind, Forbidden | Conflict)
        {
            let cause = error.detail.clone();
            let noted = gateway.change(actor, move |state| {
                state.emit(Event::KeyRefused { key: name, cause });
                Ok(())
            });
            _ = noted.await;
        }
        outcome
    }

    async fn install(
        self: &Arc<Self>,
        gateway: &Gateway,
        actor: String,
        request: Receive,
    ) -> Result<Receipt, Error> {
        let Receive {
            name,
            message,
            from,
            allow_replay,
        } = request;
        check_name(&name).map_err(|error| error.under(["name"]))?;
        let opened = match self
            .compute(&self.queue.enter(1)?, move |distribution| {
                distribution.open(&message, from.as_deref())
            })
            .await?
        {
            Ok(opened) => opened,
            Err(redirect) => return Ok(Receipt::Redirected(redirect)),
        };
        let spec = document(&opened).map_err(|cause| Error::invalid("message", cause))?;
        let tag = opened.replay_tag;
        let replays = if allow_replay {
            Replays::Allow
        } else {
            Replays::Refuse
        };
        gateway
            .change(actor, move |state| {
                state.receive_key(&name, spec, tag, replays)
            })
            .await
            .map(|key| Receipt::Installed(Box::new(key)))
    }

    /// The inner error is a redirect.
    fn open(&self, message: &str, from: Option<&str>) -> Result<Result<Opened, String>, Error> {
        let (state, now) = (self.provisioning(), now());
        let (key_sets, domains) = (state.key_sets(now), state.domains(now));
        let identity = key_sets.first().ok_or_else(not_provisioned)?.user();
        let opened = match (Opener {
            key_sets: &key_sets,
            domains: &domains,
            options: self.settings.open_options(),
        })
        .open(message.as_bytes(), from, now)
        {
            Err(OpenError::UnacceptableKms(parties)) => {
                let is_addressed =
                    |own: &&String| matches!(&parties.responder, Identity::Uri(uri) if uri == *own);
                let identity = self
                    .settings
                    .identity
                    .iter()
                    .find(is_addressed)
                    .map_or(identity, String::as_str);
                let redirect =
                    state
                        .known_kmss(identity, now)
                        .redirect(identity, &(*parties).into(), now);
                return redirect
                    .to_xml(self.signer.as_ref())
                    .map(Err)
                    .map_err(|error| Error::invalid("message", error));
            }
            other => other.map_err(|error| Error::invalid("message", error))?,
        };
        let (sender, kms, purpose) = (&opened.sender, &opened.sender_kms, opened.key.purpose);
        self.settings.check_speaks_for(kms, sender)?;
        if !self.settings.issuers.allow(purpose, sender) {
            return Err(Error::new(
                ErrorKind::Forbidden,
                format!(
                    "{sender:?} may not issue a key of the purpose {purpose}; see [mikey.issuers]"
                ),
            ));
        }
        Ok(Ok(opened))
    }
}

fn document(opened: &Opened) -> Result<KeySpec, String> {
    let (sender, validity) = (
        Uri::try_from(opened.sender.clone())?,
        opened.parameters.validity,
    );
    Ok(KeySpec {
        groups: opened
            .parameters
            .groups
            .iter()
            .cloned()
            .map(Uri::try_from)
            .collect::<Result<_, _>>()?,
        user: (opened.key.purpose == Purpose::Csk).then(|| sender.clone()),
        activates_at: validity.activates_at.map(Timestamp),
        expires_at: validity.expires_at.map(Timestamp),
        revoked: validity.revoked,
        received: Some(Origin {
            from: sender,
            sent_at: Timestamp(opened.sent_at),
            text: opened
                .parameters
                .text
                .chars()
                .take(Origin::MAX_TEXT_CHARS)
                .collect(),
        }),
        ..KeySpec::of(&opened.key)
    })
}
