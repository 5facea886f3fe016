//! YANG Patch (RFC 8072).

use std::collections::HashSet;

use serde::Deserialize;
use serde_json::{Value, json};

use super::edit::{Edit, Operation, Place};
use super::{Error, Path, Problem, body};

const MAX_EDITS: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(rename = "ietf-yang-patch:yang-patch")]
    patch: YangPatch,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct YangPatch {
    pub patch_id: String,
    pub comment: Option<String>,
    #[serde(default)]
    edit: Vec<PatchEdit>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct PatchEdit {
    edit_id: String,
    operation: OperationName,
    target: String,
    point: Option<String>,
    #[serde(rename = "where")]
    position: Option<String>,
    value: Option<Value>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum OperationName {
    Create,
    Delete,
    Insert,
    Merge,
    Move,
    Replace,
    Remove,
}

impl YangPatch {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let Document { patch } = serde_json::from_value(body::parse(bytes)?).map_err(Problem::from)?;
        if patch.edit.len() > MAX_EDITS {
            return Err(Problem::BadValue("edit", "at most 1000 entries").into());
        }
        let ids: HashSet<_> = patch.edit.iter().map(|edit| &edit.edit_id).collect();
        if ids.len() < patch.edit.len() {
            return Err(Problem::BadValue("edit-id", "another value in each edit").into());
        }
        Ok(patch)
    }

    pub fn edits(&self, resource: &Path) -> Result<Vec<Edit>, Error> {
        let mut edits = Vec::new();
        for entry in &self.edit {
            let id = Some(entry.edit_id.clone());
            match entry.edit(resource) {
                Ok(edit) => edits.push(Edit { id, ..edit }),
                Err(error) => return Err(Error { edit_id: id, ..error }),
            }
        }
        Ok(edits)
    }

    /// Section 2.3.
    pub fn status(&self, failure: Option<&Error>) -> Value {
        let mut status = json!({"patch-id": self.patch_id});
        match failure {
            None => status["ok"] = json!([null]),
            Some(error) if let Some(id) = &error.edit_id => {
                status["edit-status"] = json!({"edit": [{"edit-id": id, "errors": error.errors()}]});
            }
            Some(error) => status["errors"] = error.errors(),
        }
        json!({"ietf-yang-patch:yang-patch-status": status})
    }
}

impl PatchEdit {
    fn edit(&self, resource: &Path) -> Result<Edit, Error> {
        let target = resource.clone().join(&self.target)?;
        if target.is_root() {
            return Err(Problem::BadValue("target", "a data node, and not the datastore").into());
        }
        let content = || Edit::content(&target, self.value.clone().ok_or(Problem::MissingElement("value"))?);
        let operation = match self.operation {
            OperationName::Create | OperationName::Insert => Operation::Create(content()?),
            OperationName::Merge => Operation::Merge(content()?),
            OperationName::Replace => Operation::Replace(content()?),
            _ if self.value.is_some() => return Err(Problem::UnknownElement("value".into()).into()),
            OperationName::Delete => Operation::Delete,
            OperationName::Remove => Operation::Remove,
            OperationName::Move => Operation::Move,
        };
        let point = self
            .point
            .as_ref()
            .map(|point| resource.clone().join(point))
            .transpose()?;
        let place = Place::from_words(self.position.as_deref(), point)?;
        let place = match self.operation {
            OperationName::Insert | OperationName::Move => place.or(Some(Place::Last)),
            _ if place.is_some() => return Err(Problem::UnknownElement("where".into()).into()),
            _ => None,
        };
        Edit::new(target, operation, place)
    }
}
