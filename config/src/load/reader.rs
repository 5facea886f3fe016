//! Walks a YAML mapping as a YANG container.
//!
//! The model asks for each node by name. Whatever it does not ask for is refused, so no leaf can be accepted and then
//! ignored, and whatever it reads is recorded as canonical JSON. Faults are collected, so that one run shows them all.

use std::cell::RefCell;
use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::leaf::{Boolean, LeafType, bare};
use super::{Content, MAX_DIAGNOSTICS, Member, NO_BREAK_SPACE, Node, nearest};
use crate::{Diagnostic, Position};

#[derive(Default)]
pub(crate) struct Findings {
    /// Faults of a single node.
    pub malformed: Vec<Diagnostic>,
    /// Broken constraints between nodes. They may follow from a malformed node, so they come second.
    pub conflicts: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
}

/// A node's name. It has a module prefix where its module is not its parent's, as in RFC 7951.
type Name = &'static str;

pub(crate) struct Reader<'a> {
    members: &'a [Member],
    position: Position,
    module: &'static str,
    path: String,
    asked: Vec<Name>,
    missing: Vec<Name>,
    /// Each name with the spelling that it had in a draft of its model.
    former_names: Vec<(Name, &'static str)>,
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
        let members = if let Content::Map(members) = &node.value {
            members.as_slice()
        } else {
            &[]
        };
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

    fn refuse_the_rest(&self) {
        let mut missing = self.missing.clone();
        for (member, _) in self.members.iter().zip(&self.taken).filter(|(_, taken)| !**taken) {
            self.malformed(member.position, &member.key, || {
                let known = self.asked.iter().map(|name| bare(name));
                let guess = nearest(member.split_key().1, known.clone());
                missing.retain(|name| Some(bare(name)) != guess);
                match guess {
                    _ if member.key.contains('\u{a0}') => NO_BREAK_SPACE.into(),
                    Some(guess) => format!("unknown key `{}`; did you mean `{guess}`?", member.key),
                    None => format!(
                        "unknown key `{}`; expected {}",
                        member.key,
                        known.collect::<Vec<_>>().join(", ")
                    ),
                }
            });
        }
        for name in missing {
            self.malformed(self.position, "", || format!("`{}` is missing", bare(name)));
        }
    }

    fn module_of(&self, name: Name) -> &'static str {
        name.split_once(':').map_or(self.module, |(module, _)| module)
    }

    fn is_named(&self, member: &Member, name: Name) -> bool {
        let (prefix, key) = member.split_key();
        (key == bare(name) || self.former_names.contains(&(name, key)))
            && prefix.is_none_or(|prefix| prefix == self.module_of(name))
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

    fn take(&mut self, name: Name) -> Option<&'a Member> {
        let mut first: Option<&'a Member> = None;
        for (index, member) in self.members.iter().enumerate() {
            if self.is_named(member, name) {
                self.taken[index] = true;
                match first {
                    None => first = Some(member),
                    Some(first) => self.malformed(member.position, name, || {
                        format!(
                            "duplicate key `{}`; it is on line {} too",
                            member.key, first.position.line
                        )
                    }),
                }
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

    /// Does no work once the list is full, so that many faults cost no more than none.
    fn note(&self, list: &mut Vec<Diagnostic>, name: &str, finding: impl FnOnce() -> (Position, String)) {
        if list.len() < MAX_DIAGNOSTICS {
            let (position, message) = finding();
            list.push(Diagnostic {
                position: Some(position),
                path: self.path_of(name),
                message,
            });
        }
    }

    fn malformed(&self, position: Position, name: &str, message: impl FnOnce() -> String) {
        self.note(&mut self.findings.borrow_mut().malformed, name, || {
            (position, message())
        });
    }

    fn position_of(&self, name: Name) -> Position {
        self.find(name).map_or(self.position, |member| member.position)
    }

    /// Refuses the file because the node `name` breaks a constraint.
    pub fn conflict(&self, name: Name, message: impl Into<String>) {
        self.conflict_with(name, || message.into());
    }

    /// For a message that takes work.
    pub fn conflict_with(&self, name: Name, message: impl FnOnce() -> String) {
        self.note(&mut self.findings.borrow_mut().conflicts, name, || {
            (self.position_of(name), message())
        });
    }

    /// For a constraint that only a later part of the tree can settle.
    pub fn diagnostic(&self, name: Name, message: String) -> Diagnostic {
        Diagnostic {
            position: Some(self.position_of(name)),
            path: self.path_of(name),
            message,
        }
    }

    pub fn raise(&self, conflict: Diagnostic) {
        self.findings.borrow_mut().conflicts.push(conflict);
    }

    /// Refuses a value that the model allows.
    pub fn refuse_value(&self, name: Name, message: String) {
        self.malformed(self.position_of(name), name, || message);
    }

    pub fn warn(&self, name: Name, message: impl Into<String>) {
        self.note(&mut self.findings.borrow_mut().warnings, name, || {
            (self.position_of(name), message.into())
        });
    }

    /// For a node whose entries narrow something down, so that none means `everything`.
    pub fn warn_if_empty(&self, name: Name, everything: &str) {
        let is_empty = self.find(name).is_some_and(|member| match &member.node.value {
            Content::Null => true,
            Content::List(items) => items.is_empty(),
            Content::Scalar(_) | Content::Map(_) => false,
        });
        if is_empty {
            self.warn(
                name,
                format!("it is empty, which means {everything}; fill it in, or remove the key"),
            );
        }
    }

    /// Refuses nodes that the model has, and mcastd does not implement.
    pub fn unsupported(&mut self, names: &[Name], reason: &str) {
        self.refuse(names, &format!("is not supported: {reason}"));
    }

    /// Refuses nodes that are often put here by mistake.
    pub fn misplaced(&mut self, names: &[Name], home: &str) {
        self.refuse(names, &format!("belongs {home}"));
    }

    pub fn read_only(&mut self, names: &[Name]) {
        self.refuse(names, "is read-only state and cannot be configured");
    }

    fn refuse(&mut self, names: &[Name], complaint: &str) {
        for name in names {
            if let Some(member) = self.take(name) {
                self.malformed(member.position, name, || format!("`{}` {complaint}", bare(name)));
            }
        }
    }

    /// Adds a node that the models demand and the file may leave out.
    pub fn supply(&mut self, name: Name, value: Value) {
        self.canonical.entry(name).or_insert(value);
    }

    fn convert<L: LeafType>(&self, name: Name, node: &Node, kind: &L) -> Option<(L::Value, Value)> {
        let text = if let Content::Scalar(text) = &node.value {
            Some(text.as_str())
        } else {
            None
        };
        let read = text.and_then(|text| kind.read(text));
        let mut findings = self.findings.borrow_mut();
        if read.is_none() {
            self.note(&mut findings.malformed, name, || {
                let position = if matches!(node.value, Content::Null) {
                    self.position_of(name)
                } else {
                    node.position
                };
                let found = if L::IS_SECRET {
                    String::new()
                } else {
                    format!(", found {}", node.describe())
                };
                let hint = text
                    .and_then(|text| kind.hint(text))
                    .map(|hint| format!("; {hint}"))
                    .unwrap_or_default();
                (position, format!("expected {}{found}{hint}", kind.expected()))
            });
        } else if let Some(doubt) = text.and_then(|text| kind.doubt(text)) {
            self.note(&mut findings.warnings, name, || (node.position, doubt));
        }
        read
    }

    pub fn leaf<L: LeafType>(&mut self, name: Name, kind: L) -> Option<L::Value> {
        let node = self.ask(name)?;
        let (value, canonical) = self.convert(name, node, &kind)?;
        self.canonical.insert(name.into(), canonical);
        Some(value)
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
        let set = self.ask(name).is_some_and(|node| match &node.value {
            Content::Null => true,
            Content::List(items)
                if matches!(
                    items[..],
                    [Node {
                        value: Content::Null,
                        ..
                    }]
                ) =>
            {
                true
            }
            _ => self.convert(name, node, &Boolean).is_some_and(|(set, _)| set),
        });
        if set {
            self.canonical.insert(name.into(), json!([null]));
        }
        set
    }

    pub fn leaf_list<L: LeafType>(&mut self, name: Name, kind: L) -> Vec<L::Value> {
        let items = match self.ask(name) {
            None
            | Some(Node {
                value: Content::Null, ..
            }) => &[],
            Some(Node {
                value: Content::List(items),
                ..
            }) => items.as_slice(),
            Some(single) => std::slice::from_ref(single),
        };
        let (mut values, mut canonical, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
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
        let items = match self.ask(name) {
            None
            | Some(Node {
                value: Content::Null, ..
            }) => &[],
            Some(Node {
                value: Content::List(items),
                ..
            }) => items.as_slice(),
            Some(other) => {
                self.malformed(other.position, name, || {
                    format!(
                        "expected a list whose entries start with `- {}:`, found {}",
                        keys[0],
                        other.describe()
                    )
                });
                &[]
            }
        };
        let (mut values, mut canonical, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        for item in items {
            let path = self.path_of(name) + &predicates(item, keys);
            let (value, entry) = Self::walk(item, self.module_of(name), path, self.findings, &mut read);
            let key: Option<Vec<_>> = keys
                .iter()
                .map(|key| Some(format!("{key} {}", entry.get(key)?)))
                .collect();
            if let Some(key) = key.map(|parts| parts.join(" and "))
                && !seen.insert(key.clone())
            {
                self.malformed(item.position, name, || {
                    format!("duplicate list key: an earlier entry has {key} too")
                });
            }
            values.extend(value);
            canonical.push(entry);
        }
        self.record_list(name, canonical);
        values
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

/// For example `[name='lan']`.
fn predicates(entry: &Node, keys: &[Name]) -> String {
    let Content::Map(members) = &entry.value else {
        return String::new();
    };
    let predicate = |key: &Name| match &members.iter().find(|member| member.split_key().1 == *key)?.node.value {
        Content::Scalar(text) => Some(format!("[{key}='{}']", text.chars().take(64).collect::<String>())),
        _ => None,
    };
    keys.iter().filter_map(predicate).collect()
}
