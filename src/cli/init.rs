//! The configuration that `--upstream` and `--downstream` stand for.

use mcastd_config::Family;

/// What errors call it, in place of a file name.
pub const ORIGIN: &str = "the configuration from --upstream and --downstream";

/// What some readers of YAML take for a null or a boolean.
const KEYWORDS: [&str; 9] = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];

const GATEWAY: &str = "    amt:
      gateway:
        pseudo-interfaces:
          interface:
            - name: amt0
              discovery-method: by-dns-reverse-ip  # each source's relay is looked up in DNS (RFC 8777)
";

/// A YAML scalar that every reader takes as this text.
pub fn scalar(text: &str) -> String {
    let is_safe = |character: char| character.is_ascii_alphanumeric() || "-_./".contains(character);
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.chars().all(is_safe)
        && !KEYWORDS.contains(&text.to_lowercase().as_str());
    if is_plain {
        return text.to_owned();
    }
    let mut quoted = String::new();
    for character in serde_json::Value::from(text).to_string().chars() {
        // JSON leaves these as they are, and YAML refuses them or takes them for the end of a line.
        if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}' | '\u{feff}') {
            quoted += &format!("\\u{:04x}", u32::from(character));
        } else {
            quoted.push(character);
        }
    }
    quoted
}

/// With `amt`, what the upstreams do not deliver comes through a tunnel.
pub fn configuration(upstreams: &[String], downstreams: &[String], amt: bool) -> String {
    let mut text = String::from(
        "# An IGMP and MLD proxy. After a change: mcastd check FILE, then mcastd reload.\n\
         routing:\n  control-plane-protocols:\n    control-plane-protocol:\n",
    );
    for family in Family::BOTH {
        let (protocol, version) = family.pick(("igmp", 3), ("mld", 2));
        text += &format!(
            "      # {family}, towards the viewers. mcastd is the querier here.
      - type: {protocol}
        name: lans
        {protocol}:
          interfaces:
            version: {version}  # hosts of older versions are served too
            interface:\n"
        );
        for name in downstreams {
            text += &format!(
                "              - interface-name: {}
                explicit-tracking: true  # a stream stops as soon as its last viewer leaves\n",
                scalar(name)
            );
        }
        text += &format!(
            "      # {family}, towards the provider. mcastd joins here what the viewers want.
      - type: {protocol}-proxy
        name: provider
        {protocol}-proxy:
          interfaces:
            interface:\n"
        );
        for (priority, name) in (100..).zip(upstreams) {
            text += &format!(
                "              - name: {}
                {protocol}-version: {version}  # falls back if the provider queries with an older one\n",
                scalar(name)
            );
            if upstreams.len() > 1 || amt {
                text += &format!("                priority: {priority}  # the lowest that is up serves\n");
            }
            if amt {
                text += "                silence-timeout: 2  # seconds without data, until the next is asked too\n";
            }
        }
        if amt {
            text += &format!("              - {{name: amt0, {protocol}-version: {version}, priority: 255}}\n");
        }
    }
    if amt {
        text += GATEWAY;
    }
    text
}
