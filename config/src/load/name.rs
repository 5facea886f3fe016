//! The names of interfaces, and the ways in which they get mangled on the way into a file.

use std::net::IpAddr;

use serde_json::Value;

use super::leaf::{LeafType, Text};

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

/// The name of a device that mcastd creates.
pub(crate) struct DeviceName;

impl LeafType for DeviceName {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        let legal = text
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"/:%".contains(&byte));
        let reserved = [".", "..", "all", "default"].contains(&text);
        (legal && !reserved && (1..=15).contains(&text.len())).then(|| (text.to_owned(), text.into()))
    }

    fn expected(&self) -> String {
        "a device name of 1 to 15 ASCII characters without spaces, /, : or %".into()
    }

    fn doubt(&self, name: &str) -> Option<String> {
        Some(format!("a device named `{name}` is created; {}", slip(name)?))
    }
}

fn slip(name: &str) -> Option<String> {
    if name
        .split('/')
        .next()
        .is_some_and(|address| address.trim().parse::<IpAddr>().is_ok())
    {
        return Some("this is an address, so write the name that `ip -br address` shows beside it".into());
    }
    if name.contains(['$', '{', '}', '%', '<', '>']) {
        return Some("variables and placeholders are not filled in, so write the name itself".into());
    }
    if let Some(pasted) = name
        .chars()
        .find(|&c| !c.is_ascii() || c.is_control() || "\"'`".contains(c))
    {
        let code = u32::from(pasted);
        return Some(format!(
            "it has the character U+{code:04X}, as pasted text often does, so type the name anew"
        ));
    }
    let is_more_than_a_name = name.contains(|c: char| c.is_whitespace() || ",;:@*?/[]".contains(c));
    is_more_than_a_name.then(|| "give each entry one name as `ip link` shows it, without what follows an @ or :".into())
}
