//! The I_MESSAGE on the wire (RFC 3830 6, RFC 6043 6, RFC 6509 4, TS 33.180 E.1).

mod read;
mod write;

use super::{NtpTime, Parties, eccsi::Signature, policy::SecurityPolicy, sakke::Encapsulated};
use crate::keys::{CsId, CsbId, Secret};

const MAX_MESSAGE_OCTETS: usize = 32 * 1024;

/// Version 1, and the data type of a SAKKE message.
pub(super) const MAGIC: [u8; 2] = [1, 26];
/// Signature type 2, ECCSI, and a length of 129.
const SIGN_HEADER: [u8; 2] = [0x20, 0x81];
const PRF_HMAC_SHA_256: u8 = 1;
const PROTOCOL_SRTP: u8 = 0;
const TIME_NTP_UTC: u8 = 0;
const TIME_NTP: u8 = 1;
const ID_TYPE_URI: u8 = 1;
const SAKKE_PARAMETER_SET: u8 = 1;
const ID_SCHEME_UID: u8 = 2;

mod payload {
    pub(super) const LAST: u8 = 0;
    pub(super) const SIGN: u8 = 4;
    pub(super) const TIME: u8 = 5;
    pub(super) const POLICY: u8 = 10;
    pub(super) const RAND: u8 = 11;
    pub(super) const IDENTITY: u8 = 14;
    pub(super) const EXTENSION: u8 = 21;
    pub(super) const SAKKE: u8 = 26;
}

mod map {
    pub(super) const SRTP_ID: u8 = 0;
    pub(super) const EMPTY: u8 = 1;
    pub(super) const GENERIC_ID: u8 = 2;
}

mod role {
    pub(super) const INITIATOR: u8 = 1;
    pub(super) const RESPONDER: u8 = 2;
    pub(super) const INITIATOR_KMS: u8 = 6;
    pub(super) const RESPONDER_KMS: u8 = 7;
    pub(super) const INITIATOR_UID: u8 = 8;
    pub(super) const RESPONDER_UID: u8 = 9;
}

mod extension {
    pub(super) const TO_SELF: u8 = 6;
    pub(super) const KEY_PARAMETERS: u8 = 7;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub csb_id: CsbId,
    pub sessions: Vec<Session>,
    pub time: NtpTime,
    pub rand: Secret<16>,
    pub parties: Parties,
    pub policies: Vec<SecurityPolicy>,
    pub sakke: Encapsulated,
    /// The same key, encrypted to the initiator (E.5).
    pub to_self: Option<Encapsulated>,
    /// The key parameters, still protected (E.6).
    pub parameters: Option<Vec<u8>>,
}

/// An entry of a GENERIC-ID map (RFC 6043 6.1.1).
#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    pub cs_id: CsId,
    pub policies: Vec<u8>,
    pub mki: Vec<u8>,
}

/// A message that is well formed. Its signature has not been checked.
#[derive(Debug)]
pub struct SignedMessage<'a> {
    pub message: Message,
    /// From the first octet through the SIGN payload's header (RFC 3830 5.2).
    pub covered: &'a [u8],
    pub signature: Signature,
}

impl SignedMessage<'_> {
    /// Some Alea and Softil versions leave the SIGN header out of the signature. Allowing that
    /// costs no security, because the header has only one accepted value.
    pub(super) fn coverages(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(self.covered).chain(self.covered.strip_suffix(&SIGN_HEADER))
    }
}
