//! `mcastd show config` and `mcastd show edits`.

use std::io::{self, Write};

use mcastd_config::Escaped;
use serde_json::Value;

use crate::built;
use crate::cli::arguments::Show;
use crate::cli::client::{self, Client};
use crate::cli::init::scalar;
use crate::cli::{Error, write_json};
use crate::state::snapshot::Ask;
use crate::state::{EditRow, Request, Standing};

/// It has no value, so that the output cannot be adopted without the password.
const HIDDEN: &str = "  # hidden; run `mcastd show config --with-passwords` as root";

pub fn config(arguments: &Show, output: &mut impl Write) -> Result<(), Error> {
    let request = Request::Configuration {
        with_passwords: arguments.with_passwords,
    };
    let json: String = Client::connect(&arguments.control.socket)?.ask(&request)?;
    let tree: Value = json.parse().map_err(client::Error::from)?;
    if arguments.json {
        return Ok(write_json(&tree, output)?);
    }
    Ok(write_members(&tree, "", "", output)?)
}

/// The first line starts with `lead`, which may be a list's dash, and the others with `indentation`.
fn write_members(container: &Value, lead: &str, indentation: &str, output: &mut dyn Write) -> io::Result<()> {
    let Some(members) = container.as_object().filter(|members| !members.is_empty()) else {
        return writeln!(output, "{lead}{{}}");
    };
    let inner = format!("{indentation}  ");
    for (place, (name, value)) in members.iter().enumerate() {
        // A file needs no module names.
        let name = name.split_once(':').map_or(name.as_str(), |(_, name)| name);
        write!(output, "{}{name}:", if place == 0 { lead } else { indentation })?;
        match value {
            Value::Null => writeln!(output, "{HIDDEN}")?,
            Value::Object(members) if !members.is_empty() => {
                writeln!(output)?;
                write_members(value, &inner, &inner, output)?;
            }
            Value::Array(entries) if entries.iter().any(Value::is_object) => {
                writeln!(output)?;
                for entry in entries {
                    write_members(entry, &format!("{inner}- "), &format!("{inner}  "), output)?;
                }
            }
            _ => writeln!(output, " {}", inline(value))?,
        }
    }
    Ok(())
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(inline)).join(", ")),
        other => other.to_string(),
    }
}

pub fn edits(arguments: &Show, output: &mut impl Write) -> Result<(), Error> {
    if !built::RESTCONF {
        return Ok(writeln!(output, "{}", super::NOT_BUILT)?);
    }
    let rows: Vec<EditRow> = Client::connect(&arguments.control.socket)?.ask(&Request::Edits)?;
    if arguments.json {
        return Ok(write_json(&rows, output)?);
    }
    if rows.is_empty() {
        writeln!(output, "No edits lie over the file.")?;
    }
    for row in rows {
        write_edit(&row, output)?;
    }
    Ok(())
}

fn write_edit(row: &EditRow, output: &mut impl Write) -> io::Result<()> {
    let shown = |value: &Option<String>| match value.as_deref() {
        None => "(absent)".to_owned(),
        Some("null") => "(hidden)".to_owned(),
        Some(json) => Escaped(json).to_string(),
    };
    let subject = if row.is_order { "the order of " } else { "" };
    let standing = match row.standing {
        Standing::Applied => "",
        Standing::Overriding => "; the file has changed since, and the edit overrides that",
        Standing::Orphaned => "; it has no effect, as the file has lost its parent",
    };
    writeln!(output, "{subject}{}", Escaped(&row.path))?;
    writeln!(output, "  file: {}", shown(&row.in_file))?;
    writeln!(output, "  edit: {}", shown(&row.value))?;
    writeln!(output, "  by {} at {}{standing}", Escaped(&row.user), row.time)
}

#[cfg(test)]
mod tests {
    use mcastd_config::Config;
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn as_yaml(tree: &Value) -> Vec<u8> {
        let mut yaml = Vec::new();
        write_members(tree, "", "", &mut yaml).unwrap();
        yaml
    }

    fn adopted(tree: &Value) -> Value {
        Config::parse("shown", &as_yaml(tree))
            .unwrap()
            .written_json
            .parse()
            .unwrap()
    }

    #[test]
    fn every_leaf_reads_back_the_same_and_a_hidden_password_is_refused() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/every-leaf.yaml");
        let text = std::fs::read_to_string(path)
            .unwrap()
            .replace(", password-file: bgp-key", "");
        let mut tree = Config::parse("file", text.as_bytes())
            .unwrap()
            .written_json
            .parse()
            .unwrap();
        assert_eq!(adopted(&tree), tree);
        assert_eq!(adopted(&json!({})), json!({}));

        mcastd_config::hide_passwords(&mut tree);
        let refusal = Config::parse("shown", &as_yaml(&tree)).unwrap_err().to_string();
        assert!(refusal.contains("/password: expected"), "{refusal}");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn any_text_reads_back_the_same(text in "[\t\n\r -\u{a0}\u{2028}\u{2029}\u{feff}é😀]{0,12}") {
            let entry = json!({"name": "lan", "description": text, "type": "iana-if-type:other"});
            let tree = json!({"ietf-interfaces:interfaces": {"interface": [entry]}});
            prop_assert_eq!(adopted(&tree), tree);
        }
    }
}
