//! The reply to a GET: what the query asks for of a tree, as far as the user may read it.

use mcastd_config::Access;
use mcastd_config::schema::{Existence, Kind, Node};
use serde_json::{Map, Value, json};

use super::access::{self, Rights};
use super::fields::Fields;
use super::query::{Content, Defaults, Retrieval};
use super::resource::Datastore;
use super::{Error, Path, Problem, Step, body, tree};
use crate::state::tree::lists::{LongLists, is_present};

pub struct View<'a> {
    pub datastore: Datastore,
    pub target: &'a Path,
    pub query: &'a Retrieval,
    pub rights: &'a Rights<'a>,
}

/// What is wanted below one node.
#[derive(Clone, Copy)]
struct Scope<'a> {
    levels: u16,
    /// `None` if all children are.
    fields: Option<&'a Fields>,
}

impl<'a> View<'a> {
    pub fn needs_state(&self) -> bool {
        match self.datastore {
            Datastore::Combined => self.query.content != Content::Config,
            Datastore::Running => false,
            Datastore::Operational => true,
        }
    }

    /// Whether the reply may have something of the node with this name, wherever that is.
    pub fn touches(&self, name: &str) -> bool {
        let is_ancestor = self.target.0.iter().any(|step| step.node.name == name);
        is_ancestor || self.reaches(self.target.node(), self.first_scope(), name)
    }

    fn reaches(&self, node: &'static Node, scope: Scope<'a>, name: &str) -> bool {
        node.children.iter().any(|child| {
            self.scope_of(child, scope)
                .is_some_and(|scope| child.name == name || self.reaches(child, scope, name))
        })
    }

    pub fn check_access(&self) -> Result<(), Error> {
        self.rights.check_ancestors(self.target)?;
        if access::is_secret(self.target.node()) {
            return Err(Problem::Secret.at(self.target));
        }
        // Rules may name single entries of a list, which are then judged one by one.
        if !self.target.is_whole_list() && !self.rights.may_enter(self.target) {
            return Err(Problem::Denied(Access::Read).at(self.target));
        }
        Ok(())
    }

    /// Long lists stay deferred, so the reply has to be written with `lists`.
    pub fn reply(&'a self, tree: Value, lists: &LongLists<'a>) -> Result<Value, Error> {
        let scope = self.first_scope();
        let mut path = self.target.clone();
        let Some(step) = self.target.0.last() else {
            return Ok(json!({body::DATASTORE: self.members(&mut path, tree, scope, lists)}));
        };
        let absent = || Problem::Absent.at(self.target);
        let value = self.find_target(tree, lists).ok_or_else(absent)?;
        let shown = if self.target.is_whole_list() {
            self.entries(&self.target.parent(), step.node, value, scope, lists)
                .ok_or_else(absent)?
        } else if value.is_object() {
            self.members(&mut path, value, scope, lists).into()
        } else if self.query.content == Content::Nonconfig && !step.node.is_state {
            return Err(absent());
        } else {
            value
        };
        let shown = if step.is_entry() { json!([shown]) } else { shown };
        Ok(json!({step.node.qualified_name(): shown}))
    }

    fn first_scope(&self) -> Scope<'a> {
        Scope {
            levels: self.query.depth.map_or(u16::MAX, |depth| depth.get() - 1),
            fields: self.query.fields.as_ref(),
        }
    }

    /// `None` if the query leaves the child out. What `fields` names has the target's own depth.
    fn scope_of(&self, child: &Node, parent: Scope<'a>) -> Option<Scope<'a>> {
        if child.is_state && self.query.content == Content::Config {
            return None;
        }
        let Some(fields) = parent.fields else {
            let levels = parent.levels.checked_sub(1)?;
            return Some(Scope { levels, fields: None });
        };
        let fields = fields.of_child(child)?;
        Some(Scope {
            levels: parent.levels,
            fields: (!fields.is_whole).then_some(fields),
        })
    }

    fn reports_defaults(&self) -> bool {
        match self.query.defaults {
            Defaults::ReportAll | Defaults::ReportAllTagged => true,
            // RFC 8527 section 3.2.1.
            Defaults::Explicit => self.datastore == Datastore::Operational,
            Defaults::Trim => false,
        }
    }

    fn find_target(&self, tree: Value, lists: &LongLists<'a>) -> Option<Value> {
        // RFC 8040 section 3.5.4: a leaf that is asked for by name shows its default in any mode.
        let is_leaf_with_default = self.datastore == Datastore::Combined && self.target.node().default.is_some();
        let mut value = tree;
        for step in &self.target.0 {
            value = match value.get_mut(step.node.name).map(Value::take).filter(is_present) {
                Some(child) => child,
                None if is_leaf_with_default || self.reports_defaults() => default_of(step.node)?,
                None => return None,
            };
            if step.is_entry() {
                value = lists.entries(value).find(tree::is_named_by(step))?;
            }
        }
        Some(value)
    }

    /// Of a container or an entry. Keys always stay, so that the reply is valid.
    fn members(
        &'a self,
        path: &mut Path,
        mut value: Value,
        scope: Scope<'a>,
        lists: &LongLists<'a>,
    ) -> Map<String, Value> {
        let node = path.node();
        let mut shown = Map::new();
        for child in &node.children {
            let given = value.get_mut(child.name).map(Value::take).filter(is_present);
            let is_given = given.is_some();
            let Some(member) = given.or_else(|| self.reports_defaults().then(|| default_of(child))?) else {
                continue;
            };
            if node.keys.contains(&child.name) {
                shown.insert(child.name.to_owned(), member);
                continue;
            }
            let is_default = child.default.as_ref() == Some(&member);
            if is_default && self.query.defaults == Defaults::Trim {
                continue;
            }
            let Some(member) = self.member(path, child, member, scope, lists) else {
                continue;
            };
            shown.insert(child.name.to_owned(), member);
            let counts_as_default = is_default && (!is_given || self.datastore == Datastore::Operational);
            if counts_as_default && self.query.defaults == Defaults::ReportAllTagged {
                shown.insert(
                    format!("@{}", child.name),
                    json!({"ietf-netconf-with-defaults:default": true}),
                );
            }
        }
        shown
    }

    fn member(
        &'a self,
        parent: &mut Path,
        node: &'static Node,
        value: Value,
        parent_scope: Scope<'a>,
        lists: &LongLists<'a>,
    ) -> Option<Value> {
        let scope = self.scope_of(node, parent_scope)?;
        if node.has_entries() {
            return self.entries(parent, node, value, scope, lists);
        }
        self.instance(parent, Step::whole(node), value, scope, lists)
    }

    fn entries(
        &'a self,
        parent: &Path,
        list: &'static Node,
        value: Value,
        scope: Scope<'a>,
        lists: &LongLists<'a>,
    ) -> Option<Value> {
        let is_long = lists.is_deferred(&value);
        let entries = lists.entries(value);
        let mut parent = parent.clone();
        let mut show = move |entry: Value, lists: &LongLists<'a>| {
            self.instance(&mut parent, tree::step_to(list, &entry), entry, scope, lists)
        };
        let shown = if is_long {
            // No long list is inside another.
            lists.defer(entries.filter_map(move |entry| show(entry, &LongLists::default())))
        } else {
            entries.filter_map(|entry| show(entry, lists)).collect()
        };
        Some(shown).filter(is_present)
    }

    /// A leaf, a container or an entry.
    fn instance(
        &'a self,
        path: &mut Path,
        step: Step,
        value: Value,
        scope: Scope<'a>,
        lists: &LongLists<'a>,
    ) -> Option<Value> {
        let node = step.node;
        path.0.push(step);
        let is_of_content = node.is_state || self.query.content != Content::Nonconfig;
        let is_wanted_itself = is_of_content && self.rights.may(Access::Read, path);
        let shown = if matches!(node.kind, Kind::Leaf | Kind::LeafList) {
            (is_wanted_itself && !access::is_secret(node)).then_some(value)
        } else if is_wanted_itself || self.rights.may_enter(path) {
            let members = self.members(path, value, scope, lists);
            let is_cut_off = scope.levels == 0 && scope.fields.is_none() && self.rights.may(Access::Read, path);
            (is_wanted_itself || is_cut_off || members.len() > node.keys.len()).then(|| members.into())
        } else {
            None
        };
        path.0.pop();
        shown
    }
}

/// What stands for an absent node: its default, or an empty container with defaults in it.
fn default_of(node: &Node) -> Option<Value> {
    if node.existence != Existence::Implied || node.is_state {
        return None;
    }
    if node.kind == Kind::Container && node.children.iter().any(|child| default_of(child).is_some()) {
        return Some(json!({}));
    }
    node.default.clone()
}

/// Turns the operational tree into the combined one, where each setting is as configured and not as in use.
pub fn restore_settings(node: &'static Node, operational: &mut Value, running: &Value) {
    for child in node.children.iter().filter(|child| !child.is_state) {
        let Some(member) = operational.get_mut(child.name) else {
            continue;
        };
        let configured = &running[child.name];
        match (child.kind, member) {
            (Kind::Container, member) => restore_settings(child, member, configured),
            (Kind::List, Value::Array(entries)) if starts_with(child, entries, configured) => {
                for (entry, configured) in entries.iter_mut().zip(tree::entries(Some(configured))) {
                    restore_settings(child, entry, configured);
                }
            }
            (_, member) => member.clone_from(configured),
        }
    }
}

/// State is added to the configured entries in their order, and further entries after them. Only an interface's addresses
/// are replaced, by the kernel's.
fn starts_with(list: &'static Node, entries: &[Value], configured: &Value) -> bool {
    let configured = tree::entries(Some(configured));
    let is_same = |(entry, configured): (&Value, &Value)| tree::step_to(list, entry) == tree::step_to(list, configured);
    entries.len() >= configured.len() && entries.iter().zip(configured).all(is_same)
}
