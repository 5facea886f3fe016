//! Data resource identifiers (RFC 8040 section 3.5.3).

use std::fmt;

use mcastd_config::schema::{self, InstanceIdentifier, Node, Selection};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{Error, Problem};

/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Without steps, it is the datastore.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Path(pub Vec<Step>);

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub node: &'static Node,
    /// One for each of [`Node::key_leaves`], or none for a list as a whole.
    pub keys: Vec<String>,
}

impl Step {
    pub fn whole(node: &'static Node) -> Self {
        Self { node, keys: Vec::new() }
    }

    pub fn is_entry(&self) -> bool {
        !self.keys.is_empty()
    }

    fn parse(parent: &'static Node, segment: &str) -> Result<Self, Problem> {
        let (name, keys) = match segment.split_once('=') {
            Some((name, keys)) => (name, keys.split(',').map(decode).collect::<Result<_, _>>()?),
            None => (segment, Vec::new()),
        };
        let name = decode(name)?;
        let node = parent.child(&name).ok_or(Problem::NoSchemaNode(name))?;
        let leaves = node.key_leaves();
        if !keys.is_empty() && keys.len() != leaves.len() {
            return Err(Problem::WrongKeyCount(node.bare_name(), leaves.len()));
        }
        let keys = leaves
            .iter()
            .zip(&keys)
            .map(|(leaf, key)| leaf.respell(key).into_owned())
            .collect();
        Ok(Self { node, keys })
    }
}

pub(super) fn decode(text: &str) -> Result<String, Problem> {
    // The library passes a stray % through.
    let starts_with_byte = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(starts_with_byte) {
        return Err(Problem::BadEscape);
    }
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| Problem::BadEscape)?;
    Ok(decoded.into_owned())
}

impl Path {
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::default().join(text)
    }

    /// Appends an `api-path`. Slashes at its ends mean nothing.
    pub fn join(mut self, text: &str) -> Result<Self, Error> {
        let text = text.trim_matches('/');
        if text.is_empty() {
            return Ok(self);
        }
        for segment in text.split('/') {
            if self.is_whole_list() {
                return Err(Problem::WholeList.at(&self));
            }
            let step = Step::parse(self.node(), segment).map_err(|problem| problem.at(&self))?;
            self.0.push(step);
        }
        Ok(self)
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_whole_list(&self) -> bool {
        self.0
            .last()
            .is_some_and(|step| step.node.has_entries() && !step.is_entry())
    }

    pub fn node(&self) -> &'static Node {
        self.0.last().map_or(schema::root(), |step| step.node)
    }

    /// The datastore is its own parent.
    pub fn parent(&self) -> Self {
        Self(self.0.split_last().map(|(_, steps)| steps.to_vec()).unwrap_or_default())
    }

    pub fn child(&self, step: Step) -> Self {
        let mut child = self.clone();
        child.0.push(step);
        child
    }

    /// Whether it is a key of a list entry.
    pub fn is_key(&self) -> bool {
        matches!(&self.0[..], [.., entry, leaf] if entry.node.keys.contains(&leaf.node.name))
    }

    pub fn identifier(&self) -> InstanceIdentifier {
        let selection = |step: &Step| Selection {
            node: step.node,
            keys: step.node.key_leaves().into_iter().zip(step.keys.clone()).collect(),
        };
        InstanceIdentifier(self.0.iter().map(selection).collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Step { node, keys } in &self.0 {
            write!(formatter, "/{}", node.name)?;
            for (place, key) in keys.iter().enumerate() {
                let separator = if place == 0 { '=' } else { ',' };
                write!(formatter, "{separator}{}", utf8_percent_encode(key, ESCAPED))?;
            }
        }
        Ok(())
    }
}

impl TryFrom<String> for Path {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        Self::parse(&text)
    }
}

impl From<Path> for String {
    fn from(path: Path) -> Self {
        path.to_string()
    }
}
