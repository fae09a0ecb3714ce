//! What a worker needs for a call apart from its legs.

use super::{contexts::CryptoContexts, resolved::ResolvedCall};
use crate::{
    control::{
        Error, bearers::BearerTable, calls::record::CallRecord, keys::KeyTable, spec::RoleSpec,
    },
    keys::{KeyId, MkiForm, Service},
    media::{CallPlan, MbmsPlan, Port, Role},
    srtp::Ssrc,
};

pub(super) fn call_plan(
    keys: &KeyTable,
    call: &ResolvedCall,
    mbms: Option<MbmsPlan>,
) -> Result<CallPlan, Error> {
    let spec = &call.spec;
    let role = match spec.role {
        RoleSpec::Participating => Role::Participating,
        RoleSpec::Controlling if call.has_floor_control && spec.service == Service::Mcvideo => {
            Role::ControllingVideo(spec.transmission_policy()?)
        }
        RoleSpec::Controlling if call.has_floor_control => Role::Controlling(Some(spec.policy()?)),
        RoleSpec::Controlling => Role::Controlling(None),
    };
    let media = call.media_plan();
    let listed = spec.media.keys.iter().filter_map(|name| keys.get(name));
    let withdrawn = listed.flat_map(|entry| &entry.withdrawn_ids);
    Ok(CallPlan {
        role,
        service: spec.service,
        opaque_keys: match media {
            Some(_) => Box::default(),
            None => call
                .media_keys
                .iter()
                .map(|key| key.version.live.clone())
                .collect(),
        },
        withdrawn_key_ids: withdrawn.map(|&id| KeyId(id)).collect(),
        media,
        mbms,
    })
}

/// How a call broadcasts. `None` if it has no bearer.
pub(super) fn mbms_plan(
    keys: &KeyTable,
    bearers: &BearerTable,
    contexts: &mut CryptoContexts,
    record: &CallRecord,
) -> Result<Option<MbmsPlan>, Error> {
    let (Some(mbms), Some(group), Some(local)) =
        (&record.spec.mbms, &record.spec.group, record.mbms)
    else {
        return Ok(None);
    };
    let bearer = bearers.require(&mbms.bearer)?;
    let mut sender = |name| {
        let entry = keys.referenced("mbms", name)?;
        let key = entry.current.key();
        let service = record.spec.service;
        Ok::<_, Error>(contexts.srtcp_sender(
            &entry.current,
            service,
            key.cs_id(service, true),
            key.id.into(),
            MkiForm::Short,
        ))
    };
    Ok(Some(MbmsPlan {
        control_key: sender(&bearer.spec.mscck)?,
        floor_key: sender(&mbms.floor_key)?,
        bearer: bearer.plan.clone(),
        profile: bearer.profile(record.spec.service),
        group: group.0.clone(),
        port: Port(local.port),
        ssrc: Ssrc(local.ssrc),
    }))
}
