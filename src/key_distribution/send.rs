//! Wraps a key for its recipients, and acts on KMS redirects (TS 33.180 5.2.8).

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{KeyDistribution, not_provisioned, now};
use crate::{
    control::Event,
    control::{
        Error, ErrorKind, Gateway,
        spec::{KeyPolicy, one_or_many, within},
    },
    keys::Key,
    kms::{
        Decision,
        redirect::{Attempt, Checkpoint, Choice, Received},
    },
    mikey::{Domain, KeyParameters, Sealer, SignedMessage, encoding},
};

/// A few seconds' work.
const MAX_RECIPIENTS: usize = 1000;
/// Wrapped in one turn at a thread, for one place in the queue.
const RECIPIENTS_PER_TURN: usize = 8;
/// While the Home KMS is asked about a redirect: twenty seconds in all.
const PENDING_POLL: Duration = Duration::from_millis(50);
const PENDING_POLLS: usize = 400;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields key and to")]
pub(crate) struct Dispatch {
    /// The key's name.
    key: String,
    /// One URI, or up to 1000.
    #[serde(deserialize_with = "one_or_many")]
    to: Vec<String>,
    /// One of the gateway's identities. By default the first.
    from: Option<String>,
    /// The recipients' KMS, where it is known. By default the Home KMS.
    kms: Option<String>,
    /// The KMS Redirect Response that one recipient has answered with.
    redirect: Option<String>,
    /// For the key parameters.
    #[serde(default)]
    text: String,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Sent {
    #[serde(flatten)]
    choice: Choice,
    messages: Vec<Wrapped>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Wrapped {
    to: String,
    /// Base64.
    message: String,
    /// The same as an `a=key-mgmt` line.
    sdp: String,
}

/// What passes a server or proxy: either an I_MESSAGE or a redirect.
#[derive(Deserialize, ToSchema)]
#[serde(
    deny_unknown_fields,
    expecting = "the fields checkpoint, and message or redirect"
)]
pub(crate) struct Inspect {
    checkpoint: Checkpoint,
    message: Option<String>,
    redirect: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Verdict {
    /// The redirect to send to the initiator. Null if what came may be forwarded unchanged.
    redirect: Option<String>,
}

/// What every recipient of one request is sent.
struct Parcel {
    from: String,
    initiator_kms: String,
    domain: Domain,
    key: Key,
    parameters: KeyParameters,
}

impl KeyDistribution {
    pub(crate) async fn send(
        self: &Arc<Self>,
        gateway: &Gateway,
        actor: String,
        request: Dispatch,
    ) -> Result<Sent, Error> {
        within(
            "to",
            request.to.len(),
            1..=if request.redirect.is_some() {
                1
            } else {
                MAX_RECIPIENTS
            },
        )?;
        let from = self
            .settings
            .identity
            .iter()
            .find(|&identity| request.from.as_ref().is_none_or(|from| from == identity));
        let from = from
            .ok_or_else(|| Error::invalid("from", "is none of mikey.identity"))?
            .clone();
        let choice = self.choose(&from, &request).await?;
        let domain = self.domain_of(&request.to, &choice.receiver_kms)?;
        let turns = request.to.chunks(RECIPIENTS_PER_TURN);
        let place = self.queue.enter(turns.len() as u32)?;
        let (name, to) = (request.key.clone(), request.to.clone());
        let (key, policy) = gateway
            .read(move |state| state.export_key(&name, &to))
            .await?;
        let parcel = Arc::new(Parcel {
            from,
            initiator_kms: choice.initiator_kms.clone(),
            domain,
            parameters: parameters(&policy, &request.text),
            key,
        });
        let mut messages = Vec::new();
        for recipients in turns {
            let (parcel, recipients) = (parcel.clone(), recipients.to_vec());
            let wrap = move |distribution: &Self| distribution.wrap(&parcel, recipients);
            messages.extend(self.compute(&place, wrap).await?);
        }
        let noted = gateway.change(actor, move |state| {
            // Wrapping takes seconds, in which the key may have been revoked or replaced.
            let (key, present) = state.export_key(&request.key, &request.to)?;
            if key != parcel.key || present.revoked != policy.revoked {
                let cause = "the key changed while it was being wrapped; send it again";
                return Err(Error::new(ErrorKind::Conflict, cause).under(["key"]));
            }
            state.emit(Event::KeySent {
                key: request.key.clone(),
                to: request.to.clone(),
            });
            Ok(())
        });
        noted.await?;
        self.metrics.sent.increment(messages.len() as u64);
        Ok(Sent { choice, messages })
    }

    pub(crate) async fn inspect(self: &Arc<Self>, request: Inspect) -> Result<Verdict, Error> {
        let judge = move |distribution: &Self| distribution.judge(&request);
        self.compute(&self.queue.enter(1)?, judge).await
    }

    fn judge(&self, request: &Inspect) -> Result<Verdict, Error> {
        let redirect = match (&request.message, &request.redirect) {
            (Some(message), None) => {
                let refuse = |error| Error::invalid("message", error);
                let octets = encoding::decode(message.as_bytes()).map_err(refuse)?;
                request.checkpoint.check(
                    &Attempt::from(
                        SignedMessage::parse(&octets)
                            .map_err(refuse)?
                            .message
                            .parties,
                    ),
                    now(),
                )
            }
            (None, Some(redirect)) => request
                .checkpoint
                .narrow(&self.read_redirect(redirect)?, now()),
            _ => return Err(Error::invalid("message", "give either this or redirect")),
        };
        let redirect = redirect
            .map(|redirect| redirect.to_xml(self.signer.as_ref()))
            .transpose();
        Ok(Verdict {
            redirect: redirect.map_err(|error| Error::invalid("redirect", error))?,
        })
    }

    fn read_redirect(&self, xml: &str) -> Result<Received, Error> {
        Received::read(xml.as_bytes(), &self.trusted)
            .map_err(|error| Error::invalid("redirect", error))
    }

    async fn choose(self: &Arc<Self>, from: &str, request: &Dispatch) -> Result<Choice, Error> {
        let Some(xml) = &request.redirect else {
            let choice = self
                .provisioning()
                .known_kmss(from, now())
                .select(None)
                .map_err(|_| not_provisioned())?;
            return Ok(Choice {
                receiver_kms: request.kms.clone().unwrap_or(choice.receiver_kms),
                ..choice
            });
        };
        let xml = xml.clone();
        let read = move |distribution: &Self| distribution.read_redirect(&xml).map(Arc::new);
        let received = self.compute(&self.queue.enter(1)?, read).await?;
        let mut permit = None;
        for _ in 0..PENDING_POLLS {
            let (received, from, to) = (received.clone(), from.to_owned(), request.to[0].clone());
            let follow = move |distribution: &Self| {
                let decision = distribution
                    .update(|state| state.follow_redirect(&received, &from, &to, now()));
                distribution
                    .waker
                    .iter()
                    .for_each(|waker| _ = waker.try_send(()));
                decision.map_err(|error| Error::invalid("redirect", error))
            };
            if let Decision::Retry(choice) = self.compute(&self.queue.enter(1)?, follow).await? {
                return Ok(choice);
            }
            permit = permit.or_else(|| self.awaiting_kms.try_acquire().ok());
            if permit.is_none() {
                break;
            }
            tokio::time::sleep(PENDING_POLL).await;
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "the Home KMS has not answered about this redirect yet; send it again",
        ))
    }

    /// A KMS can open whatever is wrapped under it, and anyone can name one in a redirect.
    fn domain_of(&self, recipients: &[String], kms: &str) -> Result<Domain, Error> {
        let domains = self.provisioning().domains(now());
        let domain = domains.into_iter().find(|domain| domain.kms_uri == kms);
        let domain = domain.ok_or_else(|| {
            Error::invalid("kms", "the gateway has no valid certificate of this KMS")
        })?;
        recipients
            .iter()
            .try_for_each(|to| self.settings.check_speaks_for(kms, to))
            .map_err(|error| error.under(["to"]))?;
        Ok(domain)
    }

    fn wrap(&self, parcel: &Parcel, recipients: Vec<String>) -> Result<Vec<Wrapped>, Error> {
        let Parcel {
            from,
            initiator_kms,
            domain,
            key,
            parameters,
        } = parcel;
        let (state, now) = (self.provisioning(), now());
        let is_ours = |keys: &crate::mikey::KeySet| {
            keys.user() == from && keys.domain().kms_uri == *initiator_kms && keys.covers(now)
        };
        let sender = state
            .key_sets(now)
            .into_iter()
            .find(is_ours)
            .ok_or_else(not_provisioned)?;
        let sealer = Sealer {
            sender: &sender,
            key,
            parameters,
            options: self.settings.seal_options(),
        };
        let wrap = |to: String| {
            let message = sealer
                .seal(&to, domain, now, &mut rand::rng())
                .map_err(|error| Error::new(ErrorKind::Invalid, error))?;
            Ok(Wrapped {
                to,
                message: encoding::to_base64(&message),
                sdp: encoding::to_sdp(&message),
            })
        };
        recipients.into_iter().map(wrap).collect()
    }
}

/// A key that is re-issued keeps its text, unless the request has one.
fn parameters(policy: &KeyPolicy, text: &str) -> KeyParameters {
    let received = policy.received.as_ref().filter(|_| text.is_empty());
    KeyParameters {
        validity: policy.validity(),
        groups: policy
            .groups
            .iter()
            .map(|group| group.0.to_string())
            .collect(),
        text: received.map_or(text, |origin| &origin.text).to_owned(),
        security_gateway: false,
    }
}
