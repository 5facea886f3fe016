//! The differences between two configurations.

use std::collections::{HashMap, HashSet};

use mcastd_config::schema::{Existence, Kind, Node};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Path, Step, tree};

/// `None` is a node that is absent. If the path is a whole list, the values are its keys, in their order.
///
/// It is part of the stored edits' format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub path: Path,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub old: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub new: Option<Value>,
}

impl Change {
    pub fn apply(&self, tree: &mut Value) {
        match &self.new {
            Some(order) if self.path.is_whole_list() => reorder(tree, &self.path, order),
            Some(new) => tree::set(tree, &self.path, new.clone()),
            None => tree::remove(tree, &self.path),
        }
    }

    /// What a tree has in the place of `old` and `new`.
    pub fn value_in(&self, tree: &Value) -> Option<Value> {
        self.value_within(0, Some(tree))
    }

    /// The same for the value of the ancestor that is so many steps down.
    pub fn value_within(&self, depth: usize, ancestor: Option<&Value>) -> Option<Value> {
        let value = ancestor.and_then(|ancestor| tree::get(ancestor, &self.path.0[depth..]));
        if self.path.is_whole_list() {
            return Some(json!(order_of(self.path.node(), tree::entries(value))));
        }
        value.cloned()
    }

    /// Of a change of order: the entries that were there before, and have another place among their like.
    pub fn moved_entries(&self) -> Vec<Path> {
        let [old, new] = [&self.old, &self.new].map(|order| order.as_ref().map(keys_in).unwrap_or_default());
        let staying = |order: &[Vec<String>], other: &[Vec<String>]| {
            let other: HashSet<_> = other.iter().collect();
            Vec::from_iter(order.iter().filter(|keys| other.contains(keys)).cloned())
        };
        let pairs = staying(&old, &new).into_iter().zip(staying(&new, &old));
        let parent = self.path.parent();
        let node = self.path.node();
        pairs
            .filter(|(old, new)| old != new)
            .map(|(keys, _)| parent.child(Step { node, keys }))
            .collect()
    }

    /// Whether two values of its node say the same.
    pub fn are_same(&self, one: Option<&Value>, other: Option<&Value>) -> bool {
        let mut changes = Vec::new();
        compare(self.path.clone(), one, other, &mut changes);
        changes.is_empty()
    }
}

fn order_of(list: &'static Node, entries: &[Value]) -> Vec<Vec<String>> {
    entries.iter().map(|entry| tree::identity_of(list, entry)).collect()
}

fn keys_in(order: &Value) -> Vec<Vec<String>> {
    Vec::deserialize(order).unwrap_or_default()
}

/// Entries that `order` does not know come last.
fn reorder(tree: &mut Value, list: &Path, order: &Value) {
    let places: HashMap<_, usize> = keys_in(order).into_iter().zip(0..).collect();
    if let Some(Value::Array(entries)) = tree::get_mut(tree, &list.0) {
        entries.sort_by_cached_key(|entry| {
            let place = places.get(&tree::identity_of(list.node(), entry));
            place.copied().unwrap_or(usize::MAX)
        });
    }
}

/// What turns `old` into `new`, when applied in this order.
pub fn between(old: &Value, new: &Value) -> Vec<Change> {
    let mut changes = Vec::new();
    compare_children(&Path::default(), old, new, &mut changes);
    changes
}

fn compare(path: Path, old: Option<&Value>, new: Option<&Value>, changes: &mut Vec<Change>) {
    if old == new {
        return;
    }
    let node = path.node();
    let has_children = matches!(node.kind, Kind::Container | Kind::List) && !path.is_whole_list();
    let is_mere_wrapper = |content: &Value| match node.existence {
        _ if node.kind != Kind::Container => false,
        Existence::Implied => true,
        Existence::Conditional => *content != json!({}),
        Existence::Presence => false,
    };
    match (old, new) {
        (Some(old), Some(new)) if has_children => compare_children(&path, old, new, changes),
        // The file may gain the same container with other children, which is then no disagreement.
        (None, Some(new)) if is_mere_wrapper(new) => compare_children(&path, &json!({}), new, changes),
        _ => changes.push(Change {
            path,
            old: old.cloned(),
            new: new.cloned(),
        }),
    }
}

fn compare_children(path: &Path, old: &Value, new: &Value, changes: &mut Vec<Change>) {
    let node = path.node();
    for child in &node.children {
        let old = old.get(child.name);
        let new = new.get(child.name);
        if old == new || node.keys.contains(&child.name) {
            continue;
        }
        if child.has_entries() {
            compare_entries(path, child, tree::entries(old), tree::entries(new), changes);
        } else {
            compare(path.child(Step::whole(child)), old, new, changes);
        }
    }
}

fn compare_entries(parent: &Path, list: &'static Node, old: &[Value], new: &[Value], changes: &mut Vec<Change>) {
    let old_order = order_of(list, old);
    let new_order = order_of(list, new);
    let mut unmatched: HashMap<_, _> = new_order.iter().zip(new).collect();
    let mut order_so_far = Vec::new();
    for (keys, entry) in old_order.iter().zip(old) {
        let successor = unmatched.remove(keys);
        if successor.is_some() {
            order_so_far.push(keys);
        }
        // An entry of a leaf-list is its own key, so it can differ only in spelling.
        if successor.is_none() || list.kind == Kind::List {
            compare(
                parent.child(tree::step_to(list, entry)),
                Some(entry),
                successor,
                changes,
            );
        }
    }
    for (keys, entry) in new_order.iter().zip(new) {
        if unmatched.contains_key(keys) {
            order_so_far.push(keys);
            compare(parent.child(tree::step_to(list, entry)), None, Some(entry), changes);
        }
    }
    if list.is_ordered && !order_so_far.into_iter().eq(&new_order) {
        changes.push(Change {
            path: parent.child(Step::whole(list)),
            old: Some(json!(old_order)),
            new: Some(json!(new_order)),
        });
    }
}
