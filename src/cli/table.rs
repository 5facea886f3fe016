//! Aligned tables without colour or rules. No cell is empty, so that `awk` can count columns.

use std::io::{self, Write};

use mcastd_config::Escaped;
use unicode_width::UnicodeWidthStr;

/// A heading that starts with `>` marks a column of numbers, which is aligned to the right.
pub fn write_table<const N: usize>(
    output: &mut impl Write,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let cell = |text: String| {
        if text.is_empty() {
            "-".into()
        } else {
            Escaped(&text).to_string()
        }
    };
    let heading = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let lines: Vec<_> = [heading]
        .into_iter()
        .chain(rows.into_iter().map(|row| row.map(cell)))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|n| lines.iter().map(|line| line[n].width()).max().unwrap_or(0));
    for line in &lines {
        let mut text = String::new();
        for ((cell, width), heading) in line.iter().zip(widths).zip(headings) {
            let padding = " ".repeat(width - cell.width());
            let parts = if heading.starts_with('>') {
                [&padding, cell]
            } else {
                [cell, &padding]
            };
            text.extend([parts[0], parts[1], "  "]);
        }
        writeln!(output, "{}", text.trim_end())?;
    }
    Ok(())
}

/// At most `limit` items and a count of the rest, without spaces.
pub fn short_list(items: impl IntoIterator<Item = impl ToString>, limit: usize) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(limit).map(|item| item.to_string()).collect();
    shown.extend(
        Some(items.count())
            .filter(|&rest| rest > 0)
            .map(|rest| format!("+{rest}")),
    );
    shown.join(",")
}

pub fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_names_contain() {
        let mut output = Vec::new();
        let rows = [["局域网", "7", ""], ["a\x1b[2J\n", "1234", "x"]].map(|row| row.map(String::from));
        write_table(&mut output, ["NAME", ">N", "NOTE"], rows).unwrap();
        let expected = "NAME             N  NOTE\n局域网           7  -\na\\u{1b}[2J\\n  1234  x\n";
        assert_eq!(String::from_utf8(output).unwrap(), expected);
    }
}
