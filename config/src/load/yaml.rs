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
        Parsed::Inferred => {
            let span = parsed.defined.span();
            let start = span.byte_offset().unwrap_or_default() as usize;
            let spelling = text.get(start..start + span.byte_len().unwrap_or_default() as usize);
            Content::Scalar(spelling.unwrap_or_default().trim_matches(['"', '\'']).to_owned())
        }
        Parsed::List(items) => Content::List(items.into_iter().map(|item| convert(item, text, warnings)).collect()),
        Parsed::Map(members) => {
            let member = |(key, value): (Spanned<String>, _)| Member {
                position: position(key.defined),
                key: key.value,
                node: convert(value, text, warnings),
            };
            Content::Map(members.into_iter().map(member).collect())
        }
    };
    Node {
        position: position(parsed.defined),
        value,
    }
}

fn explain(error: &serde_saphyr::Error, text: &str) -> Diagnostic {
    let at = error.location().map(position);
    let line = at
        .and_then(|at| text.lines().nth(at.line as usize - 1))
        .unwrap_or_default();
    let said = serde_saphyr::MessageFormatter::format_message(&UserMessageFormatter, error.original_error());
    let indentation = &line[..line.len() - line.trim_start().len()];
    let too_deep = || format!("the nesting is past the depth limit of {MAX_DEPTH}");
    let message = match error.budget_breach() {
        Some(BudgetBreach::Depth { .. }) => too_deep(),
        // The scanner reads ahead, and has a limit of its own.
        None if said.contains("recursion limit") => too_deep(),
        Some(BudgetBreach::Aliases { .. } | BudgetBreach::MergeKeys { .. }) => {
            format!("the file is past the alias limit of {MAX_ALIASES}")
        }
        Some(_) => format!("the file, with each alias expanded, is past the size limit of {MAX_NODES} nodes"),
        None if matches!(
            error.original_error(),
            serde_saphyr::Error::AliasReplayLimitExceeded { .. }
        ) =>
        {
            format!("aliases expand past the alias limit of {MAX_ALIASED_EVENTS} nodes")
        }
        None if indentation.contains('\t') => "a tab indents this line, and YAML allows only spaces there".into(),
        None if line.contains('\u{a0}') => NO_BREAK_SPACE.into(),
        None if line.starts_with("```") => "this is a Markdown code fence; remove the line".into(),
        None if line.split([' ', ',', '}', ']']).any(|word| word == "*") => {
            "a bare * starts an alias in YAML; write \"*\" in quotes".into()
        }
        None => match at.and_then(|at| unspaced_key_before(at, text)) {
            Some(earlier) => return Diagnostic::new(Some(earlier), NO_BREAK_SPACE),
            None => format!("invalid YAML: {said}"),
        },
    };
    Diagnostic::new(at, message)
}

/// A no-break space after its colon turns a key into text, and the parser fails only at the next key.
fn unspaced_key_before(error: Position, text: &str) -> Option<Position> {
    let earlier = text.lines().zip(1..error.line);
    let (line, number) = earlier
        .filter(|(line, _)| !line.trim().is_empty() && !line.trim().starts_with('#'))
        .last()?;
    let (key, rest) = line.split_once(':')?;
    rest.starts_with('\u{a0}').then(|| Position {
        line: number,
        column: key.chars().count() as u64 + 2,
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
        std::iter::from_fn(|| access.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Parsed::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Parsed, A::Error> {
        std::iter::from_fn(|| access.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Parsed::Map)
    }
}
