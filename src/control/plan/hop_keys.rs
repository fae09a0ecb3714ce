//! Which keys protect a hop's RTCP.

use super::resolved::ResolvedCall;
use crate::{
    control::{
        Error,
        calls::record::Placement,
        keys::{KeyTable, entry::KeyVersion},
        spec::{HopSpec, Uri},
    },
    keys::{KeySerial, Purpose},
    media::{KeyPhase, Name},
};

/// A peer that is further behind than this has missed its key changes for good.
const MAX_FORMER_KEYS: usize = 2;

/// A key that a hop accepts.
pub(crate) struct HopKey {
    pub version: KeyVersion,
    pub phase: KeyPhase,
}

/// The keys that a hop has had and that its far end may still be using, newest first.
pub(crate) fn former_keys(
    keys: &KeyTable,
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
        .and_then(|name| keys.entries().get_key_value(name));
    let last = last.map(|(name, entry)| (name.clone(), entry.current.live.serial));
    let candidates = last
        .into_iter()
        .chain(placement.former_keys.iter().cloned());
    let is_anothers = |name: &str| {
        let owner = keys.get(name).and_then(|it| it.policy.user.as_ref());
        owner.is_some_and(|owner| Some(owner) != user)
    };
    candidates
        .filter(|(name, _)| !is_anothers(name))
        .filter(|(name, serial)| **name != **present && keys.version(name, *serial).is_some())
        .take(MAX_FORMER_KEYS)
        .collect()
}

/// The keys of a hop: its present ones with the named one at their head, and then its former ones.
pub(crate) fn hop_keys(
    keys: &KeyTable,
    call: &ResolvedCall,
    hop: &HopSpec,
    former: &[(Name, KeySerial)],
) -> Result<Vec<HopKey>, Error> {
    let Some(name) = &hop.floor_key else {
        return Ok(Vec::new());
    };
    let named = keys.referenced("floor_key", name)?;
    // An off-network group protects its RTCP under whichever of its GMKs is in force.
    let is_group_key = |version: &&KeyVersion| {
        named.purpose() == Purpose::Gmk && version.key().purpose == Purpose::Gmk
    };
    let listed = call
        .media_keys
        .iter()
        .filter(|key| key.successor.is_none())
        .map(|key| &key.version)
        .filter(is_group_key);
    let present = std::iter::once(&named.current).chain(listed);
    let former = named.versions().skip(1).chain(
        former
            .iter()
            .filter_map(|(name, serial)| keys.version(name, *serial)),
    );
    let mut accepted = Vec::<HopKey>::new();
    for (version, phase) in present
        .map(|version| (version, KeyPhase::Current))
        .chain(former.map(|version| (version, KeyPhase::Previous)))
    {
        if accepted
            .iter()
            .all(|key| key.version.live.serial != version.live.serial)
        {
            accepted.push(HopKey {
                version: version.clone(),
                phase,
            });
        }
    }
    Ok(accepted)
}
