//! The ng protocol, by which the `rtpengine` modules of Kamailio and OpenSIPS drive a media relay.
//!
//! A command becomes the same changes to calls and legs that the HTTP routes make.

mod bencode;
mod cache;
mod command;
mod flags;
mod forks;
mod legs;
mod listener;
mod metrics;
mod reply;
mod settings;
mod socket;
#[cfg(test)]
mod tests;

pub(crate) use command::Command;
pub use command::Request;
pub use legs::apply;
pub(crate) use listener::Listener;
pub(crate) use reply::Reply;
pub(crate) use settings::NgSettings;

use crate::control::{Error, ErrorKind, Gateway};
use command::Action;
use reply::Totals;

/// Carries out a command on this node. The only error is that another node got in between.
pub(crate) async fn execute(
    gateway: &Gateway,
    actor: String,
    command: Command,
) -> Result<Reply, Error> {
    let is_offer = command.is_offer();
    match try_execute(gateway, actor, command).await {
        Err(error) if error.kind != ErrorKind::Contended => Ok(Reply::refusal(&error, is_offer)),
        result => result,
    }
}

async fn try_execute(gateway: &Gateway, actor: String, command: Command) -> Result<Reply, Error> {
    let totals = match command.action {
        Action::Offer(_) | Action::Answer(_) => None,
        Action::Query => {
            let totals = totals(gateway, &command).await?;
            return Ok(totals.map_or(Reply::UnknownCall, Reply::Totals));
        }
        // A worker that does not answer must not keep a call from ending.
        Action::Delete { .. } => totals(gateway, &command).await.unwrap_or_default(),
    };
    let reply = gateway.change(actor, move |state| apply(state, &command));
    Ok(match (reply.await?, totals) {
        (Reply::Done, Some(totals)) => Reply::Totals(totals),
        (reply, _) => reply,
    })
}

/// What the legs with the command's Call-ID have received. `None` if there are none.
async fn totals(gateway: &Gateway, command: &Command) -> Result<Option<Totals>, Error> {
    let call_id = command.call_id.clone();
    let legs = gateway.read(move |state| Ok(state.legs_with_call_id(&call_id)));
    let mut totals = None::<Totals>;
    for (call, leg, _) in legs.await? {
        let name = call.clone();
        let status = gateway.run_on_worker(&name, move |pipeline, _, _| {
            Ok(pipeline.leg_status(&call, &leg))
        });
        if let Some(status) = status.await? {
            totals.get_or_insert_default().add(&status);
        }
    }
    Ok(totals)
}
