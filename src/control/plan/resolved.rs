//! A call's settings with the names of its keys looked up.

use std::num::NonZeroU16;

use crate::{
    control::{
        Error,
        calls::rules::{media_purpose, verifies_one_talker},
        keys::{KeyTable, entry::KeyVersion},
        spec::{CallSpec, HopSpec, LegSpec, MediaMode, RoleSpec},
    },
    keys::{KeySerial, MkiForm, Purpose},
    media::{MediaKey, MediaPlan, MediaSource, Side},
    srtp::{Roc, rtp::Layout},
};

/// What every hop of a call depends on.
pub(super) struct ResolvedCall {
    pub spec: CallSpec,
    pub worker: usize,
    pub has_floor_control: bool,
    pub media_keys: Vec<ListedKey>,
    media_purpose: Option<Purpose>,
}

/// The current or previous material of one of a call's media keys.
pub(crate) struct ListedKey {
    pub version: KeyVersion,
    /// What replaced it under its name.
    pub successor: Option<KeySerial>,
}

impl ResolvedCall {
    pub(super) fn new(
        keys: &KeyTable,
        spec: CallSpec,
        worker: usize,
        has_floor_control: bool,
    ) -> Result<Self, Error> {
        let mut media_keys = Vec::<ListedKey>::new();
        for name in &spec.media.keys {
            let entry = keys
                .referenced("keys", name)
                .map_err(|error| error.under(["media"]))?;
            let successors = [None, Some(entry.current.live.serial)];
            for (version, successor) in entry.versions().zip(successors) {
                // A second copy would accept each packet once more.
                if !media_keys
                    .iter()
                    .any(|listed| listed.version.is_like(version, spec.service))
                {
                    media_keys.push(ListedKey {
                        version: version.clone(),
                        successor,
                    });
                }
            }
        }
        Ok(Self {
            media_purpose: media_purpose(keys, &spec),
            spec,
            worker,
            has_floor_control,
            media_keys,
        })
    }

    /// The keys that voice is verified under. There are none in opaque mode.
    pub(super) fn verified_keys(&self) -> &[ListedKey] {
        match self.spec.media.mode {
            MediaMode::Verify => &self.media_keys,
            MediaMode::Opaque => &[],
        }
    }

    /// Whose voice arrives on a hop.
    pub(super) fn media_source(
        &self,
        keys: &KeyTable,
        leg: &LegSpec,
        side: Side,
        hop: &HopSpec,
    ) -> MediaSource {
        let is_peer = side == Side::Peer;
        let gmks = self
            .verified_keys()
            .iter()
            .map(|key| &key.version.live)
            .filter(|live| is_peer && live.key.purpose == Purpose::Gmk);
        let guk_ids = gmks
            .filter_map(|live| Some((live.serial, live.key.guk_id(leg.user()?))))
            .collect();
        MediaSource {
            is_server: !is_peer || keys.purpose_of(hop.floor_key.as_deref()) == Some(Purpose::Spk),
            is_initiator: leg.initiator == is_peer,
            is_private: self.media_purpose == Some(Purpose::Pck),
            guk_ids,
            guk_id_enforced: is_peer
                && verifies_one_talker(keys, &self.spec, leg)
                && (leg.user.is_some() || self.spec.role == RoleSpec::Controlling),
            start_roc: Roc(leg.roc.unwrap_or(0)),
        }
    }

    /// How voice is verified. `None` in opaque mode.
    pub(super) fn media_plan(&self) -> Option<MediaPlan> {
        if self.spec.media.mode != MediaMode::Verify {
            return None;
        }
        let keys = self.media_keys.iter().map(|key| MediaKey {
            live: key.version.live.clone(),
            successor: key.successor,
        });
        Some(MediaPlan {
            layout: self.layout(),
            keys: keys.collect(),
        })
    }

    /// What follows the payload of a voice packet.
    pub(super) fn layout(&self) -> Layout {
        let media = &self.spec.media;
        let is_group = self.media_purpose == Some(Purpose::Gmk);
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
}
