//! The gateway against a mock relay.

use std::net::UdpSocket;

use socket2::{Protocol, Socket, Type};

use crate::prelude::*;

#[apply(scenario)]
fn unanswered_messages_are_repeated_and_then_begun_anew() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let anycast = MockRelay::start(&net.relay, Internet::relay_address(family, 2), Manner::Silent);
    let relay = MockRelay::start(&net.relay, Internet::relay_address(family, 3), Manner::Silent);
    anycast.advertise(relay.address());
    let config = GatewayConfig::discovering(anycast.address())
        .set("discovery-retrans-count", 1)
        .set("discovery-timeout", 2);
    let start = Instant::now();
    let _gateway = net.start_gateway(config.set("request-retrans-count", 1));
    let at_least = |mock: &MockRelay, count| {
        wait_for(&format!("{count} messages arrive"), || {
            Some(mock.heard()).filter(|heard| heard.len() >= count)
        })
    };

    let discoveries = at_least(&anycast, 2);
    anycast.behave(Manner::Standard);
    assert!(matches!(discoveries[0].message, Message::Discovery { .. }));
    assert_eq!(
        discoveries[0].message, discoveries[1].message,
        "a retransmission has the same nonce"
    );
    assert!(
        discoveries[1].at >= start + Duration::from_secs(2),
        "it came before `discovery-timeout`"
    );
    assert_ne!(
        at_least(&anycast, 3)[2].message,
        discoveries[0].message,
        "a new round has a new nonce"
    );

    let source = family.source(1);
    let group = family.ssm_group(1);
    let _viewer = net.pseudo_interface().join_source(source, group);
    let requests = at_least(&relay, 2);
    assert!(matches!(requests[0].message, Message::Request { .. }));
    assert_eq!(requests[0].message, requests[1].message);
    relay.behave(Manner::Standard);
    relay.expect_join(source, group);
}

#[apply(both_families)]
fn icmp_unreachable_leads_to_the_fallback_without_a_timeout(outer: Family) {
    let net = Internet::build();
    let fallback = MockRelay::start(&net.relay, Internet::relay_address(outer, 2), Manner::Standard);
    let config = GatewayConfig::fixed(Internet::relay_address(outer, 1))
        .set("relay-discovery-address", json!(fallback.address()));
    let _gateway = net.start_gateway(config.set("request-timeout", 60).set("dest-unreach-retry-count", 0));
    let _viewer = net.pseudo_interface().join_source(outer.source(1), outer.ssm_group(1));
    fallback.expect_join(outer.source(1), outer.ssm_group(1));
}

#[apply(scenario)]
fn the_l_flag_leads_to_the_fallback_on_the_configured_port() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let [full, fallback] = [(1, Manner::Full), (2, Manner::Standard)].map(|(number, manner)| {
        MockRelay::on_port(
            &net.relay,
            SocketAddr::new(Internet::relay_address(family, number), 4000),
            manner,
        )
    });
    let config = GatewayConfig::fixed(full.address()).set("relay-discovery-address", json!(fallback.address()));
    let _gateway = net.start_gateway(config.set("relay-port", 4000).set("request-timeout", 60));
    let _viewer = net
        .pseudo_interface()
        .join_source(family.source(1), family.ssm_group(1));
    fallback.expect_join(family.source(1), family.ssm_group(1));
    let heard = full.heard();
    assert!(
        !heard.is_empty()
            && heard
                .iter()
                .all(|heard| matches!(heard.message, Message::Request { .. }))
    );
}

#[apply(both_families)]
fn only_what_was_joined_is_taken_and_only_from_the_relay(family: Family) {
    stay_on_one_core();
    let net = Internet::build();
    let source = family.source(1);
    let group = family.ssm_group(1);
    let relay = MockRelay::start(&net.relay, Internet::relay_address(family, 1), Manner::Standard);
    let daemon = net.start_gateway(GatewayConfig::fixed(relay.address()));
    let tap = Tap::on(&net.gateway);
    let _viewer = net.pseudo_interface().join_source(source, group);
    let gateway = expect_delivery(&relay, source, group, &tap);

    for stranger in [(relay.address(), PORT + 1), (Internet::relay_address(family, 2), PORT)] {
        let socket = net.relay.inside(|| UdpSocket::bind(stranger)).unwrap();
        socket
            .send_to(&Message::Data(marker(source, group, 1)).encode(), gateway)
            .unwrap();
    }
    let all_hosts = family.address("224.0.0.1", "ff02::1");
    let unasked = [
        (family.source(2), group),
        (source, family.ssm_group(2)),
        (source, all_hosts),
        (source, gateway.ip()),
    ];
    for (source, destination) in unasked {
        relay.send(gateway, &Message::Data(marker(source, destination, 2)));
    }
    relay.send(gateway, &Message::Data(marker(source, group, 3)[..100].to_vec()));
    relay.send(gateway, &Message::Data(marker(source, group, 4)));

    let taken = || {
        tap.collect(|packet| match packet.content {
            wire::Content::Data(Datagram { number, .. }) if number > 0 => Some(number),
            _ => None,
        })
    };
    eventually("the last packet is taken", || taken().contains(&4));
    assert_eq!(taken(), [4]);
    let data = &gateway_state(&daemon)["mcastd:status"]["data"];
    assert_eq!(counter(&data["wrong-peer"]), 2);
    assert!(counter(&data["unwanted"]) + counter(&data["malformed"]) >= 5, "{data}");
}

#[apply(both_families)]
fn data_may_be_large_and_may_have_a_zero_udp_checksum(outer: Family) {
    let net = Internet::build();
    let source = outer.source(1);
    let group = outer.ssm_group(1);
    let relay = MockRelay::start(&net.relay, Internet::relay_address(outer, 1), Manner::Standard);
    let _daemon = net.start_gateway(GatewayConfig::fixed(relay.address()));
    let tap = Tap::on(&net.gateway);
    let _viewer = net.pseudo_interface().join_source(source, group);
    let gateway = expect_delivery(&relay, source, group, &tap);
    let raw = net
        .relay
        .inside(|| Socket::new(outer.domain(), Type::RAW, Some(Protocol::UDP)))
        .unwrap();
    raw.bind(&SocketAddr::new(relay.address(), 0).into()).unwrap();

    for payload in [vec![1; 100], vec![2; 4000]] {
        let message = Message::Data(wire::udp(source, group, &payload)).encode();
        let header = [PORT, gateway.port(), 8 + message.len() as u16, 0].map(u16::to_be_bytes);
        raw.send_to(
            &[header.as_flattened(), &message].concat(),
            &SocketAddr::new(gateway.ip(), 0).into(),
        )
        .unwrap();
        eventually("the payload arrives", || {
            payloads(&tap.packets(|_| true), group).contains(&payload)
        });
    }
}

#[apply(both_families)]
fn the_upstream_interface_overrides_a_better_route(outer: Family) {
    let net = Internet::build();
    let relay = MockRelay::start(&net.relay, Internet::relay_address(outer, 1), Manner::Standard);
    net.gateway.ip(&format!("route add {} dev lan", only(relay.address())));
    let config = GatewayConfig::fixed(relay.address()).set("upstream-interface", "net");
    let _gateway = net.start_gateway(config);
    let tap = Tap::on(&net.gateway);
    let _viewer = net.pseudo_interface().join_source(outer.source(1), outer.ssm_group(1));
    let seen_as = expect_delivery(&relay, outer.source(1), outer.ssm_group(1), &tap);
    assert_eq!(seen_as.ip(), Internet::gateway_address(outer));
}
