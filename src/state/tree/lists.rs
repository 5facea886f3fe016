//! The long lists of the tree, whose entries are made one at a time while they are written.

use std::cell::RefCell;

use serde::ser::SerializeSeq;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

/// No node has this name.
const PLACEHOLDER: &str = "";

type Entries<'a> = Box<dyn Iterator<Item = Value> + 'a>;

/// The lists that are still to be written. In the tree, each has one entry, which holds its number here.
#[derive(Default)]
pub struct LongLists<'a>(RefCell<Vec<Option<Entries<'a>>>>);

impl<'a> LongLists<'a> {
    /// Returns what stands for the list in the tree.
    pub fn defer(&self, entries: impl Iterator<Item = Value> + 'a) -> Value {
        let mut entries = entries.peekable();
        if entries.peek().is_none() {
            return Value::Null;
        }
        let mut lists = self.0.borrow_mut();
        lists.push(Some(Box::new(entries)));
        json!([{PLACEHOLDER: lists.len() - 1}])
    }

    pub fn is_deferred(&self, node: &Value) -> bool {
        node[0].get(PLACEHOLDER).is_some()
    }

    /// Those of any list, deferred or not.
    pub fn entries(&self, node: Value) -> Entries<'a> {
        match (self.take(&node), node) {
            (Some(entries), _) => entries,
            (None, Value::Array(entries)) => Box::new(entries.into_iter()),
            (None, _) => Box::new(std::iter::empty()),
        }
    }

    /// The entries that `node` stands for, if it came from [`LongLists::defer`].
    fn take(&self, node: &Value) -> Option<Entries<'a>> {
        let number = node.get(0)?.get(PLACEHOLDER)?.as_u64()?;
        self.0.borrow_mut().get_mut(number as usize)?.take()
    }
}

/// A node with its long lists filled in. It can be written once.
pub struct Expanded<'a, 'b> {
    pub node: &'b Value,
    pub lists: &'b LongLists<'a>,
}

/// YANG has no null and no empty list: such nodes are absent.
pub fn is_present(node: &Value) -> bool {
    !node.is_null() && node.as_array().is_none_or(|list| !list.is_empty())
}

impl Serialize for Expanded<'_, '_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let lists = self.lists;
        if let Some(entries) = lists.take(self.node) {
            let mut list = serializer.serialize_seq(None)?;
            for entry in entries {
                list.serialize_element(&Expanded { node: &entry, lists })?;
            }
            return list.end();
        }
        match self.node {
            Value::Object(members) => {
                let present = members.iter().filter(|(_, node)| is_present(node));
                serializer.collect_map(present.map(|(name, node)| (name, Expanded { node, lists })))
            }
            Value::Array(entries) => serializer.collect_seq(entries.iter().map(|node| Expanded { node, lists })),
            leaf => leaf.serialize(serializer),
        }
    }
}
