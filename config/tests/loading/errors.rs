use super::*;

const BLOCK: &str = "routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            interface:
              - interface-name: lan
";

#[test]
fn an_error_has_file_line_column_path_and_expectation() {
    assert_eq!(
        refusal(&format!("{BLOCK}                query-interval: 0\n")),
        "f.yaml:10:33: /routing/control-plane-protocols/control-plane-protocol[type='igmp'][name='lans']\
         /igmp/interfaces/interface[interface-name='lan']/query-interval: \
         expected a whole number from 1 to 31744, found `0`"
    );
}

#[test]
fn a_misspelt_key_gets_a_suggestion_and_no_follow_up_errors() {
    for (text, guess) in [
        (lan("igmp", "verison: 3", "explicit-tracking: true"), "version"),
        (BLOCK.replace("interface-name", "name"), "interface-name"),
        (lan("igmp", "", "Static_Group: []"), "static-group"),
    ] {
        let said = refusal(&text);
        assert!(
            said.ends_with(&format!("did you mean `{guess}`?")) && said.lines().count() == 1,
            "{said}"
        );
    }
    assert_refused(
        &lan("igmp", "", "ietf-amt:version: 3"),
        "unknown key `ietf-amt:version`",
    );
    assert_refused(&lan("igmp", "", "colour: red"), "expected interface-name, enabled");
}

#[test]
fn every_range_is_enforced_at_both_ends() {
    type Wrap = fn(&str) -> String;
    let both_levels: [Wrap; 4] = [
        |leaves| lan("igmp", leaves, ""),
        |leaves| lan("igmp", "", leaves),
        |leaves| lan("mld", leaves, ""),
        |leaves| lan("mld", "", leaves),
    ];
    let global: [Wrap; 1] = [|leaves| protocol("mld", &format!("global: {{{leaves}}}"))];
    let upstream: [Wrap; 2] = [|leaves| wan("igmp-proxy", leaves), |leaves| wan("mld-proxy", leaves)];
    let most = i64::from(u32::MAX);
    let ranges: [(&[Wrap], _, i64, i64); 18] = [
        (&both_levels, "query-interval", 1, 31744),
        (&both_levels, "query-max-response-time", 1, 1023),
        (&both_levels, "last-member-query-interval", 1, 1023),
        (&both_levels, "robustness-variable", 1, 7),
        (&both_levels[..2], "version", 1, 3),
        (&both_levels[2..], "version", 1, 2),
        (&both_levels[..1], "max-groups-per-interface", 0, most),
        (&both_levels[3..], "max-groups", 0, most),
        (&both_levels[3..], "max-group-sources", 0, most),
        (&global, "max-groups", 0, most),
        (&global, "max-entries", 0, most),
        (&upstream[..1], "igmp-version", 1, 3),
        (&upstream[1..], "mld-version", 1, 2),
        (&upstream[..1], "ttl-threshold", 1, 254),
        (&upstream, "priority", 0, 255),
        (&upstream, "refresh-interval", 1, 31744),
        (&upstream, "dscp", 0, 63),
        (&upstream, "packet-priority", 0, 7),
    ];
    for (wraps, leaf, least, most) in ranges {
        for (value, valid) in [(least - 1, false), (least, true), (most, true), (most + 1, false)] {
            for text in wraps.iter().map(|wrap| wrap(&format!("{leaf}: {value}"))) {
                assert_eq!(Config::parse("f", text.as_bytes()).is_ok(), valid, "{text}");
            }
        }
    }
}

#[test]
fn every_must_is_enforced_with_the_inherited_version() {
    for leaf in [
        "max-group-sources: 1",
        "source-policy: tv",
        "explicit-tracking: on",
        "lite-exclude-filter: on",
    ] {
        let text = |kind, shared, own| lan(kind, shared, &format!("{leaf}, {own}")) + &acl("", "");
        assert_refused(&text("igmp", "", ""), "needs `version: 3`");
        assert_refused(&text("igmp", "version: 3", "version: 2"), "needs `version: 3`");
        assert_refused(&text("mld", "version: 1", ""), "needs `version: 2`");
        load(&text("mld", "version: 1", "version: 2"));
    }
    assert_refused(
        &lan("igmp", "version: 1", "last-member-query-interval: 1"),
        "version 1 has no",
    );
    assert_refused(
        &lan(
            "igmp",
            "",
            "static-group: [{group-addr: 232.1.1.1, source-addr: 192.0.2.1}]",
        ),
        "version: 3",
    );
}

#[test]
fn what_makes_no_sense_is_refused_by_name() {
    let two_roles =
        BLOCK.to_owned() + "      - {type: igmp-proxy, name: p, igmp-proxy: {interfaces: {interface: [{name: lan}]}}}";
    let mapped = lan(
        "igmp",
        "",
        "ssm-map: [{ssm-map-source-addr: policy, ssm-map-group-policy: tv}]",
    );
    for (text, expected) in [
        (lan("igmp", "", "version: 3, version: 3"), "duplicate key `version`"),
        (lan("igmp", "", "version: 3, ietf-igmp-mld:version: 3"), "duplicate key"),
        (
            format!("{BLOCK}              - interface-name: lan"),
            "duplicate list key",
        ),
        (lan("mld", "", "join-group: ['ff0e::1', 'FF0E::1']"), "duplicate entry"),
        (lan("igmp", "", "oper-status: up"), "`oper-status` is read-only"),
        (protocol("igmp", "global: {groups-count: 1}"), "read-only"),
        (wan("igmp-proxy", "group: []"), "read-only"),
        (lan("igmp", "", "join-group: ['ff0e::1']"), "IPv4 multicast group"),
        (
            lan("igmp", "", "static-group: [{group-addr: 239.1.1.1}]"),
            "`source-addr` is missing",
        ),
        (
            lan("igmp", "", "static-group: [{group-addr: 224.0.0.9, source-addr: '*'}]"),
            "link-local",
        ),
        (lan("igmp", "", "group-policy: tw") + &acl("", ""), "did you mean `tv`?"),
        (
            mapped + &acl("", "ipv4: {source-ipv4-network: 192.0.2.0/24}"),
            "one host",
        ),
        (wan("mld-proxy", "ttl-threshold: 2"), "not supported"),
        (wan("igmp-proxy", "group-prefix: [10.0.0.0/8]"), "multicast prefix"),
        (acl("", "tcp: {}"), "`tcp` is not supported"),
        (acl("type: ipv4-acl-type", "ipv6: {}"), "allows no IPv6 match"),
        (acl("", "ipv4: {}, ipv6: {}"), "not both"),
        (BLOCK.replace("type: igmp", "type: mld"), "with `type: igmp`"),
        (BLOCK.replace("- interface-name", "  interface-name"), "expected a list"),
        (two_roles, "already a downstream"),
        ("# nothing\n".into(), "empty"),
        ("[1]".into(), "expected keys with values"),
    ] {
        assert_refused(&text, expected);
    }
}

#[test]
fn common_mistakes_get_a_hint() {
    for (text, hint) in [
        (wan("igmp-proxy", "accepted-source: 192.0.2.1"), "add /32"),
        (wan("mld-proxy", "group-prefix: 'ff3e::1'"), "add /128"),
        (
            wan("igmp-proxy", "sender-source-address: 192.0.2.1/24"),
            "leave out the prefix length",
        ),
        (
            wan("igmp-proxy", "sender-source-address: router.example"),
            "names are not resolved",
        ),
        ("amt: {}".into(), "`amt` belongs under /routing/control-plane-protocols"),
        (
            "routing: {bgp: {}}".into(),
            "`bgp` belongs under /routing/control-plane-protocols",
        ),
        (
            "routing: {router-id: 192.0.2.1}".into(),
            "belongs under /routing/control-plane-protocols/bgp",
        ),
        ("routing: {acls: {}}".into(), "belongs at the top level"),
    ] {
        assert_refused(&text, hint);
    }
}

#[test]
fn what_is_valid_but_cannot_be_meant_gets_a_warning() {
    for name in ["'lan, lan2'", "lan.4@eth0", "'lan[0-9]'", "'eth0:1'"] {
        assert_warned(
            &BLOCK.replace("name: lan\n", &format!("name: {name}\n")),
            "is waited for as it is written",
        );
    }
    assert_warned(
        &acl("", "ipv4: {source-ipv4-network: 239.0.0.0/8}"),
        "a group is the destination",
    );
    assert_warned(
        BLOCK.split("        igmp:").next().unwrap(),
        "nothing runs here until `igmp`",
    );
    assert_eq!(load(BLOCK).warnings.len(), 0);
}

#[test]
fn yaml_traps_are_named() {
    assert_refused("routing:\n\u{a0}\u{a0}control-plane-protocols:", "no-break space");
    assert_refused(
        "routing:\n  - type:\u{a0}igmp\n\n    # why\n    name: lans",
        ":2:10: this line has a no-break space",
    );
    assert_refused(
        &BLOCK.replace("  control-plane-protocols", "\tcontrol-plane-protocols"),
        "a tab",
    );
    assert_refused(&BLOCK.replace("        name", "\tname"), "a tab");
    assert_refused(
        &lan("igmp", "", "static-group: [{group-addr: 239.1.1.1, source-addr: *}]"),
        "bare *",
    );
    let star = format!("{BLOCK}                static-group:\n                  - source-addr: *\n");
    assert!(refusal(&star).starts_with("f.yaml:11:") && refusal(&star).contains("bare *"));
    assert_refused(&format!("{BLOCK}---\n{BLOCK}"), "document");
    assert_refused("{<<: word}", "takes a mapping");
    assert_refused("{[a]: 1}", "a key is a word");
    assert_refused("routing: !!binary YQ==", "!!binary");
    let latin1 = Config::parse("f", b"# caf\xe9\ninterfaces: {interface: [{name: caf\xe9}]}").unwrap_err();
    assert!(latin1.to_string().starts_with("f:2:36: this is not UTF-8"), "{latin1}");
}

#[test]
fn an_error_cannot_steer_the_terminal() {
    assert!(!refusal("\"\\e[2J\\n\": 1").contains(['\x1b', '\n']));
}

#[test]
fn files_past_a_limit_are_refused() {
    assert_refused(&" ".repeat(mcastd_config::MAX_FILE_BYTES + 1), "size limit");
    assert_refused(&("[".repeat(40) + &"]".repeat(40)), "depth limit");
    assert_refused(&"[".repeat(100_000), "depth limit");
    assert_refused(&"- ".repeat(100_000), "depth limit");
    assert_refused(&format!("[&a 1, {}]", "*a, ".repeat(20_001)), "alias limit");
    assert_refused("&a [*a]", "depth limit");
    assert_refused(
        &format!("[&a {}, {}]", "x".repeat(1 << 16), "*a, ".repeat(1025)),
        "alias limit",
    );
    let laughs: String = (1..10)
        .map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9)))
        .collect();
    assert_refused(&format!("a0: &a0 x\n{laughs}"), "alias limit");
}
