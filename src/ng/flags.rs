//! The flags that a SIP script gives to `rtpengine_manage()`.

use serde::{Deserialize, Serialize};

use super::{bencode::Value, command::Entries};
use crate::{
    control::spec::{Uri, check_name},
    sdp::{Description, Stream},
};

/// These keys describe the SIP message, and are no flags.
const MESSAGE_KEYS: [&str; 8] = [
    "command",
    "call-id",
    "from-tag",
    "to-tag",
    "via-branch",
    "sdp",
    "received-from",
    "supports",
];
/// `replace-origin` as one word is the same as `origin` in the list `replace`.
const FAMILIES: [&str; 8] = [
    "replace",
    "rtcp-mux",
    "codec",
    "transcode",
    "sdes",
    "osrtp",
    "t38",
    "sdp-attr",
];
const OWN_FLAGS: [&str; 7] = [
    "mcx-offerer-key",
    "mcx-answerer-key",
    "mcx-user",
    "mcx-group",
    "mcx-media-key",
    "mcx-call",
    "mcx-priority",
];
const OFF: &[&str] = &["off", "no", "disabled", "disable", "none", "0"];
/// rtpengine's flags for what the gateway does not do, each with the values that ask for nothing more
/// than it does anyway. Flags that are not known at all are ignored.
const RESTRICTED: [(&str, &[&str]); 37] = [
    (
        "replace",
        &[
            "origin",
            "origin-full",
            "session-connection",
            "sdp-version",
            "username",
            "zero-address",
        ],
    ),
    ("rtcp-mux", &["accept", "offer", "demux"]),
    ("ice", &["remove", "default", "force"]),
    ("ice-lite", &["backward", "forward", "both"]),
    ("dtls", OFF),
    ("record-call", OFF),
    ("delete-delay", OFF),
    ("sdes", OFF),
    ("codec", &[]),
    ("transcode", &[]),
    ("always-transcode", &[]),
    ("single-codec", &[]),
    ("ptime", &[]),
    ("ptime-reverse", &[]),
    ("repacketize", &[]),
    ("t38", &[]),
    ("t.38", &[]),
    ("osrtp", &[]),
    ("dtls-reverse", &[]),
    ("sdp-attr", &[]),
    ("sdp-media-remove", &[]),
    ("media-address", &[]),
    ("media-echo", &[]),
    ("tos", &[]),
    ("inject-dtmf", &[]),
    ("detect-dtmf", &[]),
    ("block-dtmf", &[]),
    ("dtmf-security", &[]),
    ("generate-rtcp", OFF),
    ("generate-mid", &[]),
    ("strip-extmap", &[]),
    ("no-rtcp-attribute", &[]),
    ("full-rtcp-attribute", &[]),
    ("unidirectional", &[]),
    ("drop-traffic", &["stop"]),
    ("xmlrpc-callback", &[]),
    ("webrtc", &[]),
];

/// Each flag as a name in canonical form and a value, which may be empty.
pub(super) struct Flags(Vec<(String, String)>);

/// What the flags say about a leg and its call. `ice` and `is_asymmetric` are read from every message,
/// and the others from the first offer alone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Setup {
    pub offerer: SideSetup,
    pub answerer: SideSetup,
    pub user: Option<Uri>,
    pub group: Option<Uri>,
    pub media_key: Option<String>,
    /// The controlling call that the offerer joins.
    pub call: Option<String>,
    pub priority: Option<u8>,
    /// The far ends stay at the addresses that they signal.
    pub is_asymmetric: bool,
    /// Whether to propose `a=rtcp-mux` to the answerer, if not as the offerer has.
    pub offers_mux: Option<bool>,
    #[serde(default)]
    pub ice: IceChoice,
    /// The setting `ng.allow_clear` of the node that was asked.
    pub allow_clear: bool,
}

/// What a message's flags say about ICE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum IceChoice {
    /// A side that offers ICE is answered with it.
    #[default]
    AsOffered,
    /// Neither side gets it.
    Remove,
    /// The side that the reply's SDP is for gets it, unless its own SDP has none.
    Force,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct SideSetup {
    pub key: Option<String>,
    pub interface: Option<String>,
}

impl Flags {
    /// The proxies and their versions put the same flag in different places.
    pub(super) fn of(entries: &Entries) -> Self {
        let mut flags = Self(Vec::new());
        for (key, value) in &entries.0 {
            if MESSAGE_KEYS.contains(&key.as_str()) {
                continue;
            }
            let items: Vec<_> = match value {
                Value::List(items) => items.iter().filter_map(Value::to_text).collect(),
                Value::Dictionary(entries) => {
                    let keys = entries.iter().map(|(key, _)| String::from_utf8_lossy(key));
                    keys.collect()
                }
                single => single.to_text().into_iter().collect(),
            };
            for item in items {
                match key.as_str() {
                    "flags" => flags.add_word(&item),
                    "rtpp-flags" => item.split_whitespace().for_each(|it| flags.add_word(it)),
                    _ => flags.0.push((key.clone(), item.into_owned())),
                }
            }
        }
        flags
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    /// Refuses a flag that asks for something which would not happen to `sdp`.
    pub(super) fn refuse_unsupported(&self, sdp: &Description) -> Result<(), String> {
        for (name, value) in &self.0 {
            if name.starts_with("mcx-") && !OWN_FLAGS.contains(&name.as_str()) {
                let known = OWN_FLAGS.join(", ");
                return Err(format!("there is no flag {name:.40?}; there are {known}"));
            }
            if !is_supported(name, &canonical(value), sdp) {
                let flag = format!("{name}={value}");
                let flag = flag.trim_end_matches('=');
                return Err(format!("the flag {flag:.80?} is not supported"));
            }
        }
        Ok(())
    }

    pub(super) fn setup(&self, allow_clear: bool) -> Result<Setup, String> {
        let mut directions = self.values("direction");
        let mut side = |key, interface_flags: [&str; 2]| {
            let mut named = interface_flags.into_iter().flat_map(|it| self.values(it));
            Ok::<_, String>(SideSetup {
                key: self.name(key)?,
                interface: directions.next().or(named.next()).map(str::to_owned),
            })
        };
        let offerer = side("mcx-offerer-key", ["in-iface", "from-interface"])?;
        let answerer = side("mcx-answerer-key", ["out-iface", "to-interface"])?;
        let not_a_priority = |_| "expected a number from 0 to 255".to_owned();
        let offers_mux = |value| match canonical(value).as_str() {
            "offer" => Some(true),
            "demux" => Some(false),
            _ => None,
        };
        Ok(Setup {
            offerer,
            answerer,
            user: self.parse("mcx-user", |text| Uri::try_from(text.to_owned()))?,
            group: self.parse("mcx-group", |text| Uri::try_from(text.to_owned()))?,
            media_key: self.name("mcx-media-key")?,
            call: self.name("mcx-call")?,
            priority: self.parse("mcx-priority", |text| text.parse().map_err(not_a_priority))?,
            is_asymmetric: self.has("asymmetric"),
            offers_mux: self.values("rtcp-mux").find_map(offers_mux),
            ice: self.ice()?,
            allow_clear,
        })
    }

    fn ice(&self) -> Result<IceChoice, String> {
        let has = |name, values: &[&str]| {
            let mut given = self.values(name);
            given.any(|value| values.contains(&canonical(value).as_str()))
        };
        if has("ice", &["remove"]) {
            Ok(IceChoice::Remove)
        } else if has("ice", &["force"]) && has("ice-lite", OFF) {
            Err("ICE=force with ICE-lite=off asks for full ICE, which is not supported".into())
        } else if has("ice", &["force"]) || has("ice-lite", &["forward", "both"]) {
            Ok(IceChoice::Force)
        } else {
            Ok(IceChoice::AsOffered)
        }
    }

    fn add_word(&mut self, word: &str) {
        let (name, value) = word.split_once('=').unwrap_or((word, ""));
        let name = canonical(name);
        let in_family = |family: &&'static str| {
            let member = name.strip_prefix(family)?.strip_prefix('-')?;
            Some((*family, member.to_owned()))
        };
        let (name, value) = match (FAMILIES.iter().find_map(in_family), name.as_str()) {
            (Some(found), _) => found,
            (None, "internal" | "external") => ("direction", name.clone()),
            (None, "rtp" | "srtp" | "avp" | "avpf") => ("profile", name.clone()),
            (None, "ip4" | "ip6") => ("address-family", name.clone()),
            (None, name) if name.contains("rtp/") => ("transport-protocol", name.to_owned()),
            (None, name) => (name, value.to_owned()),
        };
        self.0.push((name.to_owned(), value));
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let found = self.0.iter().filter(move |(found, _)| found == name);
        found.map(|(_, value)| value.as_str())
    }

    fn name(&self, flag: &str) -> Result<Option<String>, String> {
        self.parse(flag, |text| match check_name(text) {
            Ok(()) => Ok(text.to_owned()),
            Err(error) => Err(error.to_string()),
        })
    }

    /// An empty value is an error, since it comes from a script's variable that was not set.
    fn parse<T>(
        &self,
        flag: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let value = self.values(flag).next().map(parse).transpose();
        value.map_err(|cause| format!("{flag}: {cause}"))
    }
}

/// A name in lower case, with hyphens for its spaces and underscores.
pub(super) fn canonical(name: &str) -> String {
    name.to_ascii_lowercase().replace([' ', '_'], "-")
}

/// The gateway passes the profile, the address family and any `a=crypto` on as they are.
fn is_supported(name: &str, value: &str, sdp: &Description) -> bool {
    let audio = sdp.open(Stream::Audio);
    match name {
        "transport-protocol" => {
            value == "accept" || audio.is_none_or(|it| it.protocol.eq_ignore_ascii_case(value))
        }
        "profile" => audio.is_none_or(|audio| match value {
            "rtp" | "srtp" => audio.is_secure() == (value == "srtp"),
            _ => audio.protocol.ends_with(['F', 'f']) == (value == "avpf"),
        }),
        // The interface decides, and so `direction` is the way to choose.
        "address-family" => audio.is_none_or(|it| it.address.is_ipv6() == (value == "ip6")),
        "ice-lite" if OFF.contains(&value) => true,
        "sdes" if audio.is_some_and(|it| it.crypto_lines().next().is_some()) => false,
        _ => {
            let restriction = RESTRICTED.iter().find(|(flag, _)| *flag == name);
            restriction.is_none_or(|(_, harmless)| harmless.contains(&value))
        }
    }
}
