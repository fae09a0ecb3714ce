//! The floor of a controlling call, for dispatchers.

use axum::{Json, extract::State};
use serde::Deserialize;
use utoipa::ToSchema;

use super::Reply;
use crate::{
    api::{
        Api,
        extract::{Actor, Body, Path},
    },
    control::Error,
    floor::server::{References, Urgency},
    media::{FloorCommand, FloorStatus, Name, Order},
};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields leg and member")]
pub(super) struct Grant {
    leg: String,
    /// The participant references of a member behind the partner on that leg.
    #[schema(value_type = Option<Vec<u32>>)]
    member: Option<References>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields leg and member")]
pub(super) struct Revoke {
    /// A talker or a waiting leg. Without it, every talker.
    leg: Option<String>,
    /// The participant references of a member behind the partner on that leg.
    #[schema(value_type = Option<Vec<u32>>)]
    member: Option<References>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "the fields leg, member and urgency")]
pub(super) struct Emergency {
    /// The leg whose user raised it. It asks for the floor at that urgency.
    leg: Option<String>,
    /// The participant references of a member behind the partner on that leg.
    #[schema(value_type = Option<Vec<u32>>)]
    member: Option<References>,
    /// `emergency`, the default, or `imminent_peril`.
    #[schema(value_type = Option<String>)]
    urgency: Option<Urgency>,
}

/// Shows who talks and who waits.
#[utoipa::path(get, path = "/v1/calls/{name}/floor", params(("name" = String, Path)), responses((status = 200, description = "The floor", body = FloorStatus)))]
pub(super) async fn get(
    State(api): State<Api>,
    Path(name): Path<String>,
) -> Reply<Json<FloorStatus>> {
    floor(&api, &name).await
}

/// Gives a leg the floor, ahead of the queue. A talker in its way is revoked first.
#[utoipa::path(
    post, path = "/v1/calls/{name}/floor/grant", params(("name" = String, Path)), request_body = Grant,
    responses((status = 200, description = "The floor afterwards", body = FloorStatus)),
)]
pub(super) async fn grant(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    Body(grant): Body<Grant>,
) -> Reply<Json<FloorStatus>> {
    let command = FloorCommand::new(Order::Grant, grant.leg.into(), grant.member);
    api.gateway.command_floor(actor, &name, command).await?;
    floor(&api, &name).await
}

/// Revokes a talker, or takes a leg out of the queue.
#[utoipa::path(
    post, path = "/v1/calls/{name}/floor/revoke", params(("name" = String, Path)), request_body = Revoke,
    responses((status = 200, description = "The floor afterwards", body = FloorStatus)),
)]
pub(super) async fn revoke(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    Body(revoke): Body<Revoke>,
) -> Reply<Json<FloorStatus>> {
    check_member(revoke.leg.as_deref(), revoke.member)?;
    let targets: Vec<(Name, _)> = match revoke.leg {
        Some(leg) => vec![(leg.into(), revoke.member)],
        None => {
            let talkers = floor(&api, &name).await?.0.talkers.into_iter();
            talkers.map(|talker| (talker.leg, talker.member)).collect()
        }
    };
    for (leg, member) in targets {
        let command = FloorCommand::new(Order::Revoke, leg, member);
        api.gateway
            .command_floor(actor.clone(), &name, command)
            .await?;
    }
    floor(&api, &name).await
}

/// Raises the call to an emergency or imminent peril call.
#[utoipa::path(
    post, path = "/v1/calls/{name}/emergency", params(("name" = String, Path)), request_body = Emergency,
    responses((status = 200, description = "The floor afterwards", body = FloorStatus)),
)]
pub(super) async fn raise(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
    Body(emergency): Body<Emergency>,
) -> Reply<Json<FloorStatus>> {
    let urgency = emergency.urgency.unwrap_or(Urgency::Emergency);
    if urgency == Urgency::Normal {
        return Err(Error::invalid("urgency", "to end an emergency, use DELETE").into());
    }
    check_member(emergency.leg.as_deref(), emergency.member)?;
    set_urgency(&api, &actor, &name, urgency, emergency.leg.clone()).await?;
    if let Some(leg) = emergency.leg {
        let command = FloorCommand::new(Order::Upgrade, leg.into(), emergency.member);
        api.gateway.command_floor(actor, &name, command).await?;
    }
    floor(&api, &name).await
}

/// Makes it a normal call again.
#[utoipa::path(
    delete, path = "/v1/calls/{name}/emergency", params(("name" = String, Path)),
    responses((status = 200, description = "The floor afterwards", body = FloorStatus)),
)]
pub(super) async fn cancel(
    State(api): State<Api>,
    Actor(actor): Actor,
    Path(name): Path<String>,
) -> Reply<Json<FloorStatus>> {
    set_urgency(&api, &actor, &name, Urgency::Normal, None).await?;
    floor(&api, &name).await
}

fn check_member(leg: Option<&str>, member: Option<References>) -> Result<(), Error> {
    if member.is_some() && leg.is_none() {
        return Err(Error::invalid(
            "leg",
            "name the leg that the member is behind",
        ));
    }
    Ok(())
}

async fn set_urgency(
    api: &Api,
    actor: &str,
    name: &str,
    urgency: Urgency,
    leg: Option<String>,
) -> Reply<()> {
    let call = name.to_owned();
    Ok(api
        .gateway
        .change(actor, move |state| {
            state.set_urgency(&call, urgency, leg.as_deref())
        })
        .await?)
}

async fn floor(api: &Api, name: &str) -> Reply<Json<FloorStatus>> {
    let call = name.to_owned();
    Ok(Json(
        api.gateway
            .run_on_worker(
                name,
                move |pipeline, _, _| Ok(pipeline.floor_status(&call)?),
            )
            .await?,
    ))
}
