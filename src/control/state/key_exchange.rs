//! Keys that are received, made here or handed on, and their use on signalling XML.

use super::{
    Put, State,
    history::{Delivery, Refusal},
    key_entry::KeyEntry,
};
use crate::{
    control::Event,
    control::{
        Error, ErrorKind,
        spec::{EncryptedSeed, KeyPolicy, KeySpec, KeyView, SignallingKey, Uri, check_name},
    },
    keys::{Key, KeyState, Purpose, Secret},
    kms::Saved,
    mikey::ReplayTag,
    store::{Table, Write},
    xmlsec::Xpk,
};

/// Whether a message is checked against those that came before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replays {
    Refuse,
    Allow,
}

impl State {
    /// Installs the key of an authentic message. A repeat of the message that a name was given by
    /// changes nothing, so that a caller who has lost the reply can ask again.
    pub fn receive_key(
        &mut self,
        name: &str,
        spec: KeySpec,
        tag: ReplayTag,
        replays: Replays,
    ) -> Result<Put<KeyView>, Error> {
        check_name(name)?;
        let (key, terms) = self.resolve_key(name, &spec)?;
        let conflict =
            |cause: String| Err(Error::new(ErrorKind::Conflict, cause).under(["message"]));
        if let Some(entry) = self.keys.get(name) {
            let (held, held_key) = (&entry.terms, entry.current.key());
            let is_same_key = held_key.tgk == key.tgk;
            let revives = is_same_key && held.revoked && !terms.revoked;
            // A PATCH may have changed the terms since, and must not be undone.
            let is_repeat = replays == Replays::Refuse
                && is_same_key
                && held.received == terms.received
                && self.history.has_received(&tag);
            if (*held_key == key && *held == terms) || (is_repeat && !revives) {
                return Ok(Put {
                    created: false,
                    resource: self.key(name)?,
                });
            }
            // CSKs and PCKs come from ordinary users, who must displace only their own.
            let is_anothers = match key.purpose {
                Purpose::Csk => held.user != terms.user,
                Purpose::Pck => held.user.is_some() || sender(held) != sender(&terms),
                _ => held.user.is_some(),
            };
            if entry.purpose() != key.purpose || is_anothers {
                return conflict(format!(
                    "{name:?} is the name of a key that is not this sender's, or that has another purpose; delete that first"
                ));
            }
            if replays == Replays::Refuse {
                check_against_held(held, tag, revives)?;
            }
        }
        let clashes = |other: &str, held: &Key| {
            held.id == key.id
                && held.purpose == Purpose::Gmk
                && (other != name || held.tgk != key.tgk)
        };
        if key.purpose == Purpose::Gmk
            && let Some((other, _)) = self
                .keys
                .iter()
                .find(|(other, entry)| clashes(other, entry.current.key()))
        {
            return conflict(format!(
                "the key {other:?} has the GMK-ID {} already",
                key.id
            ));
        }
        let now = self.now.unix_millis();
        let delivery = Delivery {
            name,
            key: &key,
            tag,
            revokes: terms.revoked,
        };
        if replays == Replays::Refuse {
            self.history.check(&delivery, now)?;
        }
        let put = self.store_key(name, self.successor(name, key.clone(), terms.clone(), None))?;
        let updates = self.history.receive(&delivery, now)?;
        self.update_history(updates);
        if replays == Replays::Allow && !terms.revoked {
            self.update_history(self.history.set_revoked(&key, false, now));
        }
        self.emit(Event::KeyReceived {
            key: name.to_owned(),
            from: sender(&terms).cloned(),
            allow_replay: (replays == Replays::Allow).then_some(true),
        });
        Ok(put)
    }

    /// A key that is to be wrapped for `recipients`. A revoked one is how its holders are told so
    /// (TS 33.180 E.6.9).
    pub fn export_key(&self, name: &str, recipients: &[String]) -> Result<(Key, KeyPolicy), Error> {
        use Purpose::*;
        let entry = self
            .key_for("key", name, &[Gmk, Pck, Csk, Mkfc, Mscck, Musik])?
            .clone();
        if entry.regroup.is_some() {
            return Err(Error::invalid(
                "key",
                "members derive a regroup key themselves; send them its seed",
            ));
        }
        if entry
            .terms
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
        Ok((entry.current.key().clone(), entry.terms.clone()))
    }

    pub fn emit_key_sent(&mut self, name: &str, recipients: &[String]) {
        self.emit(Event::KeySent {
            key: name.to_owned(),
            to: recipients.to_vec(),
        });
    }

    pub fn emit_key_refused(&mut self, name: &str, cause: &str) {
        self.emit(Event::KeyRefused {
            key: name.to_owned(),
            cause: cause.to_owned(),
        });
    }

    /// A kind of request has begun to fail with `error`, or works again.
    pub fn emit_kms_health(&mut self, kms: &str, request: &str, error: Option<String>) {
        let kms = kms.to_owned();
        let request = request.to_owned();
        self.emit(match error {
            Some(error) => Event::KmsFailed {
                kms,
                request,
                error,
            },
            None => Event::KmsRecovered { kms, request },
        });
    }

    /// The keys that protect signalling XML under a CSK or SPK.
    pub fn xpk(&self, wanted: &SignallingKey) -> Result<Xpk, Error> {
        let entry = self.key_for("key", &wanted.key, &[Purpose::Csk, Purpose::Spk])?;
        self.require_active(entry)
            .map_err(|error| error.under(["key"]))?;
        let user = match (&entry.terms.user, &wanted.user) {
            (Some(owner), Some(user)) if owner != user => {
                return Err(
                    Error::new(ErrorKind::Forbidden, "the key belongs to another user")
                        .under(["user"]),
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
    pub fn seed_for(&self, name: &str, member: &SignallingKey) -> Result<String, Error> {
        let entry = self.key_entry(name)?.1;
        let seed = entry
            .regroup
            .as_ref()
            .and_then(|regroup| regroup.seed.as_ref());
        let seed = seed.ok_or_else(|| Error::new(ErrorKind::Conflict, "this is no regroup key"))?;
        if entry.validity().state(self.now.unix_millis()) != KeyState::Pending {
            self.require_active(entry)?;
        }
        Ok(self.xpk(member)?.encrypt_key(&seed.0)?)
    }

    /// For a directory that only served to read a file.
    pub fn into_keys(self) -> Vec<(String, Key)> {
        self.keys
            .iter()
            .map(|(name, entry)| (name.to_string(), entry.current.key().clone()))
            .collect()
    }

    pub fn provisioning(&self) -> &Saved {
        &self.provisioning
    }

    /// Only a restart reads it, so it needs no undoing.
    pub fn set_provisioning(&mut self, saved: Saved) {
        self.journal
            .writes
            .push(Write::new(Table::Provisioning, "state", Some(&saved)));
    }

    pub(super) fn decrypt_seed(&self, seed: &EncryptedSeed) -> Result<Secret<16>, Error> {
        let xpk = self.xpk(&SignallingKey {
            key: seed.key.clone(),
            user: seed.user.clone(),
            domain: None,
        })?;
        xpk.decrypt_key(seed.xml.as_bytes())
            .map_err(|error| Error::from(error).under(["xml"]))
    }

    fn require_active(&self, entry: &KeyEntry) -> Result<(), Error> {
        match entry.validity().state(self.now.unix_millis()) {
            KeyState::Active => Ok(()),
            state => Err(Error::new(
                ErrorKind::Conflict,
                format!("the key is {}", format!("{state:?}").to_lowercase()),
            )),
        }
    }
}

/// Keeps an old message from displacing the key that is `held`, or undoing its revocation.
fn check_against_held(held: &KeyPolicy, tag: ReplayTag, revives: bool) -> Result<(), Refusal> {
    match held.received.as_ref().map(|origin| origin.sent_at.0) {
        None if revives => Err(Refusal::Revoked),
        Some(held_since) if tag.sent_at < held_since => Err(Refusal::OlderForName),
        // Some senders count in whole seconds.
        Some(held_since) if tag.sent_at == held_since && revives => Err(Refusal::Revoked),
        _ => Ok(()),
    }
}

fn sender(terms: &KeyPolicy) -> Option<&Uri> {
    terms.received.as_ref().map(|origin| &origin.from)
}
