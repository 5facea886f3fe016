use mcastd_config::RelayCandidate;

use super::*;

fn amt(body: &str) -> String {
    format!("routing: {{control-plane-protocols: {{amt: {{{body}}}}}}}")
}

fn relay(address: &str, more: &str) -> String {
    amt(&format!("relay: {{addresses: {{address: [{{{address}}}]}}, {more}}}"))
}

fn record(leaves: &str) -> String {
    relay(
        "family: ipv4",
        &format!("relay-dns-resource-records: {{record: [{{source-address: 192.0.2.9, {leaves}}}]}}"),
    )
}

fn gateway(leaves: &str) -> String {
    amt(&format!(
        "gateway: {{pseudo-interfaces: {{interface: [{{name: amt0, {leaves}}}]}}}}"
    ))
}

#[test]
fn the_earlier_drafts_spellings_load_with_a_warning_each() {
    let text = |[addresses, address, rotation, record, d, interface, name]: [&str; 7]| {
        amt(&format!(
            "relay: {{{addresses}: {{{address}: [{{family: ipv4}}]}}, {rotation}: 5, relay-dns-resource-records: \
             {{{record}: [{{source-address: 192.0.2.9, {d}: true, relay-type: empty}}]}}}}, \
             gateway: {{pseudo-interfaces: {{{interface}: [{{{name}: amt0}}]}}}}"
        ))
    };
    let new = load(&text([
        "addresses",
        "address",
        "secret-key-rotation-interval",
        "record",
        "d-bit",
        "interface",
        "name",
    ]));
    let old = [
        "relay-addresses",
        "relay-address",
        "secret-key-timeout",
        "relay-dns-resource-record",
        "d-flag",
        "pseudo-interface",
        "interface",
    ];
    let old = load(&text(old));
    assert_eq!((old.json, old.warnings.len(), new.warnings.len()), (new.json, 7, 0));
}

#[test]
fn mismatches_and_broken_musts_are_refused() {
    for (text, expected) in [
        (
            relay("family: ipv6, anycast-prefix: 192.0.2.0/24", ""),
            "address-family mismatch",
        ),
        (
            relay("family: ipv4, local-address: '2001:db8::1'", ""),
            "address-family mismatch",
        ),
        (
            relay("family: ipv4, advertised-address: '2001:db8::1'", ""),
            "address-family mismatch",
        ),
        (
            gateway("relay-discovery-address: 192.0.2.1, relay-address: '2001:db8::1'"),
            "address-family mismatch",
        ),
        (relay("family: ipv4, anycast-prefix: 0.0.0.0/0", ""), "at least /16"),
        (relay("family: ipv4", "tunnels: {}"), "read-only"),
        (relay("family: ipv4", "interface: a/b"), "device name"),
        (
            record("relay-type: domain-name, discovery-address: 192.0.2.1"),
            "relay-type",
        ),
        (record("relay-type: ipv4-address, domain-name: a.example"), "relay-type"),
        (
            record("relay-type: ipv6-address, discovery-address: 192.0.2.1"),
            "relay-type",
        ),
        (record("relay-type: domain-name, domain-name: 'a; b'"), "domain name"),
        (record("relay-type: empty, precedence: 256"), "0 to 255"),
        (gateway("upstream-interface: amt0"), "not the gateway's own device"),
        (gateway("tunnel-state: up"), "read-only"),
        (gateway("dns-server: 192.0.2.53"), "by-dns-reverse-ip"),
        (
            relay(
                "family: ipv4",
                "interface: amt0}, gateway: {pseudo-interfaces: {interface: [{name: amt0}]}",
            ),
            "already",
        ),
    ] {
        assert_refused(&text, expected);
    }
}

#[test]
fn settings_that_would_keep_channels_away_get_a_warning() {
    let by_group = acl("", "ipv4: {destination-ipv4-network: 232.0.0.0/8}");
    assert_warned(
        &(by_group + &relay("family: ipv4", "gateway-policy: tv")),
        "use `channel-policy`",
    );
    let proxied = |version| {
        let upstream = format!("{{interfaces: {{interface: [{{name: amt0, igmp-version: {version}}}]}}}}");
        let proxy = format!("control-plane-protocol: [{{type: igmp-proxy, name: x, igmp-proxy: {upstream}}}], amt:");
        gateway("").replace("amt:", &proxy)
    };
    assert_warned(&proxied(2), "`igmp-version: 3`");
    assert_eq!(load(&proxied(3)).warnings.len(), 0);
}

#[test]
fn the_discovery_method_orders_the_relays() {
    let relays = |leaves: &str| {
        let candidates = load(&gateway(leaves)).amt.gateways.remove(0).relays;
        candidates
            .iter()
            .map(|RelayCandidate { address, discover }| format!("{address} {discover}"))
            .collect::<Vec<_>>()
    };
    let both = "relay-discovery-address: 192.0.2.1, relay-address: 192.0.2.2";
    assert_eq!(relays(both), ["192.0.2.2 false", "192.0.2.1 true"]);
    assert_eq!(
        relays(&format!("{both}, discovery-method: by-amt-solicit")),
        ["192.0.2.1 true", "192.0.2.2 false"]
    );
    assert_eq!(relays(""), ["192.52.193.1 true"]);
    assert_eq!(relays("discovery-method: by-dns-reverse-ip"), [""; 0]);
}
