//! Puts and deletes keys, and carries the consequences to the calls that use them.

use std::sync::Arc;

use super::{
    Directory, Page, PageQuery, Put,
    declared::Kind,
    journal::Effect,
    key_entry::{KeyEntry, Material, Previous},
    within_limit,
};
use crate::{
    call::Name,
    gateway::{
        Error, ErrorKind,
        spec::{Hex, KeyPatch, KeySpec, KeyView, MergePatch, RegroupSpec, Terms, check_name},
    },
    keys::{CsId, Key, KeySerial, KeyState, Purpose},
    mikey::generate_key,
    store::{Table, Write},
};

/// The fields of a key's document and of its view that a `PATCH` cannot change.
const FIXED_FIELDS: [&str; 10] = [
    "name",
    "id",
    "key",
    "rand",
    "purpose",
    "generate",
    "generated",
    "regroup",
    "received",
    "state",
];

impl Directory {
    pub fn key(&self, name: &str) -> Result<KeyView, Error> {
        Ok(self.key_entry(name)?.1.view(name, self.now.unix_millis()))
    }

    pub fn keys(&self, query: &PageQuery) -> Result<Page<KeyView>, Error> {
        query.of(
            &self.keys,
            |_| 1,
            |name, entry| entry.view(name, self.now.unix_millis()),
        )
    }

    pub fn put_key(&mut self, name: &str, mut spec: KeySpec) -> Result<Put<KeyView>, Error> {
        check_name(name)?;
        if spec.generate {
            self.fill_in_generated(name, &mut spec)?;
        }
        if let Some(regroup) = spec
            .regroup
            .as_mut()
            .filter(|regroup| regroup.seed.is_none())
            && let Some(encrypted) = regroup.encrypted_seed.take()
        {
            regroup.seed = Some(Hex(self
                .decrypt_seed(&encrypted)
                .map_err(|error| error.under(["regroup", "encrypted_seed"]))?));
        }
        let (key, terms) = self.resolve_key(name, &spec)?;
        self.store_key(name, key, terms, spec.regroup.map(Box::new))
    }

    /// Changes a key's terms, and keeps its material and its origin.
    pub fn patch_key(&mut self, name: &str, mut patch: MergePatch) -> Result<KeyView, Error> {
        let entry = self.key_entry(name)?.1.clone();
        patch.drop_unchanged(&FIXED_FIELDS, &self.key(name)?)?;
        if let Some(field) = FIXED_FIELDS.into_iter().find(|field| patch.has(field)) {
            return Err(Error::invalid(
                field,
                "PATCH cannot change this; PUT replaces a key",
            ));
        }
        let patched = patch.apply_to(&KeyPatch {
            cs_id: entry.current.key().cs_id.map(|cs| cs.0),
            groups: entry.terms.groups.clone(),
            user: entry.terms.user.clone(),
            activates_at: entry.terms.activates_at,
            expires_at: entry.terms.expires_at,
            revoked: entry.terms.revoked,
        })?;
        let key = Key {
            cs_id: patched.cs_id.map(CsId),
            ..entry.current.key().clone()
        };
        let gmk = entry
            .regroup
            .as_ref()
            .and_then(|it| self.keys.get(&*it.gmk));
        let terms = Terms {
            groups: patched.groups,
            user: patched.user,
            activates_at: patched.activates_at,
            expires_at: patched.expires_at,
            revoked: patched.revoked || gmk.is_some_and(|gmk| gmk.terms.revoked),
            ..entry.terms.clone()
        };
        terms.check()?;
        let put = self.store_key(name, key, terms, entry.regroup.clone())?;
        Ok(put.resource)
    }

    fn store_key(
        &mut self,
        name: &str,
        key: Key,
        terms: Terms,
        regroup: Option<Box<RegroupSpec>>,
    ) -> Result<Put<KeyView>, Error> {
        let earlier = self.keys.get(name).cloned();
        let (current, previous) = match &earlier {
            Some(earlier) if *earlier.current.key() == key => {
                (earlier.current.clone(), earlier.previous.clone())
            }
            _ => (
                Material::new(key, KeySerial(rand::random())),
                earlier
                    .as_deref()
                    .and_then(|earlier| self.left_behind(earlier)),
            ),
        };
        let entry = KeyEntry {
            current,
            previous: previous.filter(|_| !terms.revoked),
            terms,
            regroup,
        };
        let unchanged = |earlier: &Arc<KeyEntry>| {
            same_materials(earlier, &entry) && earlier.terms == entry.terms
        };
        if !earlier.as_ref().is_some_and(unchanged) {
            within_limit(
                if earlier.is_none() {
                    self.keys.len() + 1
                } else {
                    0
                },
                self.settings.limits.max_keys,
                "max_keys",
            )?;
            self.replace_key(&name.into(), entry)?;
            self.announce_key(name)?;
            self.revoke_regroups_of(name)?;
        }
        Ok(Put {
            created: earlier.is_none(),
            resource: self.key(name)?,
        })
    }

    pub fn delete_key(&mut self, name: &str) -> Result<(), Error> {
        let (name, entry) = self
            .key_entry(name)
            .map(|(name, entry)| (name.clone(), entry.clone()))?;
        self.refuse_if_declared(Kind::Key, &name)?;
        if let Some(user) = self.present_user_of(&name) {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("{user} uses this key; change that first, or revoke the key"),
            ));
        }
        self.set_key(&name, None);
        self.journal.writes.push(Write::delete(Table::Keys, &*name));
        self.journal.effects.extend(
            entry
                .materials()
                .map(|material| Effect::Withdraw(material.live.clone())),
        );
        // Hops that had it as a former key let go of their copies.
        self.refresh_users_of(&name, false)?;
        self.announce(self.notice("key.deleted").with("key", &name));
        Ok(())
    }

    pub(super) fn key_entry(&self, name: &str) -> Result<(&Name, &Arc<KeyEntry>), Error> {
        self.keys
            .get_key_value(name)
            .ok_or_else(|| Error::not_found("key", name))
    }

    /// The key that `field` refers to, if it has one of `purposes`.
    pub(super) fn key_for(
        &self,
        field: &str,
        name: &str,
        purposes: &[Purpose],
    ) -> Result<&Arc<KeyEntry>, Error> {
        let entry = self.referenced_key(field, name)?;
        if purposes.contains(&entry.purpose()) {
            return Ok(entry);
        }
        let wanted: Vec<_> = purposes.iter().map(Purpose::to_string).collect();
        Err(Error::invalid(
            field,
            format!(
                "the key {name:?} has the purpose {}, but this takes: {}",
                entry.purpose(),
                wanted.join(", ")
            ),
        ))
    }

    pub(super) fn referenced_key(&self, field: &str, name: &str) -> Result<&Arc<KeyEntry>, Error> {
        self.key_entry(name)
            .map(|(_, entry)| entry)
            .map_err(|error| Error::invalid(field, error.detail))
    }

    pub(super) fn install_key(&mut self, name: &Name, entry: Arc<KeyEntry>) {
        self.journal.effects.extend(
            entry
                .validities()
                .map(|(live, validity)| Effect::Validity(live.clone(), validity)),
        );
        self.set_key(name, Some(entry));
    }

    pub(super) fn replace_key(&mut self, name: &Name, entry: KeyEntry) -> Result<(), Error> {
        self.journal
            .writes
            .push(Write::new(Table::Keys, &**name, Some(&entry)));
        self.swap_key(name, Arc::new(entry))
            .map_or(Ok(()), |check| self.refresh_users_of(name, check))
    }

    /// If the key's users must be planned anew, says whether they must be checked too.
    pub(super) fn swap_key(&mut self, name: &Name, entry: Arc<KeyEntry>) -> Option<bool> {
        let earlier = self.keys.get(name).cloned();
        self.install_key(name, entry.clone());
        let earlier = earlier?;
        let is_gone = |old: &&Material| {
            entry
                .materials()
                .all(|kept| kept.live.serial != old.live.serial)
        };
        self.journal.effects.extend(
            earlier
                .materials()
                .filter(is_gone)
                .map(|old| Effect::Withdraw(old.live.clone())),
        );
        let narrowed = (
            &earlier.terms.groups,
            &earlier.terms.user,
            earlier.purpose(),
        ) != (&entry.terms.groups, &entry.terms.user, entry.purpose());
        // The check is skipped for a revoked key, so it is made up for when that ends.
        let narrowed = narrowed || (earlier.terms.revoked && !entry.terms.revoked);
        // Nothing may stand in the way of a revocation.
        (narrowed || !same_materials(&earlier, &entry)).then_some(narrowed && !entry.terms.revoked)
    }

    /// Gives a generated key new material. Other keys stay as they are.
    pub(super) fn renew_if_generated(&mut self, name: &str) -> Result<(), Error> {
        let Some((name, entry)) = self
            .keys
            .get_key_value(name)
            .filter(|(_, entry)| entry.terms.generated)
        else {
            return Ok(());
        };
        let key = Key {
            cs_id: entry.current.key().cs_id,
            ..generate_key(entry.purpose(), &mut rand::rng())
        };
        let (name, entry) = (
            name.clone(),
            KeyEntry {
                current: Material::new(key, KeySerial(rand::random())),
                previous: None,
                ..KeyEntry::clone(entry)
            },
        );
        self.replace_key(&name, entry)?;
        self.announce_key(&name)
    }

    fn fill_in_generated(&self, name: &str, spec: &mut KeySpec) -> Result<(), Error> {
        if spec.id.is_some() || spec.key.is_some() || spec.rand.is_some() || spec.regroup.is_some()
        {
            return Err(Error::invalid(
                "generate",
                "a generated key has no id, key, rand or regroup",
            ));
        }
        let purpose = spec
            .purpose
            .ok_or_else(|| Error::invalid("purpose", "say what kind of key to generate"))?;
        let made = self
            .keys
            .get(name)
            .filter(|entry| entry.terms.generated && entry.purpose() == purpose);
        let is_unique = |key: &Key| {
            purpose != Purpose::Gmk
                || self
                    .keys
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

    pub(super) fn resolve_key(&self, name: &str, spec: &KeySpec) -> Result<(Key, Terms), Error> {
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
        let mut terms = Terms {
            groups: spec.groups.clone(),
            user: spec.user.clone(),
            activates_at: spec.activates_at,
            expires_at: spec.expires_at,
            revoked: spec.revoked,
            generated: spec.generate,
            received: spec.received.clone().map(Box::new),
        };
        terms.check()?;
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
                let gmk = self
                    .key_for("gmk", &regroup.gmk, &[Purpose::Gmk])
                    .map_err(|error| error.under(["regroup"]))?;
                if regroup.gmk == name || gmk.regroup.is_some() {
                    return Err(Error::invalid(
                        "gmk",
                        "must be a preconfigured GMK, not a regroup key",
                    )
                    .under(["regroup"]));
                }
                let seed = regroup
                    .seed
                    .as_ref()
                    .filter(|_| regroup.encrypted_seed.is_none());
                let seed = seed.ok_or_else(|| {
                    Error::invalid("seed", "give either this or encrypted_seed").under(["regroup"])
                })?;
                terms.revoked |= gmk.terms.revoked;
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
            terms,
        ))
    }

    /// What peers may still be using when `earlier` gets new material.
    fn left_behind(&self, earlier: &KeyEntry) -> Option<Box<Previous>> {
        let (now, validity) = (self.now.unix_millis(), earlier.terms.validity());
        match validity.state(now) {
            KeyState::Active => Some(Box::new(Previous {
                material: earlier.current.clone(),
                replaced_at: now,
                expires_at: validity.expires_at,
            })),
            KeyState::Pending => earlier.previous.clone(),
            KeyState::Expired | KeyState::Revoked => None,
        }
    }

    fn announce_key(&mut self, name: &str) -> Result<(), Error> {
        let view = self.key(name)?;
        self.announce(
            self.notice("key.put")
                .with("key", name)
                .with("id", view.id)
                .with("purpose", view.purpose)
                .with("state", view.state),
        );
        Ok(())
    }

    fn revoke_regroups_of(&mut self, gmk: &str) -> Result<(), Error> {
        if !self
            .keys
            .get(gmk)
            .is_some_and(|entry| entry.terms.revoked && entry.purpose() == Purpose::Gmk)
        {
            return Ok(());
        }
        let derived = |entry: &KeyEntry| {
            !entry.terms.revoked
                && entry
                    .regroup
                    .as_ref()
                    .is_some_and(|regroup| regroup.gmk == gmk)
        };
        let regroups: Vec<_> = self
            .keys
            .iter()
            .filter(|(_, entry)| derived(entry))
            .map(|(name, entry)| (name.clone(), KeyEntry::clone(entry)))
            .collect();
        for (name, mut entry) in regroups {
            (entry.terms.revoked, entry.previous) = (true, None);
            self.replace_key(&name, entry)?;
            self.announce_key(&name)?;
        }
        Ok(())
    }

    pub(super) fn present_user_of(&self, key: &str) -> Option<String> {
        self.key_uses.get(key)?;
        let bearer = self
            .bearers
            .iter()
            .find(|(_, bearer)| bearer.spec.mscck == key);
        let call = || {
            self.calls.iter().find(|(_, call)| {
                let on_hop = || {
                    call.legs
                        .values()
                        .flat_map(|leg| leg.row.spec.hops())
                        .any(|(_, hop)| hop.floor_key.as_deref() == Some(key))
                };
                call.head.key_names().any(|name| name == key)
                    || on_hop()
                    || call
                        .legs
                        .values()
                        .any(|leg| leg.row.spec.media_key.as_deref() == Some(key))
            })
        };
        bearer
            .map(|(name, _)| format!("the bearer {name:?}"))
            .or_else(|| call().map(|(name, _)| format!("the call {name:?}")))
    }

    /// Plans anew whatever refers to a key, after checking that it still may, if `check`.
    pub(super) fn refresh_users_of(&mut self, key: &str, check: bool) -> Result<(), Error> {
        if !self.key_uses.contains_key(key) {
            return Ok(());
        }
        let bearers: Vec<_> = self
            .bearers
            .iter()
            .filter(|(_, bearer)| bearer.spec.mscck == key)
            .map(|(name, _)| name.clone())
            .collect();
        for bearer in &bearers {
            if check {
                self.key_for("mscck", key, &[Purpose::Mscck])
                    .map_err(|error| error.breaks("bearer", bearer))?;
            }
            self.refresh_calls_on(bearer)?;
        }
        let affected = self.calls.iter().filter_map(|(name, call)| {
            let in_head = call.head.key_names().any(|name| name == key);
            let legs = call
                .legs
                .iter()
                .filter(|(_, leg)| in_head || leg.row.key_names().any(|name| name == key));
            let legs: Vec<_> = legs.map(|(name, _)| name.clone()).collect();
            (in_head || !legs.is_empty()).then(|| (name.clone(), in_head, legs))
        });
        for (call, in_head, legs) in affected.collect::<Vec<_>>() {
            self.refresh_call(&call, in_head, &legs, check)
                .map_err(|error| error.breaks("call", &call))?;
        }
        Ok(())
    }
}

fn same_materials(a: &KeyEntry, b: &KeyEntry) -> bool {
    a.materials()
        .map(|material| material.live.serial)
        .eq(b.materials().map(|material| material.live.serial))
}
