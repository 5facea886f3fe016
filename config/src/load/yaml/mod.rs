//! From text to nodes: `tokens` drives the YAML library's parser, and `tree` expands aliases and merge keys.
//!
//! granit-parser is the parser of serde-saphyr, whose serde layer would be a sixth of the proxy-only binary.

mod mistakes;
mod tokens;
mod tree;

use super::Node;
use crate::{Diagnostic, Position};

const MAX_DEPTH: usize = 32;
const MAX_NODES: usize = 1_000_000;
const MAX_ALIASES: usize = 20_000;
/// These two bound what all aliases together expand to.
const MAX_ALIASED_NODES: usize = 250_000;
const MAX_ALIASED_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("the nesting is past the depth limit of {MAX_DEPTH}")]
    TooDeep,
    #[error("the file, with each alias expanded, is past the size limit of {MAX_NODES} nodes")]
    TooManyNodes,
    #[error("the file is past the alias limit of {MAX_ALIASES}")]
    TooManyAliases,
    #[error("aliases expand past the alias limit of {MAX_ALIASED_NODES} nodes or {MAX_ALIASED_BYTES} bytes")]
    TooMuchAliased,
    #[error("invalid YAML: a second document starts here; a file has one")]
    SecondDocument,
    #[error("invalid YAML: a key is a word, and not a list or a mapping")]
    CompoundKey,
    #[error("invalid YAML: `<<` takes a mapping, or a list of mappings")]
    BadMerge,
    #[error("`!!binary` is not supported; write the value itself")]
    Binary,
}

impl Refusal {
    fn at(self, position: Position) -> Diagnostic {
        Diagnostic::new(Some(position), self.to_string())
    }
}

/// Also warns of tags, which mean nothing here.
pub(crate) fn parse(text: &str, warnings: &mut Vec<Diagnostic>) -> Result<Node, Diagnostic> {
    tree::build(&tokens::read(text, warnings)?)
}
