//! Opens the state folder and commits to it.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Read},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
};

use redb::{
    Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
    backends::InMemoryBackend,
};

use super::{
    Contents, Downtime, Error, Table, Write,
    identity::{COUNT_FILE, RollbackDetector, StoreIdentity},
    key_file::KeyFile,
    row::Value,
};
use crate::keys::UnixMillis;

/// The format of a new store, which every release can use.
pub(crate) const FIRST_FORMAT: u64 = 1;
/// The newest format that this release knows. A store takes it on when pruning begins, because a
/// release that knows nothing of the base would send again with the indexes of pruned keys.
pub(crate) const FORMAT_VERSION: u64 = 2;

const DATABASE_FILE: &str = "state.redb";
/// Rows are read only at a start, and the kernel caches the file too.
const CACHE_BYTES: usize = 4 << 20;
/// A start reads the whole file, so it compacts one that exceeds its rows this many times over.
const SPARSE_FACTOR: u64 = 8;
const LEAST_SPARSE_BYTES: u64 = 8 << 20;
const READ_BYTES: usize = 1 << 20;
// The rows of `Table::Meta`.
const FORMAT: &str = "format";
const KEY_CHECK: &str = "key_check";
const IDENTITY: &str = "lineage";

pub struct Store {
    path: PathBuf,
    /// `None` after a failed write, which the database survives only by being opened again.
    database: Option<Database>,
    /// Most of the file is free space, which the first commit gives back.
    is_sparse: bool,
    key_file: KeyFile,
    detector: RollbackDetector,
    _lock: File,
}

impl Store {
    /// Opens the store in `folder`, or creates it. Nothing that is there is changed on an error.
    pub fn open(
        folder: &Path,
        key_path: &Path,
        now: UnixMillis,
    ) -> Result<(Self, Contents, Downtime), Error> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .map_err(Error::io(folder))?;
        let lock = lock(folder)?;
        let path = folder.join(DATABASE_FILE);
        let found_key = KeyFile::read(key_path)?;
        let (key_file, mut contents) = match copy_to_memory(&path) {
            Ok(image) => {
                let contents = read_image(image, &path)?;
                let key_file = found_key.ok_or_else(|| Error::MissingKeyFile(key_path.into()))?;
                let contents = unseal(contents, &key_file, &path, key_path)?;
                (key_file, contents)
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if folder.join(COUNT_FILE).exists() {
                    tracing::warn!(path = %path.display(), "the store is gone; starting empty. Put no key again that was in use before");
                }
                let key_file = found_key.map_or_else(|| KeyFile::create(key_path), Ok)?;
                create(folder, &path, &key_file).map_err(|cause| write_error(&path, cause))?;
                (key_file, Contents::default())
            }
            Err(error) => return Err(Error::io(path)(error)),
        };
        let stored: Option<StoreIdentity> =
            meta(&contents, IDENTITY).and_then(|json| serde_json::from_slice(json).ok());
        contents.0.remove(&Table::Meta);
        let file_len = fs::metadata(&path).map_err(Error::io(&path))?.len();
        let is_sparse = file_len > LEAST_SPARSE_BYTES + SPARSE_FACTOR * contents.octets() as u64;
        let (detector, downtime) =
            RollbackDetector::open(folder, &path, &lock, stored, now).map_err(Error::io(folder))?;
        Ok((
            Self {
                path,
                database: None,
                is_sparse,
                key_file,
                detector,
                _lock: lock,
            },
            contents,
            downtime,
        ))
    }

    pub fn damaged(&self, cause: String) -> Error {
        Error::Damaged {
            path: self.path.clone(),
            cause,
        }
    }

    /// Whether `folder` has a store.
    pub fn exists(folder: &Path) -> bool {
        folder.join(DATABASE_FILE).exists()
    }

    /// Renames the database, so that no gateway sends again from its index marks.
    pub fn retire(self) -> Result<PathBuf, Error> {
        let retired = self.path.with_extension("redb.migrated");
        let folder = self.path.parent().unwrap_or(Path::new("."));
        fs::rename(&self.path, &retired)
            .and_then(|()| File::open(folder)?.sync_all())
            .map_err(Error::io(&self.path))?;
        Ok(retired)
    }

    /// Makes all of `writes` durable, or none.
    pub fn commit(&mut self, mut writes: Vec<Write>, now: UnixMillis) -> Result<(), Error> {
        writes.push(Write::new(
            Table::Meta,
            IDENTITY,
            Some(self.detector.next(now)),
        ));
        for write in writes.iter_mut().filter(|write| write.table.is_sealed()) {
            write.value = write
                .value
                .take()
                .map(|plain| self.key_file.seal(&write.name, &plain).into());
        }
        if std::mem::take(&mut self.is_sparse)
            && let Err(error) = compact(&self.path)
        {
            tracing::warn!(%error, "cannot compact the store");
        }
        let database = match self.database.take() {
            Some(database) => database,
            None => builder()
                .open(&self.path)
                .map_err(|cause| write_error(&self.path, cause.into()))?,
        };
        apply(&database, &writes).map_err(|cause| write_error(&self.path, cause))?;
        self.database = Some(database);
        self.detector.record_commit();
        Ok(())
    }
}

/// The write that keeps releases which know nothing of pruning from opening the store.
pub(super) fn pruned_format() -> Write {
    Write::new(Table::Meta, FORMAT, Some(&FORMAT_VERSION))
}

fn compact(path: &Path) -> Result<(), redb::Error> {
    builder()
        .open(path)?
        .compact(redb::CompactionMode::Maximum)?;
    Ok(())
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn definition(name: &str) -> TableDefinition<'_, &'static str, &'static [u8]> {
    TableDefinition::new(name)
}

fn write_error(path: &Path, cause: redb::Error) -> Error {
    Error::Write {
        path: path.into(),
        cause: cause.to_string(),
    }
}

pub(crate) fn lock(folder: &Path) -> Result<File, Error> {
    let path = folder.join("lock");
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(&path)
        .map_err(Error::io(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked(folder.into())),
        Err(TryLockError::Error(error)) => Err(Error::io(path)(error)),
    }
}

/// The database gets its name only once it is whole, so an empty file always means damage.
fn create(folder: &Path, path: &Path, key_file: &KeyFile) -> Result<(), redb::Error> {
    let draft = tempfile::NamedTempFile::new_in(folder)?;
    let key_check = Write {
        table: Table::Meta,
        name: KEY_CHECK.into(),
        value: Some(key_file.seal(KEY_CHECK, &[]).into()),
    };
    apply(
        &builder().create(draft.path())?,
        &[
            Write::new(Table::Meta, FORMAT, Some(&FIRST_FORMAT)),
            key_check,
        ],
    )?;
    draft.persist_noclobber(path).map_err(io::Error::from)?;
    Ok(File::open(folder)?.sync_all()?)
}

fn apply(database: &Database, writes: &[Write]) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the newest commit would pass for a crash and be rolled back.
    transaction.set_two_phase_commit(true);
    for (table, name) in Table::ALL {
        let mut writes = writes
            .iter()
            .filter(|write| write.table == table)
            .peekable();
        if writes.peek().is_none() {
            continue;
        }
        let mut rows = transaction.open_table(definition(name))?;
        for write in writes {
            match &write.value {
                Some(value) => rows.insert(write.name.as_str(), value.as_slice())?,
                None => rows.remove(write.name.as_str())?,
            };
        }
    }
    Ok(transaction.commit()?)
}

/// Copies the file in pieces, so that it is never in memory twice.
fn copy_to_memory(path: &Path) -> io::Result<InMemoryBackend> {
    let mut file = File::open(path)?;
    let len = file.metadata()?.len();
    let memory = InMemoryBackend::new();
    memory.set_len(len)?;
    let mut buffer = vec![0; READ_BYTES];
    for offset in (0..len).step_by(READ_BYTES) {
        let piece = &mut buffer[..(len - offset).min(READ_BYTES as u64) as usize];
        file.read_exact(piece)?;
        memory.write(offset, piece)?;
    }
    Ok(memory)
}

/// Checks and reads a copy in memory, because merely opening a database writes to it.
fn read_image(memory: InMemoryBackend, path: &Path) -> Result<Contents, Error> {
    let damaged = |cause: String| Error::Damaged {
        path: path.into(),
        cause,
    };
    if memory.len().is_ok_and(|len| len == 0) {
        return Err(damaged("the file is empty".into()));
    }
    let read = || -> Result<Contents, redb::Error> {
        let database = builder()
            .set_check_integrity_on_open(true)
            .create_with_backend(memory)?;
        let transaction = database.begin_read()?;
        let mut contents = Contents::default();
        for (table, name) in Table::ALL {
            let rows = match transaction.open_table(definition(name)) {
                // A newer format may type its tables otherwise; its version says so below.
                Err(
                    redb::TableError::TableDoesNotExist(_) | redb::TableError::TableTypeMismatch(_),
                ) => continue,
                rows => rows?,
            };
            let copied = rows.iter()?.map(|row| {
                row.map(|(name, value)| {
                    (name.value().to_owned(), Value::new(value.value().to_vec()))
                })
            });
            contents.0.insert(table, copied.collect::<Result<_, _>>()?);
        }
        Ok(contents)
    };
    let contents = catch_unwind(AssertUnwindSafe(read))
        .map_err(|_| damaged("its structure is broken".into()))?
        .map_err(|error| damaged(error.to_string()))?;
    match meta(&contents, FORMAT).and_then(|json| serde_json::from_slice(json).ok()) {
        Some(FORMAT_VERSION) if contents.names(Table::Pruning).next().is_none() => {
            Err(damaged("it has been pruned, but has no base".into()))
        }
        Some(FIRST_FORMAT..=FORMAT_VERSION) => Ok(contents),
        Some(found) if found > FORMAT_VERSION => Err(Error::Newer {
            path: path.into(),
            found,
        }),
        _ => Err(damaged("it has no format version".into())),
    }
}

fn unseal(
    mut contents: Contents,
    key_file: &KeyFile,
    path: &Path,
    key_path: &Path,
) -> Result<Contents, Error> {
    if meta(&contents, KEY_CHECK)
        .and_then(|sealed| key_file.open(KEY_CHECK, sealed))
        .is_none()
    {
        return Err(Error::WrongKeyFile(key_path.into()));
    }
    for (name, value) in contents
        .0
        .iter_mut()
        .filter(|(table, _)| table.is_sealed())
        .flat_map(|(_, rows)| rows)
    {
        let damaged = || Error::Damaged {
            path: path.into(),
            cause: format!("the row {name:?} fails its check"),
        };
        *value = key_file.open(name, value).ok_or_else(damaged)?;
    }
    Ok(contents)
}

fn meta<'a>(contents: &'a Contents, name: &str) -> Option<&'a [u8]> {
    contents
        .0
        .get(&Table::Meta)?
        .iter()
        .find(|(row, _)| row == name)
        .map(|(_, value)| value.as_slice())
}

#[cfg(test)]
mod tests;
