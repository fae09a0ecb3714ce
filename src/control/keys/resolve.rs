//! Turns a key's document, or a patch to it, into the entry that its name is to have.

use super::{
    KeyTable,
    entry::{GmkLimit, KeyEntry, KeyVersion, Previous},
    exchange,
};
use crate::{
    control::{
        Error,
        spec::{Hex, KeyPatch, KeyPolicy, KeySpec, KeyView, MergePatch, RegroupSpec},
    },
    keys::{CsId, Key, KeySerial, KeyState, Purpose, UnixMillis},
    mikey::generate_key,
};

/// The fields of a key's document and of its view that a `PATCH` cannot change.
const FIXED_FIELDS: [&str; 11] = [
    "name",
    "id",
    "key",
    "rand",
    "purpose",
    "generate",
    "generated",
    "regroup",
    "received",
    "gmk_expires_at",
    "state",
];

/// The entry for a `PUT`.
pub(crate) fn from_document(
    keys: &KeyTable,
    name: &str,
    mut spec: KeySpec,
    now: UnixMillis,
) -> Result<KeyEntry, Error> {
    if spec.generate {
        fill_in_generated(keys, name, &mut spec)?;
    }
    if let Some(regroup) = &mut spec.regroup
        && regroup.seed.is_none()
        && let Some(encrypted) = regroup.encrypted_seed.take()
    {
        let seed = exchange::decrypt_seed(keys, &encrypted, now)
            .map_err(|error| error.under(["regroup", "encrypted_seed"]))?;
        regroup.seed = Some(Hex(seed));
    }
    let (key, policy) = key_and_policy(keys, name, &spec)?;
    Ok(successor(
        keys.get(name).map(|it| &**it),
        key,
        policy,
        spec.regroup.map(Box::new),
        now,
    ))
}

/// The entry for a `PATCH`, which keeps the material and its origin. `view` shows `entry`.
pub(crate) fn patched(
    entry: &KeyEntry,
    view: &KeyView,
    mut patch: MergePatch,
    now: UnixMillis,
) -> Result<KeyEntry, Error> {
    // These move by themselves, so a view that is sent back cannot be expected to match.
    patch.discard(&["in_doubt", "indexes_left", "indexes_left_s"]);
    patch.drop_unchanged(&FIXED_FIELDS, view)?;
    if let Some(field) = FIXED_FIELDS.into_iter().find(|field| patch.has(field)) {
        return Err(Error::invalid(
            field,
            "PATCH cannot change this; PUT replaces a key",
        ));
    }
    let patched = patch.apply_to(&KeyPatch {
        cs_id: entry.current.key().cs_id.map(|cs| cs.0),
        groups: entry.policy.groups.clone(),
        user: entry.policy.user.clone(),
        activates_at: entry.policy.activates_at,
        expires_at: entry.policy.expires_at,
        revoked: entry.policy.revoked,
    })?;
    let key = Key {
        cs_id: patched.cs_id.map(CsId),
        ..entry.current.key().clone()
    };
    let policy = KeyPolicy {
        groups: patched.groups,
        user: patched.user,
        activates_at: patched.activates_at,
        expires_at: patched.expires_at,
        revoked: patched.revoked,
        ..entry.policy.clone()
    };
    policy.check()?;

    Ok(KeyEntry {
        // A regroup key that outlived its GMK under an earlier release stays tolerated.
        gmk_limit: entry.gmk_limit,
        ..successor(Some(entry), key, policy, entry.regroup.clone(), now)
    })
}

/// A generated key with new material.
pub(crate) fn renewed(entry: &KeyEntry) -> KeyEntry {
    let key = Key {
        cs_id: entry.current.key().cs_id,
        ..generate_key(entry.purpose(), &mut rand::rng())
    };
    KeyEntry {
        current: KeyVersion::new(key, KeySerial(rand::random())),
        previous: None,
        ..entry.clone()
    }
}

/// What follows `earlier` once its name has this key, before any GMK limits it.
pub(crate) fn successor(
    earlier: Option<&KeyEntry>,
    key: Key,
    policy: KeyPolicy,
    regroup: Option<Box<RegroupSpec>>,
    now: UnixMillis,
) -> KeyEntry {
    let gmk_limit = regroup.is_some().then(GmkLimit::default);
    if let Some(earlier) = earlier
        && *earlier.current.key() == key
    {
        return KeyEntry {
            policy,
            regroup,
            gmk_limit,
            ..earlier.clone()
        };
    }
    // What one user had must not go on serving another.
    let has_same_user =
        |earlier: &&KeyEntry| earlier.policy.user.is_none() || earlier.policy.user == policy.user;
    KeyEntry {
        current: KeyVersion::new(key, KeySerial(rand::random())),
        previous: earlier
            .filter(has_same_user)
            .and_then(|earlier| left_behind(earlier, now)),
        withdrawn_ids: earlier
            .map(|earlier| earlier.withdrawn_ids_after(now))
            .unwrap_or_default(),
        policy,
        regroup,
        gmk_limit,
    }
}

/// The key that a document describes, and when and for whom it may be used.
pub(crate) fn key_and_policy(
    keys: &KeyTable,
    name: &str,
    spec: &KeySpec,
) -> Result<(Key, KeyPolicy), Error> {
    let id = spec
        .id
        .as_ref()
        .ok_or_else(|| Error::invalid("id", "missing field `id`"))?
        .0;
    let no_purpose = || {
        Error::invalid(
            "id",
            "its first digit is no known purpose (0 to 6); give `purpose` to override it",
        )
    };
    let purpose = spec.purpose.or(id.purpose()).ok_or_else(no_purpose)?;
    let policy = KeyPolicy {
        groups: spec.groups.clone(),
        user: spec.user.clone(),
        activates_at: spec.activates_at,
        expires_at: spec.expires_at,
        revoked: spec.revoked,
        generated: spec.generate,
        received: spec.received.clone().map(Box::new),
    };
    policy.check()?;
    let rand = spec.rand.clone().map(|rand| rand.0);
    let (tgk, rand) = match (&spec.key, &spec.regroup) {
        (Some(key), None) => (
            key.0.clone(),
            rand.ok_or_else(|| Error::invalid("rand", "missing field `rand`"))?,
        ),
        (None, None) => return Err(Error::invalid("key", "missing field `key`")),
        (Some(_), Some(_)) => {
            return Err(Error::invalid(
                "key",
                "a regroup key is derived; leave `key` out",
            ));
        }
        (None, Some(_)) if purpose != Purpose::Gmk => {
            return Err(Error::invalid(
                "id",
                "a regroup key serves as a GMK, so its ID starts with 0",
            ));
        }
        (None, Some(regroup)) => {
            let gmk = keys
                .with_purpose("gmk", &regroup.gmk, &[Purpose::Gmk])
                .map_err(|error| error.under(["regroup"]))?;
            if regroup.gmk == name || gmk.regroup.is_some() {
                return Err(Error::invalid(
                    "gmk",
                    "must be a preconfigured GMK, not a regroup key",
                )
                .under(["regroup"]));
            }
            let (Some(seed), None) = (&regroup.seed, &regroup.encrypted_seed) else {
                let error = Error::invalid("seed", "give either this or encrypted_seed");
                return Err(error.under(["regroup"]));
            };
            let gmk = gmk.current.key();
            (
                gmk.regroup_key(&seed.0, &regroup.group.0),
                rand.unwrap_or_else(|| gmk.rand.clone()),
            )
        }
    };
    Ok((
        Key {
            id,
            purpose,
            tgk,
            rand,
            cs_id: spec.cs_id.map(CsId),
        },
        policy,
    ))
}

fn fill_in_generated(keys: &KeyTable, name: &str, spec: &mut KeySpec) -> Result<(), Error> {
    if spec.id.is_some() || spec.key.is_some() || spec.rand.is_some() || spec.regroup.is_some() {
        return Err(Error::invalid(
            "generate",
            "a generated key has no id, key, rand or regroup",
        ));
    }
    let purpose = spec
        .purpose
        .ok_or_else(|| Error::invalid("purpose", "say what kind of key to generate"))?;
    let made = keys
        .get(name)
        .filter(|entry| entry.policy.generated && entry.purpose() == purpose);
    let is_unique = |key: &Key| {
        purpose != Purpose::Gmk
            || keys
                .entries()
                .values()
                .all(|entry| entry.current.key().id != key.id)
    };
    let fresh =
        || std::iter::repeat_with(|| generate_key(purpose, &mut rand::rng())).find(is_unique);
    if let Some(key) = made.map(|entry| entry.current.key().clone()).or_else(fresh) {
        KeySpec {
            id: spec.id,
            key: spec.key,
            rand: spec.rand,
            ..
        } = KeySpec::of(&key);
    }
    Ok(())
}

/// What peers may still be using when `earlier` gets new material.
fn left_behind(earlier: &KeyEntry, now: UnixMillis) -> Option<Box<Previous>> {
    let validity = earlier.validity();
    match validity.state(now) {
        KeyState::Active => Some(Box::new(Previous {
            version: earlier.current.clone(),
            replaced_at: now,
            expires_at: validity.expires_at,
            regroup: earlier.regroup.clone(),
        })),
        KeyState::Pending => earlier.previous.clone(),
        KeyState::Expired | KeyState::Revoked => None,
    }
}
