//! What is known about one packet. Its JSON form is the `--json` output.

use std::{net::SocketAddr, time::Duration};

use serde::{Serialize, Serializer};

use crate::inspect::message::Message;
use crate::keys::Purpose;

#[derive(Default, Serialize)]
pub(in crate::inspect) struct Record {
    pub packet: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// Under MB2-U, the inner addresses.
    #[serde(flatten)]
    pub path: Option<Path>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mb2u: Option<Path>,
    /// Of the UDP payload.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length: Option<usize>,
    pub status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtp: Option<RtpHeader>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtcp: Option<RtcpHeader>,
    #[serde(flatten)]
    pub protection: Option<Protection>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<Message>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub diagnoses: Vec<Diagnosis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The authenticated RTP or RTCP packet.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_hex")]
    pub clear: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Serialize)]
pub(in crate::inspect) struct Path {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

#[derive(Serialize)]
pub(in crate::inspect) struct RtpHeader {
    pub payload_type: u8,
    pub marker: bool,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

#[derive(Serialize)]
pub(in crate::inspect) struct RtcpHeader {
    pub packet_type: u8,
    pub ssrc: u32,
}

#[derive(Serialize)]
pub(in crate::inspect) struct Protection {
    pub mki: Option<String>,
    pub purpose: Option<Purpose>,
    /// The key's name.
    pub key: Option<String>,
    pub cs_id: Option<u8>,
    pub roc: Option<u32>,
    /// The SRTCP index.
    pub index: Option<u32>,
    pub talker: Option<String>,
}

#[derive(Serialize)]
pub(in crate::inspect) struct Diagnosis {
    pub code: &'static str,
    pub text: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&'static str")]
pub(in crate::inspect) enum Status {
    Decrypted,
    /// Decrypted, but only by allowing for a mistake.
    Diagnosed,
    AuthFailed,
    NoKey,
    Clear,
    /// RTP that is either clear or protected without an MKI.
    NoMki,
    Stun,
    Malformed,
    Snapped,
    Fragment,
    UnknownLink,
    #[default]
    Other,
}

impl From<Status> for &'static str {
    fn from(status: Status) -> Self {
        match status {
            Status::Decrypted => "decrypted",
            Status::Diagnosed => "diagnosed",
            Status::AuthFailed => "auth_failed",
            Status::NoKey => "no_key",
            Status::Clear => "clear",
            Status::NoMki => "no_mki",
            Status::Stun => "stun",
            Status::Malformed => "malformed",
            Status::Snapped => "snapped",
            Status::Fragment => "fragment",
            Status::UnknownLink => "unknown_link",
            Status::Other => "other",
        }
    }
}

impl Record {
    pub(crate) fn new(packet: u64, since_epoch: Option<Duration>) -> Self {
        let time = since_epoch.and_then(|time| {
            jiff::Timestamp::from_nanosecond(time.as_nanos().try_into().ok()?).ok()
        });
        Self {
            packet,
            time: time.map(|time| format!("{time:.6}")),
            ..Self::default()
        }
    }

    pub(crate) fn conclude(&mut self, status: Status, note: impl ToString) {
        self.status = status;
        self.note = Some(note.to_string());
    }

    pub(crate) fn has_faulty_message(&self) -> bool {
        self.messages
            .iter()
            .any(|message| message.problem.is_some())
    }

    pub(crate) fn is_problem(&self) -> bool {
        use Status::{Clear, Decrypted, NoMki, Other, Stun};
        !matches!(self.status, Decrypted | Clear | NoMki | Stun | Other)
            || self.has_faulty_message()
    }
}

fn as_hex<S: Serializer>(octets: &Option<Vec<u8>>, serializer: S) -> Result<S::Ok, S::Error> {
    octets.as_ref().map(hex::encode).serialize(serializer)
}
