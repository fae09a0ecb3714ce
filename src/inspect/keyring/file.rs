//! Reads the `[keys.NAME]` tables of a TOML file, and ignores the rest.
//!
//! Values are picked by hand, because the errors of derived readers quote them.

use std::{fs::File, io::Read, path::Path};

use toml::{Table, Value};
use zeroize::Zeroizing;

use super::{parse_hex, tagged_purpose};
use crate::keys::{CsId, HexError, Key};

const MAX_FILE_LEN: u64 = 16 << 20;

pub(super) fn read(path: &Path) -> Result<Vec<(String, Key)>, String> {
    let mut octets = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut octets))
        .map_err(|error| error.to_string())?;
    if octets.len() as u64 > MAX_FILE_LEN {
        return Err("larger than 16 MiB".into());
    }
    let text = Zeroizing::new(encoding_rs::UTF_8.decode(&octets).0.into_owned());
    let document: Table = text.parse().map_err(|error: toml::de::Error| {
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        let line = 1 + before.filter(|&octet| octet == b'\n').count();
        // A message with digits in it may be quoting a key that was read as a number.
        let cause = Some(error.message()).filter(|text| !text.contains(char::is_numeric));
        let cause = cause.unwrap_or("hex values need quotes");
        format!("line {line} is not valid TOML: {}", cause.escape_debug())
    })?;
    let tables = document.get("keys").and_then(Value::as_table);
    let tables = tables.filter(|tables| !tables.is_empty());
    let tables = tables.ok_or("there is no [keys.NAME] table")?;
    let named = |(name, table): (&String, _)| match key(table, Some(tables)) {
        Ok(key) => Ok((name.clone(), key)),
        Err(cause) => Err(format!("keys.{}: {cause}", name.escape_debug())),
    };
    tables.iter().map(named).collect()
}

/// `bases` holds the keys on which a regroup key may be based.
fn key(table: &Value, bases: Option<&Table>) -> Result<Key, String> {
    let id = hex_field(table, "id")?;
    let (tgk, rand) = match table.get("regroup").zip(bases) {
        None => (hex_field(table, "key")?, hex_field(table, "rand")?),
        Some((regroup, bases)) => {
            let base = bases.get(text_field(regroup, "gmk")?);
            let base = key(base.ok_or("gmk: no key has that name")?, None)
                .map_err(|cause| format!("its GMK: {cause}"))?;
            let tgk = base.regroup_key(&hex_field(regroup, "seed")?, text_field(regroup, "group")?);
            match table.get("rand") {
                Some(_) => (tgk, hex_field(table, "rand")?),
                None => (tgk, base.rand),
            }
        }
    };
    let purpose = match table.get("purpose") {
        Some(name) => (name.clone().try_into())
            .map_err(|_| "purpose: expected gmk, pck, csk, spk, mkfc, mscck or musik")?,
        None => tagged_purpose(id)?,
    };
    let cs_id = table.get("cs_id").map(|n| n.clone().try_into().map(CsId));
    Ok(Key {
        id,
        purpose,
        tgk,
        rand,
        cs_id: cs_id.transpose().map_err(|_| "cs_id: expected 0 to 255")?,
    })
}

fn text_field<'a>(table: &'a Value, name: &str) -> Result<&'a str, String> {
    let value = table.get(name).ok_or(format!("{name} is missing"))?;
    value.as_str().ok_or(format!("{name} needs quotes"))
}

fn hex_field<T: std::str::FromStr<Err = HexError>>(table: &Value, name: &str) -> Result<T, String> {
    parse_hex(name, text_field(table, name)?)
}
