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
    let mut lines = vec![headings.map(|heading| heading.trim_start_matches('>').to_owned())];
    for row in rows {
        lines.push(row.map(printable));
    }

    let mut widths = [0; N];
    for line in &lines {
        for (column, cell) in line.iter().enumerate() {
            widths[column] = widths[column].max(cell.width());
        }
    }

    for line in &lines {
        let mut text = String::new();
        for (column, cell) in line.iter().enumerate() {
            let padding = " ".repeat(widths[column] - cell.width());
            if headings[column].starts_with('>') {
                text.push_str(&padding);
                text.push_str(cell);
            } else {
                text.push_str(cell);
                text.push_str(&padding);
            }
            text.push_str("  ");
        }
        writeln!(output, "{}", text.trim_end())?;
    }
    Ok(())
}

fn printable(cell: String) -> String {
    if cell.is_empty() {
        "-".to_owned()
    } else {
        Escaped(&cell).to_string()
    }
}

/// A cell that may be empty.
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
