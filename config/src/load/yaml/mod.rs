//! The only module that knows the YAML library.
//!
//! serde-saphyr is used because serde_yaml is deprecated, and because it reports positions and bounds aliases.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::budget::BudgetBreach;
use serde_saphyr::{DuplicateKeyPolicy, Location, NonFiniteFloatPolicy, Spanned, Tagged, UserMessageFormatter};

use super::{Content, MAX_DIAGNOSTICS, Member, NO_BREAK_SPACE, Node};
use crate::{Diagnostic, Position};

const MAX_DEPTH: usize = 32;
const MAX_NODES: usize = 1_000_000;
const MAX_ALIASES: usize = 20_000;
/// Bounds what all aliases together expand to.
const MAX_ALIASED_EVENTS: usize = 250_000;

/// Also warns of tags, which mean nothing here.
pub(crate) fn parse(text: &str, warnings: &mut Vec<Diagnostic>) -> Result<Node, Diagnostic> {
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: MAX_NODES,
            max_events: 3 * MAX_NODES,
            max_aliases: MAX_ALIASES,
            max_merge_keys: MAX_ALIASES,
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_ALIASED_EVENTS },
        // The reader refuses duplicates itself, with their path, and across prefixed and bare spellings.
        duplicate_keys: DuplicateKeyPolicy::PassThrough,
        leading_zero_numbers_as_strings: true,
        non_finite_float_policy: NonFiniteFloatPolicy::PassThrough,
        with_snippet: false,
    };
    let root = serde_saphyr::from_str_with_options(text, options).map_err(|error| explain(&error, text))?;
    Ok(convert(root, text, warnings))
}

enum Parsed {
    Null,
    Text(String),
    /// A number or boolean, whose spelling is in the file alone.
    Inferred,
    List(Vec<Annotated>),
    Map(Vec<(Spanned<String>, Annotated)>),
}

type Annotated = Spanned<Tagged<Parsed>>;

fn position(location: Location) -> Position {
    Position {
        line: location.line().max(1),
        column: location.column().max(1),
    }
}

fn convert(parsed: Annotated, text: &str, warnings: &mut Vec<Diagnostic>) -> Node {
    let Tagged(value, tag) = parsed.value;
    let is_foreign = tag.is_some_and(|tag| tag != "!" && !tag.starts_with("tag:yaml.org,2002:"));
    if is_foreign && warnings.len() < MAX_DIAGNOSTICS {
        // The tag is not quoted, as it may be the first word of a password.
        let message = "a YAML tag (a word that starts with !) is ignored, and what follows it is taken as the value; \
                       write the value itself, in quotes if it starts with !, or use `password-file` for a secret";
        warnings.push(Diagnostic::new(Some(position(parsed.defined)), message));
    }
    let value = match value {
        Parsed::Null => Content::Null,
        Parsed::Text(scalar) => Content::Scalar(scalar),
        Parsed::Inferred => Content::Scalar(spelling(parsed.defined, text).to_owned()),
        Parsed::List(items) => {
            let mut nodes = Vec::with_capacity(items.len());
            for item in items {
                nodes.push(convert(item, text, warnings));
            }
            Content::List(nodes)
        }
        Parsed::Map(entries) => {
            let mut members = Vec::with_capacity(entries.len());
            for (key, value) in entries {
                members.push(Member {
                    position: position(key.defined),
                    key: key.value,
                    node: convert(value, text, warnings),
                });
            }
            Content::Map(members)
        }
    };
    Node {
        position: position(parsed.defined),
        value,
    }
}

/// A scalar as the file has it, without its quotes.
fn spelling(location: Location, text: &str) -> &str {
    let span = location.span();
    let start = span.byte_offset().unwrap_or_default() as usize;
    let length = span.byte_len().unwrap_or_default() as usize;
    let written = text.get(start..start + length).unwrap_or_default();
    written.trim_matches(['"', '\''])
}

fn explain(error: &serde_saphyr::Error, text: &str) -> Diagnostic {
    let place = error.location().map(position);
    let complaint = serde_saphyr::MessageFormatter::format_message(&UserMessageFormatter, error.original_error());
    if let Some(message) = exceeded_limit(error, &complaint) {
        return Diagnostic::new(place, message);
    }
    if let Some(place) = place {
        let line = text.lines().nth(place.line as usize - 1).unwrap_or_default();
        if let Some(message) = common_mistake(line) {
            return Diagnostic::new(Some(place), message);
        }
        if let Some(earlier) = unspaced_key_before(place, text) {
            return Diagnostic::new(Some(earlier), NO_BREAK_SPACE);
        }
    }
    Diagnostic::new(place, format!("invalid YAML: {complaint}"))
}

fn exceeded_limit(error: &serde_saphyr::Error, complaint: &str) -> Option<String> {
    let too_deep = || format!("the nesting is past the depth limit of {MAX_DEPTH}");
    if let Some(breach) = error.budget_breach() {
        return Some(match breach {
            BudgetBreach::Depth { .. } => too_deep(),
            BudgetBreach::Aliases { .. } | BudgetBreach::MergeKeys { .. } => {
                format!("the file is past the alias limit of {MAX_ALIASES}")
            }
            _ => format!("the file, with each alias expanded, is past the size limit of {MAX_NODES} nodes"),
        });
    }
    // The scanner reads ahead, and has a limit of its own.
    if complaint.contains("recursion limit") {
        return Some(too_deep());
    }
    if let serde_saphyr::Error::AliasReplayLimitExceeded { .. } = error.original_error() {
        return Some(format!(
            "aliases expand past the alias limit of {MAX_ALIASED_EVENTS} nodes"
        ));
    }
    None
}

fn common_mistake(line: &str) -> Option<&'static str> {
    let indentation = &line[..line.len() - line.trim_start().len()];
    if indentation.contains('\t') {
        Some("a tab indents this line, and YAML allows only spaces there")
    } else if line.contains('\u{a0}') {
        Some(NO_BREAK_SPACE)
    } else if line.starts_with("```") {
        Some("this is a Markdown code fence; remove the line")
    } else if line.split([' ', ',', '}', ']']).any(|word| word == "*") {
        Some("a bare * starts an alias in YAML; write \"*\" in quotes")
    } else {
        None
    }
}

/// A no-break space after its colon turns a key into text, and the parser fails only at the next key.
fn unspaced_key_before(error: Position, text: &str) -> Option<Position> {
    let has_content = |line: &str| !line.trim().is_empty() && !line.trim().starts_with('#');
    let earlier_lines = text.lines().zip(1..error.line);
    let (line, number) = earlier_lines.filter(|(line, _)| has_content(line)).last()?;
    let (key, rest) = line.split_once(':')?;
    if !rest.starts_with('\u{a0}') {
        return None;
    }
    let colon_column = key.chars().count() as u64 + 1;
    Some(Position {
        line: number,
        column: colon_column + 1,
    })
}

impl<'de> Deserialize<'de> for Parsed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyNode)
    }
}

struct AnyNode;

macro_rules! inferred {
    ($($method:ident: $kind:ty),*) => {
        $(fn $method<E>(self, _: $kind) -> Result<Parsed, E> {
            Ok(Parsed::Inferred)
        })*
    };
}

impl<'de> Visitor<'de> for AnyNode {
    type Value = Parsed;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value, a list or a mapping")
    }

    inferred!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_unit<E>(self) -> Result<Parsed, E> {
        Ok(Parsed::Null)
    }

    fn visit_str<E>(self, text: &str) -> Result<Parsed, E> {
        Ok(Parsed::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Parsed, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(Parsed::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Parsed, A::Error> {
        let mut entries = Vec::new();
        while let Some(entry) = access.next_entry()? {
            entries.push(entry);
        }
        Ok(Parsed::Map(entries))
    }
}
