//! Puts and deletes keys, and carries the consequences to the calls that use them.

use std::sync::Arc;

use super::{
    Page, PageQuery, Put, State,
    declared::Kind,
    journal::Effect,
    key_entry::{GmkLimit, KeyEntry, KeyVersion, Previous},
    regroups::Regroups,
    within_limit,
};
use crate::{
    control::Event,
    control::{
        Error, ErrorKind,
        spec::{Hex, KeyPatch, KeyPolicy, KeySpec, KeyView, MergePatch, RegroupSpec, check_name},
    },
    keys::{CsId, Key, KeySerial, KeyState, Purpose},
    media::Name,
    mikey::generate_key,
    net::Command,
    store::{Table, Write},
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

impl State {
    pub fn key(&self, name: &str) -> Result<KeyView, Error> {
        let (_, entry) = self.key_entry(name)?;
        Ok(entry.view(name, &self.ledger, self.now.unix_millis()))
    }

    pub fn keys(&self, query: &PageQuery) -> Result<Page<KeyView>, Error> {
        query.of(
            &self.keys,
            |_| 1,
            |name, entry| entry.view(name, &self.ledger, self.now.unix_millis()),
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
        let entry = self.successor(name, key, terms, spec.regroup.map(Box::new));
        self.store_given_key(name, entry)
    }

    /// Changes a key's terms, and keeps its material and its origin.
    pub fn patch_key(&mut self, name: &str, mut patch: MergePatch) -> Result<KeyView, Error> {
        let entry = self.key_entry(name)?.1.clone();
        // These move by themselves, so a view that is sent back cannot be expected to match.
        patch.discard(&["indexes_left", "indexes_left_s"]);
        patch.drop_unchanged(&FIXED_FIELDS, &self.key(name)?)?;
        if let Some(field) = FIXED_FIELDS.into_iter().find(|field| patch.has(field)) {
            return Err(Error::invalid(
                field,
                "PATCH cannot change this; PUT replaces a key",
            ));
        }
        let sets_revocation = patch.has("revoked");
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
        let terms = KeyPolicy {
            groups: patched.groups,
            user: patched.user,
            activates_at: patched.activates_at,
            expires_at: patched.expires_at,
            revoked: patched.revoked,
            ..entry.terms.clone()
        };
        terms.check()?;
        let mut successor = self.successor(name, key, terms, entry.regroup.clone());
        // A regroup key that outlived its GMK under an earlier release stays tolerated.
        successor.gmk_limit = entry.gmk_limit;
        let put = if sets_revocation {
            self.store_given_key(name, successor)
        } else {
            self.store_key(name, successor)
        };
        Ok(put?.resource)
    }

    /// What `name` is to hold once it has this key, before any GMK limits it.
    pub(super) fn successor(
        &self,
        name: &str,
        key: Key,
        terms: KeyPolicy,
        regroup: Option<Box<RegroupSpec>>,
    ) -> KeyEntry {
        let (current, previous) = match self.keys.get(name) {
            Some(earlier) if *earlier.current.key() == key => {
                (earlier.current.clone(), earlier.previous.clone())
            }
            earlier => (
                KeyVersion::new(key, KeySerial(rand::random())),
                // What one user had must not go on serving another.
                earlier
                    .filter(|earlier| {
                        earlier.terms.user.is_none() || earlier.terms.user == terms.user
                    })
                    .and_then(|earlier| self.left_behind(earlier)),
            ),
        };
        let withdrawn_ids = match self.keys.get(name) {
            Some(earlier) if earlier.current.live.serial == current.live.serial => {
                earlier.withdrawn_ids.clone()
            }
            Some(earlier) => earlier.withdrawn_ids_after(self.now.unix_millis()),
            None => Vec::new(),
        };
        KeyEntry {
            withdrawn_ids,
            current,
            previous,
            gmk_limit: regroup.is_some().then(GmkLimit::default),
            terms,
            regroup,
        }
    }

    /// Stores a key as the API or the configuration gives it. No message undoes its revocation.
    fn store_given_key(&mut self, name: &str, entry: KeyEntry) -> Result<Put<KeyView>, Error> {
        let (key, revoked) = (entry.current.key().clone(), entry.terms.revoked);
        let is_derived = entry.regroup.is_some();
        let put = self.store_key(name, entry)?;
        if !is_derived {
            self.update_history(
                self.history
                    .set_revoked(&key, revoked, self.now.unix_millis()),
            );
        }
        Ok(put)
    }

    pub(super) fn store_key(
        &mut self,
        name: &str,
        mut entry: KeyEntry,
    ) -> Result<Put<KeyView>, Error> {
        self.regroups().limit(&mut entry);
        let earlier = self.keys.get(name).cloned();
        let created = earlier.is_none();
        if created {
            within_limit(
                self.keys.len() + 1,
                self.settings.limits.max_keys,
                "max_keys",
            )?;
        }
        if earlier.is_none_or(|earlier| !earlier.is_same_as(&entry)) {
            self.rewrite_gmk_of(&entry);
            self.change_key(name, |state| {
                state.replace_key(&name.into(), entry)?;
                state.announce_key(name)
            })?;
        }
        Ok(Put {
            created,
            resource: self.key(name)?,
        })
    }

    /// Runs `change`, which replaces or deletes a key, and sees to all that outlasts the key.
    fn change_key(
        &mut self,
        name: &str,
        change: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(earlier) = self.keys.get(name).cloned() else {
            return change(self);
        };
        self.update_history(self.history.cover(name, &earlier, self.now.unix_millis()));
        if !earlier.has_gmk_material() {
            return change(self);
        }
        // Regroup keys that an earlier release stored must be tied to the GMK while it is there.
        self.limit_regroups_of(name)?;
        change(self)?;
        self.limit_regroups_of(name)
    }

    /// Makes this change collide with any that another node makes to the GMK at the same time.
    /// Otherwise that node could revoke the GMK without knowing of this regroup key.
    fn rewrite_gmk_of(&mut self, entry: &KeyEntry) {
        if let Some(regroup) = &entry.regroup
            && let Some(gmk) = self.keys.get(&*regroup.gmk)
            && self.ownership.is_shared()
        {
            let write = Write::new(Table::Keys, &regroup.gmk, Some(&**gmk));
            self.journal.writes.push(write);
        }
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
        self.change_key(&name, |state| {
            state.set_key(&name, None);
            let journal = &mut state.journal;
            journal.writes.push(Write::delete(Table::Keys, &*name));
            journal.effects.extend(
                entry
                    .materials()
                    .map(|material| Effect::Withdraw(material.live.clone())),
            );
            // Hops that had it as a former key let go of their copies.
            state.refresh_users_of(&name, false)?;
            state.emit(Event::KeyDeleted {
                key: name.to_string(),
            });
            Ok(())
        })
    }

    pub(super) fn regroups(&self) -> Regroups<'_> {
        Regroups {
            keys: &self.keys,
            now: self.now.unix_millis(),
        }
    }

    /// Stores a regroup key as its GMK now limits it.
    pub(super) fn limit_regroup(&mut self, name: &Name) -> Result<(), Error> {
        let entry = self.key_entry(name)?.1;
        let limited = self.regroups().limited(entry);
        let is_news = entry.validity() != limited.validity();
        let had_previous = entry.previous.is_some();
        self.replace_key(name, limited)?;
        if is_news {
            self.announce_key(name)?;
        }
        // What it replaced may have been a GMK with regroups of its own.
        if had_previous {
            self.limit_regroups_of(name)?;
        }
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
        let is_gone = |old: &&KeyVersion| {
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
        if earlier.validity() != entry.validity() {
            self.review_hops_under(name);
        }
        let narrowed = (
            &earlier.terms.groups,
            &earlier.terms.user,
            earlier.purpose(),
        ) != (&entry.terms.groups, &entry.terms.user, entry.purpose());
        // The check is skipped for a revoked key, so it is made up for when that ends.
        let narrowed = narrowed || (earlier.terms.revoked && !entry.terms.revoked);
        // Nothing may stand in the way of a revocation.
        (narrowed || !earlier.has_materials_of(&entry)).then_some(narrowed && !entry.terms.revoked)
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
                current: KeyVersion::new(key, KeySerial(rand::random())),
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

    pub(super) fn resolve_key(
        &self,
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
        let terms = KeyPolicy {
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
        let (now, validity) = (self.now.unix_millis(), earlier.validity());
        match validity.state(now) {
            KeyState::Active => Some(Box::new(Previous {
                material: earlier.current.clone(),
                replaced_at: now,
                expires_at: validity.expires_at,
                regroup: earlier.regroup.clone(),
            })),
            KeyState::Pending => earlier.previous.clone(),
            KeyState::Expired | KeyState::Revoked => None,
        }
    }

    fn announce_key(&mut self, name: &str) -> Result<(), Error> {
        let view = self.key(name)?;
        self.emit(Event::KeyPut {
            key: view.name,
            id: view.id,
            purpose: view.purpose,
            state: view.state,
        });
        Ok(())
    }

    fn limit_regroups_of(&mut self, gmk: &str) -> Result<(), Error> {
        let outdated: Vec<_> = self.regroups().outdated(Some(gmk)).collect();
        outdated
            .iter()
            .try_for_each(|name| self.limit_regroup(name))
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

    /// Has the workers cut off or restore the hops that a key protects.
    fn review_hops_under(&mut self, key: &str) {
        if !self.key_uses.contains_key(key) {
            return;
        }
        for (name, call) in &self.calls {
            let of_legs = call.legs.values().flat_map(|leg| leg.row.key_names());
            if call.head.key_names().chain(of_legs).any(|used| used == key) {
                let name = name.clone();
                let review =
                    Command::run(move |pipeline, now, out| pipeline.review_keys(&name, now, out));
                let worker = call.head.row.worker;
                self.journal.effects.push(Effect::Command(worker, review));
            }
        }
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
