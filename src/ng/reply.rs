//! The replies, and the words in them that the proxies act on.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::bencode::Value;
use crate::{
    control::{Error, ErrorKind, spec::Sdp},
    media::LegStatus,
};

/// On just these two reasons, Kamailio and OpenSIPS try the next relay.
const FULL: &str = "Parallel session limit reached";
const NO_PORTS: &str = "Ran out of ports";
/// rtpengine's words, which scripts may test for.
const UNKNOWN_CALL: &str = "Unknown call-id";
const NOTHING_DELETED: &str = "Call-ID not found or tags didn't match";
/// Enough for a reply's keys, numbers and reason.
const OVERHEAD: usize = 4096;

/// The outcome of a request. The nodes of a cluster pass it to each other as JSON.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Pong,
    Done,
    Sdp(Sdp),
    Totals(Totals),
    UnknownCall,
    /// There was nothing to delete, which is no error.
    NothingDeleted,
    Error(String),
    /// The proxy should offer the call to another relay. `cause` is only for the log.
    TryNext {
        reason: String,
        cause: String,
    },
}

/// What has come from both sides of a dialog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    rtp: Counts,
    /// Control messages and reports.
    rtcp: Counts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Counts {
    packets: u64,
    bytes: u64,
    errors: u64,
}

impl Reply {
    /// The reply to a command that has failed.
    pub(crate) fn refusal(error: &Error, is_offer: bool) -> Self {
        let reason = match error.kind {
            ErrorKind::NoPorts if is_offer => NO_PORTS,
            ErrorKind::LimitReached
            | ErrorKind::Draining
            | ErrorKind::Storage
            | ErrorKind::Contended
            | ErrorKind::Unavailable
                if is_offer =>
            {
                FULL
            }
            _ => return Self::Error(error.to_string()),
        };
        Self::TryNext {
            reason: reason.into(),
            cause: error.to_string(),
        }
    }

    /// The datagram that answers the request with `cookie`.
    pub fn encode(&self, cookie: &[u8]) -> Zeroizing<Vec<u8>> {
        let error = |reason| ("error", Some(("error-reason", Value::text(reason))));
        let (result, detail) = match self {
            Self::Pong => ("pong", None),
            Self::Done => ("ok", None),
            Self::Sdp(sdp) => ("ok", Some(("sdp", Value::text(sdp.text())))),
            Self::Totals(totals) => ("ok", Some(("totals", totals.to_value()))),
            Self::NothingDeleted => ("ok", Some(("warning", Value::text(NOTHING_DELETED)))),
            Self::UnknownCall => error(UNKNOWN_CALL),
            Self::Error(reason) | Self::TryNext { reason, .. } => error(reason),
        };
        // Growing would leave a copy of an SDP's keys behind.
        let room = match self {
            Self::Sdp(sdp) => sdp.text().len(),
            _ => 0,
        };
        let mut scratch = Zeroizing::new(Vec::with_capacity(cookie.len() + room + OVERHEAD));
        scratch.extend_from_slice(cookie);
        scratch.push(b' ');
        let entries = std::iter::once(("result", Value::text(result))).chain(detail);
        Value::dictionary(entries).encode(&mut scratch);
        Zeroizing::new(scratch.to_vec())
    }
}

impl Totals {
    pub(super) fn add(&mut self, leg: &LegStatus) {
        for hop in std::iter::once(&leg.peer).chain(&leg.upstream) {
            let (all_bytes, rtcp_bytes) = hop.diagnosis.bytes_received();
            self.rtp.packets += hop.packets.media_received;
            self.rtp.bytes += all_bytes.saturating_sub(rtcp_bytes);
            // A packet that is dropped may be of no kind at all.
            self.rtp.errors += hop.packets.dropped;
            self.rtcp.packets += hop.packets.floor_received;
            self.rtcp.bytes += rtcp_bytes;
            if let Some(video) = &hop.video {
                let (all_bytes, rtcp_bytes) = video.diagnosis.bytes_received();
                self.rtp.packets += video.packets.media_received;
                self.rtp.bytes += all_bytes.saturating_sub(rtcp_bytes);
                self.rtp.errors += video.packets.dropped;
                self.rtcp.packets += video.packets.rtcp_received;
                self.rtcp.bytes += rtcp_bytes;
            }
        }
    }

    fn to_value(self) -> Value<'static> {
        Value::dictionary([("RTP", self.rtp.to_value()), ("RTCP", self.rtcp.to_value())])
    }
}

impl Counts {
    fn to_value(self) -> Value<'static> {
        let number = |count: u64| Value::Integer(count.try_into().unwrap_or(i64::MAX));
        Value::dictionary([
            ("packets", number(self.packets)),
            ("bytes", number(self.bytes)),
            ("errors", number(self.errors)),
        ])
    }
}
