//! Says what a syntax error most likely stems from.

use crate::load::NO_BREAK_SPACE;
use crate::{Diagnostic, Position};

pub(super) fn explain(complaint: &str, place: Position, text: &str) -> Diagnostic {
    let line = text.lines().nth(place.line as usize - 1).unwrap_or_default();
    if let Some(message) = common_mistake(line) {
        return Diagnostic::new(Some(place), message);
    }
    if let Some(earlier) = unspaced_key_before(place, text) {
        return Diagnostic::new(Some(earlier), NO_BREAK_SPACE);
    }
    Diagnostic::new(Some(place), format!("invalid YAML: {complaint}"))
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
