//! The stored edits on disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::restconf::overlay::Overlay;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the edits in {0} cannot be read ({1})")]
    Unreadable(PathBuf, io::Error),
    #[error("the edits cannot be stored in {0} ({1})")]
    Unwritable(PathBuf, io::Error),
}

pub fn read(path: &Path) -> Result<Overlay, Error> {
    let outcome = match fs::read(path) {
        Ok(bytes) => Overlay::decode(&bytes).map_err(io::Error::other),
        Err(error) if is_absence(&error) => Ok(Overlay::default()),
        Err(error) => Err(error),
    };
    outcome.map_err(|error| Error::Unreadable(path.to_owned(), error))
}

fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// When this returns, they survive a loss of power. Until then the former ones do.
pub fn write(path: &Path, overlay: &Overlay) -> Result<(), Error> {
    let outcome = if overlay.count() == 0 {
        remove(path)
    } else {
        replace(path, overlay)
    };
    outcome.map_err(|error| Error::Unwritable(path.to_owned(), error))
}

fn remove(path: &Path) -> io::Result<()> {
    if fs::symlink_metadata(path).is_err_and(|error| is_absence(&error)) {
        return Ok(());
    }
    fs::remove_file(path)?;
    sync_folder_of(path)
}

fn replace(path: &Path, overlay: &Overlay) -> io::Result<()> {
    if let Some(folder) = path.parent().filter(|folder| !folder.exists()) {
        fs::create_dir_all(folder)?;
        sync_folder_of(folder)?;
    }
    let temporary = path.with_extension("new");
    let _ = fs::remove_file(&temporary);
    // An edit may hold a password.
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    file.write_all(&overlay.encode()?)?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
    sync_folder_of(path)
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.with_file_name("."))?.sync_all()
}
