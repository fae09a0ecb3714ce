//! Keys that are received, made here or handed on, and their use on signalling XML.

use super::{Directory, Put, receipts::Receipt};
use crate::{
    gateway::{
        Error, ErrorKind,
        spec::{EncryptedSeed, KeySpec, KeyView, SignallingKey, Terms, Uri},
    },
    keys::{Key, KeyState, Purpose, Secret},
    kms::Saved,
    store::{Table, Write},
    xmlsec::Xpk,
};

impl Directory {
    /// `admit` is the replay check. A message that changes nothing is spared it, so that a caller
    /// who has lost the reply can ask again. So is one whose commit has failed.
    pub fn receive_key(
        &mut self,
        name: &str,
        spec: KeySpec,
        admit: impl FnOnce() -> Result<(), Error>,
    ) -> Result<Put<KeyView>, Error> {
        let (key, terms) = self.resolve_key(name, &spec)?;
        let conflict =
            |cause: String| Err(Error::new(ErrorKind::Conflict, cause).under(["message"]));
        if let Some(entry) = self.keys.get(name) {
            let (held, is_same_key) = (&entry.terms, *entry.current.key() == key);
            if is_same_key && *held == terms {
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
            // Or an old message could undo a revocation. Some senders count in whole seconds.
            let revives = is_same_key && held.revoked && !terms.revoked;
            if let Some((earlier, new)) = held.received.as_ref().zip(terms.received.as_ref())
                && (new.sent_at.0 < earlier.sent_at.0 || revives && new.sent_at == earlier.sent_at)
            {
                return conflict("it is older than the one that this name was given by".into());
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
        let put = self.put_key(name, spec)?;
        let from = terms.received.map(|origin| origin.from);
        self.announce(
            self.notice("key.received")
                .with("key", name)
                .with("from", from),
        );
        let receipt = Receipt::new(name, self.key_entry(name)?.1);
        self.receipts.admit(receipt, admit).map(|()| put)
    }

    /// A key that is to be wrapped for `recipients`.
    pub fn export_key(&self, name: &str, recipients: &[String]) -> Result<(Key, Terms), Error> {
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

    pub fn announce_sent(&mut self, name: &str, recipients: &[String]) {
        self.announce(
            self.notice("key.sent")
                .with("key", name)
                .with("to", recipients),
        );
    }

    pub fn announce_refusal(&mut self, name: &str, cause: &str) {
        self.announce(
            self.notice("key.refused")
                .with("key", name)
                .with("cause", cause),
        );
    }

    /// A kind of request has begun to fail with `error`, or works again.
    pub fn announce_kms(&mut self, kms: &str, request: &str, error: Option<String>) {
        let notice = self.notice(if error.is_some() {
            "kms.failed"
        } else {
            "kms.recovered"
        });
        self.announce(
            notice
                .with("kms", kms)
                .with("request", request)
                .with("error", error),
        );
    }

    /// The keys that protect signalling XML under a CSK or SPK.
    pub fn xpk(&self, wanted: &SignallingKey) -> Result<Xpk, Error> {
        let entry = self.key_for("key", &wanted.key, &[Purpose::Csk, Purpose::Spk])?;
        self.require_active(&entry.terms)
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
        if entry.terms.validity().state(self.now.unix_millis()) != KeyState::Pending {
            self.require_active(&entry.terms)?;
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

    fn require_active(&self, terms: &Terms) -> Result<(), Error> {
        match terms.validity().state(self.now.unix_millis()) {
            KeyState::Active => Ok(()),
            state => Err(Error::new(
                ErrorKind::Conflict,
                format!("the key is {}", format!("{state:?}").to_lowercase()),
            )),
        }
    }
}

fn sender(terms: &Terms) -> Option<&Uri> {
    terms.received.as_ref().map(|origin| &origin.from)
}
