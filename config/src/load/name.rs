//! The names of interfaces, and the ways in which they get mangled on the way into a file.

use std::net::IpAddr;

use serde_json::Value;

use super::leaf::{LeafType, Text};
use crate::pattern::WILDCARDS;

/// As long as the kernel's alternative names may be.
const ANY_NAME: Text = Text(1..=127);

/// The name of an interface that others create.
pub(crate) struct InterfaceName;

impl LeafType for InterfaceName {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        ANY_NAME.read(text)
    }

    fn expected(&self) -> String {
        ANY_NAME.expected()
    }

    fn doubt(&self, name: &str) -> Option<String> {
        Some(format!("`{name}` is waited for as it is written; {}", slip(name)?))
    }
}

/// The same, or a pattern for many.
pub(crate) struct InterfacePattern;

impl LeafType for InterfacePattern {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        ANY_NAME.read(text)
    }

    fn expected(&self) -> String {
        ANY_NAME.expected()
    }

    fn doubt(&self, name: &str) -> Option<String> {
        if let Some(start) = name.strip_suffix('+') {
            return Some(format!(
                "`{name}` is waited for as it is written; the pattern would be \"{start}*\""
            ));
        }
        let slip = slip(&name.replace(WILDCARDS, ""))?;
        Some(format!("`{name}` is waited for as it is written; {slip}"))
    }
}

/// The name of a device that mcastd creates.
pub(crate) struct DeviceName;

impl LeafType for DeviceName {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        let legal = text
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"/:%".contains(&byte));
        let reserved = [".", "..", "all", "default"].contains(&text);
        if !legal || reserved || !(1..=15).contains(&text.len()) {
            return None;
        }
        Some((text.to_owned(), text.into()))
    }

    fn expected(&self) -> String {
        "a device name of 1 to 15 ASCII characters without spaces, /, : or %".into()
    }

    fn doubt(&self, name: &str) -> Option<String> {
        Some(format!("a device named `{name}` is created; {}", slip(name)?))
    }
}

/// What is likely wrong with a name, and the remedy.
fn slip(name: &str) -> Option<String> {
    let without_length = name.split_once('/').map_or(name, |(address, _)| address);
    if without_length.trim().parse::<IpAddr>().is_ok() {
        return Some("this is an address, so write the name that `ip -br address` shows beside it".into());
    }
    if name.contains(['$', '{', '}', '%', '<', '>']) {
        return Some("variables and placeholders are not filled in, so write the name itself".into());
    }
    if let Some(pasted) = name.chars().find(|&character| comes_from_pasting(character)) {
        let code = u32::from(pasted);
        return Some(format!(
            "it has the character U+{code:04X}, as pasted text often does, so type the name anew"
        ));
    }
    if name.contains(char::is_whitespace) || name.contains([',', ';', ':', '@', '*', '?', '/', '[', ']']) {
        return Some("give each entry one name as `ip link` shows it, without what follows an @ or :".into());
    }
    None
}

fn comes_from_pasting(character: char) -> bool {
    !character.is_ascii() || character.is_control() || matches!(character, '"' | '\'' | '`')
}
