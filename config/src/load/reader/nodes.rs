//! Reads each kind of YANG node: leaves, leaf-lists, containers and lists.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Name, Reader};
use crate::load::leaf::{Boolean, LeafType, OneOf};
use crate::load::{Content, Node, first_characters};

impl<'a> Reader<'a> {
    /// The typed value and its canonical form. Records a fault, or a doubt about a valid value.
    fn convert<L: LeafType>(&self, name: Name, node: &Node, kind: &L) -> Option<(L::Value, Value)> {
        let mut findings = self.findings.borrow_mut();
        if let Some(text) = node.scalar()
            && let Some(converted) = kind.read(text)
        {
            if let Some(doubt) = kind.doubt(text) {
                self.note(&mut findings.warnings, name, || (node.position, doubt));
            }
            return Some(converted);
        }
        self.note(&mut findings.malformed, name, || {
            let position = if node.is_null() {
                self.position_of(name)
            } else {
                node.position
            };
            (position, type_mismatch(node, kind))
        });
        None
    }

    pub fn leaf<L: LeafType>(&mut self, name: Name, kind: L) -> Option<L::Value> {
        let node = self.ask(name)?;
        let (value, canonical) = self.convert(name, node, &kind)?;
        self.canonical.insert(name.into(), canonical);
        Some(value)
    }

    /// A leaf that counts seconds.
    pub fn seconds(&mut self, name: Name, range: RangeInclusive<u64>) -> Option<Duration> {
        self.leaf(name, range).map(Duration::from_secs)
    }

    /// An enumeration. Returns the value's name.
    pub fn choice<const N: usize>(&mut self, name: Name, values: [&'static str; N]) -> Option<&'static str> {
        self.leaf(name, OneOf(&values.map(|value| (value, value))))
    }

    /// Refuses the file if the node is absent.
    pub fn demand(&mut self, name: Name) {
        if !self.has(name) {
            self.missing.push(name);
        }
    }

    pub fn mandatory<L: LeafType>(&mut self, name: Name, kind: L) -> Option<L::Value> {
        self.demand(name);
        self.leaf(name, kind)
    }

    /// A leaf of type `empty`.
    pub fn flag(&mut self, name: Name) -> bool {
        let Some(node) = self.ask(name) else {
            return false;
        };
        let is_set = is_empty_value(node) || matches!(self.convert(name, node, &Boolean), Some((true, _)));
        if is_set {
            self.canonical.insert(name.into(), json!([null]));
        }
        is_set
    }

    /// A single value stands for a list of one.
    pub fn leaf_list<L: LeafType>(&mut self, name: Name, kind: L) -> Vec<L::Value> {
        let Some(node) = self.ask(name) else {
            return Vec::new();
        };
        let items = match &node.value {
            Content::Null => &[],
            Content::List(items) => items.as_slice(),
            Content::Scalar(_) | Content::Map(_) => std::slice::from_ref(node),
        };
        let mut values = Vec::new();
        let mut canonical = Vec::new();
        let mut seen = HashSet::new();
        for item in items {
            let Some((value, form)) = self.convert(name, item, &kind) else {
                continue;
            };
            if !seen.insert(form.to_string()) {
                self.malformed(item.position, name, || format!("duplicate entry {}", item.describe()));
            }
            values.push(value);
            canonical.push(form);
        }
        self.record_list(name, canonical);
        values
    }

    fn record_list(&mut self, name: Name, entries: Vec<Value>) {
        if !entries.is_empty() {
            self.canonical.insert(name.into(), entries.into());
        }
    }

    pub fn container<T>(&mut self, name: Name, read: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let node = self.ask(name)?;
        let (value, canonical) = Self::walk(node, self.module_of(name), self.path_of(name), self.findings, read);
        self.canonical.insert(name.into(), canonical);
        Some(value)
    }

    /// Reads each entry. `read` returns `None` where a fault leaves nothing to return.
    pub fn list<T>(&mut self, name: Name, keys: &[Name], mut read: impl FnMut(&mut Self) -> Option<T>) -> Vec<T> {
        let mut values = Vec::new();
        let mut canonical = Vec::new();
        let mut seen = HashSet::new();
        for item in self.list_items(name, keys) {
            let path = self.path_of(name) + &predicates(item, keys);
            let (value, entry) = Self::walk(item, self.module_of(name), path, self.findings, &mut read);
            if let Some(key) = describe_key(&entry, keys)
                && !seen.insert(key.clone())
            {
                self.malformed(item.position, name, || {
                    format!("duplicate list key: an earlier entry has {key} too")
                });
            }
            if let Some(value) = value {
                values.push(value);
            }
            canonical.push(entry);
        }
        self.record_list(name, canonical);
        values
    }

    /// Like [`Reader::list`], for entries that yield no value of their own.
    pub fn each_entry(&mut self, name: Name, keys: &[Name], mut read: impl FnMut(&mut Self)) {
        self.list(name, keys, |entry| {
            read(entry);
            Some(())
        });
    }

    fn list_items(&mut self, name: Name, keys: &[Name]) -> &'a [Node] {
        let Some(node) = self.ask(name) else {
            return &[];
        };
        match &node.value {
            Content::Null => &[],
            Content::List(items) => items,
            Content::Scalar(_) | Content::Map(_) => {
                self.malformed(node.position, name, || {
                    let found = node.describe();
                    format!(
                        "expected a list whose entries start with `- {}:`, found {found}",
                        keys[0]
                    )
                });
                &[]
            }
        }
    }

    /// Reads a list that is the only child of its container.
    pub fn list_in<T>(
        &mut self,
        container: Name,
        name: Name,
        keys: &[Name],
        read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Vec<T> {
        self.container(container, |inner| inner.list(name, keys, read))
            .unwrap_or_default()
    }
}

fn type_mismatch<L: LeafType>(node: &Node, kind: &L) -> String {
    let mut message = format!("expected {}", kind.expected());
    if !L::IS_SECRET {
        message.push_str(", found ");
        message.push_str(&node.describe());
    }
    if let Some(hint) = node.scalar().and_then(|text| kind.hint(text)) {
        message.push_str("; ");
        message.push_str(hint);
    }
    message
}

/// A key without a value, or the `[null]` of RFC 7951 section 6.9.
fn is_empty_value(node: &Node) -> bool {
    match &node.value {
        Content::Null => true,
        Content::List(items) => items.len() == 1 && items[0].is_null(),
        Content::Scalar(_) | Content::Map(_) => false,
    }
}

/// For example `name "lan"`. `None` if the entry lacks a part of its key.
fn describe_key(entry: &Value, keys: &[Name]) -> Option<String> {
    let mut parts = Vec::new();
    for key in keys {
        parts.push(format!("{key} {}", entry.get(key)?));
    }
    Some(parts.join(" and "))
}

/// For example `[name='lan']`.
fn predicates(entry: &Node, keys: &[Name]) -> String {
    keys.iter().filter_map(|key| predicate(entry, key)).collect()
}

fn predicate(entry: &Node, key: Name) -> Option<String> {
    const SHOWN: usize = 64;
    let member = entry.members().iter().find(|member| member.split_key().1 == key)?;
    let value = first_characters(member.node.scalar()?, SHOWN);
    Some(format!("[{key}='{value}']"))
}
