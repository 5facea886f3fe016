use std::time::Duration;

use mcastd_config::{RouterAlert, Timers, Version};

use super::*;

#[test]
fn defaults_are_the_models() {
    assert_eq!(
        downstream(&lan("igmp", "", "")),
        Downstream {
            version: Version::V2,
            ..Downstream::new("lan")
        }
    );
    assert_eq!(downstream(&lan("mld", "", "")), Downstream::new("lan"));
    assert_eq!(
        downstream(&lan("igmp", "version: 1", "")).router_alert,
        RouterAlert::Optional
    );
    let version = |kind| load(&wan(kind, "")).proxies[0].interfaces[0].version;
    assert_eq!(
        [version("igmp-proxy"), version("mld-proxy")],
        [Version::V2, Version::V3]
    );
}

#[test]
fn an_interface_inherits_what_it_does_not_override() {
    let shared = "query-interval: 60, query-max-response-time: 5, last-member-query-interval: 2, \
                  robustness-variable: 3, version: 1, require-router-alert: false, max-groups-per-interface: 7";
    let own = "query-interval: 61, query-max-response-time: 6, last-member-query-interval: 3, \
               robustness-variable: 4, version: 2, require-router-alert: true, max-groups: 8";
    for (own, step, version, alert) in [
        ("", 0, Version::V2, RouterAlert::Optional),
        (own, 1, Version::V3, RouterAlert::Required),
    ] {
        let lan = downstream(&lan("mld", shared, own));
        let timers = Timers {
            robustness: 3 + step as u8,
            query_interval: Duration::from_secs(60 + step),
            query_response_interval: Duration::from_secs(5 + step),
            last_member_query_interval: Duration::from_secs(2 + step),
        };
        assert_eq!((lan.timers, lan.version, lan.router_alert), (timers, version, alert));
        assert_eq!(lan.policy.max_groups, Some(7 + step as u32));
    }
}

#[test]
fn each_enabled_leaf_switches_the_interface_off() {
    let plain = lan("igmp", "", "");
    for text in [
        lan("igmp", "", "enabled: false"),
        plain.replace("igmp: {", "igmp: {global: {enabled: false}, "),
        plain.clone() + "interfaces: {interface: [{name: lan, enabled: false}]}",
        plain.clone() + "interfaces: {interface: [{name: lan, ipv4: {enabled: false}}]}",
    ] {
        assert!(!downstream(&text).enabled, "{text}");
    }
    assert!(downstream(&(plain + "interfaces: {interface: [{name: lan, ipv6: {enabled: false}}]}")).enabled);
}

#[test]
fn canonical_json_has_prefixes_and_what_references_need() {
    let text = lan(
        "mld",
        "",
        "immediate-leave: yes, group-policy: tv, dscp: '7', join-group: FF0E:0::1",
    ) + &acl("", "ipv6: {source-ipv6-network: '2001:DB8::1/32'}");
    let tree: serde_json::Value = serde_json::from_str(&load(&text).json).unwrap();
    let entry = &tree["ietf-routing:routing"]["control-plane-protocols"]["control-plane-protocol"][0];
    assert_eq!(entry["type"], "ietf-igmp-mld:mld");
    assert_eq!(
        entry["ietf-igmp-mld:mld"]["interfaces"]["interface"][0],
        serde_json::json!({"interface-name": "lan", "immediate-leave": [null], "group-policy": "tv",
                           "mcastd:dscp": 7, "join-group": ["ff0e::1"]})
    );
    let interface = serde_json::json!({"name": "lan", "type": "iana-if-type:other", "ietf-ip:ipv6": {}});
    assert_eq!(tree["ietf-interfaces:interfaces"]["interface"][0], interface);
    let list = &tree["ietf-access-control-list:acls"]["acl"][0];
    assert_eq!(list["type"], "ietf-access-control-list:ipv6-acl-type");
    assert_eq!(
        list["aces"]["ace"][0]["matches"]["ipv6"]["source-ipv6-network"],
        "2001:db8::/32"
    );
}

#[test]
fn what_is_valid_but_doubtful_gets_a_warning() {
    assert_warned(&wan("mld-proxy", "sender-source-address: 2001:db8::1"), "link-local");
    for (text, warning) in [
        (
            "interfaces: {interface: [{name: a, ipv4: {address: [{ip: 192.0.2.1, prefix-length: 24}]}}]}".into(),
            "network manager",
        ),
        (lan("igmp", "query-interval: 5", ""), "less than `query-interval`"),
        (lan("igmp", "query-max-response-time: 26", ""), "more than 25 s"),
        (
            lan("mld", "", "group-policy: tv") + &acl("", "ipv4: {}"),
            "accepts nothing in IPv6",
        ),
    ] {
        let warnings = load(&text).warnings;
        assert!(
            warnings.len() == 1 && warnings[0].message.contains(warning),
            "{warnings:?}"
        );
    }
}

#[test]
fn ten_thousand_static_groups_load() {
    let groups: String = (0..10_000)
        .map(|n| format!("{{group-addr: 239.1.{}.{}, source-addr: '*'}},\n ", n / 256, n % 256))
        .collect();
    assert_eq!(
        downstream(&lan("igmp", "", &format!("static-group: [{groups}]")))
            .static_groups
            .len(),
        10_000
    );
}
