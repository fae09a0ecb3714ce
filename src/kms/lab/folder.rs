//! The lab KMS's files. Each is replaced whole, and has mode 0600 unless it is public.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
};

use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use super::State;
use crate::kms::Error;

const STATE: &str = "state.json";

pub(super) struct Folder(PathBuf);

impl Folder {
    pub(super) fn at(path: &Path) -> Self {
        Self(path.into())
    }

    pub(super) fn create(path: &Path) -> Result<Self, Error> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.map(|()| Self::at(path)).map_err(Error::file(path))
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Excludes other threads and processes until it is dropped.
    pub(super) fn lock(&self) -> Result<File, Error> {
        File::open(&self.0)
            .and_then(|folder| folder.lock().map(|()| folder))
            .map_err(Error::file(&self.0))
    }

    /// Stores what `change` did, unless it fails.
    pub(super) fn update<T, E: From<Error>>(
        &self,
        change: impl FnOnce(&mut State) -> Result<T, E>,
    ) -> Result<T, E> {
        let _lock = self.lock()?;
        let mut state = match self.read_json(STATE) {
            Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::NotFound => {
                State::default()
            }
            other => other?,
        };
        let before = self.json(STATE, &state)?;
        let outcome = change(&mut state)?;
        let after = self.json(STATE, &state)?;
        if after != before {
            self.write(STATE, &after)?;
        }
        Ok(outcome)
    }

    pub(super) fn read(&self, name: &str) -> Result<Zeroizing<Vec<u8>>, Error> {
        let path = self.path(name);
        fs::read(&path)
            .map(Zeroizing::new)
            .map_err(Error::file(&path))
    }

    pub(super) fn read_json<T: DeserializeOwned>(&self, name: &str) -> Result<T, Error> {
        serde_json::from_slice(&self.read(name)?).map_err(|error| {
            // The parser's own message may quote a secret.
            let cause = format!(
                "damaged at line {}, column {}",
                error.line(),
                error.column()
            );
            Error::file(&self.path(name))(io::Error::other(cause))
        })
    }

    pub(super) fn write_json(&self, name: &str, value: &impl Serialize) -> Result<(), Error> {
        self.write(name, &self.json(name, value)?)
    }

    pub(super) fn write(&self, name: &str, content: &[u8]) -> Result<(), Error> {
        let path = self.path(name);
        let replace = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
            file.write_all(content)?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(&self.0)?.sync_all()
        };
        replace().map_err(Error::file(&path))
    }

    pub(super) fn publish(&self, name: &str, content: &str) -> Result<(), Error> {
        self.write(name, content.as_bytes())?;
        let path = self.path(name);
        fs::set_permissions(&path, Permissions::from_mode(0o644)).map_err(Error::file(&path))
    }

    fn json(&self, name: &str, value: &impl Serialize) -> Result<Zeroizing<Vec<u8>>, Error> {
        let json = serde_json::to_vec_pretty(value).map_err(io::Error::from);
        json.map(Zeroizing::new)
            .map_err(Error::file(&self.path(name)))
    }
}
