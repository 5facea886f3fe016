//! From bytes to a checked tree: `text` decodes, `yaml` parses, `reader` walks and `leaf` converts.

pub(crate) mod foreign;
pub(crate) mod leaf;
pub(crate) mod name;
pub(crate) mod reader;
pub(crate) mod text;
pub(crate) mod yaml;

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
        self.key
            .split_once(':')
            .map_or((None, &self.key), |(prefix, name)| (Some(prefix), name))
    }
}

impl Node {
    /// How a message refers to this node.
    pub fn describe(&self) -> String {
        const SHOWN: usize = 60;
        match &self.value {
            Content::Null => "no value".into(),
            Content::Scalar(text) if text.chars().nth(SHOWN).is_some() => {
                format!("`{}...`", text.chars().take(SHOWN).collect::<String>())
            }
            Content::Scalar(text) => format!("`{text}`"),
            Content::List(_) => "a list".into(),
            Content::Map(_) => "a mapping".into(),
        }
    }
}

/// The candidate that `word` most likely misspells.
pub(crate) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_WORD: usize = 64;
    const MOST_CANDIDATES: usize = 256;
    let word = word
        .chars()
        .take(LONGEST_WORD)
        .collect::<String>()
        .to_lowercase()
        .replace('_', "-");
    candidates
        .into_iter()
        .take(MOST_CANDIDATES)
        .map(|candidate| (strsim::damerau_levenshtein(&word, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, candidate)| {
            distance <= (candidate.len() / 3).max(1) || (word.len() > 3 && candidate.contains(&word))
        })
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}
