//! The only module that knows the YAML library. It keeps of the parser's events what the tree is made from.

use std::borrow::Cow;
use std::collections::HashMap;

use granit_parser::{ErrorKind, Event, Marker, Parser, ScalarStyle, ScanError, Tag};

use super::{MAX_ALIASES, MAX_DEPTH, MAX_NODES, Refusal, mistakes};
use crate::load::MAX_DIAGNOSTICS;
use crate::{Diagnostic, Position};

pub(super) struct Token<'a> {
    pub position: Position,
    pub kind: Kind<'a>,
}

pub(super) enum Kind<'a> {
    Scalar(Cow<'a, str>, Meaning),
    ListStart,
    MapStart,
    End,
    /// With the index of the token that has its anchor.
    Alias(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Meaning {
    Text,
    Null,
    /// As a key. As a value, it is text.
    Merge,
}

/// The tokens of all documents, one after the other. Each start has its end.
pub(super) fn read<'a>(text: &'a str, warnings: &mut Vec<Diagnostic>) -> Result<Vec<Token<'a>>, Diagnostic> {
    let mut tokens = Vec::new();
    let mut anchors = HashMap::new();
    let mut tally = Tally::default();
    for parsed in Parser::new_from_str(text) {
        let (event, span) = parsed.map_err(|error| explain(&error, text))?;
        let position = position(&span.start);
        if let Some(tag) = event.tag() {
            check_tag(tag, position, warnings)?;
        }
        if let Some(anchor) = event.anchor_id() {
            anchors.insert(anchor, tokens.len());
        }
        let kind = match event {
            Event::Scalar { value, style, tag, .. } => {
                let meaning = meaning(&value, style, tag.as_deref());
                Kind::Scalar(value, meaning)
            }
            Event::SequenceStart { .. } => Kind::ListStart,
            Event::MappingStart { .. } => Kind::MapStart,
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => Kind::End,
            Event::Alias { anchor_id, .. } => match anchors.get(&anchor_id) {
                Some(&index) => Kind::Alias(index),
                None => return Err(mistakes::explain("this alias has no anchor", position, text)),
            },
            _ => continue,
        };
        tally.count(&kind).map_err(|refusal| refusal.at(position))?;
        tokens.push(Token { position, kind });
    }
    Ok(tokens)
}

/// Stops the parser at the first limit that the file is past.
#[derive(Default)]
struct Tally {
    depth: usize,
    nodes: usize,
    aliases: usize,
}

impl Tally {
    fn count(&mut self, kind: &Kind<'_>) -> Result<(), Refusal> {
        match kind {
            Kind::Scalar(..) => self.nodes += 1,
            Kind::ListStart | Kind::MapStart => {
                self.nodes += 1;
                self.depth += 1;
            }
            Kind::End => self.depth = self.depth.saturating_sub(1),
            Kind::Alias(_) => self.aliases += 1,
        }
        if self.depth > MAX_DEPTH {
            return Err(Refusal::TooDeep);
        }
        if self.nodes > MAX_NODES {
            return Err(Refusal::TooManyNodes);
        }
        if self.aliases > MAX_ALIASES {
            return Err(Refusal::TooManyAliases);
        }
        Ok(())
    }
}

fn position(marker: &Marker) -> Position {
    Position {
        line: marker.line().max(1) as u64,
        column: marker.col() as u64 + 1,
    }
}

fn explain(error: &ScanError, text: &str) -> Diagnostic {
    let place = position(error.marker());
    // The scanner reads ahead, and has a limit of its own.
    if matches!(error.kind(), ErrorKind::RecursionLimitExceeded) {
        return Refusal::TooDeep.at(place);
    }
    mistakes::explain(&error.info(), place, text)
}

/// The tag `!` alone makes a scalar text, as quotes do.
fn is_foreign(tag: &Tag) -> bool {
    let name = [tag.handle(), tag.suffix()].concat();
    name != "!" && !name.starts_with("tag:yaml.org,2002:")
}

fn standard_name(tag: &Tag) -> Option<Cow<'_, str>> {
    tag.suffix_in_namespace("tag:yaml.org,2002:")
}

fn check_tag(tag: &Tag, position: Position, warnings: &mut Vec<Diagnostic>) -> Result<(), Diagnostic> {
    if standard_name(tag).as_deref() == Some("binary") {
        return Err(Refusal::Binary.at(position));
    }
    if is_foreign(tag) && warnings.len() < MAX_DIAGNOSTICS {
        // The tag is not quoted, as it may be the first word of a password.
        let message = "a YAML tag (a word that starts with !) is ignored, and what follows it is taken as the value; \
                       write the value itself, in quotes if it starts with !, or use `password-file` for a secret";
        warnings.push(Diagnostic::new(Some(position), message));
    }
    Ok(())
}

fn meaning(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Meaning {
    let by_spelling = match text {
        "" | "~" | "null" | "Null" | "NULL" => Meaning::Null,
        "<<" => Meaning::Merge,
        _ => Meaning::Text,
    };
    let spelling_decides = match tag.filter(|tag| !is_foreign(tag)) {
        Some(tag) => matches!(standard_name(tag).as_deref(), Some("null" | "merge")),
        None => style.is_plain(),
    };
    if spelling_decides { by_spelling } else { Meaning::Text }
}
