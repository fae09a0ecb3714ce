//! Encoding, with the payloads in the order of TS 33.180 E.1.2.

use super::*;
use crate::mikey::{
    FormatError, Identity,
    identity::uri,
    octets::{prefixed, within},
};

/// A payload's type, and what follows its "next payload" field.
type Payload = (u8, Vec<u8>);

impl Message {
    /// All that the signature covers. The signature goes directly after it.
    pub fn unsigned(&self) -> Result<Vec<u8>, FormatError> {
        let mut octets = MAGIC.to_vec();
        let mut body = self.header();
        for (next, next_body) in self.payloads()? {
            octets.push(next);
            octets.append(&mut body);
            body = next_body;
        }
        octets.push(payload::SIGN);
        octets.append(&mut body);
        octets.extend(SIGN_HEADER);
        let size = octets.len() + size_of::<Signature>();
        within("size of the message", size, MAX_MESSAGE_OCTETS).map(|()| octets)
    }

    fn header(&self) -> Vec<u8> {
        let mut header = vec![PRF_HMAC_SHA_256];
        header.extend(self.csb_id.0.to_be_bytes());
        header.extend(match self.sessions.len() {
            0 => [0, map::EMPTY],
            count => [count as u8, map::GENERIC_ID],
        });
        for session in &self.sessions {
            header.extend([session.cs_id.0, PROTOCOL_SRTP, session.policies.len() as u8]);
            header.extend(prefixed(&session.policies, &[]));
            header.push(session.mki.len() as u8);
            header.extend(&session.mki);
        }
        header
    }

    fn payloads(&self) -> Result<Vec<Payload>, FormatError> {
        use role::*;
        let time = [&[TIME_NTP_UTC], &self.time.0.to_be_bytes()[..]].concat();
        let mut payloads = vec![
            (payload::TIME, time),
            (payload::RAND, [&[16], &self.rand.expose()[..]].concat()),
            party(&self.parties.initiator, INITIATOR, INITIATOR_UID)?,
            party(&self.parties.responder, RESPONDER, RESPONDER_UID)?,
            named(INITIATOR_KMS, &self.parties.initiator_kms)?,
            named(RESPONDER_KMS, &self.parties.responder_kms)?,
        ];
        for policy in &self.policies {
            let body = prefixed(&[policy.number, PROTOCOL_SRTP], &policy.parameters);
            payloads.push((payload::POLICY, body));
        }
        payloads.push((payload::SAKKE, sakke(&self.sakke)));
        if let Some(data) = &self.to_self {
            let inner = [vec![payload::LAST], sakke(data)].concat();
            payloads.push((payload::EXTENSION, prefixed(&[extension::TO_SELF], &inner)));
        }
        if let Some(data) = &self.parameters {
            let body = prefixed(&[extension::KEY_PARAMETERS], data);
            payloads.push((payload::EXTENSION, body));
        }
        Ok(payloads)
    }
}

fn party(party: &Identity, open: u8, hidden: u8) -> Result<Payload, FormatError> {
    match party {
        Identity::Uri(user) => named(open, user),
        Identity::Hidden(uid) => Ok(identity(hidden, &uid.0)),
    }
}

fn named(role: u8, name: &str) -> Result<Payload, FormatError> {
    uri(name.as_bytes(), "URI").map(|name| identity(role, name.as_bytes()))
}

fn identity(role: u8, data: &[u8]) -> Payload {
    (payload::IDENTITY, prefixed(&[role, ID_TYPE_URI], data))
}

fn sakke(data: &Encapsulated) -> Vec<u8> {
    prefixed(&[SAKKE_PARAMETER_SET, ID_SCHEME_UID], &data.0)
}
