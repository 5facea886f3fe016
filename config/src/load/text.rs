//! Reads a file as text, in the encodings that editors mark.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::{Diagnostic, LoadError, Position};

pub const MAX_FILE_BYTES: usize = 16 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with a line feed.
///
/// Bytes that are not UTF-8 are tolerated in `#` comments, where a legacy code page changes no meaning.
pub fn read_text(path: &Path) -> Result<String, LoadError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Diagnostic::new(None, format!("cannot read the file: {error}")))
        .and_then(|_| decode(&bytes))
        .map_err(|fault| LoadError {
            file: path.display().to_string(),
            faults: vec![fault],
        })
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Diagnostic::new(
            None,
            format!("the file is past the size limit of {} MiB", MAX_FILE_BYTES >> 20),
        ));
    }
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
    for (line, content) in (1..).zip(text.lines()) {
        let code = content.split('#').next().unwrap_or_default();
        if let Some(column) = code
            .chars()
            .position(|character| matches!(character, '\u{fffd}' | '\0'))
        {
            let position = Position {
                line,
                column: column as u64 + 1,
            };
            return Err(Diagnostic::new(
                Some(position),
                "this is not UTF-8 text; save the file as UTF-8",
            ));
        }
    }
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Diagnostic> {
    let (pairs, rest) = bytes.as_chunks();
    String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>())
        .ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| Diagnostic::new(None, "the file starts as UTF-16 but is damaged; save it as UTF-8"))
}
