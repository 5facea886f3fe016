//! Files that are valid and cannot mean what their authors wanted, and files of other programs.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

/// An IGMP proxy. The leaves are those of the LAN and of the upstream.
fn proxy(lan: &str, wan: &str) -> String {
    format!(
        "routing:\n  control-plane-protocols:\n    control-plane-protocol:\n\
         \x20   - {{type: igmp, name: a, igmp: {{interfaces: {{version: 3, interface: [{{interface-name: lan, {lan}}}]}}}}}}\n\
         \x20   - {{type: igmp-proxy, name: b, igmp-proxy: {{interfaces: {{interface: [{{name: wan, {wan}}}]}}}}}}\n"
    )
}

fn neighbor(leaves: &str) -> String {
    let bgp = format!("as: 1, local-address: 192.0.2.1, neighbor: [{{address: 192.0.2.2, {leaves}}}]");
    format!("routing: {{control-plane-protocols: {{bgp: {{{bgp}}}}}}}\n")
}

#[track_caller]
fn assert_only_warning(text: &str, line: u64, expected: &str) {
    let warnings = load(text).warnings;
    let found: Vec<_> = warnings
        .iter()
        .map(|warning| (warning.position.unwrap().line, warning.message.contains(expected)))
        .collect();
    assert_eq!(found, [(line, true)], "{warnings:?}");
}

#[test]
fn sound_files_are_silent() {
    let ssm = "static-group: [{group-addr: 232.1.1.1, source-addr: 192.0.2.1}]";
    for text in [
        proxy("", ""),
        proxy(ssm, "igmp-version: 3"),
        lan("mld", "", ""),
        neighbor("password: !!str 1"),
    ] {
        assert_eq!(load(&text).warnings, []);
    }
}

#[test]
fn an_empty_list_that_means_everything() {
    for (leaf, everything) in [
        ("accepted-source", "source"),
        ("source-prefix", "source"),
        ("group-prefix", "group"),
    ] {
        for nothing in ["[]", "null"] {
            assert_only_warning(
                &proxy("", &format!("{leaf}: {nothing}")),
                5,
                &format!("means every {everything}"),
            );
        }
    }
    assert_only_warning(
        &proxy("", "").replace("igmp: {", "igmp: {global: {ssm-range: []}, "),
        4,
        "and not none",
    );
    assert_only_warning(&(proxy("", "") + &acl("", "ipv4: null")), 6, "every source and group");
}

#[test]
fn groups_and_sources_in_each_others_places() {
    for leaf in ["accepted-source", "source-prefix"] {
        assert_only_warning(
            &proxy("", &format!("igmp-version: 3, {leaf}: [239.0.0.0/8]")),
            5,
            "holds groups",
        );
    }
    let policy =
        |network| proxy("group-policy: tv", "") + &acl("", &format!("ipv4: {{destination-ipv4-network: {network}}}"));
    assert_only_warning(&policy("203.0.113.0/24"), 4, "holds no group");
    assert_eq!(load(&policy("0.0.0.0/0")).warnings, []);
    assert_refused(&proxy("", "group-prefix: [10.0.0.0/8]"), "senders in `accepted-source`");
}

#[test]
fn a_file_that_runs_nothing() {
    for text in ["routing:\n", "metrics: {port: 9}\n", &lan("igmp", "", "enabled: false")] {
        assert_only_warning(text, 1, "runs nothing");
    }
    assert_only_warning(&wan("mld-proxy", ""), 1, "`type: mld`");
    assert_only_warning(&protocol("igmp", "interfaces: {version: 3}"), 1, "nothing runs here");
}

#[test]
fn named_sources_behind_an_old_upstream() {
    let ssm = "static-group: [{group-addr: 232.1.1.1, source-addr: 192.0.2.1}]";
    for (lan, wan) in [
        (ssm, ""),
        ("", "group-prefix: [232.1.0.0/16]"),
        ("", "source-prefix: [10.0.0.0/8]"),
    ] {
        assert_only_warning(&proxy(lan, wan), 5, "set `igmp-version: 3`");
    }
}

#[test]
fn pasted_names() {
    for (name, why) in [
        ("\u{201c}lan\u{201d}", "U+201C"),
        ("br\u{2013}lan", "U+2013"),
        ("lan\u{200b}", "U+200B"),
        ("'lan'", "U+0027"),
        ("192.0.2.1/24", "an address"),
        ("2001:db8::1", "an address"),
        ("${LAN}", "variables"),
        ("eth0.4@eth0", "one name"),
    ] {
        assert_only_warning(
            &proxy("", "").replace("name: lan", &format!("name: \"{name}\"")),
            4,
            why,
        );
    }
}

#[test]
fn a_tag_or_a_variable_is_no_way_to_a_secret() {
    for value in [
        "!secret hunter2",
        "!env hunter2",
        "!include hunter2",
        "&key !vault hunter2",
    ] {
        let config = load(&neighbor(&format!("password: {value}")));
        assert_eq!(
            config.bgp.unwrap().neighbors[0].key.as_ref().unwrap().expose(),
            b"hunter2"
        );
        assert!(
            matches!(&config.warnings[..], [warning] if warning.message.contains("YAML tag") && !warning.message.contains("hunter2"))
        );
    }
    assert_only_warning(&neighbor("password: '${KEY}'"), 1, "variables");
}

fn write(folder: &TempDir, name: &str, mode: u32, content: &str) -> PathBuf {
    let path = folder.path().join(name);
    fs::write(&path, content).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
    path
}

#[test]
fn a_key_that_everybody_can_read() {
    let folder = TempDir::new().unwrap();
    for (mode, warnings) in [(0o640, 0), (0o644, 1)] {
        let key = write(&folder, "key", mode, "hunter2\r\n");
        let inline = write(&folder, "inline", mode, &neighbor("password: hunter2"));
        let apart = write(
            &folder,
            "apart",
            0o644,
            &neighbor(&format!("password-file: {}", key.display())),
        );
        for path in [inline, apart] {
            let config = Config::load(&path).unwrap();
            assert_eq!(
                config.bgp.unwrap().neighbors[0].key.as_ref().unwrap().expose(),
                b"hunter2"
            );
            assert_eq!(
                config
                    .warnings
                    .iter()
                    .filter(|warning| warning.message.contains("everybody"))
                    .count(),
                warnings
            );
            assert!(!config.public_json.contains("hunter2"));
        }
    }
}

#[test]
fn a_password_file_without_a_key_never_means_no_key() {
    let folder = TempDir::new().unwrap();
    let named = |path: PathBuf| neighbor(&format!("password-file: {}", path.display()));
    assert_refused(&named(folder.path().join("absent")), "cannot read");
    assert_refused(&named(folder.path().into()), "one line");
    for content in ["", "\n", "two\nlines", &"x".repeat(81)] {
        assert_refused(&named(write(&folder, "key", 0o600, content)), "one line");
    }
    assert_refused(&neighbor("password: a, password-file: /b"), "either");
}

#[test]
fn files_of_other_programs() {
    for (text, said) in [
        (
            "quickleave\n# provider:\nphyint eth0:1 upstream\n\taltnet 10.0.0.0/8\n",
            "`mcastd import igmpproxy FILE`",
        ),
        ("config proxy\n\toption uplink wan\n", "omcproxy"),
        (
            "phyint eth0 enable\nmroute from eth0 group 239.1.1.1 to eth1\n",
            "smcroute",
        ),
    ] {
        assert_refused(text, said);
    }
    assert_refused(&proxy("description: phyint upstream", ""), "unknown key");
}
