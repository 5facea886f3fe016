//! A neighbour's TCP MD5 key, from the tree or from a file of its own.

use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use serde_json::Value;

use super::file_name::{FileName, NoCredentials};
use crate::load::leaf::{LeafType, Text};
use crate::load::reader::Reader;

/// `TCP_MD5SIG_MAXKEYLEN`.
const MAX_KEY_LEN: usize = 80;
pub const PASSWORD_LEAF: &str = "password";
const FILE_LEAF: &str = "password-file";
const READABLE_BY_OTHERS: u32 = 0o004;

/// What the reading of keys depends on, besides the tree.
#[derive(Clone, Copy, Default)]
pub(super) struct Surroundings {
    pub passwords: Passwords,
    /// Whether everybody can read the configuration.
    pub file_is_public: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Passwords {
    #[default]
    Required,
    Optional,
}

pub(super) fn is_public(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & READABLE_BY_OTHERS != 0)
}

/// Makes each password in a tree, or in a part of one, null.
pub fn hide_passwords(tree: &mut Value) {
    if let Some(password) = tree.get_mut(PASSWORD_LEAF) {
        *password = Value::Null;
    }
    let children: Vec<_> = match tree {
        Value::Object(members) => members.values_mut().collect(),
        Value::Array(entries) => entries.iter_mut().collect(),
        _ => return,
    };
    for child in children {
        hide_passwords(child);
    }
}

/// A TCP MD5 key. It cannot be printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(String);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error(transparent)]
    NoCredentials(#[from] NoCredentials),
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("expected {0} to hold one line of 1 to {MAX_KEY_LEN} bytes")]
    NoKey(PathBuf),
}

impl FileError {
    /// Whether the service might read the file, although whoever checks the configuration cannot.
    fn may_spare_the_service(&self) -> bool {
        match self {
            Self::NoCredentials(_) => true,
            Self::Unreadable(_, error) => error.kind() == io::ErrorKind::PermissionDenied,
            Self::NoKey(_) => false,
        }
    }
}

impl Key {
    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(super) fn read(entry: &mut Reader<'_>, surroundings: Surroundings) -> Option<Self> {
        let inline = entry.leaf(PASSWORD_LEAF, KeyText);
        if inline.is_some() && surroundings.file_is_public {
            let remedy = "use `password-file`, or `chgrp mcastd` and `chmod 640` the file";
            entry.warn(PASSWORD_LEAF, format!("everybody can read this file; {remedy}"));
        }
        let Some(name) = FileName::read(entry, FILE_LEAF) else {
            return inline;
        };
        if inline.is_some() {
            entry.conflict(FILE_LEAF, "give either `password` or `password-file`");
        }
        match Self::from_named_file(entry, &name) {
            Ok(key) => Some(key),
            Err(error) if surroundings.passwords == Passwords::Optional && error.may_spare_the_service() => {
                entry.warn(FILE_LEAF, format!("it is not checked: {error}"));
                None
            }
            Err(error) => {
                entry.conflict(FILE_LEAF, error.to_string());
                None
            }
        }
    }

    fn from_named_file(entry: &Reader<'_>, name: &FileName) -> Result<Self, FileError> {
        let path = name.locate()?;
        let key = Self::from_file(&path)?;
        if is_public(&path) {
            let remedy = "`chgrp mcastd` and `chmod 640` it";
            entry.warn(FILE_LEAF, format!("everybody can read {}; {remedy}", path.display()));
        }
        Ok(key)
    }

    fn from_file(path: &Path) -> Result<Self, FileError> {
        let unreadable = |error| FileError::Unreadable(path.into(), error);
        // Opening a pipe would wait for its writer.
        if !fs::metadata(path).map_err(unreadable)?.is_file() {
            return Err(FileError::NoKey(path.into()));
        }
        let mut bytes = Vec::new();
        let file = fs::File::open(path).map_err(unreadable)?;
        file.take(2 * MAX_KEY_LEN as u64)
            .read_to_end(&mut bytes)
            .map_err(unreadable)?;
        let text = String::from_utf8_lossy(&bytes);
        let line = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        match KeyText.read(line) {
            Some((key, _)) if !line.contains(['\r', '\n']) => Ok(key),
            _ => Err(FileError::NoKey(path.into())),
        }
    }
}

struct KeyText;

impl LeafType for KeyText {
    type Value = Key;
    const IS_SECRET: bool = true;

    fn read(&self, text: &str) -> Option<(Key, Value)> {
        // `Text` counts characters, and the kernel counts bytes.
        if text.len() > MAX_KEY_LEN {
            return None;
        }
        let (key, canonical) = Text(1..=MAX_KEY_LEN).read(text)?;
        Some((Key(key), canonical))
    }

    fn expected(&self) -> String {
        format!("text of 1 to {MAX_KEY_LEN} bytes, in quotes if it has punctuation")
    }

    fn doubt(&self, key: &str) -> Option<String> {
        let is_variable = (key.starts_with("${") || key.starts_with("{{")) && key.ends_with('}');
        if !is_variable {
            return None;
        }
        Some("variables are not filled in, so this very text is the key; use `password-file`".into())
    }
}
