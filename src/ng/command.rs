//! Reads the dictionary of a request.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{
    bencode::Value,
    flags::{Flags, Setup, canonical},
};
use crate::control::spec::{Sdp, check_name};

/// What is kept of a Call-ID or a tag that cannot be a name, before its digest.
const KEPT_CHARACTERS: usize = 48;
const DIGEST_OCTETS: usize = 12;

/// What follows the cookie of a datagram.
pub enum Request {
    Ping,
    Command(Box<Command>),
}

/// A command about one SIP dialog. The nodes of a cluster pass it to each other as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    pub(super) call_id: String,
    /// In an offer and in its answer, the tag of the side that made that offer.
    pub(super) from_tag: Option<String>,
    pub(super) to_tag: Option<String>,
    pub(super) branch: Option<String>,
    pub(super) action: Action,
    /// An offer for a dialog that is not known sets it up. False while a cluster looks for the dialog.
    pub(crate) may_create: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Action {
    Offer(Exchange),
    Answer(Exchange),
    Delete {
        /// The proxy has said that a request, and so BYE or CANCEL, is the cause.
        is_for_request: bool,
        /// An unknown call is an error, and not a warning.
        is_fatal: bool,
    },
    Query,
}

/// An SDP, and what the script's flags say about it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Exchange {
    pub sdp: Sdp,
    /// With `SIP-source-address`, what stands in for the addresses in the SDP.
    pub source: Option<IpAddr>,
    pub setup: Setup,
}

/// The entries of a request, with their keys in canonical form.
pub(super) struct Entries<'a>(pub Vec<(String, Value<'a>)>);

impl Request {
    /// `allow_clear` is the setting. An error is the reason for the reply.
    pub fn parse(message: &[u8], allow_clear: bool) -> Result<Self, String> {
        let entries = Entries::decode(message)?;
        let name = entries.text("command");
        let name = name.ok_or("the message has no key \"command\"")?;
        let exchange = || Exchange::read(&entries, allow_clear);
        let action = match name.as_str() {
            "ping" => return Ok(Self::Ping),
            "offer" => Action::Offer(exchange()?),
            "answer" => Action::Answer(exchange()?),
            "delete" => Action::Delete {
                is_for_request: entries.text("sip-message-type").as_deref() == Some("sip_request"),
                is_fatal: Flags::of(&entries).has("fatal"),
            },
            "query" => Action::Query,
            _ => {
                return Err(format!(
                    "the command {name:.40?} is not supported; there are ping, offer, answer, delete and query"
                ));
            }
        };
        let from_tag = entries.name("from-tag");
        if from_tag.is_none() && matches!(action, Action::Offer(_) | Action::Answer(_)) {
            return Err("the message has no from-tag".into());
        }
        Ok(Self::Command(Box::new(Command {
            call_id: entries
                .name("call-id")
                .ok_or("the message has no call-id")?,
            from_tag,
            to_tag: entries.name("to-tag"),
            branch: entries.name("via-branch"),
            action,
            may_create: true,
        })))
    }
}

impl Command {
    /// The call that a new dialog would be a leg of.
    pub(crate) fn call_name(&self) -> &str {
        match &self.action {
            Action::Offer(offer) => offer.setup.call.as_deref().unwrap_or(&self.call_id),
            _ => &self.call_id,
        }
    }

    pub(crate) fn is_offer(&self) -> bool {
        matches!(self.action, Action::Offer(_))
    }

    /// Whether this is the offer in an INVITE that begins a dialog.
    pub(crate) fn is_initial_offer(&self) -> bool {
        self.is_offer() && self.to_tag.is_none()
    }
}

impl Exchange {
    fn read(entries: &Entries, allow_clear: bool) -> Result<Self, String> {
        let text = entries.text("sdp").ok_or("the message has no sdp")?;
        let sdp = Sdp::new(Zeroizing::new(text)).map_err(|error| format!("sdp: {error}"))?;
        let flags = Flags::of(entries);
        flags.refuse_unsupported(&sdp.read())?;
        let mut source = None;
        if flags.has("sip-source-address") {
            let missing = "SIP-source-address needs an IP address in received-from";
            source = Some(entries.received_from().ok_or(missing)?);
        }
        Ok(Self {
            sdp,
            source,
            setup: flags.setup(allow_clear)?,
        })
    }
}

impl<'a> Entries<'a> {
    fn decode(message: &'a [u8]) -> Result<Self, String> {
        if message.starts_with(b"{") {
            return Err("JSON is not supported; send bencode".into());
        }
        let Value::Dictionary(entries) = Value::decode(message).map_err(|it| it.to_string())?
        else {
            return Err("the message is not a bencoded dictionary".into());
        };
        let named = |(key, value)| (canonical(&String::from_utf8_lossy(key)), value);
        Ok(Self(entries.into_iter().map(named).collect()))
    }

    fn get(&self, key: &str) -> Option<&Value<'a>> {
        let (_, value) = self.0.iter().find(|(found, _)| found == key)?;
        Some(value)
    }

    fn text(&self, key: &str) -> Option<String> {
        Some(self.get(key)?.to_text()?.into_owned())
    }

    /// A value in the form of a name. `None` if it is absent or empty.
    fn name(&self, key: &str) -> Option<String> {
        match self.get(key)? {
            Value::String([]) => None,
            Value::String(octets) => Some(to_name(octets)),
            other => other.to_text().map(Into::into),
        }
    }

    fn received_from(&self) -> Option<IpAddr> {
        let Value::List(items) = self.get("received-from")? else {
            return None;
        };
        items
            .get(1)?
            .to_text()?
            .trim_matches(['[', ']'])
            .parse()
            .ok()
    }
}

/// The text itself if it can be a name. Otherwise its start, and a digest that keeps it unique.
pub(super) fn to_name(octets: &[u8]) -> String {
    if let Ok(text) = str::from_utf8(octets)
        && check_name(text).is_ok()
    {
        return text.to_owned();
    }
    let text = String::from_utf8_lossy(octets);
    let printable = text.chars().filter(|c| !c.is_control());
    let start: String = printable.take(KEPT_CHARACTERS).collect();
    let digest = Sha256::digest(octets);
    format!("{start}~{}", hex::encode(&digest[..DIGEST_OCTETS]))
}
