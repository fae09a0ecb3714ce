//! Values that come from outside the file: the environment, and files that hold one secret.

use std::path::Path;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};
use zeroize::Zeroizing;

use crate::{control::Error, text};

const SECTIONS: [&str; 8] = [
    "api", "ng", "network", "state", "limits", "metrics", "log", "cluster",
];
/// Values of keys that end like this are text even if they look like a number.
const TEXT_KEYS: [&str; 6] = ["token", "file", "dir", "node", "user", "password"];

/// `MCX_NETWORK_BIND=::` stands for `bind = "::"` in `[network]`.
pub(super) struct Override {
    pub variable: String,
    section: &'static str,
    key: String,
    value: Zeroizing<String>,
}

impl Override {
    pub(super) fn from_variable((variable, value): (String, String)) -> Option<Self> {
        let (section, key) = variable.strip_prefix("MCX_")?.split_once('_')?;
        let section = SECTIONS
            .into_iter()
            .find(|known| known.eq_ignore_ascii_case(section))?;
        let key = key.to_lowercase();
        if value.is_empty() || is_service_link(&key, &value) {
            return None;
        }
        Some(Self {
            variable,
            section,
            key,
            value: value.into(),
        })
    }

    pub(super) fn sets(&self, path: &[String]) -> bool {
        path.iter().take(2).eq([self.section, &self.key])
    }

    pub(super) fn apply<'a>(&'a self, root: &mut DeTable<'a>) {
        let is_text = TEXT_KEYS.iter().any(|ending| self.key.ends_with(ending));
        let typed = DeValue::parse(&self.value).ok().map(Spanned::into_inner);
        let typed = typed.filter(|value| {
            !is_text && (value.is_integer() || value.is_bool() || value.is_array())
        });
        let section = root
            .entry(nowhere(self.section.into()))
            .or_insert_with(|| nowhere(DeValue::Table(DeTable::new())));
        if let DeValue::Table(section) = section.get_mut() {
            // A secret and its file are two forms of one setting.
            section.remove(
                self.key
                    .strip_suffix("_file")
                    .map_or_else(|| format!("{}_file", self.key), str::to_owned)
                    .as_str(),
            );
            section.insert(
                nowhere(self.key.as_str().into()),
                nowhere(typed.unwrap_or(DeValue::String(self.value.as_str().into()))),
            );
        }
    }
}

/// Whether Kubernetes or Docker made this variable for a service whose name starts like one of our
/// sections. A Service `mcx-api` gives every pod `MCX_API_SERVICE_HOST`, `MCX_API_PORT` and more.
fn is_service_link(key: &str, value: &str) -> bool {
    const PROTOCOLS: [&str; 3] = ["tcp", "udp", "sctp"];
    let words: Vec<_> = key.split('_').collect();
    let is_url = value
        .split_once("://")
        .is_some_and(|(scheme, _)| PROTOCOLS.contains(&scheme));
    (0..words.len()).any(|start| match words[start..] {
        ["service", "host"] | ["service", "port", ..] => true,
        ["port"] => is_url,
        ["port", number, protocol] | ["port", number, protocol, "addr" | "port" | "proto"] => {
            number.parse::<u16>().is_ok() && PROTOCOLS.contains(&protocol)
        }
        _ => false,
    })
}

/// Replaces `key_file` and `rand_file` in `[keys.NAME]`, and a KMS's secret files, by what they hold.
/// The API has no such fields, so a client cannot make the daemon read a file.
pub(super) fn read_key_files(root: &mut DeTable, folder: &Path) -> Result<(), Error> {
    for (name, key) in table_in(root, "keys")
        .into_iter()
        .flat_map(|keys| keys.iter_mut())
    {
        let DeValue::Table(key) = key.get_mut() else {
            continue;
        };
        for field in ["key", "rand"] {
            read_file_into(key, field, folder)
                .map_err(|error| error.under(["keys", name.get_ref()]))?;
        }
    }
    let kmss = table_in(root, "mikey").and_then(|mikey| mikey.get_mut("kms"));
    let Some(DeValue::Array(kmss)) = kmss.map(Spanned::get_mut) else {
        return Ok(());
    };
    for (position, kms) in kmss.iter_mut().enumerate() {
        let DeValue::Table(kms) = kms.get_mut() else {
            continue;
        };
        let in_kms = |error: Error| error.under(["mikey", "kms", &position.to_string()]);
        read_file_into(kms, "proxy", folder).map_err(in_kms)?;
        for name in ["trk", "ink"] {
            if let Some(shared) = table_in(kms, name) {
                read_file_into(shared, "key", folder)
                    .map_err(|error| in_kms(error.under([name])))?;
            }
        }
    }
    Ok(())
}

fn table_in<'a, 'i>(table: &'a mut DeTable<'i>, name: &str) -> Option<&'a mut DeTable<'i>> {
    match table.get_mut(name)?.get_mut() {
        DeValue::Table(inner) => Some(inner),
        _ => None,
    }
}

fn read_file_into(table: &mut DeTable, field: &'static str, folder: &Path) -> Result<(), Error> {
    let file_field = format!("{field}_file");
    let Some(file) = table.remove(file_field.as_str()) else {
        return Ok(());
    };
    let refuse = |cause: String| Error::invalid(&file_field, cause);
    let path = file
        .get_ref()
        .as_str()
        .ok_or_else(|| refuse("expected a path in quotes".into()))?;
    let secret = text::read_secret(&folder.join(path)).map_err(refuse)?;
    let secret = nowhere(DeValue::String(secret.to_string().into()));
    match table.insert(nowhere(field.into()), secret) {
        Some(_) => Err(refuse(format!("give either this or {field}"))),
        None => Ok(()),
    }
}

fn nowhere<T>(value: T) -> Spanned<T> {
    Spanned::new(0..0, value)
}
