//! The shape of the data tree: each node's name, kind, keys and default.
//!
//! `scripts/outline-schema` makes `outline.txt` from the YANG modules. A line is a node, indented by its depth.

mod identifier;

use std::borrow::Cow;
use std::iter::Peekable;
use std::net::IpAddr;
use std::str::Lines;
use std::sync::LazyLock;
use std::{fmt, ptr};

use ipnet::IpNet;
use serde_json::Value;

pub use self::identifier::{BadIdentifier, InstanceIdentifier, Selection};
use crate::load::leaf::bare;

/// That of `get` and `edit-config`, which access control sees behind RESTCONF's methods.
pub const NETCONF_MODULE: &str = "ietf-netconf";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Container,
    List,
    Leaf,
    LeafList,
    Action,
}

/// What it means that a container, or a leaf with a default, is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existence {
    /// Nothing: its defaults apply.
    #[default]
    Implied,
    /// It depends on a `when` or a `choice`.
    Conditional,
    /// What it stands for does not run.
    Presence,
}

/// How two spellings of one value are told.
#[derive(Clone, Copy, Default)]
enum Spelling {
    #[default]
    Exact,
    Identity,
    Ipv6,
}

#[derive(Default)]
pub struct Node {
    /// As RFC 7951 writes it: with its module if that is not its parent's.
    pub name: &'static str,
    pub module: &'static str,
    pub kind: Kind,
    pub is_state: bool,
    pub keys: Vec<&'static str>,
    /// `ordered-by user`.
    pub is_ordered: bool,
    pub existence: Existence,
    pub default: Option<Value>,
    pub children: Vec<Node>,
    spelling: Spelling,
}

/// The datastore itself, which has no name.
pub fn root() -> &'static Node {
    static ROOT: LazyLock<Node> = LazyLock::new(|| Node {
        children: read_siblings(&mut include_str!("outline.txt").lines().peekable(), 0, ""),
        ..Node::default()
    });
    &ROOT
}

fn read_siblings(lines: &mut Peekable<Lines<'static>>, depth: usize, parent_module: &'static str) -> Vec<Node> {
    let mut siblings = Vec::new();
    while let Some(line) = lines.next_if(|line| line.len() - line.trim_start().len() == depth) {
        let mut node = Node::from_line(line, parent_module);
        node.children = read_siblings(lines, depth + 1, node.module);
        siblings.push(node);
    }
    siblings
}

impl Node {
    fn from_line(line: &'static str, parent_module: &'static str) -> Self {
        let mut words = line.split_whitespace();
        let name = words.next().unwrap_or_default();
        let mut node = Self {
            name,
            module: name.split_once(':').map_or(parent_module, |(module, _)| module),
            ..Self::default()
        };
        for word in words {
            match word.split_once('=').unwrap_or((word, "")) {
                ("list", _) => node.kind = Kind::List,
                ("leaf", _) => node.kind = Kind::Leaf,
                ("leaf-list", _) => node.kind = Kind::LeafList,
                ("action", _) => node.kind = Kind::Action,
                ("state", _) => node.is_state = true,
                ("key", keys) => node.keys = keys.split(',').collect(),
                ("ordered", _) => node.is_ordered = true,
                ("conditional", _) => node.existence = Existence::Conditional,
                ("presence", _) => node.existence = Existence::Presence,
                ("identity", _) => node.spelling = Spelling::Identity,
                ("ipv6", _) => node.spelling = Spelling::Ipv6,
                ("default", value) => node.default = serde_json::from_str(value).ok(),
                _ => {}
            }
        }
        node
    }

    pub fn bare_name(&self) -> &'static str {
        bare(self.name)
    }

    /// With its module in any case.
    pub fn qualified_name(&self) -> String {
        format!("{}:{}", self.module, self.bare_name())
    }

    /// As in a file, the module may be left out.
    pub fn child(&self, name: &str) -> Option<&Self> {
        let module = name.split_once(':').map(|(module, _)| module);
        let name = bare(name);
        self.children
            .iter()
            .find(|child| child.bare_name() == name && module.is_none_or(|module| module == child.module))
    }

    /// Whether it is a list or a leaf-list.
    pub fn has_entries(&self) -> bool {
        matches!(self.kind, Kind::List | Kind::LeafList)
    }

    /// The leaves that tell its entries apart. For a leaf-list, that is the node itself.
    pub fn key_leaves(&self) -> Vec<&Self> {
        if self.kind == Kind::LeafList {
            return vec![self];
        }
        self.keys.iter().filter_map(|key| self.child(key)).collect()
    }

    /// Gives an address or a prefix its canonical form, if this leaf holds such.
    pub fn respell<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if !matches!(self.spelling, Spelling::Ipv6) {
            return text.into();
        }
        match (text.parse::<IpAddr>(), text.parse::<IpNet>()) {
            (Ok(address), _) => address.to_string().into(),
            (_, Ok(prefix)) => prefix.trunc().to_string().into(),
            _ => text.into(),
        }
    }

    /// The part of a respelt value that tells it from the others: an identity may lack its module.
    pub fn essence<'a>(&self, text: &'a str) -> &'a str {
        if matches!(self.spelling, Spelling::Identity) {
            bare(text)
        } else {
            text
        }
    }

    pub(crate) fn has_nodes_of(&self, module: &str) -> bool {
        self.module == module || self.children.iter().any(|child| child.has_nodes_of(module))
    }
}

/// There is one schema, so a node is equal only to itself.
impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
