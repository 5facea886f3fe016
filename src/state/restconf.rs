//! The state of RESTCONF, and of the edits that lie over the file.

use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RestconfStatus {
    pub fault: Option<String>,
    pub edits: usize,
    /// Each is a cause and a remedy.
    pub disagreements: Vec<String>,
    pub refused_connections: u64,
    pub denials: Denials,
}

/// The counters of ietf-netconf-acm.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Denials {
    pub denied_operations: u32,
    pub denied_data_writes: u32,
    pub denied_notifications: u32,
}

/// How a stored edit stands to the file.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    Applied,
    /// The file has changed in the same place since. The edit wins.
    Overriding,
    /// The file no longer has what the edit is in, so it has no effect.
    Orphaned,
}

/// Values are JSON, with null for a password. `None` is a node that is absent.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct EditRow {
    /// An instance identifier.
    pub path: String,
    /// Whether the values are the keys of a list, in their order.
    pub is_order: bool,
    pub value: Option<String>,
    pub in_file: Option<String>,
    pub user: String,
    pub time: String,
    pub standing: Standing,
}

impl EditRow {
    pub fn disagreement(&self) -> Option<String> {
        let Self { path, user, .. } = self;
        let cause = match self.standing {
            Standing::Applied => return None,
            Standing::Overriding => format!("the file has changed {path}, and the edit by {user} overrides that"),
            Standing::Orphaned => {
                format!("the edit of {path} by {user} has no effect, as the file has lost its parent")
            }
        };
        Some(format!(
            "{cause}; see `mcastd show edits`, put what you want into the file, and run `mcastd clear edits`"
        ))
    }
}
