//! Makes nodes of tokens. An alias is expanded by reading its anchor's tokens again.

use std::collections::HashSet;

use super::tokens::{Kind, Meaning, Token};
use super::{MAX_ALIASED_BYTES, MAX_ALIASED_NODES, MAX_DEPTH, MAX_NODES, Refusal};
use crate::load::{Content, Member, Node};
use crate::{Diagnostic, Position};

/// The one document that is not empty.
pub(super) fn build(tokens: &[Token<'_>]) -> Result<Node, Diagnostic> {
    let mut builder = Builder {
        tokens,
        next: 0,
        is_in_alias: false,
        nodes: 0,
        aliased_nodes: 0,
        aliased_bytes: 0,
    };
    let mut root = Node {
        position: Position { line: 1, column: 1 },
        value: Content::Null,
    };
    while let Some(document) = builder.node(0)? {
        if root.is_null() {
            root = document;
        } else if !document.is_null() {
            return Err(Refusal::SecondDocument.at(document.position));
        }
    }
    Ok(root)
}

struct Builder<'a> {
    tokens: &'a [Token<'a>],
    next: usize,
    is_in_alias: bool,
    nodes: usize,
    aliased_nodes: usize,
    aliased_bytes: usize,
}

impl<'a> Builder<'a> {
    /// `None` at the end of a list, a mapping or the file. `depth` counts the lists and mappings around it.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, Diagnostic> {
        let Some(token) = self.take()? else { return Ok(None) };
        let position = token.position;
        let value = match &token.kind {
            Kind::End => return Ok(None),
            Kind::Alias(anchor) => return self.expand(*anchor, depth),
            Kind::Scalar(_, Meaning::Null) => Content::Null,
            Kind::Scalar(text, _) => Content::Scalar(text.as_ref().to_owned()),
            // This also ends an alias that is inside its own anchor.
            Kind::ListStart | Kind::MapStart if depth >= MAX_DEPTH => return Err(Refusal::TooDeep.at(position)),
            Kind::ListStart => Content::List(self.items(depth + 1)?),
            Kind::MapStart => Content::Map(self.members(depth + 1)?),
        };
        Ok(Some(Node { position, value }))
    }

    fn take(&mut self) -> Result<Option<&'a Token<'a>>, Diagnostic> {
        let Some(token) = self.tokens.get(self.next) else {
            return Ok(None);
        };
        self.next += 1;
        let bytes = match &token.kind {
            Kind::End | Kind::Alias(_) => return Ok(Some(token)),
            Kind::Scalar(text, _) => text.len(),
            Kind::ListStart | Kind::MapStart => 0,
        };
        self.nodes += 1;
        if self.is_in_alias {
            self.aliased_nodes += 1;
            self.aliased_bytes += bytes;
        }
        if self.aliased_nodes > MAX_ALIASED_NODES || self.aliased_bytes > MAX_ALIASED_BYTES {
            return Err(Refusal::TooMuchAliased.at(token.position));
        }
        if self.nodes > MAX_NODES {
            return Err(Refusal::TooManyNodes.at(token.position));
        }
        Ok(Some(token))
    }

    fn expand(&mut self, anchor: usize, depth: usize) -> Result<Option<Node>, Diagnostic> {
        let before = (self.next, self.is_in_alias);
        (self.next, self.is_in_alias) = (anchor, true);
        let node = self.node(depth);
        (self.next, self.is_in_alias) = before;
        node
    }

    fn items(&mut self, depth: usize) -> Result<Vec<Node>, Diagnostic> {
        let mut items = Vec::new();
        while let Some(item) = self.node(depth)? {
            items.push(item);
        }
        Ok(items)
    }

    /// Duplicates stay. The reader refuses them, with their path, and across prefixed and bare spellings.
    fn members(&mut self, depth: usize) -> Result<Vec<Member>, Diagnostic> {
        let mut members = Vec::new();
        let mut merged = Vec::new();
        loop {
            let is_merge = matches!(
                self.tokens.get(self.next),
                Some(Token {
                    kind: Kind::Scalar(_, Meaning::Merge),
                    ..
                })
            );
            let Some(Node { position, value }) = self.node(depth)? else {
                break;
            };
            let key = match value {
                Content::Scalar(text) => text,
                Content::Null => "null".to_owned(),
                Content::List(_) | Content::Map(_) => return Err(Refusal::CompoundKey.at(position)),
            };
            let Some(node) = self.node(depth)? else { break };
            if is_merge {
                collect_mappings(node, &mut merged)?;
            } else {
                members.push(Member { key, position, node });
            }
        }
        merge(&mut members, merged);
        Ok(members)
    }
}

fn collect_mappings(node: Node, mappings: &mut Vec<Vec<Member>>) -> Result<(), Diagnostic> {
    match node.value {
        Content::Null => {}
        Content::Map(members) => mappings.push(members),
        Content::List(items) => {
            for item in items {
                collect_mappings(item, mappings)?;
            }
        }
        Content::Scalar(_) => return Err(Refusal::BadMerge.at(node.position)),
    }
    Ok(())
}

/// A mapping's own keys win over merged ones, and an earlier merged mapping wins over a later one.
fn merge(members: &mut Vec<Member>, mappings: Vec<Vec<Member>>) {
    let mut keys = HashSet::new();
    let mut known = 0;
    for mapping in mappings {
        for member in &members[known..] {
            keys.insert(member.key.clone());
        }
        known = members.len();
        for member in mapping {
            if !keys.contains(&member.key) {
                members.push(member);
            }
        }
    }
}
