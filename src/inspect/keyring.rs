//! The keys and users that were given.

use std::cell::OnceCell;

use foldhash::HashMap;

use super::{Args, Error};
use crate::keys::{CsId, CsbId, HexError, Key, KeyId, Purpose, Secret, decode_hex};

const MAX_USERS: usize = 256;

pub(super) struct Keyring {
    entries: Vec<Entry>,
    by_id: HashMap<KeyId, Vec<usize>>,
    users: Vec<String>,
}

pub(super) struct Entry {
    pub name: String,
    pub key: Key,
    guk_ids: OnceCell<Vec<CsbId>>,
}

impl Keyring {
    pub(super) fn load(args: &Args) -> Result<Self, Error> {
        if args.users.len() > MAX_USERS {
            return Err(Error::TooManyUsers(MAX_USERS));
        }
        let mut keys = Vec::new();
        for (position, text) in (1..).zip(&args.keys) {
            let key = parse_flag(text).map_err(|cause| Error::KeyFlag { position, cause })?;
            keys.push((format!("key{position}"), key));
        }
        if let Some(path) = &args.keys_file {
            keys.extend(
                crate::config::read_keys(path).map_err(|cause| Error::KeysFile {
                    path: path.clone(),
                    cause,
                })?,
            );
        }
        let mut ring = Self {
            entries: Vec::new(),
            by_id: HashMap::default(),
            users: args.users.iter().map(|uri| uri.trim().into()).collect(),
        };
        for (place, (name, key)) in keys.into_iter().enumerate() {
            ring.by_id.entry(key.id).or_default().push(place);
            let guk_ids = OnceCell::new();
            ring.entries.push(Entry { name, key, guk_ids });
        }
        Ok(ring)
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// IDs are not unique, so there may be several.
    pub(super) fn with_id(&self, id: KeyId) -> impl Iterator<Item = &Entry> {
        let places = self.by_id.get(&id).into_iter().flatten();
        places.map(|&place| &self.entries[place])
    }

    /// The GUK-ID of each user, in order. Only a GMK has any.
    pub(super) fn guk_ids<'a>(&self, entry: &'a Entry) -> &'a [CsbId] {
        if entry.key.purpose != Purpose::Gmk {
            return &[];
        }
        let derive = || self.users.iter().map(|uri| entry.key.guk_id(uri)).collect();
        entry.guk_ids.get_or_init(derive)
    }

    pub(super) fn talker(&self, entry: &Entry, csb: CsbId) -> Option<&str> {
        let place = self.guk_ids(entry).iter().position(|&id| id == csb)?;
        Some(&self.users[place])
    }
}

fn parse_flag(text: &str) -> Result<Key, String> {
    let (id, tgk, rand, cs_id) = match text.split(':').collect::<Vec<_>>()[..] {
        [id, tgk, rand, ref cs_id @ ..] if cs_id.len() <= 1 => {
            let cs_id = cs_id.first().map(|number| number.trim().parse().map(CsId));
            (
                parse_hex("ID", id)?,
                parse_hex("KEY", tgk)?,
                parse_hex("RAND", rand)?,
                cs_id.transpose().map_err(|_| "CS-ID: expected 0 to 255")?,
            )
        }
        // The hex has colons of its own, so only the lengths divide it.
        _ => {
            let all = decode_hex::<36>(text)
                .map_err(|_| "expected ID:KEY:RAND, with 8, 32 and 32 hex digits")?;
            let secret = |at: usize| Secret::new(std::array::from_fn(|i| all[at + i]));
            let id = KeyId(u32::from_be_bytes(std::array::from_fn(|i| all[i])));
            (id, secret(4), secret(20), None)
        }
    };
    Ok(Key {
        id,
        purpose: tagged_purpose(id)?,
        tgk,
        rand,
        cs_id,
    })
}

fn parse_hex<T: std::str::FromStr<Err = HexError>>(name: &str, text: &str) -> Result<T, String> {
    text.parse().map_err(|error| format!("{name}: {error}"))
}

fn tagged_purpose(id: KeyId) -> Result<Purpose, &'static str> {
    id.purpose()
        .ok_or("the ID's first digit names no purpose; set `purpose` in a keys file")
}
