//! Instance identifiers as RFC 7951 section 6.11 writes them. As in access control, keys may be left out.

use std::fmt;
use std::str::FromStr;

use super::{Kind, Node, root};
use crate::load::leaf::bare;
use crate::load::nearest;

/// Such as `/ietf-interfaces:interfaces/interface[name='lan']`. Without steps it is `/`, the whole datastore.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InstanceIdentifier(pub Vec<Selection>);

/// One step: a node, and the values that some of its keys must have.
#[derive(Clone, Debug, PartialEq)]
pub struct Selection {
    pub node: &'static Node,
    pub keys: Vec<(&'static Node, String)>,
}

#[derive(Debug, thiserror::Error)]
#[error("{problem}")]
pub struct BadIdentifier {
    /// The steps before the one that is wrong.
    pub understood: InstanceIdentifier,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("expected a path such as /interfaces/interface[name='lan']")]
    Malformed,
    #[error("there is no node `{0}` in that place; a prefix has to be a module's whole name")]
    UnknownNode(String),
    #[error("there is no node `{0}` in that place; did you mean `{1}`?")]
    MisspeltNode(String, &'static str),
    #[error("`{0}` is no key of `{1}`")]
    UnknownKey(String, &'static str),
}

impl FromStr for InstanceIdentifier {
    type Err = BadIdentifier;

    fn from_str(text: &str) -> Result<Self, BadIdentifier> {
        let mut understood = Self::default();
        let mut rest = text.trim();
        if rest == "/" {
            return Ok(understood);
        }
        loop {
            let parent = understood.0.last().map_or(root(), |step| step.node);
            match read_step(parent, &mut rest) {
                Ok(step) => understood.0.push(step),
                Err(problem) => return Err(BadIdentifier { understood, problem }),
            }
            if rest.is_empty() {
                return Ok(understood);
            }
        }
    }
}

fn read_step(parent: &'static Node, rest: &mut &str) -> Result<Selection, Problem> {
    let step = rest.strip_prefix('/').ok_or(Problem::Malformed)?;
    let name;
    (name, *rest) = step.split_at(step.find(['/', '[']).unwrap_or(step.len()));
    let Some(node) = parent.child(name) else {
        return Err(match nearest(name, parent.children.iter().map(Node::bare_name)) {
            Some(guess) => Problem::MisspeltNode(name.to_owned(), guess),
            None => Problem::UnknownNode(name.to_owned()),
        });
    };
    let mut keys = Vec::new();
    while let Some(predicate) = rest.strip_prefix('[') {
        let (key, value, after) = split_predicate(predicate).ok_or(Problem::Malformed)?;
        let mut leaves = node.key_leaves().into_iter();
        let leaf = leaves.find(|leaf| key_name(leaf) == bare(key));
        let leaf = leaf.ok_or_else(|| Problem::UnknownKey(key.to_owned(), node.bare_name()))?;
        keys.push((leaf, leaf.respell(value).into_owned()));
        *rest = after;
    }
    Ok(Selection { node, keys })
}

/// Splits `key='value']rest`.
fn split_predicate(text: &str) -> Option<(&str, &str, &str)> {
    let (key, quoted) = text.split_once('=')?;
    let quoted = quoted.trim_start();
    let quote = quoted.chars().next().filter(|first| matches!(first, '\'' | '"'))?;
    let (value, rest) = quoted[1..].split_once(quote)?;
    Some((key.trim(), value, rest.trim_start().strip_prefix(']')?))
}

fn key_name(leaf: &Node) -> &'static str {
    if leaf.kind == Kind::LeafList { "." } else { leaf.name }
}

impl fmt::Display for InstanceIdentifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("/");
        }
        for Selection { node, keys } in &self.0 {
            write!(f, "/{}", node.name)?;
            for (leaf, value) in keys {
                let quote = if value.contains('\'') { '"' } else { '\'' };
                write!(f, "[{}={quote}{value}{quote}]", key_name(leaf))?;
            }
        }
        Ok(())
    }
}
