//! Which keys protect a hop's RTCP, and what is derived from them.

use super::{
    State, call_entry::Placement, key_entry::KeyVersion, placement::random_ssrc,
    plans::ResolvedCall,
};
use crate::{
    control::{
        Error,
        spec::{HopSpec, Uri},
    },
    keys::{CsId, CsbId, KeySerial, Mki, MkiForm, Purpose, Service},
    media::{KeyPhase, Name, SrtcpKey, SrtcpReceiver, SrtcpSender},
    srtp::{Ssrc, SsrcUse, StreamLease},
};

/// A peer that is further behind than this has missed its key changes for good.
const MAX_FORMER_KEYS: usize = 2;

pub(super) struct HopKey {
    pub material: KeyVersion,
    phase: KeyPhase,
}

/// The SSRCs of a hop's control messages.
#[derive(Clone, Copy)]
pub(super) struct HopSsrcs {
    pub send: Ssrc,
    pub usage: SsrcUse,
    /// What the far end is asked to send with.
    pub receive: Ssrc,
}

impl State {
    pub(super) fn former_keys(
        &self,
        user: Option<&Uri>,
        hop: &HopSpec,
        earlier: Option<(&HopSpec, &Placement)>,
    ) -> Box<[(Name, KeySerial)]> {
        let (Some(present), Some((earlier, placement))) = (&hop.floor_key, earlier) else {
            return Box::default();
        };
        let last = earlier
            .floor_key
            .as_deref()
            .and_then(|name| self.key_entry(name).ok());
        let last = last.map(|(name, entry)| (name.clone(), entry.current.live.serial));
        let candidates = last
            .into_iter()
            .chain(placement.former_keys.iter().cloned());
        let is_anothers = |name: &str| {
            let owner = self.keys.get(name).and_then(|it| it.terms.user.as_ref());
            owner.is_some_and(|owner| Some(owner) != user)
        };
        candidates
            .filter(|(name, _)| !is_anothers(name))
            .filter(|(name, serial)| **name != **present && self.material(name, *serial).is_some())
            .take(MAX_FORMER_KEYS)
            .collect()
    }

    /// Present keys first, the named one at their head; then former keys, newest first.
    pub(super) fn hop_keys(
        &self,
        facts: &ResolvedCall,
        hop: &HopSpec,
        former: &[(Name, KeySerial)],
    ) -> Result<Vec<HopKey>, Error> {
        let Some(name) = &hop.floor_key else {
            return Ok(Vec::new());
        };
        let named = self.referenced_key("floor_key", name)?;
        // An off-network group protects its RTCP under whichever of its GMKs is in force.
        let is_group_key = |material: &&KeyVersion| {
            named.purpose() == Purpose::Gmk && material.key().purpose == Purpose::Gmk
        };
        let listed = facts
            .media_keys
            .iter()
            .filter(|key| key.successor.is_none())
            .map(|key| &key.material)
            .filter(is_group_key);
        let present = std::iter::once(&named.current).chain(listed);
        let former = named.materials().skip(1).chain(
            former
                .iter()
                .filter_map(|(name, serial)| self.material(name, *serial)),
        );
        let mut keys = Vec::<HopKey>::new();
        for (material, phase) in present
            .map(|material| (material, KeyPhase::Current))
            .chain(former.map(|material| (material, KeyPhase::Previous)))
        {
            if keys
                .iter()
                .all(|key| key.material.live.serial != material.live.serial)
            {
                keys.push(HopKey {
                    material: material.clone(),
                    phase,
                });
            }
        }
        Ok(keys)
    }

    /// An SSRC that nobody is known to have sent with under any of `keys`.
    pub(super) fn unused_ssrc(&mut self, service: Service, keys: &[HopKey]) -> u32 {
        let tables: Vec<_> = keys
            .iter()
            .map(|key| self.replay.table(&key.material, service))
            .collect();
        loop {
            let ssrc = random_ssrc();
            if !tables.iter().any(|table| table.knows(Ssrc(ssrc))) {
                return ssrc;
            }
        }
    }

    /// See [`super::replay::ReplayTables::save_new_ssrcs`].
    pub(super) fn save_new_ssrcs(&mut self) {
        // A cluster stores marks only with its checkpoints.
        if !self.ownership.is_shared() {
            let now = self.now.unix_millis();
            self.replay.save_new_ssrcs(now, &mut self.journal.writes);
        }
    }

    pub(super) fn control_key(
        &mut self,
        facts: &ResolvedCall,
        key: &HopKey,
        user: Option<&str>,
        far_end_initiates: bool,
        ssrcs: HopSsrcs,
    ) -> SrtcpKey {
        let (material, service) = (&key.material, facts.service);
        let secret = material.key();
        let form = if secret.purpose == Purpose::Gmk {
            facts.spec.media.group_mki()
        } else {
            MkiForm::Short
        };
        let csb = secret.csb_id(user).unwrap_or(secret.id.into());
        let (inbound, outbound) = (
            secret.cs_id(service, far_end_initiates),
            secret.cs_id(service, !far_end_initiates),
        );
        let sealer = self.sealer(material, service, outbound, csb, form);
        if ssrcs.usage == SsrcUse::Shared {
            self.ledger.note_dictated_ssrc(material.fingerprint);
        }
        let opener = SrtcpReceiver {
            form,
            cs: inbound,
            csb,
            session: if inbound == outbound {
                sealer.session.clone()
            } else {
                material.rtcp_session(service, inbound, csb)
            },
            streams: StreamLease::new(
                self.replay.table(material, service),
                ssrcs.send,
                ssrcs.usage,
            )
            .asking_for(ssrcs.receive),
        };
        SrtcpKey {
            sealer,
            opener,
            phase: key.phase,
        }
    }

    pub(super) fn sealer(
        &mut self,
        material: &KeyVersion,
        service: Service,
        cs: CsId,
        csb: CsbId,
        form: MkiForm,
    ) -> SrtcpSender {
        SrtcpSender {
            live: material.live.clone(),
            session: material.rtcp_session(service, cs, csb),
            mki: Mki::new(form, material.key().id, csb),
            index: self
                .ledger
                .index(material.fingerprint, self.now.unix_millis()),
        }
    }

    fn material(&self, name: &str, serial: KeySerial) -> Option<&KeyVersion> {
        self.keys
            .get(name)?
            .materials()
            .find(|material| material.live.serial == serial)
    }
}
