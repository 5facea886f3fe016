//! Static routes and joins, patterns, and dedicated upstreams.

use mcastd_config::{Family, name_matches};

use super::{assert_refused, assert_warned, load, protocol, wan};

fn statics(body: &str) -> String {
    format!("routing: {{control-plane-protocols: {{static-multicast: {{{body}}}}}}}\n")
}

#[test]
fn an_address_stands_for_its_prefix_and_the_canonical_form_loads_again() {
    let config = load(&statics(
        r#"route: [{name: a, from: wan, source: 192.0.2.1, group: 239.1.0.0/16, to: "ppp*"}]"#,
    ));
    let route = &config.statics.routes[0];
    assert!(route.matches([192, 0, 2, 1].into(), [239, 1, 2, 3].into()) && route.leads_to("ppp12"));
    assert!(!route.matches([192, 0, 2, 2].into(), [239, 1, 2, 3].into()) && !route.leads_to("eth0"));
    assert_eq!(config.statics.names(Family::Ipv6), [""; 0]);
    let again = load(&config.json);
    assert!(config.warnings.is_empty() && again.warnings.is_empty());
    assert_eq!(again.statics, config.statics);
}

#[test]
fn a_join_has_every_address_of_its_prefixes_up_to_the_limit() {
    let join = |group: &str| statics(&format!(r#"join: [{{name: a, interface: wan, group: "{group}"}}]"#));
    assert_eq!(load(&join("239.1.0.0/18")).statics.joins[0].memberships().len(), 16_384);
    assert_eq!(load(&join("ff0e::/127")).statics.joins[0].memberships().len(), 2);
    assert_refused(&join("239.1.0.0/17"), "all joins may make 16384");
    assert_refused(&join("ff00::/8"), "all joins may make 16384");
}

#[test]
fn rules_that_cannot_mean_what_they_say_are_named() {
    let route = |leaves: &str| statics(&format!("route: [{{name: a, from: wan, {leaves}}}]"));
    assert_refused(&route("group: 10.0.0.1, to: lan"), "multicast prefix");
    assert_refused(
        &route(r#"group: 239.1.1.1, source: "2001:db8::1", to: lan"#),
        "IPv4 prefix",
    );
    assert_warned(&route("group: 239.1.1.1"), "no `to`");
    assert_warned(&route("group: 239.1.1.1, to: wan"), "sent back");
    assert_warned(&route("group: 224.0.0.251, to: lan"), "link-local");
    assert_warned(&route("group: 239.1.1.1, to: eth+"), "\"eth*\"");
    assert_warned(
        &statics("interface: [{name: lan, ttl-threshold: 2}]"),
        "no IPv4 route names `lan`",
    );
}

#[test]
fn a_pattern_is_no_slip_and_matches_whole_names() {
    let config = load(&protocol(
        "igmp",
        r#"interfaces: {interface: [{interface-name: "eth0.*"}]}"#,
    ));
    assert!(config.warnings.is_empty());
    let matches = ["eth0.7", "eth0.", "eth0", "veth0.7"].map(|name| name_matches("eth0.*", name));
    assert_eq!(matches, [true, true, false, false]);
    assert_eq!(["ppp1", "ppp10"].map(|name| name_matches("ppp?", name)), [true, false]);
}

#[test]
fn a_silence_timeout_takes_fractions_and_needs_a_backup() {
    for (text, milliseconds, canonical) in [("1.5", 1500, "1.5"), ("2", 2000, "2.0"), (".1250", 125, "0.125")] {
        let config = load(&wan("igmp-proxy", &format!("silence-timeout: {text}")));
        assert_eq!(
            config.proxies[0].interfaces[0].silence_timeout.unwrap().as_millis(),
            milliseconds
        );
        assert!(
            config.json.contains(&format!(r#"silence-timeout":"{canonical}""#)),
            "{}",
            config.json
        );
    }
    for text in ["0", "0.0005", "3600.001", "1.-5", "-1", "1e3", "1s"] {
        assert_refused(
            &wan("igmp-proxy", &format!("silence-timeout: {text}")),
            "seconds from 0.1 to 3600.0",
        );
    }
    let alone = include_str!("../../examples/native-first.yaml").replace("priority: 255", "priority: 0");
    assert_warned(&alone, "`silence-timeout` has no effect");
}

#[test]
fn a_dedicated_upstream_takes_no_part_in_the_choice() {
    assert_refused(&wan("igmp-proxy", "dedicated-to: lan, priority: 1"), "always asked");
}
