//! Changes to keys, and their consequences for the calls and bearers that use them.

use std::{ops::Range, sync::Arc};

use super::{Put, State, declared::Kind, maintenance, replans::Place, waiting};
use crate::{
    control::{
        Error, ErrorKind, Event, Page, PageQuery,
        calls::edit::CallEdit,
        keys::{
            KeyChange,
            entry::KeyEntry,
            exchange,
            history::Delivery,
            receipt::{self, Receipt, Replays},
            resolve,
        },
        settings::within_limit,
        spec::{KeyPolicy, KeySpec, KeyView, MergePatch, SignallingKey, check_name},
    },
    keys::{Key, Purpose},
    media::Name,
    mikey::ReplayTag,
    store::{Table, Write},
    xmlsec::Xpk,
};

impl State {
    pub fn key(&self, name: &str) -> Result<KeyView, Error> {
        Ok(self
            .keys
            .require(name)?
            .view(name, &self.ledger, self.unix_millis()))
    }

    pub fn keys(&self, query: &PageQuery) -> Result<Page<KeyView>, Error> {
        query.of(
            self.keys.entries(),
            |_| 1,
            |name, entry| entry.view(name, &self.ledger, self.unix_millis()),
        )
    }

    /// Every key with its material, for a state that only served to read a file.
    pub fn into_keys(self) -> Vec<(String, Key)> {
        let entries = self.keys.entries().iter();
        entries
            .map(|(name, entry)| (name.to_string(), entry.current.key().clone()))
            .collect()
    }

    pub fn export_key(&self, name: &str, recipients: &[String]) -> Result<(Key, KeyPolicy), Error> {
        exchange::export(&self.keys, name, recipients)
    }

    pub fn xpk(&self, wanted: &SignallingKey) -> Result<Xpk, Error> {
        exchange::xpk(&self.keys, wanted, self.unix_millis())
    }

    pub fn seed_for(&self, name: &str, member: &SignallingKey) -> Result<String, Error> {
        exchange::seed_for(&self.keys, name, member, self.unix_millis())
    }

    /// What uses a key on this node, in words.
    pub fn key_user(&self, name: &str) -> Result<Option<String>, Error> {
        self.keys.require(name)?;
        if self.ownership.own_call_count() > self.call_count() + waiting::count(self) {
            let cause = "this node has yet to read some of its calls; try again";
            return Err(Error::new(ErrorKind::Contended, cause));
        }
        Ok(self.present_user_of(name))
    }

    pub fn put_key(&mut self, name: &str, spec: KeySpec) -> Result<Put<KeyView>, Error> {
        check_name(name)?;
        let entry = resolve::from_document(&self.keys, name, spec, self.unix_millis())?;
        self.store_given_key(name, entry)
    }

    /// Changes a key's policy, and keeps its material and its origin.
    pub fn patch_key(&mut self, name: &str, patch: MergePatch) -> Result<KeyView, Error> {
        let sets_revocation = patch.has("revoked");
        let entry = resolve::patched(
            self.keys.require(name)?,
            &self.key(name)?,
            patch,
            self.unix_millis(),
        )?;
        let put = if sets_revocation {
            self.store_given_key(name, entry)
        } else {
            self.store_key(name, entry)
        };
        Ok(put?.resource)
    }

    /// Installs the key of an authentic I_MESSAGE.
    pub fn receive_key(
        &mut self,
        name: &str,
        spec: KeySpec,
        tag: ReplayTag,
        replays: Replays,
    ) -> Result<Put<KeyView>, Error> {
        check_name(name)?;
        let now = self.unix_millis();
        let (key, policy) = resolve::key_and_policy(&self.keys, name, &spec)?;
        let delivery = Delivery {
            name,
            key: &key,
            tag,
            revokes: policy.revoked,
        };
        if receipt::check(&self.keys, &delivery, &policy, replays, now)? == Receipt::Repeat {
            return Ok(Put {
                created: false,
                resource: self.key(name)?,
            });
        }
        let from = policy.received.as_ref().map(|origin| origin.from.clone());
        let earlier = self.keys.get(name).map(|entry| &**entry);
        let put = self.store_key(
            name,
            resolve::successor(earlier, key.clone(), policy, None, now),
        )?;
        self.keys
            .record_delivery(&delivery, &mut self.transaction)?;
        let allows_replay = replays == Replays::Allow;
        if allows_replay && !delivery.revokes {
            self.keys
                .record_revocation(&key, false, &mut self.transaction);
        }
        self.emit(Event::KeyReceived {
            key: name.to_owned(),
            from,
            allow_replay: allows_replay.then_some(true),
        });
        Ok(put)
    }

    pub fn delete_key(&mut self, name: &str) -> Result<(), Error> {
        self.keys.require(name)?;
        self.declarations.refuse_deletion(Kind::Key, name)?;
        if let Some(user) = self.present_user_of(name) {
            let cause = format!("{user} uses this key; change that first, or revoke the key");
            return Err(Error::new(ErrorKind::Conflict, cause));
        }
        self.change_key(name, |state| {
            state.keys.remove(&name.into(), &mut state.transaction);
            state
                .transaction
                .rows
                .push(Write::delete(Table::Keys, name));
            // Hops that had it as a former key let go of their copies.
            state.replan_users_of(name, false)?;
            state.emit(Event::KeyDeleted {
                key: name.to_owned(),
            });
            Ok(())
        })
    }

    /// Adds an event to the change at hand, and so to the audit log.
    pub fn emit(&mut self, event: Event) {
        self.transaction.emit(event);
    }

    /// Reserves more SRTCP indexes for the keys that are running low.
    pub fn review_indexes(&mut self) {
        maintenance::review_indexes(self);
    }

    /// Stores the replay marks that have changed.
    pub fn save_replay_marks(&mut self) {
        self.replay
            .checkpoint(self.unix_millis(), &mut self.transaction.rows);
    }

    /// Stores all replay marks, because earlier checkpoints may have been lost.
    pub fn save_replay_marks_again(&mut self) {
        self.replay.write_all_again(&mut self.transaction.rows);
    }

    /// Whether [`Self::continue_replans`] has work to do.
    pub fn has_replans_due(&self) -> bool {
        self.replans.is_due()
    }

    /// The places of the calls that have yet to follow a change to a key.
    pub(crate) fn waiting_replans(&self) -> Range<Place> {
        self.replans.front()..self.replans.end()
    }

    /// Has the next slice of those calls follow their keys. Returns those that could not, which
    /// are tried again later. It is a batch of its own, and must not be part of an attempt.
    pub(crate) fn continue_replans(&mut self) -> Vec<(Place, Error)> {
        let mut failures = Vec::new();
        while let Some((place, user)) = self.replans.take() {
            if !self.calls.contains(&user.call) {
                continue;
            }
            let outcome = self.attempt("key change", |state| {
                state.replan_call(&user.call, user.in_settings, &user.legs, false)
            });
            if let Err(error) = outcome {
                tracing::error!(call = ?user.call, %error, "a call cannot follow a change to its key");
                failures.push((place, error.breaks("call", &user.call)));
                self.replans.note_failure(user.call);
            }
        }
        failures
    }

    /// Gives a generated key new material. Other keys stay as they are.
    pub(super) fn renew_if_generated(&mut self, name: &str) -> Result<(), Error> {
        match self.keys.get(name) {
            Some(entry) if entry.policy.generated => {
                self.replace_key(&name.into(), resolve::renewed(entry))?;
                self.emit_key_put(name)
            }
            _ => Ok(()),
        }
    }

    /// Stores a regroup key as its GMK now limits it.
    pub(super) fn limit_regroup(&mut self, name: &Name) -> Result<(), Error> {
        let entry = self.keys.require(name)?;
        let limited = self.keys.regroups(self.unix_millis()).limited(entry);
        let alters_validity = entry.validity() != limited.validity();
        let had_previous = entry.previous.is_some();
        self.replace_key(name, limited)?;
        if alters_validity {
            self.emit_key_put(name)?;
        }
        // What it replaced may have been a GMK with regroups of its own.
        if had_previous {
            self.limit_regroups_of(name)?;
        }
        Ok(())
    }

    /// Stores an entry, and has the key's users follow.
    pub(super) fn replace_key(&mut self, name: &Name, entry: KeyEntry) -> Result<(), Error> {
        self.transaction
            .rows
            .push(Write::new(Table::Keys, &**name, Some(&entry)));
        let change = self.install_key(name, entry);
        if change.needs_replan {
            self.replan_users_of(name, change.needs_check)?;
        }
        Ok(())
    }

    /// Puts an entry into force, and has the workers cut off or restore the hops that it protects.
    pub(super) fn install_key(&mut self, name: &Name, entry: KeyEntry) -> KeyChange {
        let change = self
            .keys
            .install(name, Arc::new(entry), &mut self.transaction);
        if change.alters_validity {
            for user in self.calls.uses_of(name) {
                self.transaction
                    .run_on(user.worker, move |pipeline, now, out| {
                        pipeline.review_keys(&user.call, now, out)
                    });
            }
        }
        change
    }

    /// Plans anew whatever refers to a key, after checking that it still may, if `check`.
    /// If that is too much for one batch, the calls are left to [`Self::continue_replans`].
    pub(super) fn replan_users_of(&mut self, key: &str, check: bool) -> Result<(), Error> {
        let bearers: Vec<_> = self.bearers.users_of(key).cloned().collect();
        for bearer in &bearers {
            if check {
                self.keys
                    .with_purpose("mscck", key, &[Purpose::Mscck])
                    .map_err(|error| error.breaks("bearer", bearer))?;
            }
            self.replan_calls_on(bearer)?;
        }
        let users = self.calls.uses_of(key);
        let fits_batch = self.replans.admit(&users);
        for user in users {
            let breaks = |error: Error| error.breaks("call", &user.call);
            if fits_batch {
                self.replan_call(&user.call, user.in_settings, &user.legs, check)
                    .map_err(breaks)?;
                continue;
            }
            if check {
                let call = self.call_entry(&user.call)?;
                let edit = CallEdit::refresh(&user.call, call, user.in_settings, &user.legs);
                self.rules().check(&edit).map_err(breaks)?;
            }
            self.replans.push(user);
        }
        Ok(())
    }

    /// A bearer or call that would break without the key, in words.
    pub(super) fn present_user_of(&self, key: &str) -> Option<String> {
        if let Some(bearer) = self.bearers.users_of(key).next() {
            return Some(format!("the bearer {bearer:?}"));
        }
        let running = self.calls.present_user_of(key);
        let call = running.or_else(|| waiting::user_of_key(self, key))?;
        Some(format!("the call {call:?}"))
    }

    /// Stores a key as the API or the configuration gives it. No message undoes its revocation.
    fn store_given_key(&mut self, name: &str, entry: KeyEntry) -> Result<Put<KeyView>, Error> {
        let key = entry.current.key().clone();
        let revoked = entry.policy.revoked;
        let is_derived = entry.regroup.is_some();
        let put = self.store_key(name, entry)?;
        if !is_derived {
            self.keys
                .record_revocation(&key, revoked, &mut self.transaction);
        }
        Ok(put)
    }

    fn store_key(&mut self, name: &str, mut entry: KeyEntry) -> Result<Put<KeyView>, Error> {
        self.keys.regroups(self.unix_millis()).limit(&mut entry);
        let earlier = self.keys.get(name);
        let created = earlier.is_none();
        if created {
            within_limit(
                self.keys.entries().len() + 1,
                self.settings.limits.max_keys,
                "max_keys",
            )?;
        }
        if earlier.is_none_or(|earlier| !earlier.is_same_as(&entry)) {
            self.rewrite_gmk_of(&entry);
            self.change_key(name, |state| {
                state.replace_key(&name.into(), entry)?;
                state.emit_key_put(name)
            })?;
        } else if self.replans.has_work() && self.replans.holds_any(&self.calls.uses_of(name)) {
            // The repeat of a request that failed or timed out must not succeed before its calls follow.
            self.replan_users_of(name, false)?;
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
        self.keys.cover_by_history(name, &mut self.transaction);
        if !self
            .keys
            .get(name)
            .is_some_and(|key| key.has_gmk_material())
        {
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
            && let Some(gmk) = self.keys.get(&regroup.gmk)
            && self.ownership.is_shared()
        {
            let write = Write::new(Table::Keys, &regroup.gmk, Some(&**gmk));
            self.transaction.rows.push(write);
        }
    }

    fn limit_regroups_of(&mut self, gmk: &str) -> Result<(), Error> {
        let outdated: Vec<_> = self
            .keys
            .regroups(self.unix_millis())
            .outdated(Some(gmk))
            .collect();
        outdated
            .iter()
            .try_for_each(|name| self.limit_regroup(name))
    }

    fn emit_key_put(&mut self, name: &str) -> Result<(), Error> {
        let view = self.key(name)?;
        self.emit(Event::KeyPut {
            key: view.name,
            id: view.id,
            purpose: view.purpose,
            state: view.state,
        });
        Ok(())
    }
}
