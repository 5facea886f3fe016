//! Errors and warnings about a file.

use std::fmt::{self, Write};

/// A place in a file, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: u64,
    pub column: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    pub position: Option<Position>,
    /// The path in the tree; empty where the file has no tree yet.
    pub path: String,
    pub message: String,
}

impl Diagnostic {
    pub fn new(position: Option<Position>, message: impl Into<String>) -> Self {
        Self {
            position,
            path: String::new(),
            message: message.into(),
        }
    }

    /// One line in the form `file:line:column: path: message`.
    pub fn in_file(&self, file: &str) -> String {
        let position = match self.position {
            Some(Position { line, column }) => format!(":{line}:{column}"),
            None => String::new(),
        };
        let separator = if self.path.is_empty() { "" } else { ": " };
        Escaped(&format!("{file}{position}: {}{separator}{}", self.path, self.message)).to_string()
    }
}

/// Why a file was refused. It displays as one line for each fault.
#[derive(Debug)]
pub struct LoadError {
    pub file: String,
    pub faults: Vec<Diagnostic>,
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.faults.iter().map(|fault| fault.in_file(&self.file)).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for LoadError {}

/// Displays a user's text so that it cannot break a line, steer a terminal or reverse the reading direction.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for character in self.0.chars() {
            if character.is_control() || breaks_or_turns_line(character) {
                write!(f, "{}", character.escape_default())?;
            } else {
                f.write_char(character)?;
            }
        }
        Ok(())
    }
}

/// Unicode's line and paragraph separators, and its bidirectional embeddings, overrides and isolates.
fn breaks_or_turns_line(character: char) -> bool {
    matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
