//! `/v1/xml`: protection of signalling XML under a named CSK or SPK (TS 33.180 9.3).

mod queue;

use axum::{
    Json,
    extract::State,
    response::{NoContent, Response},
};
use queue::Admitted;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Body, Path},
    },
    control::{
        Error,
        spec::{Hex, SignallingKey, Uri, within},
    },
    keys::Secret,
    xmlsec::{self, Rewritten, Selection, Xpk},
};

const MAX_MEMBERS: usize = 1000;

/// Each operation says which fields it reads.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an XML operation's fields")]
pub(super) struct Operation {
    /// The name of a CSK or SPK.
    key: String,
    /// Whom the keys are derived for. By default the key's own `user`.
    user: Option<Uri>,
    /// The host part of encrypted URIs.
    domain: Option<String>,
    xml: Option<String>,
    /// What to encrypt in `xml`. By default what is marked `type="Normal"`.
    select: Option<Selection>,
    uri: Option<String>,
    /// Key material to encrypt: 32 hex digits.
    #[schema(value_type = Option<String>, write_only)]
    material: Option<Hex<Secret<16>>>,
    #[serde(default)]
    bodies: Vec<MimeBody>,
    signatures: Option<String>,
    /// The next hop's key.
    to: Option<SignallingKey>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct MimeBody {
    content_id: String,
    content: String,
}

#[derive(Default, Serialize, ToSchema)]
pub(super) struct Protected {
    #[serde(skip_serializing_if = "Option::is_none")]
    xml: Option<String>,
    /// How many values of `xml` were encrypted or decrypted.
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    uri: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    bodies: Vec<MimeBody>,
    #[serde(skip_serializing_if = "Option::is_none")]
    signatures: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the field members")]
pub(super) struct Members {
    members: Vec<SignallingKey>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Seeds {
    /// An `EncryptedKey` element for each member, in order.
    seeds: Vec<String>,
}

impl From<Rewritten> for Protected {
    fn from(rewritten: Rewritten) -> Self {
        Self {
            xml: Some(rewritten.xml.to_string()),
            items: Some(rewritten.items),
            ..Self::default()
        }
    }
}

impl Operation {
    fn bodies(&self) -> Vec<xmlsec::Body<'_>> {
        self.bodies
            .iter()
            .map(|body| xmlsec::Body {
                content_id: &body.content_id,
                content: body.content.as_bytes(),
            })
            .collect()
    }
}

/// Encrypts `xml`, one `uri`, or key `material`.
#[utoipa::path(post, path = "/v1/xml/encrypt", request_body = Operation, responses((status = 200, description = "Done", body = Protected)))]
pub(super) async fn encrypt(State(api): State<Api>, request: Admitted) -> Reply<Response> {
    perform(&api, request, |operation, xpk, _| {
        match (&operation.xml, &operation.uri, &operation.material) {
            (Some(xml), None, None) => Ok(xpk
                .encrypt(
                    xml.as_bytes(),
                    &operation.select.clone().unwrap_or(Selection {
                        marked: true,
                        ..Selection::default()
                    }),
                )?
                .into()),
            (None, Some(uri), None) => Ok(Protected {
                uri: Some(xpk.encrypt_uri(uri)),
                ..Protected::default()
            }),
            (None, None, Some(material)) => Ok(Protected {
                xml: Some(xpk.encrypt_key(&material.0)?),
                ..Protected::default()
            }),
            _ => Err(Error::invalid("xml", "give one of xml, uri and material")),
        }
    })
    .await
}

/// Decrypts `xml` or one `uri`. Key material is checked, but stays encrypted.
#[utoipa::path(post, path = "/v1/xml/decrypt", request_body = Operation, responses((status = 200, description = "Done", body = Protected)))]
pub(super) async fn decrypt(State(api): State<Api>, request: Admitted) -> Reply<Response> {
    perform(&api, request, |operation, xpk, _| {
        match (&operation.xml, &operation.uri) {
            (Some(xml), None) => Ok(xpk.decrypt(xml.as_bytes())?.into()),
            (None, Some(uri)) => Ok(Protected {
                uri: Some(xpk.decrypt_uri(uri)?.to_string()),
                ..Protected::default()
            }),
            _ => Err(Error::invalid("xml", "give either this or uri")),
        }
    })
    .await
}

/// Makes the `signatures` body for `bodies`.
#[utoipa::path(post, path = "/v1/xml/sign", request_body = Operation, responses((status = 200, description = "Done", body = Protected)))]
pub(super) async fn sign(State(api): State<Api>, request: Admitted) -> Reply<Response> {
    perform(&api, request, |operation, xpk, _| {
        Ok(Protected {
            signatures: Some(xpk.sign(&operation.bodies())?),
            ..Protected::default()
        })
    })
    .await
}

/// Verifies `signatures` over `bodies`.
#[utoipa::path(post, path = "/v1/xml/verify", request_body = Operation, responses((status = 204, description = "Authentic")))]
pub(super) async fn verify(State(api): State<Api>, request: Admitted) -> Reply<NoContent> {
    let verified = perform(&api, request, |operation, xpk, _| {
        let signatures = operation
            .signatures
            .as_ref()
            .ok_or_else(|| Error::invalid("signatures", "missing field `signatures`"))?;
        xpk.verify(signatures.as_bytes(), &operation.bodies())?;
        Ok(Protected::default())
    });
    verified.await.map(|_| NoContent)
}

/// Takes `xml`, or `bodies` with their `signatures`, from `key` to the key in `to`.
#[utoipa::path(post, path = "/v1/xml/reprotect", request_body = Operation, responses((status = 200, description = "Done", body = Protected)))]
pub(super) async fn reprotect(State(api): State<Api>, request: Admitted) -> Reply<Response> {
    perform(&api, request, |operation, xpk, next| {
        match (&operation.xml, &operation.signatures, next) {
            (_, _, None) => Err(Error::invalid("to", "missing field `to`")),
            (Some(xml), None, Some(next)) => Ok(xpk.reprotect(xml.as_bytes(), next)?.into()),
            (None, Some(signatures), Some(next)) => {
                let (rewritten, signatures) =
                    xpk.reprotect_signed(signatures.as_bytes(), &operation.bodies(), next)?;
                let body = |(old, new): (&MimeBody, Rewritten)| MimeBody {
                    content_id: old.content_id.clone(),
                    content: new.xml.to_string(),
                };
                Ok(Protected {
                    bodies: operation.bodies.iter().zip(rewritten).map(body).collect(),
                    signatures: Some(signatures),
                    ..Protected::default()
                })
            }
            _ => Err(Error::invalid(
                "xml",
                "give either this, or bodies and signatures",
            )),
        }
    })
    .await
}

/// Encrypts a regroup's seed under each member's CSK.
#[utoipa::path(
    post, path = "/v1/keys/{name}/seed", params(("name" = String, Path)), request_body = Members,
    responses((status = 200, description = "The seeds", body = Seeds)),
)]
pub(super) async fn seed(
    State(api): State<Api>,
    Path(name): Path<String>,
    Body(Members { members }): Body<Members>,
) -> Reply<Json<Seeds>> {
    within("members", members.len(), 1..=MAX_MEMBERS)?;
    let seeds = api.gateway.read(move |state| {
        let seed = |(position, member): (usize, _)| {
            let blame = |error: Error| {
                if error.path.is_empty() {
                    error
                } else {
                    error.under(["members", &position.to_string()])
                }
            };
            state.seed_for(&name, member).map_err(blame)
        };
        members.iter().enumerate().map(seed).collect()
    });
    Ok(Json(Seeds {
        seeds: seeds.await?,
    }))
}

/// The XML work is done off the control thread and off the API's.
async fn perform(
    api: &Api,
    request: Admitted,
    work: fn(&Operation, &Xpk, Option<&Xpk>) -> Result<Protected, Error>,
) -> Reply<Response> {
    let (operation, job) = request.parse::<Operation>().await?;
    let own = SignallingKey {
        key: operation.key.clone(),
        user: operation.user.clone(),
        domain: operation.domain.clone(),
    };
    let next = operation.to.clone();
    let keys = api.gateway.read(move |state| {
        Ok((
            state.xpk(&own)?,
            next.map(|next| state.xpk(&next))
                .transpose()
                .map_err(|error| error.under(["to"]))?,
        ))
    });
    let (own, next) = keys.await?;
    let reply = job.run(move || work(&operation, &own, next.as_ref()));
    Ok(reply.await?)
}
