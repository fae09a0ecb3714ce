//! Turns a call's document into what its worker needs.

use std::num::NonZeroU16;

use super::{State, call_entry::CallRecord, key_entry::KeyVersion};
use crate::{
    control::{
        Error,
        spec::{CallSpec, HopSpec, LegSpec, MediaMode, RoleSpec},
    },
    keys::{KeyId, KeySerial, MkiForm, Purpose, Service},
    media::{CallPlan, MbmsPlan, MediaKey, MediaPlan, MediaSource, Port, Role, Side},
    srtp::{Roc, Ssrc, rtp::Layout},
};

/// What every hop of a call depends on, with the names resolved.
pub(super) struct ResolvedCall {
    pub spec: CallSpec,
    pub worker: usize,
    pub service: Service,
    pub has_floor_control: bool,
    pub media_keys: Vec<ListedKey>,
}

pub(super) struct ListedKey {
    pub material: KeyVersion,
    /// What replaced it under its name.
    pub successor: Option<KeySerial>,
}

impl ResolvedCall {
    /// None in opaque mode.
    pub fn verified_keys(&self) -> impl Iterator<Item = &ListedKey> {
        self.media_keys
            .iter()
            .filter(|_| self.spec.media.mode == MediaMode::Verify)
    }
}

impl State {
    pub(super) fn call_facts(
        &self,
        row: &CallRecord,
        has_floor_control: bool,
    ) -> Result<ResolvedCall, Error> {
        let (spec, mut media_keys) = (&row.spec, Vec::<ListedKey>::new());
        for name in &spec.media.keys {
            let entry = self
                .referenced_key("keys", name)
                .map_err(|error| error.under(["media"]))?;
            for (material, successor) in entry
                .materials()
                .zip([None, Some(entry.current.live.serial)])
            {
                // A second copy would accept each packet once more.
                if !media_keys
                    .iter()
                    .any(|listed| listed.material.is_like(material, spec.service))
                {
                    media_keys.push(ListedKey {
                        material: material.clone(),
                        successor,
                    });
                }
            }
        }
        Ok(ResolvedCall {
            spec: spec.clone(),
            worker: row.worker,
            service: spec.service,
            has_floor_control,
            media_keys,
        })
    }

    pub(super) fn call_plan(
        &mut self,
        row: &CallRecord,
        facts: &ResolvedCall,
    ) -> Result<CallPlan, Error> {
        let spec = &row.spec;
        let role = match spec.role {
            RoleSpec::Participating => Role::Participating,
            RoleSpec::Controlling => {
                Role::Controlling(facts.has_floor_control.then(|| spec.policy()).transpose()?)
            }
        };
        let media = self.media_plan(facts);
        let listed = spec
            .media
            .keys
            .iter()
            .filter_map(|name| self.keys.get(name.as_str()));
        let withdrawn = listed.flat_map(|entry| &entry.withdrawn_ids);
        Ok(CallPlan {
            withdrawn_key_ids: withdrawn.map(|&id| KeyId(id)).collect(),
            role,
            service: spec.service,
            opaque_keys: match media {
                Some(_) => Box::default(),
                None => facts
                    .media_keys
                    .iter()
                    .map(|key| key.material.live.clone())
                    .collect(),
            },
            media,
            mbms: self.mbms_plan(row)?,
        })
    }

    pub(super) fn sender(
        &self,
        facts: &ResolvedCall,
        leg: &LegSpec,
        side: Side,
        hop: &HopSpec,
    ) -> MediaSource {
        let is_peer = side == Side::Peer;
        let gmks = facts
            .verified_keys()
            .map(|key| &key.material.live)
            .filter(|live| is_peer && live.key.purpose == Purpose::Gmk);
        let guk_ids = gmks
            .filter_map(|live| Some((live.serial, live.key.guk_id(leg.user()?))))
            .collect();
        MediaSource {
            is_server: !is_peer || self.hop_purpose(hop) == Some(Purpose::Spk),
            is_initiator: leg.initiator == is_peer,
            is_private: self.media_purpose(&facts.spec) == Some(Purpose::Pck),
            guk_ids,
            guk_id_enforced: is_peer
                && self.verifies_one_talker(&facts.spec, leg)
                && (leg.user.is_some() || facts.spec.role == RoleSpec::Controlling),
            start_roc: Roc(leg.roc.unwrap_or(0)),
        }
    }

    pub(super) fn media_plan(&self, facts: &ResolvedCall) -> Option<MediaPlan> {
        let keys = facts.verified_keys().map(|key| MediaKey {
            live: key.material.live.clone(),
            successor: key.successor,
        });
        (facts.spec.media.mode == MediaMode::Verify).then(|| MediaPlan {
            layout: self.layout(&facts.spec),
            keys: keys.collect(),
        })
    }

    pub(super) fn layout(&self, spec: &CallSpec) -> Layout {
        let (media, is_group) = (&spec.media, self.media_purpose(spec) == Some(Purpose::Gmk));
        Layout {
            mki: if is_group {
                media.group_mki()
            } else {
                MkiForm::Short
            },
            roc_rate: media
                .carry_roc
                .unwrap_or(is_group || media.roc_rate.is_some())
                .then(|| media.roc_rate.unwrap_or(NonZeroU16::MIN)),
        }
    }

    fn mbms_plan(&mut self, row: &CallRecord) -> Result<Option<MbmsPlan>, Error> {
        let (Some(mbms), Some(group), Some(local)) = (&row.spec.mbms, &row.spec.group, row.mbms)
        else {
            return Ok(None);
        };
        let bearer = self.bearer_entry(&mbms.bearer)?.clone();
        let mut sealer = |name| {
            let entry = self.referenced_key("mbms", name)?.clone();
            let (key, service) = (entry.current.key(), row.spec.service);
            Ok::<_, Error>(self.sealer(
                &entry.current,
                service,
                key.cs_id(service, true),
                key.id.into(),
                MkiForm::Short,
            ))
        };
        Ok(Some(MbmsPlan {
            control_key: sealer(&bearer.spec.mscck)?,
            floor_key: sealer(&mbms.floor_key)?,
            bearer: bearer.plan.clone(),
            group: group.0.clone(),
            port: Port(local.port),
            ssrc: Ssrc(local.ssrc),
        }))
    }
}
