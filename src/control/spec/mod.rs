//! The documents that describe keys, bearers and calls, in the API and in the configuration file.

mod bearer;
mod call;
mod dialog;
mod floor;
mod ice;
mod key;
mod partner;
mod patch;
mod sdes;
mod sdp;
mod session;
mod transmission;
mod value;

use std::collections::BTreeMap;

pub use bearer::{BearerSpec, SplitSubchannel, SubchannelSpec, TmgiText};
pub use call::{
    CallSpec, HopSpec, LegSpec, Local, MbmsLocal, MbmsSpec, MediaMode, MediaSpec, RoleSpec,
};
pub use dialog::{Dialog, Fork};
pub use floor::FloorSpec;
pub use ice::{IceSpec, LocalIce};
pub use key::{
    EncryptedSeed, KeyPatch, KeyPolicy, KeySpec, KeyView, Origin, RegroupOrigin, RegroupSpec,
    SignallingKey,
};
pub use partner::{PartnerSpec, TalkerSpec};
pub use patch::{Edit, MergePatch};
pub use sdes::{InlineKey, SdesSpec};
pub use sdp::Sdp;
pub(crate) use sdp::own_sdp;
use serde::de::DeserializeOwned;
pub use session::{ConnectSpec, DisconnectSpec};
pub use transmission::TransmissionSpec;
pub use value::{
    Address, FarAddress, Hex, Parsed, Timestamp, Uri, check_name, one_or_many, within,
};

use super::{Error, ErrorKind};

/// No document nests half as deep.
pub const MAX_DEPTH: usize = 16;

/// What a configuration file declares.
#[derive(Clone, Debug, Default)]
pub struct Declared {
    pub keys: BTreeMap<String, KeySpec>,
    pub bearers: BTreeMap<String, BearerSpec>,
    pub calls: BTreeMap<String, CallSpec>,
    /// There is no file, or it is empty. What an earlier file declared then stays.
    pub is_missing: bool,
}

/// Reads a JSON document. A field that is null has its default. An error names the field.
pub fn from_json<T: DeserializeOwned>(json: &str) -> Result<T, Error> {
    match read_json(json) {
        // A merge patch leaves nulls out. It is slower, and few documents need it.
        Err(error) if error.detail.starts_with("invalid type: null") => {
            read_json::<MergePatch>(json)?.create()
        }
        result => result,
    }
}

fn read_json<T: DeserializeOwned>(json: &str) -> Result<T, Error> {
    let syntax = |detail: String| Error::new(ErrorKind::Syntax, detail);
    if depth(json) > MAX_DEPTH {
        return Err(syntax(format!(
            "the document nests deeper than {MAX_DEPTH} levels"
        )));
    }
    if !json.trim_start().starts_with('{') {
        return Err(syntax("the body must be a JSON object".into()));
    }
    let mut reader = serde_json::Deserializer::from_str(json);
    let not_json = |error: &serde_json::Error| syntax(format!("not valid JSON: {error}"));
    let document = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
        if !error.inner().is_data() {
            // serde_json blames the syntax if a value that names a variant is no string.
            return match serde_json::from_str::<serde::de::IgnoredAny>(json) {
                Ok(_) if error.inner().to_string().starts_with("expected value") => {
                    Error::at(error.path(), "invalid type: expected a string")
                }
                _ => not_json(error.inner()),
            };
        }
        let message = error.inner().to_string();
        Error::at(
            error.path(),
            message
                .rsplit_once(" at line ")
                .map_or(&message, |(cause, _)| cause),
        )
    })?;
    reader.end().map_err(|error| not_json(&error))?;
    Ok(document)
}

fn depth(json: &str) -> usize {
    let (mut depth, mut deepest, mut in_string, mut escaped) = (0_usize, 0, false, false);
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}
