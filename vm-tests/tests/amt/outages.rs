//! The gateway finds its way back to the relay.

use crate::prelude::*;

#[apply(both_families)]
fn a_changed_nat_mapping_gets_a_new_tunnel_and_the_old_one_is_torn_down(outer: Family) {
    let net = Internet::build();
    let mapping = |port| SocketAddr::new(outer.address("198.51.100.62", "2001:db8:a::62"), port);
    translate_to_port(&net, 40001);
    // Then only a Teardown can end the old tunnel in time.
    let relay = net.start_relay(Internet::relay_config().set("unreachable-limit", 0));
    let gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(outer, 1)));
    let stream = net.broadcast(outer.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);
    assert_eq!(tunnels(&relay_state(&relay)), [mapping(40001)]);

    translate_to_port(&net, 40002);
    viewer.expect_stream(&stream);
    eventually("only the new tunnel is left", || {
        tunnels(&relay_state(&relay)) == [mapping(40002)]
    });
    gateway.expect_row("amt", &["amt0", "up", &mapping(40002).to_string()]);
}

#[apply(scenario)]
fn the_stream_returns_after_the_relay_has_crashed() {
    let net = Internet::build();
    let tunnel = Tap::on(&net.transit);
    let mut relay = net.start_relay(Internet::relay_config());
    let _gateway = net.start_gateway(GatewayConfig::discovering(Internet::anycast(Family::Ipv4, 1)).serving("lan"));
    let streams = [Family::Ipv4.ssm_group(1), Family::Ipv6.group(1)].map(|group| net.broadcast(group));
    let viewers = [
        net.tv.join_source(streams[0].source, streams[0].group),
        net.tv.join(streams[1].group),
    ];
    let all_flow = || {
        for (viewer, stream) in viewers.iter().zip(&streams) {
            viewer.expect_stream(stream);
        }
    };
    all_flow();

    relay.stop(Signal::SIGKILL);
    let outage = tunnel.henceforth();
    eventually("the gateway asks in vain", || {
        tunnelled(&outage)
            .iter()
            .any(|(_, message)| matches!(message, Message::Request { .. }))
    });
    relay.start_again();
    all_flow();
}

#[apply(scenario)]
fn a_join_is_served_once_there_is_a_route_to_the_relay() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let relay = MockRelay::start(&net.relay, Internet::relay_address(family, 1), Manner::Standard);
    net.gateway.ip("route delete default");
    let config = GatewayConfig::fixed(relay.address()).set("request-retrans-count", 0);
    let gateway = net.start_gateway(config);
    let tap = Tap::on(&net.gateway);
    let _viewer = net
        .pseudo_interface()
        .join_source(family.source(1), family.ssm_group(1));
    eventually("a round has failed", || {
        gateway_state(&gateway)["mcastd:status"]["path"][0]["fault"].is_string()
    });

    net.gateway.ip("route add default via 198.51.100.126");
    expect_delivery(&relay, family.source(1), family.ssm_group(1), &tap);
}

#[apply(both_families)]
fn the_preferred_relay_gets_a_channel_back_and_a_pause_costs_it_none(outer: Family) {
    let net = Internet::build();
    let source = outer.source(1);
    let group = outer.ssm_group(1);
    let [preferred, backup] = [(1, Manner::Silent), (2, Manner::Standard)]
        .map(|(number, manner)| MockRelay::start(&net.relay, Internet::relay_address(outer, number), manner));
    let config = GatewayConfig::fixed(preferred.address()).set("relay-discovery-address", json!(backup.address()));
    let _gateway = net.start_gateway(config.set("request-retrans-count", 0));
    let tap = Tap::on(&net.gateway);
    let _viewer = net.pseudo_interface().join_source(source, group);
    expect_delivery(&backup, source, group, &tap);

    preferred.behave(Manner::Standard);
    let is_leave = |heard: &Heard| heard.records.contains(&Record::new(Kind::Block, group, &[source]));
    eventually("the backup is left", || {
        expect_delivery(&preferred, source, group, &tap);
        backup.heard().iter().any(is_leave)
    });

    let heard_by_preferred = preferred.heard().len();
    let heard_by_backup = backup.heard().len();
    let is_join = |heard: &Heard| heard.records.contains(&Record::new(Kind::Allow, group, &[source]));
    eventually("the silence puts the backup on trial", || {
        backup.heard()[heard_by_backup..].iter().any(is_join)
    });
    expect_delivery(&preferred, source, group, &tap);
    assert!(!preferred.heard()[heard_by_preferred..].iter().any(is_leave));
}

/// The old way goes on delivering, so no silence tells of the move.
#[apply(both_families)]
fn the_tunnel_follows_a_moved_default_route(outer: Family) {
    let net = Internet::build();
    net.gateway.cable(&[("lte", &net.transit.link("to-lte"))]);
    net.transit
        .link("to-lte")
        .up(&["10.1.0.1/24", "2001:db8:b:1::1/64", "fe80::1/64"]);
    net.gateway
        .link("lte")
        .up(&["10.1.0.2/24", "2001:db8:b:1::2/64", "fe80::2/64"]);
    net.relay.ip("route add 10.1.0.0/24 via 198.51.100.62");
    let relay = net.start_relay(Internet::relay_config());
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(outer, 1)));
    let stream = net.broadcast(outer.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);

    net.gateway.ip(&format!(
        "route replace default via {} proto dhcp",
        outer.pick("10.1.0.1", "2001:db8:b:1::1")
    ));
    eventually("only the new tunnel is left", || {
        let addresses: Vec<_> = tunnels(&relay_state(&relay)).iter().map(SocketAddr::ip).collect();
        addresses == [outer.address("10.1.0.2", "2001:db8:b:1::2")]
    });
    viewer.expect_stream(&stream);
}
