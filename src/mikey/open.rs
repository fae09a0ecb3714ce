//! Verifies an I_MESSAGE and takes its key out (TS 33.180 5.2.2 to 5.2.7).

use std::time::Duration;

use super::{
    Domain, FormatError, Identity, KeyParameters, KeySet, Message, OpenError, SignedMessage,
    encoding, replay::ReplayTag, sakke::Encapsulated,
};
use crate::keys::{CsId, Key, KeyId, Purpose, Secret, Service, UnixMillis};

/// The receiving end of key transport: verifies messages and takes their keys out. It keeps no
/// state, so refusing a replayed message is for the caller: see [`Opened::replay_tag`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Opener<'a> {
    /// Our own keys, of any number of identities, KMSs and key periods.
    pub key_sets: &'a [KeySet],
    /// The KMSs that the other party may use. Our own counts only if it is listed.
    pub domains: &'a [Domain],
    /// How strictly messages are read.
    pub options: OpenOptions,
}

/// How an [`Opener`] reads messages. Start from the default, which has a clock window of 300 s.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// How far a timestamp may be from the present. A GMK or MKFC may be of any age, because its
    /// message is stored in the group's document. `Duration::MAX` turns the check off.
    pub clock_window: Duration,
    /// Takes a status of zero, which means revoked, as live. Alea sends live keys that way.
    pub ignore_zero_status: bool,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            clock_window: Duration::from_secs(300),
            ignore_zero_status: false,
        }
    }
}

/// A delivered key, and what its message says about it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Opened {
    /// The key.
    pub key: Key,
    /// Its validity, groups and name.
    pub parameters: KeyParameters,
    /// Who signed, on the word of `sender_kms`. Whether that KMS may speak for this URI, and this
    /// sender issue such a key, is for the caller to decide.
    pub sender: String,
    /// The URI of the KMS that issued the sender's keys.
    pub sender_kms: String,
    /// The URI to which the key was sent.
    pub recipient: String,
    /// The message's timestamp.
    pub sent_at: UnixMillis,
    /// What a security policy said, if there was one. Streamwide announces the group profile for
    /// every kind of key, so this is no proof of what the sender does.
    pub carries_roc: Option<bool>,
    /// What to remember in order to refuse this message a second time.
    pub replay_tag: ReplayTag,
}

impl<'a> Opener<'a> {
    /// An opener with our own keys, the KMSs that we trust, and the default options.
    pub fn new(key_sets: &'a [KeySet], domains: &'a [Domain]) -> Self {
        Self {
            key_sets,
            domains,
            options: OpenOptions::default(),
        }
    }

    /// Verifies a message that was sent to us, and decrypts its key. `input` is in any form of
    /// [`encoding`]. If `sender` is given, the message must be theirs; a message that hides its
    /// sender opens only then.
    pub fn open(
        &self,
        input: &[u8],
        sender: Option<&str>,
        now: UnixMillis,
    ) -> Result<Opened, OpenError> {
        let octets = encoding::decode(input)?;
        let signed = SignedMessage::parse(&octets)?;
        let (message, parties) = (&signed.message, &signed.message.parties);
        let domain = verify(&signed, self.domains.iter())?;
        let sender = peer_uri(message, &parties.initiator, domain, sender)?;
        let own = self.own_keys(message, &parties.responder, &parties.responder_kms)?;
        self.extract(&signed, &own, &message.sakke, sender, own[0].user(), now)
    }

    /// Opens a message that we sent, by its SAKKE-to-self extension (5.2.5). It is apart from
    /// [`Self::open`] so that nobody can reflect our own message back to us as a new one.
    pub fn open_own(
        &self,
        input: &[u8],
        recipient: Option<&str>,
        now: UnixMillis,
    ) -> Result<Opened, OpenError> {
        let octets = encoding::decode(input)?;
        let signed = SignedMessage::parse(&octets)?;
        let (message, parties) = (&signed.message, &signed.message.parties);
        verify(&signed, self.key_sets.iter().map(KeySet::domain))?;
        let own = self.own_keys(message, &parties.initiator, &parties.initiator_kms)?;
        let domain = (self.domains.iter())
            .find(|domain| domain.kms_uri == parties.responder_kms)
            .ok_or_else(|| unacceptable_kms(message))?;
        let recipient = peer_uri(message, &parties.responder, domain, recipient)?;
        let missing = FormatError::Missing("SAKKE-to-self extension");
        let data = message.to_self.as_ref().ok_or(missing)?;
        self.extract(&signed, &own, data, own[0].user(), recipient, now)
    }

    /// Never empty. There are several while a KMS changes its master secrets.
    fn own_keys(
        &self,
        message: &Message,
        identity: &Identity,
        kms_uri: &str,
    ) -> Result<Vec<&KeySet>, OpenError> {
        let time = message.time.into();
        let mut own: Vec<_> = self.key_sets.iter().collect();
        own.retain(|keys| keys.domain().kms_uri == kms_uri);
        if own.is_empty() {
            return Err(unacceptable_kms(message));
        }
        own.retain(|keys| identity.is(keys.user(), keys.domain(), time));
        let periods = own.first().ok_or(OpenError::NotForUs)?.domain().periods;
        own.retain(|keys| keys.covers(time));
        if own.is_empty() {
            return Err(OpenError::NoKeySet(periods.number_at(time)));
        }
        Ok(own)
    }

    fn extract(
        &self,
        signed: &SignedMessage,
        own: &[&KeySet],
        data: &Encapsulated,
        sender: &str,
        recipient: &str,
        now: UnixMillis,
    ) -> Result<Opened, OpenError> {
        let message = &signed.message;
        let sent_at = message.time.into();
        let purpose = purpose(message)?;
        let acceptable_until = self.check_clock(purpose, sent_at, now)?;
        let carries_roc = message.carries_roc()?;
        let tgk = own
            .iter()
            .find_map(|keys| keys.receiver().decapsulate(data))
            .ok_or(OpenError::BadEncapsulation)?;
        let key = delivered_key(message, purpose, tgk, recipient);
        let mut parameters = match &message.parameters {
            Some(data) => KeyParameters::unprotect(data, &key, message.csb_id)?,
            None => KeyParameters::default(),
        };
        if self.options.ignore_zero_status && !parameters.security_gateway {
            parameters.validity.revoked = false;
        }
        Ok(Opened {
            key,
            parameters,
            sender: sender.to_owned(),
            sender_kms: message.parties.initiator_kms.clone(),
            recipient: recipient.to_owned(),
            sent_at,
            carries_roc,
            replay_tag: ReplayTag::new(signed.covered, sent_at, acceptable_until),
        })
    }

    /// Returns until when the message is acceptable, if it has an age limit.
    fn check_clock(
        &self,
        purpose: Purpose,
        UnixMillis(sent): UnixMillis,
        UnixMillis(now): UnixMillis,
    ) -> Result<Option<UnixMillis>, OpenError> {
        let window = u64::try_from(self.options.clock_window.as_millis()).unwrap_or(u64::MAX);
        let stored = matches!(purpose, Purpose::Gmk | Purpose::Mkfc);
        let end = (!stored).then_some(sent.saturating_add(window));
        if sent > now.saturating_add(window) {
            Err(OpenError::FromTheFuture((sent - now) / 1000))
        } else if end.is_some_and(|end| now > end) {
            Err(OpenError::TooOld((now - sent) / 1000))
        } else {
            Ok(end.map(UnixMillis))
        }
    }
}

/// Returns the domain under which the signature holds.
fn verify<'a>(
    signed: &SignedMessage,
    domains: impl Iterator<Item = &'a Domain>,
) -> Result<&'a Domain, OpenError> {
    let Message { parties, time, .. } = &signed.message;
    let mut named = domains
        .filter(|domain| domain.kms_uri == parties.initiator_kms)
        .peekable();
    if named.peek().is_none() {
        return Err(unacceptable_kms(&signed.message));
    }
    let signed_under = |domain: &&Domain| {
        let uid = parties.initiator.uid(domain, (*time).into());
        let identifier = uid.encode(domain.uid_encoding);
        let holds = |covered| (domain.pub_auth_key).verify(&identifier, covered, &signed.signature);
        signed.coverages().any(holds)
    };
    named.find(signed_under).ok_or(OpenError::BadSignature)
}

fn unacceptable_kms(message: &Message) -> OpenError {
    OpenError::UnacceptableKms(Box::new(message.parties.clone()))
}

fn peer_uri<'a>(
    message: &Message,
    peer: &'a Identity,
    domain: &Domain,
    expected: Option<&'a str>,
) -> Result<&'a str, OpenError> {
    match (expected, peer) {
        (Some(uri), _) if peer.is(uri, domain, message.time.into()) => Ok(uri),
        (Some(uri), _) => Err(OpenError::WrongPeer(uri.to_owned())),
        (None, Identity::Uri(uri)) => Ok(uri),
        (None, Identity::Hidden(_)) => Err(OpenError::HiddenPeer),
    }
}

/// A User Salt has 28 bits, so even a GUK-ID shows the purpose.
fn purpose(message: &Message) -> Result<Purpose, FormatError> {
    let id = KeyId(message.csb_id.0);
    id.purpose()
        .filter(|&purpose| purpose != Purpose::Spk)
        .ok_or(FormatError::Unsupported(
            "key purpose tag",
            (id.0 >> 28).into(),
        ))
}

fn delivered_key(message: &Message, purpose: Purpose, tgk: Secret<16>, recipient: &str) -> Key {
    let mut key = Key {
        id: KeyId(message.csb_id.0),
        purpose,
        tgk,
        rand: message.rand.clone(),
        cs_id: unusual_cs_id(message, purpose),
    };
    if purpose == Purpose::Gmk {
        // Applying the recipient's salt again turns the GUK-ID back into the GMK-ID (5.2.3).
        key.id = KeyId(key.guk_id(recipient).0);
    }
    key
}

/// The message's CS-ID, unless it lists the one that the purpose implies.
fn unusual_cs_id(message: &Message, purpose: Purpose) -> Option<CsId> {
    let listed = message.sessions.iter().map(|session| match session.cs_id {
        CsId(receiver @ (1 | 3)) if purpose == Purpose::Pck => receiver - 1,
        CsId(id) => id,
    });
    let usual = purpose.cs_id(Service::Mcptt).0;
    let chosen = listed.min_by_key(|&id| (id != usual, id))?;
    (chosen != usual).then_some(CsId(chosen))
}
