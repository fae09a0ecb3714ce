//! Encrypts a key to one user and signs the I_MESSAGE (TS 33.180 5.2.2 to 5.2.6).

use rand::CryptoRng;

use super::{
    Domain, Identity, KeyParameters, KeySet, Message, ParametersType, Parties, SealError,
    message::Session, policy::SecurityPolicy, random_secret,
};
use crate::keys::{CsbId, Key, KeyId, Mki, MkiForm, Purpose, Service, UnixMillis};

/// A new key, with 28 random bits under its purpose tag (annex G).
pub fn generate_key(purpose: Purpose, rng: &mut impl CryptoRng) -> Key {
    Key {
        id: KeyId((purpose as u32) << 28 | rng.next_u32() >> 4),
        purpose,
        tgk: random_secret(rng),
        rand: random_secret(rng),
        cs_id: None,
    }
}

/// The sending end of key transport: one key from one sender, for any number of recipients.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sealer<'a> {
    /// The sender's keys for the present period: see [`KeySet::covers`].
    pub sender: &'a KeySet,
    /// The key to deliver. A PCK's own `cs_id` is the initiator's, and must not be 1, 3 or 255: an
    /// [`Opener`](super::Opener) takes the first two for the receiver's, and 255 has no successor.
    pub key: &'a Key,
    /// Its validity, groups and name.
    pub parameters: &'a KeyParameters,
    /// The form of the message.
    pub options: SealOptions,
}

/// The optional parts of a message. Start from the default, which has none of them.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SealOptions {
    /// Sends UIDs in place of both URIs (E.7).
    pub hide_identities: bool,
    /// Encrypts the key to the sender too (E.5).
    pub to_self: bool,
    /// Spells out the CS-ID, MKI and security profile, which an empty map leaves to the defaults.
    /// A key with a CS-ID of its own is always sent that way.
    pub explicit_policy: bool,
    /// Puts the element ID and length of E.6.1 before the key parameters, as OpenMCX does and
    /// Streamwide and Alea do not.
    pub framed_parameters: bool,
    /// The first octet of the protected key parameters.
    pub parameters_type: ParametersType,
    /// Leaves the key parameters out where they say nothing. VectorCore refuses any extension.
    pub omit_empty_parameters: bool,
}

impl<'a> Sealer<'a> {
    /// A sealer with the default options.
    pub fn new(sender: &'a KeySet, key: &'a Key, parameters: &'a KeyParameters) -> Self {
        Self {
            sender,
            key,
            parameters,
            options: SealOptions::default(),
        }
    }

    /// The message in binary, for `recipient` of `domain`. [`super::encoding`] has the text forms.
    pub fn seal(
        &self,
        recipient: &str,
        domain: &Domain,
        now: UnixMillis,
        rng: &mut impl CryptoRng,
    ) -> Result<Vec<u8>, SealError> {
        self.check(now)?;
        let Self {
            sender,
            key,
            options,
            ..
        } = *self;
        let csb_id = key.csb_id(Some(recipient)).unwrap_or(key.id.into());
        let parameters = if options.omit_empty_parameters && self.parameters.are_empty(key.purpose)
        {
            None
        } else {
            let iv = random_secret(rng);
            Some((self.parameters).protect(key, csb_id, now, iv.expose(), options)?)
        };
        let identity = |user: &str, domain: &Domain| match options.hide_identities {
            true => Identity::Hidden(domain.uid_at(user, now)),
            false => Identity::Uri(user.to_owned()),
        };
        let encrypt_to = |user: &str, domain: &Domain| {
            let identifier = domain.uid_at(user, now).encode(domain.uid_encoding);
            domain.pub_enc_key.encapsulate(&identifier, &key.tgk)
        };
        let (sessions, policies) = self.explicit_policy(csb_id).unwrap_or_default();
        let message = Message {
            csb_id,
            sessions,
            time: now.into(),
            rand: key.rand.clone(),
            parties: Parties {
                initiator: identity(sender.user(), sender.domain()),
                initiator_kms: sender.domain().kms_uri.clone(),
                responder: identity(recipient, domain),
                responder_kms: domain.kms_uri.clone(),
            },
            policies,
            sakke: encrypt_to(recipient, domain),
            to_self: (options.to_self).then(|| encrypt_to(sender.user(), sender.domain())),
            parameters,
        };
        let mut octets = message.unsigned()?;
        octets.extend(
            sender
                .signer()
                .ok_or(SealError::NoSigningKey)?
                .sign(&octets, rng)
                .0,
        );
        Ok(octets)
    }

    fn check(&self, now: UnixMillis) -> Result<(), SealError> {
        let Key { id, purpose, .. } = *self.key;
        if purpose == Purpose::Spk {
            Err(SealError::Spk)
        } else if id.purpose() != Some(purpose) {
            Err(SealError::WrongTag(id, purpose))
        } else if !self.sender.covers(now) {
            Err(SealError::WrongPeriod(self.sender.period()))
        } else {
            Ok(())
        }
    }

    fn explicit_policy(&self, csb_id: CsbId) -> Option<(Vec<Session>, Vec<SecurityPolicy>)> {
        let key = self.key;
        if !self.options.explicit_policy && key.cs_id.is_none() {
            return None;
        }
        let policy = SecurityPolicy::default_for(key.purpose);
        let form = match key.purpose {
            Purpose::Gmk => MkiForm::Long,
            _ => MkiForm::Short,
        };
        let mut sessions = Vec::from([true, false].map(|from_initiator| Session {
            cs_id: key.cs_id(Service::Mcptt, from_initiator),
            policies: vec![policy.number],
            mki: Mki::new(form, key.id, csb_id).octets().to_vec(),
        }));
        // Only a PCK has a session for each direction.
        sessions.dedup();
        Some((sessions, vec![policy]))
    }
}
