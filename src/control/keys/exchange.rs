//! Keys that are handed on, and their use on signalling XML.

use super::{KeyTable, entry::KeyEntry};
use crate::{
    control::{
        Error, ErrorKind,
        spec::{EncryptedSeed, KeyPolicy, SignallingKey},
    },
    keys::{Key, KeyState, Purpose, Secret, UnixMillis},
    xmlsec::Xpk,
};

/// A key that is to be wrapped for `recipients`. A revoked one is how its holders are told so
/// (TS 33.180 E.6.9).
pub(crate) fn export(
    keys: &KeyTable,
    name: &str,
    recipients: &[String],
) -> Result<(Key, KeyPolicy), Error> {
    use Purpose::*;
    let entry = keys.with_purpose("key", name, &[Gmk, Pck, Csk, Mkfc, Mscck, Musik])?;
    if entry.regroup.is_some() {
        return Err(Error::invalid(
            "key",
            "members derive a regroup key themselves; send them its seed",
        ));
    }
    if entry
        .policy
        .user
        .as_ref()
        .is_some_and(|owner| recipients.iter().any(|to| **to != *owner.0))
    {
        return Err(Error::new(
            ErrorKind::Forbidden,
            "this key belongs to one user, and goes to nobody else",
        )
        .under(["to"]));
    }
    Ok((entry.current.key().clone(), entry.policy.clone()))
}

/// The keys that protect signalling XML under a CSK or SPK.
pub(crate) fn xpk(keys: &KeyTable, wanted: &SignallingKey, now: UnixMillis) -> Result<Xpk, Error> {
    let entry = keys.with_purpose("key", &wanted.key, &[Purpose::Csk, Purpose::Spk])?;
    require_active(entry, now).map_err(|error| error.under(["key"]))?;
    let user = match (&entry.policy.user, &wanted.user) {
        (Some(owner), Some(user)) if owner != user => {
            return Err(
                Error::new(ErrorKind::Forbidden, "the key belongs to another user").under(["user"]),
            );
        }
        (owner, user) => owner.as_ref().or(user.as_ref()).ok_or_else(|| {
            Error::invalid(
                "user",
                "the keys are derived for a user, and this key names none",
            )
        })?,
    };
    let xpk =
        Xpk::new(entry.current.key(), &user.0).map_err(|error| Error::invalid("key", error))?;
    wanted
        .domain
        .iter()
        .try_fold(xpk, |xpk, domain| xpk.with_domain(domain))
        .map_err(|error| Error::invalid("domain", error))
}

/// A regroup's seed, encrypted for one member.
pub(crate) fn seed_for(
    keys: &KeyTable,
    name: &str,
    member: &SignallingKey,
    now: UnixMillis,
) -> Result<String, Error> {
    let entry = keys.require(name)?;
    let seed = entry
        .regroup
        .as_ref()
        .and_then(|regroup| regroup.seed.as_ref());
    let seed = seed.ok_or_else(|| Error::new(ErrorKind::Conflict, "this is no regroup key"))?;
    if entry.validity().state(now) != KeyState::Pending {
        require_active(entry, now)?;
    }
    Ok(xpk(keys, member, now)?.encrypt_key(&seed.0)?)
}

pub(super) fn decrypt_seed(
    keys: &KeyTable,
    seed: &EncryptedSeed,
    now: UnixMillis,
) -> Result<Secret<16>, Error> {
    let wanted = SignallingKey {
        key: seed.key.clone(),
        user: seed.user.clone(),
        domain: None,
    };
    xpk(keys, &wanted, now)?
        .decrypt_key(seed.xml.as_bytes())
        .map_err(|error| Error::from(error).under(["xml"]))
}

fn require_active(entry: &KeyEntry, now: UnixMillis) -> Result<(), Error> {
    match entry.validity().state(now) {
        KeyState::Active => Ok(()),
        state => Err(Error::new(
            ErrorKind::Conflict,
            format!("the key is {}", format!("{state:?}").to_lowercase()),
        )),
    }
}
