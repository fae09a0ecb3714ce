//! Parsing. Payloads may come in any order; unknown roles and extensions are skipped.

use super::*;
use crate::mikey::{
    FormatError, Identity, Uid,
    identity::uri,
    octets::{Reader, require, within},
};

impl<'a> SignedMessage<'a> {
    pub fn parse(octets: &'a [u8]) -> Result<Self, FormatError> {
        within("size of the message", octets.len(), MAX_MESSAGE_OCTETS)?;
        let header = octets.strip_prefix(&MAGIC).ok_or(FormatError::NotMikey)?;
        let reader = &mut Reader::new(header, "header");
        let mut next = reader.octet()?;
        // The top bit asks for a reply, and is ignored (RFC 6509 2.1).
        let prf = reader.octet()? & 0x7f;
        require("PRF", prf.into(), &[PRF_HMAC_SHA_256.into()])?;
        let csb_id = CsbId(u32::from_be_bytes(reader.array()?));
        let sessions = sessions(reader)?;

        let mut found = Payloads::default();
        while next != payload::SIGN {
            next = found.read(next, reader)?;
        }

        reader.part = "SIGN payload";
        let header = reader.integer(2)?;
        require("signature type", header >> 12, &[2])?;
        require("signature length", header & 0xfff, &[129])?;
        let covered = &octets[..octets.len() - reader.rest.len()];
        let signature = Signature(reader.array()?);
        if !reader.rest.is_empty() {
            return Err(FormatError::Trailing);
        }
        Ok(Self {
            message: found.finish(csb_id, sessions)?,
            covered,
            signature,
        })
    }
}

fn sessions(reader: &mut Reader) -> Result<Vec<Session>, FormatError> {
    let [count, kind] = reader.array()?;
    reader.part = "CS ID map";
    match kind {
        map::EMPTY => Ok(Vec::new()),
        // It names no CS-ID, and its SSRCs are placeholders where it has been seen.
        map::SRTP_ID => reader.take(9 * usize::from(count)).map(|_| Vec::new()),
        map::GENERIC_ID => (0..count).map(|_| session(reader)).collect(),
        _ => Err(FormatError::Unsupported("CS ID map type", kind.into())),
    }
}

fn session(reader: &mut Reader) -> Result<Session, FormatError> {
    let cs_id = CsId(reader.octet()?);
    reader.require("security protocol", PROTOCOL_SRTP)?;
    let count = reader.octet()? & 0x7f;
    let policies = reader.take(count.into())?.to_vec();
    let _session_data = reader.prefixed(2)?;
    Ok(Session {
        cs_id,
        policies,
        mki: reader.prefixed(1)?.to_vec(),
    })
}

#[derive(Default)]
struct Payloads<'a> {
    time: Option<NtpTime>,
    rand: Option<Secret<16>>,
    by_role: [Option<&'a [u8]>; role::RESPONDER_UID as usize + 1],
    policies: Vec<SecurityPolicy>,
    sakke: Option<Encapsulated>,
    to_self: Option<Encapsulated>,
    parameters: Option<Vec<u8>>,
}

impl<'a> Payloads<'a> {
    /// Returns the type of the payload that follows.
    fn read(&mut self, kind: u8, reader: &mut Reader<'a>) -> Result<u8, FormatError> {
        type Body<'a> = fn(&mut Payloads<'a>, &mut Reader<'a>) -> Result<(), FormatError>;
        let (part, body): (_, Body<'a>) = match kind {
            payload::TIME => ("T payload", Self::time),
            payload::RAND => ("RAND payload", Self::rand),
            payload::IDENTITY => ("IDR payload", Self::identity),
            payload::POLICY => ("SP payload", Self::policy),
            payload::SAKKE => ("SAKKE payload", Self::sakke),
            payload::EXTENSION => ("extension payload", Self::extension),
            payload::LAST => return Err(FormatError::Missing("SIGN payload")),
            _ => return Err(FormatError::Unsupported("payload type", kind.into())),
        };
        reader.part = part;
        let next = reader.octet()?;
        body(self, reader).map(|()| next)
    }

    fn time(&mut self, reader: &mut Reader) -> Result<(), FormatError> {
        let supported = [TIME_NTP_UTC, TIME_NTP].map(u64::from);
        require("timestamp type", reader.integer(1)?, &supported)?;
        once(&mut self.time, NtpTime(reader.integer(8)?), reader.part)
    }

    fn rand(&mut self, reader: &mut Reader) -> Result<(), FormatError> {
        reader.require("RAND length", 16)?;
        once(&mut self.rand, Secret::new(reader.array()?), reader.part)
    }

    fn identity(&mut self, reader: &mut Reader<'a>) -> Result<(), FormatError> {
        let [role, _id_type] = reader.array()?;
        let data = reader.prefixed(2)?;
        match self.by_role.get_mut(usize::from(role)) {
            Some(slot) => once(slot, data, "IDR payload of one role"),
            None => Ok(()),
        }
    }

    fn policy(&mut self, reader: &mut Reader) -> Result<(), FormatError> {
        let number = reader.octet()?;
        reader.require("security protocol", PROTOCOL_SRTP)?;
        if self.policies.iter().any(|policy| policy.number == number) {
            return Err(FormatError::Repeated("SP payload of one number"));
        }
        let parameters = reader.prefixed(2)?.to_vec();
        self.policies.push(SecurityPolicy { number, parameters });
        Ok(())
    }

    fn sakke(&mut self, reader: &mut Reader) -> Result<(), FormatError> {
        once(&mut self.sakke, encapsulated(reader)?, reader.part)
    }

    fn extension(&mut self, reader: &mut Reader) -> Result<(), FormatError> {
        let (kind, data) = (reader.octet()?, reader.prefixed(2)?);
        match kind {
            extension::TO_SELF => {
                let inner = &mut Reader::new(data, "SAKKE-to-self extension");
                let _next = inner.octet()?;
                once(&mut self.to_self, encapsulated(inner)?, inner.part)
            }
            extension::KEY_PARAMETERS => once(
                &mut self.parameters,
                data.to_vec(),
                "key parameters extension",
            ),
            _ => Ok(()),
        }
    }

    fn finish(self, csb_id: CsbId, sessions: Vec<Session>) -> Result<Message, FormatError> {
        use role::*;
        let parties = Parties {
            initiator: self.party(INITIATOR, INITIATOR_UID, "initiator's identity")?,
            initiator_kms: self.uri(INITIATOR_KMS, "initiator's KMS URI")?,
            responder: self.party(RESPONDER, RESPONDER_UID, "responder's identity")?,
            responder_kms: self.uri(RESPONDER_KMS, "responder's KMS URI")?,
        };
        Ok(Message {
            csb_id,
            sessions,
            time: self.time.ok_or(FormatError::Missing("T payload"))?,
            rand: self.rand.ok_or(FormatError::Missing("RAND payload"))?,
            parties,
            policies: self.policies,
            sakke: self.sakke.ok_or(FormatError::Missing("SAKKE payload"))?,
            to_self: self.to_self,
            parameters: self.parameters,
        })
    }

    fn party(&self, open: u8, hidden: u8, what: &'static str) -> Result<Identity, FormatError> {
        match [open, hidden].map(|role| self.by_role[usize::from(role)]) {
            [None, Some(octets)] => {
                let as_text = || str::from_utf8(octets).ok()?.parse().ok();
                let uid = octets.try_into().ok().map(Uid).or_else(as_text);
                uid.map(Identity::Hidden)
                    .ok_or(FormatError::Malformed(what))
            }
            _ => self.uri(open, what).map(Identity::Uri),
        }
    }

    fn uri(&self, role: u8, what: &'static str) -> Result<String, FormatError> {
        let octets = self.by_role[usize::from(role)].ok_or(FormatError::Missing(what))?;
        uri(octets, what).map(str::to_owned)
    }
}

fn encapsulated(reader: &mut Reader) -> Result<Encapsulated, FormatError> {
    reader.require("SAKKE parameter set", SAKKE_PARAMETER_SET)?;
    reader.require("SAKKE ID scheme", ID_SCHEME_UID)?;
    let length = reader.integer(2)?;
    require(
        "SAKKE data length",
        length,
        &[size_of::<Encapsulated>() as u64],
    )?;
    reader.array().map(Encapsulated)
}

fn once<T>(slot: &mut Option<T>, value: T, what: &'static str) -> Result<(), FormatError> {
    match slot.replace(value) {
        None => Ok(()),
        Some(_) => Err(FormatError::Repeated(what)),
    }
}
