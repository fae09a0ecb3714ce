//! Legs whose voice is not under their call's keys: bridged groups and interworking legs.

use super::{contexts::CryptoContexts, resolved::ResolvedCall};
use crate::{
    control::{
        Error,
        keys::KeyTable,
        negotiation::CallCodec,
        spec::{LegSpec, MediaMode},
    },
    keys::Fingerprint,
    media::{BridgePlan, Protection},
};

/// The call as the leg's peer sees it, and the plan for its voice. `None` for an ordinary leg.
pub(super) fn bridge_plan(
    keys: &KeyTable,
    contexts: &mut CryptoContexts,
    call: &ResolvedCall,
    codec: Option<&CallCodec>,
    leg: &LegSpec,
) -> Result<Option<(ResolvedCall, BridgePlan)>, Error> {
    if leg.media_key.is_none() && !leg.is_interworking() {
        return Ok(None);
    }
    let mut spec = call.spec.clone();
    spec.media.keys = leg.media_key.iter().map(ToString::to_string).collect();
    spec.media.mode = if leg.is_interworking() {
        MediaMode::Opaque
    } else {
        MediaMode::Verify
    };
    let seen = ResolvedCall::new(keys, spec, call.worker, call.has_floor_control)?;
    let own = match &leg.sdes {
        Some(sdes) => {
            let (receive, send) = sdes.keys()?;
            Protection::Sdes {
                index: contexts.send_index(Fingerprint::of_master_key(send.master_key())),
                receive,
                send,
            }
        }
        None if leg.clear => Protection::Plain,
        None => group_protection(contexts, &seen),
    };
    let plan = BridgePlan {
        native: group_protection(contexts, call),
        own,
        payload_types: codec.and_then(|codec| codec.payload_types(leg)),
        group: leg
            .media_key
            .as_deref()
            .map(Into::into)
            .zip(seen.media_plan()),
    };
    Ok(Some((seen, plan)))
}

fn group_protection(contexts: &mut CryptoContexts, call: &ResolvedCall) -> Protection {
    let keys = call.media_keys.iter().map(|key| {
        (
            key.version.live.clone(),
            contexts.send_index(key.version.fingerprint),
        )
    });
    Protection::Group(keys.collect(), call.layout(), call.spec.service)
}
