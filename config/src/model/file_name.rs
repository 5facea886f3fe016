//! A leaf that names a file.

use std::env;
use std::path::{Path, PathBuf};

use crate::load::leaf::Text;
use crate::load::reader::Reader;

/// An absolute path, or the name of a systemd credential.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileName(String);

#[derive(Debug, thiserror::Error)]
#[error(
    "a name without a leading / is a systemd credential, which only the service is given; \
     add `LoadCredential=` to its unit"
)]
pub struct NoCredentials;

impl FileName {
    pub(super) fn read(reader: &mut Reader<'_>, leaf: &'static str) -> Option<Self> {
        reader.leaf(leaf, Text(1..=4096)).map(Self)
    }

    pub fn locate(&self) -> Result<PathBuf, NoCredentials> {
        let Self(name) = self;
        if Path::new(name).is_absolute() {
            return Ok(name.into());
        }
        let credentials = env::var_os("CREDENTIALS_DIRECTORY").ok_or(NoCredentials)?;
        // The ways in which units name that folder.
        let name = ["%d/", "$CREDENTIALS_DIRECTORY/", "${CREDENTIALS_DIRECTORY}/"]
            .iter()
            .find_map(|folder| name.strip_prefix(folder))
            .unwrap_or(name);
        Ok(Path::new(&credentials).join(name))
    }
}
