//! What `mcastd doctor` says of tunnels that are stuck.

use crate::mtu::unfragmentable;
use crate::prelude::*;

/// Makes this the host's only rule, in one step.
fn set_firewall(host: &Host, hook: &str, rule: &str) {
    let chain = format!("chain rules {{ type filter hook {hook} priority 0; {rule}; }}");
    host.run("nft", &[&format!("flush ruleset; table inet firewall {{ {chain}; }}")]);
}

/// For a viewer that has got nothing so far, and whose gateway may first have to sit out its back-off.
#[track_caller]
fn expect_recovery(gateway: &Daemon, viewer: &Viewer, stream: &Stream) {
    wait_up_to(3 * PATIENCE, "the first datagram arrives", || {
        viewer.numbers(stream).pop()
    });
    viewer.expect_stream(stream);
    expect_no_problem(gateway);
}

#[apply(scenario)]
fn the_doctor_follows_a_tunnel_from_a_closed_port_to_data() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let address = Internet::relay_address(family, 1);
    let source = family.source(1);
    let group = family.ssm_group(1);
    let gateway = net.start_gateway(GatewayConfig::fixed(address).set("dest-unreach-retry-count", 0));
    let viewer = net.pseudo_interface().join_source(source, group);
    expect_problem(
        &gateway,
        &["amt0", &address.to_string(), "stuck", "unreachable"],
        "firewall",
    );

    let _relay = net.start_relay(Internet::relay_config());
    wait_up_to(2 * PATIENCE, "the tunnel has no data", || {
        gateway.shows("amt", &["up", "no-data"]).then_some(())
    });
    expect_problem(&gateway, &["amt0", "no data arrives"], "source and group");

    let stream = net.broadcast(group);
    viewer.expect_stream(&stream);
    expect_no_problem(&gateway);
}

#[apply(scenario)]
fn the_doctor_names_the_step_that_gets_no_answer() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let anycast = Internet::anycast(family, 1);
    let _relay = net.start_relay(Internet::relay_config());
    set_firewall(&net.transit, "forward", "udp dport 2268 drop");
    let config = GatewayConfig::discovering(anycast).set("discovery-retrans-count", 0);
    let gateway = net.start_gateway(config.set("request-retrans-count", 0));
    let stream = net.broadcast(family.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    expect_problem(&gateway, &["stuck", "no relay answers our Discovery"], "UDP port 2268");

    set_firewall(
        &net.transit,
        "forward",
        &format!("ip daddr != {anycast} udp dport 2268 drop"),
    );
    expect_problem(&gateway, &["stuck", "does not answer our Request"], "UDP port 2268");

    set_firewall(&net.transit, "forward", "accept");
    expect_recovery(&gateway, &viewer, &stream);
}

#[apply(scenario)]
fn both_doctors_find_a_full_relay() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let relay = net.start_relay(Internet::relay_config().set("tunnel-limit", 1));
    let first = net.mock_gateway(family);
    let stream = net.broadcast(family.ssm_group(1));
    first.watch(&stream);
    expect_no_problem(&relay);

    let gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(family, 1)));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    expect_problem(&gateway, &["stuck", "the relay is full"], "raise its limit");
    expect_problem(
        &relay,
        &["refused", &Internet::gateway_address(family).to_string()],
        "tunnel-limit",
    );

    relay.reload(Internet::relay_config().set("tunnel-limit", 2));
    expect_recovery(&gateway, &viewer, &stream);
    expect_no_problem(&relay);
}

#[apply(scenario)]
fn the_doctor_finds_a_missing_address_and_a_missing_name_server() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let address = Internet::relay_address(family, 9);
    let relay = net.start_relay(RelayConfig::new(&[address]).upstream("wan"));
    // The relay's host has no name server.
    let gateway = net.start_gateway(GatewayConfig::driad(Internet::relay_address(family, 2)));
    let stream = net.broadcast(family.ssm_group(1));
    let viewer = net.pseudo_interface().join_source(stream.source, stream.group);
    expect_problem(&relay, &["198.51.100.9", "on no interface"], "advertised-address");
    expect_problem(
        &gateway,
        &[&family.source(1).to_string(), "DNS does not answer"],
        "dns-server",
    );

    net.relay.ip(&format!("address add {address}/26 dev net"));
    expect_no_problem(&relay);
    let _server = NameServer::start(
        &net,
        &format!("{} AMTRELAY 10 1 1 {address}", reverse_name(stream.source)),
    );
    gateway.reload(GatewayConfig::driad(NameServer::address(family)));
    expect_recovery(&gateway, &viewer, &stream);
    expect_no_problem(&relay);
}

#[apply(both_families)]
fn packets_that_exceed_a_tunnel_are_named_until_the_sender_makes_them_smaller(inner: Family) {
    let net = Internet::build();
    let relay = net.start_relay(Internet::relay_config().set("path-mtu", 1400));
    let gateway = net.mock_gateway(Family::Ipv4);
    let stream = net.broadcast(inner.group(1));
    gateway.watch(&stream);
    let send = |length| {
        let inject = net.provider.injector();
        let packet = unfragmentable(&stream, length);
        Repeater::start(Duration::from_millis(40), move || inject(&packet))
    };
    let has_got = |length| gateway.data().iter().any(|packet| packet.bytes.len() == length);
    let sender = send(1400);
    expect_problem(
        &relay,
        &["relay drops packets", "exceed a tunnel's MTU"],
        "smaller ones",
    );
    assert!(!has_got(1400));

    drop(sender);
    let _sender = send(1300);
    eventually("the smaller packets arrive", || has_got(1300));
    expect_no_problem(&relay);
}

#[apply(both_families)]
fn a_drop_in_the_relays_output_chain_is_named(outer: Family) {
    let net = Internet::build();
    let relay = net.start_relay(Internet::relay_config());
    let gateway = net.mock_gateway(outer);
    let stream = net.broadcast(outer.ssm_group(1));
    gateway.watch(&stream);
    set_firewall(&net.relay, "output", "udp sport 2268 drop");
    expect_problem(
        &relay,
        &["relay drops packets", "the kernel refuses them"],
        "output chain",
    );

    set_firewall(&net.relay, "output", "accept");
    gateway.expect_stream(&stream);
    expect_no_problem(&relay);
}

#[apply(both_families)]
fn a_player_that_names_no_interface_is_found_and_the_printed_route_serves_it(inner: Family) {
    let net = Internet::build();
    let _relay = net.start_relay(Internet::relay_config());
    let gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(inner, 1)));
    let stream = net.broadcast(inner.group(1));
    let start_player = || {
        // A process that another scenario is just starting may still hold a copy of the last player's socket.
        let bind = || std::net::UdpSocket::bind((stream.group, wire::DATA_PORT)).ok();
        let player = wait_for("the port is free", || net.gateway.inside(bind));
        match stream.group {
            IpAddr::V4(group) => player.join_multicast_v4(&group, &[0; 4].into()).unwrap(),
            IpAddr::V6(group) => player.join_multicast_v6(&group, 0).unwrap(),
        }
        player.set_read_timeout(Some(PATIENCE)).unwrap();
        player
    };
    let misplaced = start_player();
    expect_problem(
        &gateway,
        &[&format!("has joined {}", stream.group), "not on amt0"],
        "name the interface amt0",
    );

    let advice = String::from_utf8(gateway.call(&["doctor"]).stdout).unwrap();
    net.gateway.run(
        "sh",
        &["-c", advice.split('`').find(|part| part.starts_with("ip ")).unwrap()],
    );
    drop(misplaced);
    let player = start_player();
    assert!(
        Datagram::parse(&{
            let mut buffer = [0; 200];
            player.recv(&mut buffer).unwrap();
            buffer
        })
        .is_some()
    );
    expect_no_problem(&gateway);
}
