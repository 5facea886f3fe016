//! Finds, sets and removes nodes of an RFC 7951 tree. Addresses are respelt wherever they enter.

use std::borrow::Cow;

use mcastd_config::schema::{Existence, Kind, Node};
use serde_json::{Value, json};

use super::{Path, Step};

fn text_of(leaf: &Value) -> Cow<'_, str> {
    match leaf {
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

fn key_in<'a>(entry: &'a Value, leaf: &Node) -> Cow<'a, str> {
    text_of(if leaf.kind == Kind::LeafList {
        entry
    } else {
        &entry[leaf.name]
    })
}

/// The step from a list's parent to one of its entries.
pub fn step_to(list: &'static Node, entry: &Value) -> Step {
    let keys = list
        .key_leaves()
        .into_iter()
        .map(|leaf| key_in(entry, leaf).into_owned());
    Step {
        node: list,
        keys: keys.collect(),
    }
}

/// What is the same for each spelling of an entry's keys.
pub fn identity(step: &Step) -> Vec<String> {
    let keys = step.node.key_leaves().into_iter().zip(&step.keys);
    keys.map(|(leaf, key)| leaf.essence(key).to_owned()).collect()
}

pub fn identity_of(list: &'static Node, entry: &Value) -> Vec<String> {
    identity(&step_to(list, entry))
}

/// A test for whether an entry is the one that the step names.
pub fn is_named_by(step: &Step) -> impl Fn(&Value) -> bool + use<> {
    let wanted: Vec<_> = step.node.key_leaves().into_iter().zip(identity(step)).collect();
    move |entry| {
        wanted
            .iter()
            .all(|(leaf, key)| leaf.essence(&key_in(entry, leaf)) == key)
    }
}

/// None for what is absent, or no list.
pub fn entries(list: Option<&Value>) -> &[Value] {
    list.and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

pub fn get<'a>(tree: &'a Value, steps: &[Step]) -> Option<&'a Value> {
    let mut value = tree;
    for step in steps {
        value = value.get(step.node.name)?;
        if step.is_entry() {
            let is_named = is_named_by(step);
            value = value.as_array()?.iter().find(|entry| is_named(entry))?;
        }
    }
    Some(value)
}

pub fn get_mut<'a>(tree: &'a mut Value, steps: &[Step]) -> Option<&'a mut Value> {
    let mut value = tree;
    for step in steps {
        value = value.get_mut(step.node.name)?;
        if step.is_entry() {
            let is_named = is_named_by(step);
            value = value.as_array_mut()?.iter_mut().find(|entry| is_named(entry))?;
        }
    }
    Some(value)
}

/// Whether it exists, or lacks only containers whose existence means nothing.
pub fn is_reachable(tree: &Value, steps: &[Step]) -> bool {
    let has_meaning = |step: &Step| step.node.kind != Kind::Container || step.node.existence == Existence::Presence;
    let needed = steps.iter().rposition(has_meaning).map_or(0, |last| last + 1);
    get(tree, &steps[..needed]).is_some()
}

/// Makes the ancestors that are missing. A new entry comes last.
pub fn set(tree: &mut Value, path: &Path, new: Value) {
    let mut value = tree;
    for step in &path.0 {
        if !value.is_object() {
            *value = json!({});
        }
        value = &mut value[step.node.name];
        if step.is_entry() {
            value = entry_or_new(value, step);
        }
    }
    *value = new;
}

fn entry_or_new<'a>(list: &'a mut Value, step: &Step) -> &'a mut Value {
    let mut entries = match list.take() {
        Value::Array(entries) => entries,
        _ => Vec::new(),
    };
    let place = entries.iter().position(is_named_by(step)).unwrap_or(entries.len());
    if place == entries.len() {
        let keys = step.node.keys.iter().copied().zip(step.keys.iter().map(String::as_str));
        entries.push(keys.collect());
    }
    *list = entries.into();
    &mut list[place]
}

/// A list goes with its last entry.
pub fn remove(tree: &mut Value, path: &Path) {
    let Some((step, ancestors)) = path.0.split_last() else {
        return;
    };
    let Some(Value::Object(siblings)) = get_mut(tree, ancestors) else {
        return;
    };
    if step.is_entry()
        && let Some(Value::Array(entries)) = siblings.get_mut(step.node.name)
    {
        let is_named = is_named_by(step);
        entries.retain(|entry| !is_named(entry));
        if !entries.is_empty() {
            return;
        }
    }
    siblings.shift_remove(step.node.name);
}

/// Each child of a container or an entry. Of a list, each entry counts as a child.
pub fn children<'a>(node: &'static Node, value: &'a Value) -> Vec<(Step, &'a Value)> {
    let mut children = Vec::new();
    for child in &node.children {
        let Some(member) = value.get(child.name) else { continue };
        if child.has_entries() {
            children.extend(entries(Some(member)).iter().map(|entry| (step_to(child, entry), entry)));
        } else {
            children.push((Step::whole(child), member));
        }
    }
    children
}

/// The path of a node, and those of all that is in it.
pub fn paths_within(path: &Path, value: &Value) -> Vec<Path> {
    let mut paths = vec![path.clone()];
    for (step, child) in children(path.node(), value) {
        paths.extend(paths_within(&path.child(step), child));
    }
    paths
}
