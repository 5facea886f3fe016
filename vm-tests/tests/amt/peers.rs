//! Mocks that bend the RFC as other implementations do.

use crate::prelude::*;

fn inner_query(query: &Message) -> Packet {
    let Message::Query { packet, .. } = query else {
        panic!("{query:?} is no Query")
    };
    Packet::parse(packet, Duration::ZERO).unwrap()
}

#[apply(scenario)]
fn vlc_gets_a_short_query_and_needs_no_router_alert() {
    let net = Internet::build();
    let _relay = net.start_relay(Internet::relay_config());
    for inner in Family::BOTH {
        let vlc = net.mock_gateway(inner);
        let stream = net.broadcast(inner.ssm_group(1));
        let query = vlc.request_with(&[3, inner.pick(0, 1), 0, 0, 1, 2, 3, 4, 0]);
        assert!(matches!(query, Message::Query { gateway: None, .. }));
        assert!(inner == Family::Ipv6 || query.encode().len() == 48);
        assert_eq!(
            inner_query(&query).query().unwrap().interval_code,
            125,
            "it reads as a plain number"
        );

        let record = Record::new(Kind::IsInclude, stream.group, &[stream.source]);
        let mut message = wire::report(inner.unspecified(), &[record]).split_off(inner.pick(24, 48));
        message[2..4].fill(0);
        let packet = wire::control(
            inner.unspecified(),
            inner.address("224.0.0.22", "ff02::16"),
            message,
            false,
        );
        vlc.update_with([packet, vec![0; 4]].concat());
        vlc.expect_stream(&stream);
    }
}

/// It takes the G and L flags for reserved bits, and drops a Query that has either.
#[apply(scenario)]
fn the_linux_gateway_gets_flagless_queries_with_one_mac_for_both_families() {
    let net = Internet::build();
    let _relay = net.start_relay(Internet::relay_config());
    let linux = net.mock_gateway(Family::Ipv4);
    let first = linux.request_with(
        &Message::Request {
            nonce: [7; 4],
            flags: 0,
        }
        .encode(),
    );
    assert!(
        matches!(first, Message::Query { gateway: Some(_), .. }),
        "other gateways need this for Teardown"
    );
    linux.send(&Message::Request {
        nonce: [7; 4],
        flags: 0x80,
    });
    let taken = wait_for("a Query for each family is acceptable", || {
        let mut answers: Vec<_> = linux.answers().into_iter().map(|(message, _)| message).collect();
        answers.retain(|message| {
            matches!(
                message,
                Message::Query {
                    gateway: None,
                    full: false,
                    ..
                }
            )
        });
        <[Message; 2]>::try_from(answers).ok()
    });
    for (message, inner) in taken.iter().zip(Family::BOTH) {
        assert!(matches!(message, Message::Query { proof, .. } if *proof == linux.proof()));
        let query = inner_query(message);
        assert_eq!(query.query().unwrap().group, inner.unspecified());
        assert!(query.router_alert && query.hop_limit == 1, "{query:?}");
    }
    for stream in Family::BOTH.map(|inner| net.broadcast(inner.ssm_group(1))) {
        linux.update(&[allow(&stream)]);
        linux.expect_stream(&stream);
    }
}

#[apply(scenario)]
fn amtgwd_reports_mld_after_asking_for_igmp_and_leaves_with_an_empty_block() {
    let net = Internet::build();
    let _relay = net.start_relay(Internet::relay_config());
    let stream = net.broadcast(Family::Ipv6.group(1));
    let [amtgwd, witness] = [(); 2].map(|()| net.mock_gateway(Family::Ipv4));
    witness.watch(&stream);
    amtgwd.request(Family::Ipv4);
    amtgwd.update(&[Record::join(stream.group)]);
    amtgwd.expect_stream(&stream);
    amtgwd.update(&[Record::new(Kind::Block, stream.group, &[])]);
    expect_stop(&amtgwd, &stream, &witness);
}

#[apply(scenario)]
fn older_reports_join_and_leave() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let _relay = net.start_relay(Internet::relay_config());
    let [older, witness] = [(); 2].map(|()| net.mock_gateway(family));
    older.request(family);
    for inner in Family::BOTH {
        let stream = net.broadcast(inner.group(1));
        witness.watch(&stream);
        let report = wire::older_report(inner_source(inner), stream.group);
        older.update_with(report.clone());
        older.expect_stream(&stream);

        let leave = [&[inner.pick(0x17, 132), 0, 0, 0], &report[inner.pick(24, 48) + 4..]].concat();
        older.update_with(wire::control(
            inner_source(inner),
            inner.address("224.0.0.2", "ff02::2"),
            leave,
            true,
        ));
        expect_stop(&older, &stream, &witness);
    }
}

#[apply(scenario)]
fn the_linux_relay_advertises_from_its_own_address_and_ignores_the_p_flag() {
    let net = Internet::build();
    let outer = Family::Ipv4;
    let relay = MockRelay::start(&net.relay, Internet::relay_address(outer, 1), Manner::Linux);
    let anycast = MockRelay::start(&net.relay, Internet::relay_address(outer, 2), Manner::Silent);
    let config = GatewayConfig::discovering(anycast.address());
    let _gateway = net.start_gateway(config);
    let tap = Tap::on(&net.gateway);
    let join = |inner: Family| net.pseudo_interface().join_source(inner.source(1), inner.ssm_group(1));

    let _first = join(Family::Ipv6);
    eventually("the gateway turns to the relay", || {
        if let Some(Heard {
            from,
            message: Message::Discovery { nonce },
            ..
        }) = anycast.heard().pop()
        {
            relay.send(
                from,
                &Message::Advertisement {
                    nonce,
                    relay: relay.address(),
                },
            );
        }
        !relay.heard().is_empty()
    });
    expect_delivery(&relay, Family::Ipv6.source(1), Family::Ipv6.ssm_group(1), &tap);
    let _second = join(Family::Ipv4);
    expect_delivery(&relay, Family::Ipv4.source(1), Family::Ipv4.ssm_group(1), &tap);
}

/// The mock's parser also refuses padding and reserved bits, as amtrelayd and Linux do.
#[apply(both_families)]
fn amtrelayd_queries_in_its_own_family_and_is_left_with_a_block(inner: Family) {
    let net = Internet::build();
    let source = inner.source(1);
    let group = inner.ssm_group(1);
    let manner = Manner::Amtrelayd(inner.pick(Family::Ipv6, Family::Ipv4));
    let relay = MockRelay::start(&net.relay, Internet::relay_address(Family::Ipv4, 1), manner);
    let _gateway = net.start_gateway(GatewayConfig::fixed(relay.address()));
    let tap = Tap::on(&net.gateway);
    let viewer = net.pseudo_interface().join_source(source, group);
    expect_delivery(&relay, source, group, &tap);
    viewer.leave();
    relay.expect("the leave", |heard| {
        heard.records.contains(&Record::new(Kind::Block, group, &[source]))
    });
}
