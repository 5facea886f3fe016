//! From bytes to a checked tree: `text` decodes, `yaml` parses, `reader` walks and `leaf` converts.

mod findings;
pub(crate) mod foreign;
pub(crate) mod leaf;
pub(crate) mod name;
pub(crate) mod reader;
pub(crate) mod text;
pub(crate) mod yaml;

use serde_json::Value;

pub(crate) use self::findings::Findings;
use crate::Position;

/// Of each kind, for one file.
pub(crate) const MAX_DIAGNOSTICS: usize = 20;
const NO_BREAK_SPACE: &str = "this line has a no-break space; use plain spaces";

/// A YAML node. Scalars keep their spelling, since only the model knows whether `no` is a name or a boolean.
#[derive(Debug)]
pub(crate) struct Node {
    pub position: Position,
    pub value: Content,
}

#[derive(Debug)]
pub(crate) enum Content {
    Null,
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<Member>),
}

#[derive(Debug)]
pub(crate) struct Member {
    pub key: String,
    pub position: Position,
    pub node: Node,
}

impl Member {
    /// The key's module prefix, if it has one, and its name.
    pub fn split_key(&self) -> (Option<&str>, &str) {
        match self.key.split_once(':') {
            Some((prefix, name)) => (Some(prefix), name),
            None => (None, &self.key),
        }
    }
}

impl From<&Value> for Node {
    fn from(value: &Value) -> Self {
        let position = Position { line: 1, column: 1 };
        let member = |(key, value): (&String, &Value)| Member {
            key: key.clone(),
            position,
            node: value.into(),
        };
        let value = match value {
            Value::Null => Content::Null,
            Value::String(text) => Content::Scalar(text.clone()),
            Value::Bool(_) | Value::Number(_) => Content::Scalar(value.to_string()),
            Value::Array(items) => Content::List(items.iter().map(Self::from).collect()),
            Value::Object(members) => Content::Map(members.iter().map(member).collect()),
        };
        Self { position, value }
    }
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self.value, Content::Null)
    }

    pub fn scalar(&self) -> Option<&str> {
        match &self.value {
            Content::Scalar(text) => Some(text),
            _ => None,
        }
    }

    /// Empty for anything but a mapping.
    pub fn members(&self) -> &[Member] {
        match &self.value {
            Content::Map(members) => members,
            _ => &[],
        }
    }

    /// How a message refers to this node.
    pub fn describe(&self) -> String {
        const SHOWN: usize = 60;
        match &self.value {
            Content::Null => "no value".into(),
            Content::Scalar(text) if text.chars().nth(SHOWN).is_some() => {
                format!("`{}...`", first_characters(text, SHOWN))
            }
            Content::Scalar(text) => format!("`{text}`"),
            Content::List(_) => "a list".into(),
            Content::Map(_) => "a mapping".into(),
        }
    }
}

fn first_characters(text: &str, count: usize) -> String {
    text.chars().take(count).collect()
}

/// The candidate that `word` most likely misspells.
pub(crate) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_WORD: usize = 64;
    const MOST_CANDIDATES: usize = 256;
    let word = first_characters(word, LONGEST_WORD).to_lowercase().replace('_', "-");
    let mut best = None;
    let mut best_distance = usize::MAX;
    for candidate in candidates.into_iter().take(MOST_CANDIDATES) {
        let distance = strsim::damerau_levenshtein(&word, &candidate.to_lowercase());
        let is_typo = distance <= (candidate.len() / 3).max(1);
        let is_abbreviation = word.len() > 3 && candidate.contains(&word);
        if (is_typo || is_abbreviation) && distance < best_distance {
            best = Some(candidate);
            best_distance = distance;
        }
    }
    best
}

/// A line up to its first `#`.
fn without_comment(line: &str) -> &str {
    line.split_once('#').map_or(line, |(code, _)| code)
}
