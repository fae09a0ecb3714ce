//! Reads the `[keys.NAME]` tables of a configuration file, and ignores the rest.

use std::{collections::BTreeMap, path::Path};

use serde::Deserialize;

use super::Source;
use crate::{
    control::{
        Settings, State,
        spec::{Declared, KeySpec},
    },
    keys::Key,
    net,
};

#[derive(Deserialize)]
struct Tables {
    #[serde(default)]
    keys: BTreeMap<String, KeySpec>,
}

/// The keys by name. An error does not name the file.
pub(crate) fn read_keys(path: &Path) -> Result<Vec<(String, Key)>, String> {
    let source = Source::read(Some(path)).map_err(|error| error.to_string())?;
    let Tables { keys } = source.deserialize().map_err(|error| error.to_string())?;
    if keys.is_empty() {
        return Err("there is no [keys.NAME] table".into());
    }
    let mut state = State::dry(Settings::default(), net::now());
    state
        .declare(Declared {
            keys,
            ..Declared::default()
        })
        .map_err(|error| source.locate(&error).to_string())?;
    Ok(state.into_keys())
}
