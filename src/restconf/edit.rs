//! The edit operations of RFC 8072 section 2.5. Each plain method is one of them.

use std::collections::HashMap;

use mcastd_config::schema::{Kind, Node};
use serde_json::Value;

use super::{Error, Path, Problem, Step, access, body, tree};

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    First,
    Last,
    Before(Path),
    After(Path),
}

impl Place {
    /// From `insert` or `where`, and `point`.
    pub(super) fn from_words(position: Option<&str>, point: Option<Path>) -> Result<Option<Self>, Problem> {
        match (position, point) {
            (None, None) => Ok(None),
            (Some("first"), None) => Ok(Some(Self::First)),
            (Some("last"), None) => Ok(Some(Self::Last)),
            (Some("before"), Some(point)) => Ok(Some(Self::Before(point))),
            (Some("after"), Some(point)) => Ok(Some(Self::After(point))),
            _ => Err(Problem::WrongShape("first or last, or before or after with a `point`")),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Create(Value),
    Replace(Value),
    Merge(Value),
    Delete,
    Remove,
    Move,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Edit {
    /// In a YANG Patch.
    pub id: Option<String>,
    pub target: Path,
    pub operation: Operation,
    pub place: Option<Place>,
}

impl Edit {
    pub(super) fn new(target: Path, operation: Operation, place: Option<Place>) -> Result<Self, Error> {
        let removes = matches!(operation, Operation::Delete | Operation::Remove);
        if target.is_whole_list() {
            return Err(Problem::WholeList.at(&target));
        }
        if target.node().is_state || target.node().kind == Kind::Action {
            return Err(Problem::ReadOnly.at(&target));
        }
        if removes && target.is_key() {
            return Err(Problem::KeyChanged.at(&target));
        }
        if place.is_some() && !target.node().is_ordered {
            return Err(Problem::NotOrdered.at(&target));
        }
        Ok(Self {
            id: None,
            target,
            operation,
            place,
        })
    }

    pub fn post(parent: &Path, bytes: &[u8], place: Option<Place>) -> Result<Self, Error> {
        if parent.is_whole_list() {
            return Err(Problem::WholeList.at(parent));
        }
        let (target, value) = body::child_of(parent, body::parse(bytes)?)?;
        Self::new(target, Operation::Create(value), place)
    }

    pub fn put(target: Path, bytes: &[u8], place: Option<Place>) -> Result<Self, Error> {
        let value = Self::content(&target, body::parse(bytes)?)?;
        Self::new(target, Operation::Replace(value), place)
    }

    pub fn plain_patch(target: Path, bytes: &[u8]) -> Result<Self, Error> {
        let value = Self::content(&target, body::parse(bytes)?)?;
        Self::new(target, Operation::Merge(value), None)
    }

    pub fn delete(target: Path) -> Result<Self, Error> {
        Self::new(target, Operation::Delete, None)
    }

    pub(super) fn content(target: &Path, body: Value) -> Result<Value, Error> {
        if target.is_whole_list() {
            return Err(Problem::WholeList.at(target));
        }
        body::content_of(target, body)
    }

    pub fn value(&self) -> Option<&Value> {
        match &self.operation {
            Operation::Create(value) | Operation::Replace(value) | Operation::Merge(value) => Some(value),
            Operation::Delete | Operation::Remove | Operation::Move => None,
        }
    }

    /// After an error, the tree is to be thrown away.
    pub fn apply(&self, tree: &mut Value) -> Result<(), Error> {
        let target = &self.target;
        let parent = target.parent();
        if self.operation != Operation::Remove && !tree::is_reachable(tree, &parent.0) {
            return Err(Problem::Absent.at(&parent));
        }
        match (&self.operation, tree::get(tree, &target.0).cloned()) {
            (Operation::Create(_), Some(_)) if self.id.is_none() => return Err(Problem::PostedTwice.at(target)),
            (Operation::Create(_), Some(_)) => return Err(Problem::Exists.at(target)),
            (Operation::Delete | Operation::Move, None) => return Err(Problem::Absent.at(target)),
            (Operation::Delete | Operation::Remove, _) => tree::remove(tree, target),
            (Operation::Move, Some(_)) => {}
            (Operation::Create(new) | Operation::Replace(new) | Operation::Merge(new), None) => {
                tree::set(tree, target, new.clone());
            }
            (Operation::Replace(new), Some(old)) => {
                let mut new = new.clone();
                keep_withheld(target.node(), &old, &mut new);
                tree::set(tree, target, new);
            }
            (Operation::Merge(addition), Some(mut value)) => {
                merge(target.node(), &mut value, addition);
                tree::set(tree, target, value);
            }
        }
        if target.is_key() && tree::get(tree, &parent.0).is_none() {
            return Err(Problem::KeyChanged.at(target));
        }
        match &self.place {
            Some(place) => move_entry(tree, target, place).ok_or_else(|| Problem::BadPoint.at(target)),
            None => Ok(()),
        }
    }
}

/// Where each entry of a list is, by its keys.
fn places(list: &'static Node, entries: &[Value]) -> HashMap<Vec<String>, usize> {
    let keys = entries.iter().map(|entry| tree::identity_of(list, entry));
    keys.zip(0..).collect()
}

fn merge(node: &'static Node, value: &mut Value, addition: &Value) {
    if !addition.is_object() {
        value.clone_from(addition);
        return;
    }
    for child in &node.children {
        let Some(addition) = addition.get(child.name) else {
            continue;
        };
        match value.get_mut(child.name) {
            Some(Value::Array(entries)) if child.has_entries() => merge_entries(child, entries, addition),
            Some(present) => merge(child, present, addition),
            None => value[child.name] = addition.clone(),
        }
    }
}

fn merge_entries(list: &'static Node, entries: &mut Vec<Value>, additions: &Value) {
    let places = places(list, entries);
    for addition in tree::entries(Some(additions)) {
        match places.get(&tree::identity_of(list, addition)) {
            Some(&place) => merge(list, &mut entries[place], addition),
            None => entries.push(addition.clone()),
        }
    }
}

/// A client that writes back what it has read leaves out the passwords, and must not lose them by that.
fn keep_withheld(node: &'static Node, old: &Value, new: &mut Value) {
    for child in &node.children {
        let Some(old) = old.get(child.name) else { continue };
        match new.get_mut(child.name) {
            Some(Value::Array(entries)) if child.kind == Kind::List => {
                let old_entries = tree::entries(Some(old));
                let places = places(child, old_entries);
                for entry in entries {
                    if let Some(&place) = places.get(&tree::identity_of(child, entry)) {
                        keep_withheld(child, &old_entries[place], entry);
                    }
                }
            }
            Some(new) => keep_withheld(child, old, new),
            None if access::is_secret(child) || access::is_protected(child) => new[child.name] = old.clone(),
            None => {}
        }
    }
}

/// `None` if the place is beside no other entry of the same list.
fn move_entry(tree: &mut Value, target: &Path, place: &Place) -> Option<()> {
    let list = target.parent().child(Step::whole(target.node()));
    let entries = tree::get_mut(tree, &list.0)?.as_array_mut()?;
    let entry = entries.remove(entries.iter().position(tree::is_named_by(target.0.last()?))?);
    let identities = |path: &Path| Vec::from_iter(path.parent().0.iter().map(tree::identity));
    let place_of = |point: &Path| {
        let step = point
            .0
            .last()
            .filter(|step| step.is_entry() && step.node == target.node())?;
        let place = entries.iter().position(tree::is_named_by(step))?;
        (identities(point) == identities(target)).then_some(place)
    };
    let place = match place {
        Place::First => 0,
        Place::Last => entries.len(),
        Place::Before(point) => place_of(point)?,
        Place::After(point) => place_of(point)? + 1,
    };
    entries.insert(place, entry);
    Some(())
}
