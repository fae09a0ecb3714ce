//! The key file, and the sealing of rows under it with AES-256-GCM.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::Path,
};

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use zeroize::Zeroizing;

use super::{Error, row::Value};
use crate::keys::Secret;

const NONCE_LEN: usize = 12;
const TAG_LEN: usize = 16;
const MAX_FILE_LEN: u64 = 4096;

pub(crate) struct KeyFile(Aes256Gcm);

impl KeyFile {
    /// `None` if there is no such file.
    pub(crate) fn read(path: &Path) -> Result<Option<Self>, Error> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_FILE_LEN as usize + 1));
        match File::open(path).and_then(|file| file.take(MAX_FILE_LEN).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other.map_err(Error::io(path))?,
        };
        // Hex is ASCII, so this is all it takes to read UTF-16 and byte-order marks.
        bytes.retain(|byte| !matches!(byte, 0 | 0xbb | 0xbf | 0xef | 0xfe | 0xff));
        let bad = |cause: String| Error::BadKeyFile {
            path: path.into(),
            cause,
        };
        let text = str::from_utf8(&bytes).map_err(|_| bad("expected 64 hex digits".into()))?;
        let key = text
            .parse::<Secret<32>>()
            .map_err(|error| bad(error.to_string()))?;
        Ok(Some(Self::new(&key)))
    }

    pub(crate) fn create(path: &Path) -> Result<Self, Error> {
        let key = Secret::new(rand::random());
        create_private(path, &Zeroizing::new(hex::encode(key.expose())))
            .map_err(Error::io(path))?;
        Ok(Self::new(&key))
    }

    fn new(key: &Secret<32>) -> Self {
        Self(Aes256Gcm::new(key.expose().into()))
    }

    /// Ciphertext, tag, nonce. The row's name is authenticated, so rows cannot be swapped.
    pub(crate) fn seal(&self, name: &str, plain: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut sealed = Vec::with_capacity(plain.len() + TAG_LEN + NONCE_LEN);
        sealed.extend(plain);
        let tag = self.0.encrypt_inout_detached(
            &nonce.into(),
            name.as_bytes(),
            sealed.as_mut_slice().into(),
        );
        sealed.extend(tag.expect("a row is far below GCM's limit of 64 GiB"));
        sealed.extend(nonce);
        sealed
    }

    pub(crate) fn open(&self, name: &str, sealed: &[u8]) -> Option<Value> {
        let (rest, nonce) = sealed.split_last_chunk::<NONCE_LEN>()?;
        let (text, tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let mut plain = Zeroizing::new(text.to_vec());
        self.0
            .decrypt_inout_detached(
                nonce.into(),
                name.as_bytes(),
                plain.as_mut_slice().into(),
                tag.into(),
            )
            .ok()?;
        Some(plain)
    }
}

/// Durably creates a one-line file of mode 0600. It appears whole or not at all, and never
/// replaces another.
pub(crate) fn create_private(path: &Path, line: &str) -> io::Result<()> {
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{line}")?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    File::open(folder)?.sync_all()
}
