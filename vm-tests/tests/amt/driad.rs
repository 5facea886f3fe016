//! Each source's relay is looked up in DNS (RFC 8777), which BIND serves.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::prelude::*;

fn mocks<const N: usize>(net: &Internet, relays: [(Family, u32, Manner); N]) -> [MockRelay; N] {
    relays.map(|(family, number, manner)| MockRelay::start(&net.relay, Internet::relay_address(family, number), manner))
}

fn has_heard_of(relay: &MockRelay, source: IpAddr) -> bool {
    relay
        .heard()
        .iter()
        .flat_map(|heard| &heard.records)
        .any(|record| record.sources.contains(&source))
}

fn began_with_discovery(relay: &MockRelay) -> bool {
    matches!(relay.heard()[0].message, Message::Discovery { .. })
}

/// A gateway without `dns-server`, whose /etc holds only what the script writes there.
fn start_with_etc(net: &Internet, script: &str) -> Daemon {
    let config = GatewayConfig::driad(NameServer::address(Family::Ipv4)).set("dns-server", json!([]));
    let own_etc = format!(r#"mount -t tmpfs none /etc && {script} && exec "$@""#);
    let launch =
        Launch::with_config(&net.gateway, config).wrapped_in(&["unshare", "--mount", "sh", "-c", &own_etc, "sh"]);
    let gateway = launch.start();
    net.pseudo_interface().wait_until_running();
    gateway
}

/// Answers every query with this response code, and counts them.
fn failing_server(host: &Host, address: IpAddr, code: u8) -> (Repeater, Arc<AtomicUsize>) {
    let socket = host.inside(|| UdpSocket::bind((address, 53))).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let asked = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&asked);
    let server = Repeater::start(Duration::ZERO, move || {
        let mut message = [0; 512];
        let Ok((length, client)) = socket.recv_from(&mut message) else {
            return;
        };
        message[2..4].copy_from_slice(&[0x81, 0x80 | code]);
        counter.fetch_add(1, Ordering::Relaxed);
        socket.send_to(&message[..length], client).unwrap();
    });
    (server, asked)
}

#[apply(scenario)]
fn name_servers_are_asked_in_order_and_in_their_scope_until_one_answers() {
    const REFUSED: u8 = 5;
    let net = Internet::build();
    let family = Family::Ipv4;
    let [relay] = mocks(&net, [(family, 1, Manner::Standard)]);
    // The records are too many for a datagram, so TCP is scoped too.
    let record = |precedence| format!("1.113.0.203.in-addr.arpa. AMTRELAY {precedence} 1 2 2001:db8:f::{precedence}\n");
    let records = (20..40).map(record).collect::<String>() + "1.113.0.203.in-addr.arpa. AMTRELAY 1 1 1 198.51.100.1";
    let _server = NameServer::start(&net, &records);
    let [first, last] = [4, 5].map(|number| Internet::relay_address(family, number));
    let [(_first, first_asked), (_last, last_asked)] =
        [first, last].map(|server| failing_server(&net.relay, server, REFUSED));
    net.gateway.ip("link property add dev net altname br-wan.4");
    let _gateway = start_with_etc(
        &net,
        &format!("printf 'nameserver %s\\n' {first} fe80::126%br-wan.4 {last} >/etc/resolv.conf"),
    );
    let _viewer = net
        .pseudo_interface()
        .join_source(family.source(1), family.ssm_group(1));
    relay.expect_join(family.source(1), family.ssm_group(1));
    assert_eq!(
        [first_asked, last_asked].map(|asked| asked.load(Ordering::Relaxed)),
        [1, 0]
    );
}

#[apply(scenario)]
fn without_a_resolv_conf_the_box_itself_is_asked() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let (_server, asked) = failing_server(&net.gateway, address("127.0.0.1"), 2);
    let _gateway = start_with_etc(&net, "true");
    let _viewer = net
        .pseudo_interface()
        .join_source(family.source(1), family.ssm_group(1));
    eventually("it is asked", || asked.load(Ordering::Relaxed) > 0);
}

#[apply(scenario)]
fn a_small_hosts_file_names_a_relay_and_a_block_list_is_not_read() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let [by_dns, by_file] = mocks(&net, [1, 2].map(|number| (family, number, Manner::Standard)));
    let _server = NameServer::start(
        &net,
        "1.113.0.203.in-addr.arpa. AMTRELAY 1 1 3 relay.test.\nrelay.test. A 198.51.100.1",
    );
    for (blocked_names, relay) in [(0, &by_file), (10_000, &by_dns)] {
        let script = format!(
            "echo nameserver {} >/etc/resolv.conf && echo {} relay.test >/etc/hosts && \
             seq -f '0.0.0.0 ad%g.test' {blocked_names} >>/etc/hosts",
            NameServer::address(family),
            by_file.address(),
        );
        let _gateway = start_with_etc(&net, &script);
        let _viewer = net
            .pseudo_interface()
            .join_source(family.source(1), family.ssm_group(1));
        relay.expect_join(family.source(1), family.ssm_group(1));
    }
}

/// Waiting for the first relay's retries would take minutes.
#[apply(both_families)]
fn a_family_without_a_route_is_passed_over(usable: Family) {
    let net = Internet::build();
    let source = usable.source(1);
    let group = usable.ssm_group(1);
    let [relay] = mocks(&net, [(usable, 1, Manner::Standard)]);
    let name = reverse_name(source);
    let [first, second] = usable.pick([1, 2], [2, 1]);
    let records = format!("{name} AMTRELAY {first} 1 2 2001:db8:a::1\n{name} AMTRELAY {second} 1 1 198.51.100.1");
    let _server = NameServer::start(&net, &records);
    net.gateway
        .run("ip", &[usable.pick("-6", "-4"), "route", "delete", "default"]);
    let _gateway = net.start_gateway(GatewayConfig::driad(NameServer::address(usable)).set("request-timeout", 60));
    let _viewer = net.pseudo_interface().join_source(source, group);
    relay.expect_join(source, group);
}

#[apply(scenario)]
fn sources_get_relays_of_every_type_at_once() {
    let net = Internet::build();
    let ipv4 = Family::Ipv4;
    let ipv6 = Family::Ipv6;
    let relays = [(ipv4, 1), (ipv4, 2), (ipv6, 3), (ipv4, 4), (ipv4, 5)]
        .map(|(family, number)| (family, number, Manner::Standard));
    let [anycast, discovered, direct, named, fallback] = mocks(&net, relays);
    anycast.advertise(discovered.address());
    let _server = NameServer::start(
        &net,
        "1.113.0.203.in-addr.arpa. AMTRELAY 10 0 1 198.51.100.1
         2.113.0.203.in-addr.arpa. AMTRELAY 10 1 2 2001:db8:a::3
         3.113.0.203.in-addr.arpa. AMTRELAY 10 0 3 relay.test.
         relay.test. A 198.51.100.4
         4.113.0.203.in-addr.arpa. AMTRELAY \\# 2 0a00
         4.113.0.203.in-addr.arpa. AMTRELAY 20 1 1 198.51.100.2",
    );
    let config = GatewayConfig::driad(NameServer::address(ipv4)).set("relay-address", json!(fallback.address()));
    let gateway = net.start_gateway(config);
    let tap = Tap::on(&net.gateway);
    let group = ipv4.ssm_group(1);
    let _viewers = [1, 2, 3, 4, 5].map(|number| net.pseudo_interface().join_source(ipv4.source(number), group));

    let served = [(1, &discovered), (2, &direct), (3, &named), (5, &fallback)];
    for &(number, relay) in &served {
        expect_delivery(relay, ipv4.source(number), group, &tap);
    }
    assert!(
        began_with_discovery(&anycast) && began_with_discovery(&named),
        "the D bit is clear"
    );
    assert!(!began_with_discovery(&direct), "the D bit is set");
    gateway.expect_row("amt", &["amt0", &ipv4.source(4).to_string(), "dns-forbids"]);
    for (own, relay) in &served[..3] {
        let heard: Vec<_> = (1..=5)
            .filter(|&number| has_heard_of(relay, ipv4.source(number)))
            .collect();
        assert_eq!(heard, [*own], "the sources that {} was asked for", relay.address());
    }

    let from = direct.expect_join(ipv4.source(2), group);
    let lately = tap.henceforth();
    for number in [1, 2] {
        direct.send(from, &Message::Data(wire::udp(ipv4.source(number), group, &[number])));
    }
    let taken = wait_for("data arrives", || {
        Some(payloads(&lately.packets(|_| true), group)).filter(|taken| taken.contains(&vec![2]))
    });
    assert_eq!(taken, [[2]], "a relay may send only its own sources");
}

#[apply(scenario)]
fn the_systems_name_server_is_asked_and_cname_and_dname_are_followed() {
    let net = Internet::build();
    let ipv4 = Family::Ipv4;
    let ipv6 = Family::Ipv6;
    let [by_cname, by_dname] = mocks(&net, [(ipv6, 1, Manner::Standard), (ipv4, 2, Manner::Standard)]);
    let name = reverse_name(ipv6.source(1));
    let (host, network) = name.split_at(32);
    let records = format!(
        "1.113.0.203.in-addr.arpa. CNAME 1.customer.test.
         1.customer.test. AMTRELAY 10 1 3 alias.test.
         alias.test. CNAME relay.test.
         relay.test. AAAA 2001:db8:a::1
         {network} DNAME sources.test.
         {host}sources.test. AMTRELAY 10 1 1 198.51.100.2"
    );
    let _server = NameServer::start(&net, &records);
    let server = NameServer::address(ipv6);
    let _gateway = start_with_etc(&net, &format!("echo nameserver {server} >/etc/resolv.conf"));
    let tap = Tap::on(&net.gateway);
    for (inner, relay) in [(ipv4, &by_cname), (ipv6, &by_dname)] {
        let _viewer = net.pseudo_interface().join_source(inner.source(1), inner.ssm_group(1));
        expect_delivery(relay, inner.source(1), inner.ssm_group(1), &tap);
    }
}

#[apply(scenario)]
fn candidates_are_tried_by_precedence_until_one_sends_data() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let source = family.source(1);
    let group = family.ssm_group(1);
    let manners = [
        (4, Manner::Silent),
        (1, Manner::Full),
        (5, Manner::Standard),
        (2, Manner::Standard),
    ];
    let relays = mocks(&net, manners.map(|(number, manner)| (family, number, manner)));
    let _server = NameServer::start(
        &net,
        "1.113.0.203.in-addr.arpa. AMTRELAY 30 1 1 198.51.100.1
         1.113.0.203.in-addr.arpa. AMTRELAY 200 1 1 198.51.100.2
         1.113.0.203.in-addr.arpa. AMTRELAY 10 1 1 198.51.100.3 ; nothing listens here
         1.113.0.203.in-addr.arpa. AMTRELAY 20 1 1 198.51.100.4
         1.113.0.203.in-addr.arpa. AMTRELAY 40 1 1 198.51.100.5",
    );
    let config = GatewayConfig::driad(NameServer::address(family)).set("dest-unreach-retry-count", 0);
    let _gateway = net.start_gateway(config.set("request-retrans-count", 1));
    let tap = Tap::on(&net.gateway);
    let tunnel = Tap::on(&net.transit);
    let _viewer = net.pseudo_interface().join_source(source, group);

    let [_, _, without_data, working] = &relays;
    without_data.expect_join(source, group);
    expect_delivery(working, source, group, &tap);
    let requests = tunnelled(&tunnel)
        .into_iter()
        .filter(|(_, message)| matches!(message, Message::Request { .. }));
    let mut asked: Vec<_> = requests.map(|(packet, _)| packet.destination).collect();
    let mut seen = std::collections::BTreeSet::new();
    asked.retain(|&relay| seen.insert(relay));
    assert_eq!(
        asked,
        [3, 4, 1, 5, 2].map(|number| Internet::relay_address(family, number))
    );
}

#[apply(scenario)]
fn a_record_is_looked_up_again_when_its_ttl_ends_and_outlasts_a_dns_failure() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let [brief, lasting] = [1, 2].map(|number| family.source(number));
    let group = family.ssm_group(1);
    let [old, new] = mocks(&net, [1, 2].map(|number| (family, number, Manner::Standard)));
    let records = |relay: &MockRelay| {
        let record = |source, ttl| format!("{} {ttl} AMTRELAY 10 1 1 {}\n", reverse_name(source), relay.address());
        record(brief, 1) + &record(lasting, 3600)
    };
    let server = NameServer::start(&net, &records(&old));
    let _gateway = net.start_gateway(GatewayConfig::driad(NameServer::address(family)));
    let tap = Tap::on(&net.gateway);
    let _viewers = [brief, lasting].map(|source| net.pseudo_interface().join_source(source, group));
    for source in [brief, lasting] {
        expect_delivery(&old, source, group, &tap);
    }

    drop(server);
    let outage = Tap::on(&net.transit);
    eventually("look-ups fail", || {
        outage
            .packets(|packet| packet.destination == NameServer::address(family))
            .len()
            > 3
    });
    expect_delivery(&old, brief, group, &tap);

    let _server = NameServer::start(&net, &records(&new));
    eventually("the old relay is left", || {
        expect_delivery(&new, brief, group, &tap);
        old.heard()
            .iter()
            .any(|heard| heard.records.contains(&Record::new(Kind::Block, group, &[brief])))
    });
    expect_delivery(&old, lasting, group, &tap);
    assert!(!has_heard_of(&new, lasting));
}

#[apply(scenario)]
fn the_zone_that_a_relay_prints_is_accepted_by_bind_and_leads_a_gateway_to_it() {
    let net = Internet::build();
    let ipv4 = Family::Ipv4;
    let ipv6 = Family::Ipv6;
    let records = json!({"record": [
        {"source-address": ipv4.source(1), "relay-type": "ipv4-address", "discovery-address": Internet::anycast(ipv4, 1)},
        {
            "source-address": ipv6.source(1), "precedence": 255, "d-bit": true,
            "relay-type": "ipv6-address", "discovery-address": Internet::relay_address(ipv6, 1),
        },
        {"source-address": ipv4.source(2), "precedence": 0, "relay-type": "domain-name", "domain-name": "relay.test"},
        {"source-address": ipv4.source(3), "relay-type": "empty"},
    ]});
    let relay = net.start_relay(Internet::relay_config().set("relay-dns-resource-records", records));
    let zone = relay.output(&["show", "amt", "--zone"]) + "relay.test. A 198.51.100.1";

    let folder = tempfile::tempdir_in("/run").unwrap();
    let file = write_zone(folder.path(), &zone);
    let read = net.transit.run(
        "named-checkzone",
        &["-i", "none", "-o", "-", ".", file.to_str().unwrap()],
    );
    let rows: Vec<_> = read
        .lines()
        .map(|row| row.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    for (source, data) in [
        (ipv4.source(1), "10 0 1 198.51.100.201"),
        (ipv6.source(1), "255 1 2 2001:db8:a::1"),
        (ipv4.source(2), "0 0 3 relay.test."),
        (ipv4.source(3), "10 0 0"),
    ] {
        let expected = format!("{} 3600 IN AMTRELAY {data}", reverse_name(source));
        assert!(
            rows.iter().any(|row| row.starts_with(&expected)),
            "no `{expected}` in {read}"
        );
    }

    let _server = NameServer::start(&net, &zone);
    let _gateway = net.start_gateway(GatewayConfig::driad(NameServer::address(ipv4)).serving("lan"));
    for source in [ipv4.source(1), ipv4.source(2), ipv6.source(1)] {
        let stream = net.provider.stream(source, Family::of(source).ssm_group(1));
        net.tv.join_source(source, stream.group).expect_stream(&stream);
    }
}

#[apply(both_families)]
fn the_amt_flag_finds_the_relay_of_a_channel_that_the_provider_lacks(family: Family) {
    let net = Internet::build();
    let _provider = net.plug_native_provider();
    let _relay = net.start_relay(Internet::relay_config());
    let stream = net.broadcast(family.ssm_group(1));
    let record = format!(
        "{} AMTRELAY 10 0 1 {}",
        reverse_name(stream.source),
        Internet::relay_address(Family::Ipv4, 1)
    );
    let _server = NameServer::start(&net, &record);
    let resolver = format!(
        "echo nameserver {} >/etc/resolv.conf",
        NameServer::address(Family::Ipv4)
    );
    let own_etc = format!(r#"mount -t tmpfs none /etc && {resolver} && exec "$@""#);
    let _home = Launch::with_arguments(&net.gateway, &["--upstream", "wan", "--downstream", "lan", "--amt"])
        .wrapped_in(&["unshare", "--mount", "sh", "-c", &own_etc, "sh"])
        .start();
    net.tv.join_source(stream.source, stream.group).expect_stream(&stream);
}
