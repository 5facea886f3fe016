use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::{Config, Family};
use proptest::prelude::*;
use serde_json::{Value, json};
use tracing::level_filters::LevelFilter;

use super::arguments::{Arguments, Misuse, Request, parse};
use super::configuration;
use crate::testing::seeded;

const SCOPES: [(&str, u16); 5] = [
    ("realm", 3),
    ("admin", 4),
    ("site", 5),
    ("organization", 8),
    ("global", 14),
];

fn parsed(line: &str) -> Result<Request, Misuse> {
    parse(line.split_whitespace().map(String::from))
}

fn arguments(line: &str) -> Arguments {
    match parsed(line) {
        Ok(Request::Run(arguments)) => arguments,
        other => panic!("{line}: {other:?}"),
    }
}

fn tree(line: &str) -> Value {
    configuration::of(&arguments(line).proxies)
}

fn config(line: &str) -> Config {
    Config::parse("", tree(line).to_string().as_bytes()).unwrap()
}

fn passes(config: &Config, group: IpAddr) -> bool {
    let proxy = config.proxies.iter().find(|proxy| proxy.family == Family::of(group));
    !proxy.unwrap().interfaces[0].port.boundary.stops(group)
}

#[test]
fn the_last_level_counts() {
    for (flags, level) in [
        ("", LevelFilter::WARN),
        ("-v", LevelFilter::DEBUG),
        ("-vv", LevelFilter::DEBUG),
        ("-v -v6", LevelFilter::INFO),
        ("-v5", LevelFilter::WARN),
        ("-v3", LevelFilter::ERROR),
        ("-v1", LevelFilter::OFF),
    ] {
        assert_eq!(arguments(&format!("wan,lan {flags}")).log.level, level, "{flags}");
    }
}

#[test]
fn a_repeated_uplink_adds_replaces_or_removes() {
    for (line, same) in [
        ("wan,a wan,b", "wan,b"),
        ("wan,a wan,b,scope=global", "wan,a,b"),
        ("wan,a,scope=global wan,b", "wan,b"),
        ("wan,a,scope=site wan,b,a,scope=site", "wan,a,b,scope=site"),
        ("wan,a,scope=site wan,b,scope=realm", "wan,b,scope=realm"),
        ("wan,a other,b wan", "other,b"),
        (",scope=none,wan,,a,a,scope=site,", "wan,a,scope=site"),
    ] {
        assert_eq!(arguments(line), arguments(same), "{line}");
    }
    assert!(config("wan,a wan").interface_names.is_empty());
}

#[test]
fn what_cannot_be_honoured_is_named() {
    for (line, misuse) in [
        ("wan,lan -x", Misuse::Flag("-x".into())),
        ("wan,lan,ttl=2", Misuse::Option("ttl=2".into())),
        ("wan,lan,scope=link", Misuse::Scope("link".into())),
        ("scope=site", Misuse::NoUplink("scope=site".into())),
        ("wan,wan", Misuse::BothRoles("wan".into())),
        ("wan,lan lan,guest", Misuse::BothRoles("lan".into())),
    ] {
        assert_eq!(parsed(line), Err(misuse));
    }
    assert_eq!(parsed(""), Ok(Request::Help));
    assert_eq!(parsed("-x -h"), Ok(Request::Help));
}

#[test]
fn each_scope_passes_itself_and_what_is_wider() {
    for (name, narrowest) in SCOPES {
        let config = config(&format!("wan,lan,scope={name}"));
        assert_eq!(config.warnings, []);
        for (group, scope) in [
            ("224.0.0.251", 2),
            ("239.255.0.0", 3),
            ("239.255.255.250", 3),
            ("239.192.0.0", 8),
            ("239.195.255.255", 8),
            ("239.191.255.255", 14),
            ("239.196.0.0", 14),
            ("239.254.255.255", 14),
            ("224.0.1.1", 14),
        ] {
            assert_eq!(
                passes(&config, group.parse().unwrap()),
                scope >= narrowest,
                "{name} {group}"
            );
        }
        for first in 0xff00..=0xffff {
            let group = Ipv6Addr::new(first, 0xffff, 0, 0, 0, 0, 0, 1);
            assert_eq!(
                passes(&config, group.into()),
                first & 0xf >= narrowest,
                "{name} {group}"
            );
        }
    }
}

#[test]
fn only_several_uplinks_are_dedicated() {
    assert!(!tree("wan,a,b").to_string().contains("dedicated-to"));
    let tree = tree("wan,a,b,scope=realm other,b");
    let protocols = &tree["routing"]["control-plane-protocols"]["control-plane-protocol"];
    for (place, protocol) in [(1, "igmp-proxy"), (3, "mld-proxy")] {
        let uplinks = &protocols[place][protocol]["interfaces"]["interface"];
        assert_eq!(uplinks[0]["dedicated-to"], json!(["a", "b"]));
        assert_eq!(uplinks[1]["dedicated-to"], json!(["b"]));
    }
    assert_eq!(
        protocols[0]["igmp"]["interfaces"]["interface"][1]["boundary"],
        json!([])
    );
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_words_give_one_role_to_each_link_or_one_line_of_refusal(
        words in prop::collection::vec("(a|b|c|,|,|scope=|site|-v|-|\n){0,8}", 1..5),
    ) {
        match parse(words.into_iter()) {
            Ok(Request::Run(Arguments { proxies, .. })) => {
                for proxy in &proxies {
                    prop_assert!(!proxy.downlinks.is_empty());
                    prop_assert_eq!(proxies.iter().filter(|other| other.uplink == proxy.uplink).count(), 1);
                    prop_assert!(proxies.iter().all(|other| !other.downlinks.contains(&proxy.uplink)));
                }
            }
            Ok(Request::Help) => prop_assert!(false, "nobody asked for help"),
            Err(misuse) => prop_assert!(!misuse.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn any_names_come_through_as_they_are(names in prop::collection::btree_set("[a-z0-9#\"'{][a-z0-9._#\"-]{0,14}", 2..5)) {
        let names = Vec::from_iter(names);
        prop_assert_eq!(config(&format!("{},scope=realm", names.join(","))).interface_names, names);
    }
}
