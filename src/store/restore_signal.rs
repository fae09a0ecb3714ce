//! The file with which an operator says that the state has been restored.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use super::Error;

const FILE_NAME: &str = "restored";

/// A file named `restored` that was found in the state folder. Its content does not matter.
pub(crate) struct RestoreSignal {
    folder: PathBuf,
}

impl RestoreSignal {
    pub(crate) fn find(folder: &Path) -> Result<Option<Self>, Error> {
        let path = folder.join(FILE_NAME);
        match fs::symlink_metadata(&path) {
            Ok(_) => Ok(Some(Self {
                folder: folder.into(),
            })),
            Err(error) => match error.kind() {
                // Opening the store says what is wrong with the folder.
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Ok(None),
                _ => Err(Error::io(path)(error)),
            },
        }
    }

    /// To be called once the store has recorded the restore. If the file stayed, the next start
    /// would put the replacement keys in doubt.
    pub(crate) fn remove(self) -> Result<(), Error> {
        let path = self.folder.join(FILE_NAME);
        fs::remove_file(&path)
            .and_then(|()| File::open(&self.folder)?.sync_all())
            .map_err(Error::io(path))
    }
}
