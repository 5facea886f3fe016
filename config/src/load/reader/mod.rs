//! Walks a YAML mapping as a YANG container.
//!
//! The model asks for each node by name. Whatever it does not ask for is refused, so no leaf can be accepted and then
//! ignored, and whatever it reads is recorded as canonical JSON. Faults are collected, so that one run shows them all.

mod diagnostics;
mod nodes;

use std::cell::RefCell;

use serde_json::{Map, Value};

use super::leaf::bare;
use super::{Content, Findings, Member, Node};
use crate::Position;

/// A node's name. It has a module prefix where its module is not its parent's, as in RFC 7951.
type Name = &'static str;

pub(crate) struct Reader<'a> {
    members: &'a [Member],
    position: Position,
    module: &'static str,
    path: String,
    /// The nodes that the model has asked for, to suggest in place of an unknown key.
    asked: Vec<Name>,
    /// The mandatory nodes that are absent.
    missing: Vec<Name>,
    /// Each name with the spelling that it had in a draft of its model.
    former_names: Vec<(Name, &'static str)>,
    /// For each member, whether the model has dealt with it.
    taken: Vec<bool>,
    canonical: Map<String, Value>,
    findings: &'a RefCell<Findings>,
}

impl<'a> Reader<'a> {
    /// Reads a whole document, and returns its canonical form too.
    pub fn root<T>(node: &'a Node, findings: &'a RefCell<Findings>, read: impl FnOnce(&mut Self) -> T) -> (T, Value) {
        Self::walk(node, "", String::new(), findings, read)
    }

    fn walk<T>(
        node: &'a Node,
        module: &'static str,
        path: String,
        findings: &'a RefCell<Findings>,
        read: impl FnOnce(&mut Self) -> T,
    ) -> (T, Value) {
        let members = node.members();
        let mut reader = Self {
            members,
            position: node.position,
            module,
            path,
            asked: Vec::new(),
            missing: Vec::new(),
            former_names: Vec::new(),
            taken: vec![false; members.len()],
            canonical: Map::new(),
            findings,
        };
        let value = read(&mut reader);
        if matches!(node.value, Content::Map(_) | Content::Null) {
            reader.refuse_the_rest();
        } else {
            reader.malformed(node.position, "", || {
                format!("expected keys with values, found {}", node.describe())
            });
        }
        (value, Value::Object(reader.canonical))
    }

    fn module_of(&self, name: Name) -> &'static str {
        name.split_once(':').map_or(self.module, |(module, _)| module)
    }

    fn is_named(&self, member: &Member, name: Name) -> bool {
        let (prefix, key) = member.split_key();
        let has_name = key == bare(name) || self.former_names.contains(&(name, key));
        has_name && prefix.is_none_or(|prefix| prefix == self.module_of(name))
    }

    fn find(&self, name: Name) -> Option<&'a Member> {
        self.members.iter().find(|member| self.is_named(member, name))
    }

    /// Also accepts an earlier spelling of the node, with a warning.
    pub fn formerly(&mut self, name: Name, former: &'static str) {
        self.former_names.push((name, former));
        if self.find(name).is_some_and(|member| member.split_key().1 == former) {
            self.warn(
                name,
                format!("`{former}` is an earlier draft's spelling, and is read as `{name}`"),
            );
        }
    }

    pub fn has(&self, name: Name) -> bool {
        self.find(name).is_some()
    }

    /// Marks the node as dealt with, and refuses its duplicates.
    fn take(&mut self, name: Name) -> Option<&'a Member> {
        let mut first: Option<&'a Member> = None;
        for (index, member) in self.members.iter().enumerate() {
            if !self.is_named(member, name) {
                continue;
            }
            self.taken[index] = true;
            if let Some(first) = first {
                let line = first.position.line;
                self.malformed(member.position, name, || {
                    format!("duplicate key `{}`; it is on line {line} too", member.key)
                });
            } else {
                first = Some(member);
            }
        }
        first
    }

    fn ask(&mut self, name: Name) -> Option<&'a Node> {
        self.asked.push(name);
        self.take(name).map(|member| &member.node)
    }

    fn path_of(&self, name: &str) -> String {
        if name.is_empty() {
            self.path.clone()
        } else {
            format!("{}/{}", self.path, bare(name))
        }
    }

    /// Gives a leaf the canonical form that only the model knows.
    pub fn rewrite(&mut self, name: Name, value: Value) {
        self.canonical.insert(name.into(), value);
    }

    /// Adds a node that the models demand and the file may leave out.
    pub fn supply(&mut self, name: Name, value: Value) {
        self.canonical.entry(name).or_insert(value);
    }
}
