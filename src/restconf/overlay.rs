//! The edits that lie over the operator's file.
//!
//! They are kept as the difference from the file, so they do not grow with their history. Each remembers what the file
//! said, which tells a later change of the file in the same place.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::change::{self, Change};
use super::{Path, access, tree};
use crate::state::{EditRow, Standing};

/// A release reads every earlier format. `edits-1.json` beside the tests is a sample of this one.
const FORMAT: u32 = 1;
pub const MAX_EDITS: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Author {
    pub user: String,
    /// RFC 3339.
    pub time: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct StoredEdit {
    #[serde(flatten)]
    change: Change,
    #[serde(flatten)]
    author: Author,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Overlay(Vec<StoredEdit>);

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    edits: T,
}

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it is damaged at line {}", .0.line())]
    Damaged(#[from] serde_json::Error),
    #[error("its format {0} is from a later release")]
    Later(u32),
}

impl StoredEdit {
    /// `None` if the file has adopted it.
    fn standing(&self, file: &Value) -> Option<Standing> {
        let Change { path, old, new } = &self.change;
        let in_file = self.change.value_in(file);
        // An edit that has only made a container is content with any that the file has.
        let is_made_by_file = in_file.is_some() && old.is_none() && *new == Some(json!({}));
        if is_made_by_file || self.change.are_same(in_file.as_ref(), new.as_ref()) {
            None
        } else if !tree::is_reachable(file, &path.parent().0) {
            Some(Standing::Orphaned)
        } else if self.change.are_same(in_file.as_ref(), old.as_ref()) {
            Some(Standing::Applied)
        } else {
            Some(Standing::Overriding)
        }
    }

    /// This edit, as far as it has made a change of its own node or of one within. `None` if another has.
    fn part(&self, change: &Change) -> Option<Self> {
        let Change { path, old, new } = &self.change;
        if *path == change.path {
            return (*new == change.new).then(|| self.clone());
        }
        let depth = path.0.len();
        (change.value_within(depth, new.as_ref()) == change.new).then(|| Self {
            change: Change {
                old: change.value_within(depth, old.as_ref()),
                ..change.clone()
            },
            author: self.author.clone(),
        })
    }
}

impl Overlay {
    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        match serde_json::from_slice::<Envelope<serde::de::IgnoredAny>>(bytes)?.format {
            FORMAT => Ok(serde_json::from_slice::<Envelope<_>>(bytes)?.edits),
            later => Err(Unreadable::Later(later)),
        }
    }

    pub fn encode(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec_pretty(&Envelope {
            format: FORMAT,
            edits: self,
        })
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Without those that the file now has itself. They would come back to life if it changed again.
    pub fn without_adopted(&self, file: &Value) -> Self {
        Self(
            self.0
                .iter()
                .filter(|edit| edit.standing(file).is_some())
                .cloned()
                .collect(),
        )
    }

    pub fn lay_over(&self, file: &Value) -> Value {
        let mut result = file.clone();
        for StoredEdit { change, .. } in &self.0 {
            if tree::is_reachable(file, &change.path.parent().0) {
                change.apply(&mut result);
            }
        }
        result
    }

    /// The edits that turn the file into `result`. Those that stay keep their author, and any disagreement.
    pub fn leading_to(&self, file: &Value, result: &Value, author: &Author) -> Self {
        // An orphan ends when a client makes its parent anew.
        let stays_orphaned = |edit: &&StoredEdit| {
            let parent = edit.change.path.parent();
            !tree::is_reachable(file, &parent.0) && !tree::is_reachable(result, &parent.0)
        };
        let mut edits: Vec<_> = self.0.iter().filter(stays_orphaned).cloned().collect();
        let by_path: HashMap<_, _> = self.0.iter().map(|edit| (edit.change.path.to_string(), edit)).collect();
        for change in change::between(file, result) {
            let mut ancestors = (1..=change.path.0.len())
                .rev()
                .map(|depth| Path(change.path.0[..depth].to_vec()));
            let earlier = ancestors.find_map(|ancestor| by_path.get(&ancestor.to_string()));
            let inherited = earlier.and_then(|earlier| earlier.part(&change));
            edits.push(inherited.unwrap_or_else(|| StoredEdit {
                change,
                author: author.clone(),
            }));
        }
        Self(edits)
    }

    /// What this author has taken from the file although only the file may change it, by making its parent anew.
    pub fn trespass_of(&self, author: &Author) -> Option<&Path> {
        let own = self.0.iter().filter(|edit| edit.author == *author);
        own.map(|edit| &edit.change.path)
            .find(|path| access::is_within_protected(path))
    }

    /// Passwords are left out.
    pub fn rows(&self, file: &Value) -> Vec<EditRow> {
        let row = |edit: &StoredEdit| {
            let Change { path, new, .. } = &edit.change;
            let shown = |mut value: Value| {
                if access::is_secret(path.node()) {
                    return Value::Null;
                }
                mcastd_config::hide_passwords(&mut value);
                value
            };
            EditRow {
                path: path.identifier().to_string(),
                is_order: path.is_whole_list(),
                value: new.clone().map(|value| shown(value).to_string()),
                in_file: edit.change.value_in(file).map(|value| shown(value).to_string()),
                user: edit.author.user.clone(),
                time: edit.author.time.clone(),
                standing: edit.standing(file).unwrap_or(Standing::Applied),
            }
        };
        self.0.iter().map(row).collect()
    }
}
