//! Batches, threads, and gateways that have died.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};

use crate::prelude::*;

/// Runs of one size, up to beyond what one write holds, between sizes that rise and fall. No two are alike.
fn mixed_payloads() -> Vec<Vec<u8>> {
    let runs = [
        (1316, 60),
        (188, 1),
        (1316, 2),
        (1400, 1),
        (4, 70),
        (700, 1),
        (699, 1),
        (698, 1),
        (699, 1),
        (1316, 70),
    ];
    let sizes = runs.into_iter().flat_map(|(size, count)| vec![size; count]);
    sizes.zip(0u8..).map(|(size, number)| vec![number; size]).collect()
}

#[track_caller]
fn expect_exactly(expected: &[Vec<u8>], arrived: impl Fn() -> Vec<Vec<u8>>) {
    let is_complete = |payloads: &Vec<_>| payloads.contains(expected.last().unwrap());
    let arrived = wait_for("the burst's last packet arrives", || {
        Some(arrived()).filter(is_complete)
    });
    let outline = |payloads: &[Vec<u8>]| {
        payloads
            .iter()
            .map(|payload| (payload[0], payload.len()))
            .collect::<Vec<_>>()
    };
    assert_eq!(outline(&arrived), outline(expected));
    assert!(arrived == expected, "a payload is damaged");
}

#[apply(both_families)]
fn a_batch_of_mixed_sizes_crosses_relay_and_gateway_in_order(family: Family) {
    stay_on_one_core();
    let net = Internet::build();
    let mut relay = net.start_relay(Internet::relay_config());
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(family, 1)).serving("lan"));
    let lan = Tap::on(&net.tv.host);
    let tunnel = Tap::on(&net.transit);
    let stream = net.broadcast(family.ssm_group(1));
    net.tv.report(&[allow(&stream)]);
    lan.expect_stream(&stream);

    let burst = mixed_payloads();
    // The relay waits for no packet, so on a busy machine a burst may yet go one by one.
    eventually("a burst is written with UDP_SEGMENT", || {
        let lan = lan.henceforth();
        burst_while_stopped(&net, &mut relay, &stream, &burst);
        expect_exactly(&burst, || payloads(&lan.packets(|_| true), stream.group));
        !tunnel.packets(|packet| packet.bytes.len() > 10_000).is_empty()
    });
}

#[apply(scenario)]
fn where_ipsec_refuses_segmentation_a_batch_goes_one_by_one() {
    stay_on_one_core();
    let net = Internet::build();
    let family = Family::Ipv4;
    let ends = format!(
        "src {} dst {}",
        Internet::relay_address(family, 1),
        Internet::gateway_address(family)
    );
    let association = format!(r#"xfrm state add {ends} proto esp spi 256 enc ecb(cipher_null) """#);
    net.gateway.ip(&association);
    net.relay
        .ip(&format!("{association}\nxfrm policy add {ends} dir out tmpl proto esp"));
    let mut relay = net.start_relay(Internet::relay_config());
    let gateway = net.mock_gateway(family);
    let stream = net.broadcast(family.ssm_group(1));
    gateway.watch(&stream);

    let burst = mixed_payloads();
    burst_while_stopped(&net, &mut relay, &stream, &burst);
    expect_exactly(&burst, || payloads(&*gateway.data(), stream.group));
    let data = &relay_state(&relay)["mcastd:status"]["data"];
    assert!(
        counter(&data["unsegmented"]) > 0 && counter(&data["send-failures"]) == 0,
        "{data}"
    );
}

#[apply(scenario)]
fn several_threads_keep_each_flow_in_order() {
    stay_on_one_core();
    let net = Internet::build();
    net.relay.link("net").disable_offload();
    let mut relay = net.start_relay(Internet::relay_config().set("threads", 4));
    let streams = Family::BOTH.map(|inner| net.broadcast(inner.ssm_group(1)));
    let gateways: Vec<_> = Family::BOTH
        .repeat(4)
        .into_iter()
        .map(|outer| net.mock_gateway(outer))
        .collect();
    for gateway in &gateways {
        for stream in &streams {
            gateway.report(&[allow(stream)]);
        }
    }
    for stream in &streams {
        gateways.last().unwrap().expect_stream(stream);
    }
    assert_eq!(relay_state(&relay)["mcastd:status"]["threads-in-use"], 4);

    let burst = mixed_payloads();
    for stream in &streams {
        burst_while_stopped(&net, &mut relay, stream, &burst);
        for gateway in &gateways {
            expect_exactly(&burst, || payloads(&*gateway.data(), stream.group));
        }
    }
}

#[apply(both_families)]
fn offloaded_input_is_split_and_gets_its_checksums(inner: Family) {
    stay_on_one_core();
    let net = Internet::build();
    let group = inner.ssm_group(1);
    let _relay = net.start_relay(Internet::relay_config());
    let source = net.provider.address(inner);
    let gateway = net.mock_gateway(Family::Ipv4);
    gateway.watch(&net.provider.stream(source, group));
    let sender = net
        .provider
        .host
        .inside(|| UdpSocket::bind((source, wire::DATA_PORT)))
        .unwrap();
    let options = socket2::SockRef::from(&sender);
    options.bind_device(Some(net.provider.name.as_bytes())).unwrap();
    if inner == Family::Ipv4 {
        options.set_multicast_ttl_v4(8)
    } else {
        options.set_multicast_hops_v6(8)
    }
    .unwrap();
    setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();

    let burst: Vec<_> = (0..10).map(|number| vec![number; 1000]).collect();
    sender.send_to(&burst.concat(), (group, wire::DATA_PORT)).unwrap();
    expect_exactly(&burst, || payloads(&*gateway.data(), group));
    let header = inner.pick(20, 40);
    for (packet, payload) in gateway
        .data()
        .iter()
        .filter(|packet| packet.bytes.len() > 1000)
        .zip(&burst)
    {
        assert_eq!(
            packet.bytes[header..][..8],
            wire::udp(source, group, payload)[header..][..8],
            "the UDP header"
        );
    }
}

#[apply(both_families)]
fn dead_gateways_do_not_disturb_a_live_one(outer: Family) {
    stay_on_one_core();
    let net = Internet::build();
    let address = Internet::relay_address(outer, 1);
    let neighbour = outer.pick("198.51.100.50/26", "2001:db8:a::50/64");
    net.transit.link("to-relay").up(&[neighbour]);
    // The kernel would otherwise limit the ICMP that the closed port causes.
    net.gateway
        .sysctl(outer.pick("ipv4/icmp_ratelimit", "ipv6/icmp/ratelimit"), 0);
    let mut relay = net.start_relay(Internet::relay_config().set("threads", 1));
    let stream = net.broadcast(outer.ssm_group(1));
    let unplugged = MockGateway::at(&net.transit, outer.address("198.51.100.50", "2001:db8:a::50"), address);
    let [one, other] = [(); 2].map(|()| net.mock_gateway(outer));
    // The relay writes in the order of addresses and ports, so the live gateway comes last.
    let (closed, live) = if one.address() < other.address() {
        (one, other)
    } else {
        (other, one)
    };
    for gateway in [&unplugged, &closed, &live] {
        gateway.watch(&stream);
    }

    let closed_address = closed.address();
    net.transit.ip(&format!("address delete {neighbour} dev to-relay"));
    net.relay
        .ip(&format!("neighbour flush to {}", unplugged.address().ip()));
    drop(closed);
    let burst = mixed_payloads();
    burst_while_stopped(&net, &mut relay, &stream, &burst);
    expect_exactly(&burst, || payloads(&*live.data(), stream.group));

    eventually("the closed port's tunnel ends", || {
        !tunnels(&relay_state(&relay)).contains(&closed_address)
    });
    expect_refusal(&relay, "unreachable");
    live.expect_stream(&stream);
    let numbers = live.numbers(&stream);
    assert!(
        numbers.windows(2).all(|pair| pair[1] == pair[0] + 1),
        "the live gateway got {numbers:?}"
    );
}

#[apply(scenario)]
fn held_packets_leave_together_and_in_order() {
    stay_on_one_core();
    let family = Family::Ipv4;
    let net = Internet::build();
    let _relay = net.start_relay(Internet::relay_config().set("max-hold-time", 1000));
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(family, 1)).serving("lan"));
    let lan = Tap::on(&net.tv.host);
    let stream = net.broadcast(family.ssm_group(1));
    net.tv.report(&[allow(&stream)]);
    // The first batch is more than the gateway's kernel holds for a new flow.
    lan.expect_stream(&stream);
    lan.expect_stream(&stream);
    let lan = lan.henceforth();
    let tunnel = Tap::on(&net.transit);
    eventually("two batches arrive", || lan.numbers(&stream).len() > 40);
    lan.expect_unbroken(&stream);
    let writes = tunnel
        .packets(|packet| packet.destination == Internet::gateway_address(family))
        .len();
    assert!(writes < lan.numbers(&stream).len() / 2, "{writes} writes");
}

#[apply(scenario)]
fn packets_are_not_held_for_a_batch_that_never_fills() {
    let family = Family::Ipv4;
    let net = Internet::build();
    let _relay = net.start_relay(Internet::relay_config().set("max-hold-time", 1000));
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(family, 1)).serving("lan"));
    let lan = Tap::on(&net.tv.host);
    let stream = net.broadcast(family.ssm_group(1));
    net.tv.report(&[allow(&stream)]);
    lan.expect_stream(&stream);

    let last = wire::udp(stream.source, stream.group, b"the last one");
    drop(stream);
    net.provider.injector()(&last);
    eventually("the last packet arrives", || {
        !lan.packets(|packet| packet.bytes.ends_with(b"the last one")).is_empty()
    });
}
