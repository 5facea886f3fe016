//! Checks a request's JSON against the schema, and gives each member its canonical name.
//!
//! Values are left to the configuration's reader, so that an edit is judged exactly as a file is.

use std::collections::HashSet;

use mcastd_config::schema::{Kind, Node};
use serde_json::{Map, Value, json};

use super::{Error, Path, Problem, Step, tree};

pub const DATASTORE: &str = "ietf-restconf:data";

pub fn parse(bytes: &[u8]) -> Result<Value, Error> {
    if bytes.is_empty() {
        return Err(Problem::WrongShape("a body").into());
    }
    Ok(serde_json::from_slice(bytes).map_err(Problem::from)?)
}

fn only_member(body: Value) -> Option<(String, Value)> {
    match body {
        Value::Object(members) if members.len() == 1 => members.into_iter().next(),
        _ => None,
    }
}

/// The child of `parent` that a POST carries.
pub fn child_of(parent: &Path, body: Value) -> Result<(Path, Value), Error> {
    let (name, value) = only_member(body).ok_or_else(|| Problem::WrongShape("an object with one member").at(parent))?;
    let node = configurable_child(parent, &name)?;
    if !node.has_entries() {
        let path = parent.child(Step::whole(node));
        let value = normalise(&path, value)?;
        return Ok((path, value));
    }
    // Many clients send one entry without its brackets.
    let entries = if value.is_array() { value } else { json!([value]) };
    let mut entries = normalise_entries(parent, node, entries)?;
    match (entries.pop(), entries.is_empty()) {
        (Some(entry), true) => Ok((parent.child(tree::step_to(node, &entry)), entry)),
        _ => Err(Problem::WrongShape("exactly one entry").at(&parent.child(Step::whole(node)))),
    }
}

/// The content that a PUT or a PATCH carries for its target.
pub fn content_of(target: &Path, body: Value) -> Result<Value, Error> {
    let Some(step) = target.0.last() else {
        return match only_member(body) {
            Some((name, content)) if name == DATASTORE => normalise(target, content),
            _ => Err(Problem::WrongElement(DATASTORE.to_owned()).into()),
        };
    };
    let parent = target.parent();
    let names_target = |members: &Map<_, _>| {
        members
            .keys()
            .all(|name: &String| parent.node().child(name) == Some(step.node))
    };
    if !body.as_object().is_some_and(names_target) {
        return Err(Problem::WrongElement(step.node.qualified_name()).at(target));
    }
    let (path, content) = child_of(&parent, body)?;
    if path.0.last().map(tree::identity) != Some(tree::identity(step)) {
        return Err(Problem::KeyChanged.at(target));
    }
    Ok(content)
}

fn configurable_child(parent: &Path, name: &str) -> Result<&'static Node, Error> {
    let node = parent.node().child(name).filter(|node| node.kind != Kind::Action);
    let node = node.ok_or_else(|| Problem::UnknownElement(name.to_owned()).at(parent))?;
    if node.is_state {
        return Err(Problem::ReadOnly.at(&parent.child(Step::whole(node))));
    }
    Ok(node)
}

/// For a leaf, a container or one entry.
fn normalise(path: &Path, value: Value) -> Result<Value, Error> {
    if matches!(path.node().kind, Kind::Leaf | Kind::LeafList) {
        let is_empty_leaf = path.node().kind == Kind::Leaf && value == json!([null]);
        if !is_empty_leaf && matches!(value, Value::Null | Value::Array(_) | Value::Object(_)) {
            return Err(Problem::WrongShape("a string, a number, a boolean or [null]").at(path));
        }
        return Ok(match value {
            Value::String(text) => path.node().respell(&text).into(),
            other => other,
        });
    }
    let Value::Object(members) = value else {
        return Err(Problem::WrongShape("an object").at(path));
    };
    let mut canonical = Map::new();
    for (name, value) in members {
        let node = configurable_child(path, &name)?;
        let child = path.child(Step::whole(node));
        let value = if node.has_entries() {
            normalise_entries(path, node, value)?.into()
        } else {
            normalise(&child, value)?
        };
        if value != json!([]) && canonical.insert(node.name.to_owned(), value).is_some() {
            return Err(Problem::Duplicate.at(&child));
        }
    }
    Ok(canonical.into())
}

fn normalise_entries(parent: &Path, list: &'static Node, value: Value) -> Result<Vec<Value>, Error> {
    let whole = parent.child(Step::whole(list));
    let Value::Array(given) = value else {
        return Err(Problem::WrongShape("an array").at(&whole));
    };
    let mut entries = Vec::new();
    let mut seen = HashSet::new();
    for entry in given {
        let has_plain_keys = list.keys.iter().all(|key| entry.get(key).is_some());
        let path = if has_plain_keys {
            parent.child(tree::step_to(list, &entry))
        } else {
            whole.clone()
        };
        let entry = normalise(&path, entry)?;
        if let Some(key) = list.keys.iter().find(|key| entry.get(key).is_none()) {
            return Err(Problem::MissingElement(key).at(&whole));
        }
        let step = tree::step_to(list, &entry);
        if !seen.insert(tree::identity(&step)) {
            return Err(Problem::Duplicate.at(&parent.child(step)));
        }
        entries.push(entry);
    }
    Ok(entries)
}
