//! Reads a file as text, in the encodings that editors mark.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::without_comment;
use crate::{Diagnostic, LoadError, Position};

pub const MAX_FILE_BYTES: usize = 16 * MIB;
const MIB: usize = 1024 * 1024;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with a line feed.
///
/// Bytes that are not UTF-8 are tolerated in `#` comments, where a legacy code page changes no meaning.
pub fn read_text(path: &Path) -> Result<String, LoadError> {
    let text = match read_bytes(path) {
        Ok(bytes) => decode(&bytes),
        Err(error) => Err(Diagnostic::new(None, format!("cannot read the file: {error}"))),
    };
    text.map_err(|fault| LoadError {
        file: path.display().to_string(),
        faults: vec![fault],
    })
}

/// Reads one byte past the limit, so that a file that is too large can be told from one that just fits.
fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Diagnostic::new(
            None,
            format!("the file is past the size limit of {} MiB", MAX_FILE_BYTES / MIB),
        ));
    }
    // Without a byte-order mark, UTF-16 shows in the zero byte beside an ASCII character.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Diagnostic::new(None, "the file is in UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // MS-DOS tools end a file with Ctrl-Z.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    if let Some(position) = first_undecoded_character(&text) {
        return Err(Diagnostic::new(
            Some(position),
            "this is not UTF-8 text; save the file as UTF-8",
        ));
    }
    Ok(text)
}

fn first_undecoded_character(text: &str) -> Option<Position> {
    for (line, content) in (1..).zip(text.lines()) {
        for (column, character) in (1..).zip(without_comment(content).chars()) {
            if matches!(character, char::REPLACEMENT_CHARACTER | '\0') {
                return Some(Position { line, column });
            }
        }
    }
    None
}

fn utf16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16) -> Result<String, Diagnostic> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(read_unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err(Diagnostic::new(
            None,
            "the file starts as UTF-16 but is damaged; save it as UTF-8",
        )),
    }
}
