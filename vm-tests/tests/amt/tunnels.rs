//! The life of a relay's tunnel, from the MAC that opens it to its end.

use crate::prelude::*;

#[apply(both_families)]
fn each_tunnel_has_its_own_source_filter(inner: Family) {
    let net = Internet::build();
    let group = inner.group(1);
    let wan = Tap::on(&net.provider.host);
    let _relay = net.start_relay(Internet::relay_config());
    let [one, two] = [1, 2].map(|number| net.provider.stream(inner.source(number), group));
    let [including, excluding, all] = [Family::Ipv4, Family::Ipv4, Family::Ipv6].map(|outer| net.mock_gateway(outer));

    including.watch(&one);
    wan.expect_record(&allow(&one));
    excluding.report(&[Record::new(Kind::ToExclude, group, &[one.source])]);
    excluding.expect_stream(&two);
    all.report(&[Record::join(group)]);
    expect_never(&including, &two, &all);
    expect_never(&excluding, &one, &all);

    including.update(&[Record::new(Kind::ToInclude, group, &[two.source])]);
    including.expect_stream(&two);
    expect_stop(&including, &one, &all);
    excluding.update(&[allow(&one), Record::new(Kind::Block, group, &[two.source])]);
    excluding.expect_stream(&one);
    expect_stop(&excluding, &two, &all);

    for gateway in [&all, &excluding] {
        gateway.update(&[Record::leave(group)]);
    }
    expect_stop(&all, &two, &including);
    wan.expect_record(&Record::new(Kind::ToInclude, group, &[two.source]));
}

#[apply(both_families)]
fn a_teardown_from_a_new_port_ends_the_tunnel_that_the_g_flag_named(outer: Family) {
    let net = Internet::build();
    let relay = net.start_relay(Internet::relay_config());
    let stream = net.broadcast(outer.ssm_group(1));
    let [old, new] = [(); 2].map(|()| net.mock_gateway(outer));
    let Message::Query { gateway, full, .. } = old.request(outer) else {
        unreachable!()
    };
    assert_eq!((gateway, full), (Some(old.address()), false));
    old.watch(&stream);
    new.watch(&stream);

    new.send(&Message::Teardown {
        proof: new.proof(),
        gateway: old.address(),
    });
    let state = expect_counter(|| relay_state(&relay), "/relay-message-statistics/error/invalid-mac", 1);
    assert_eq!(tunnels(&state).len(), 2, "one gateway's MAC has ended another's tunnel");
    old.expect_stream(&stream);

    new.tear_down(&old);
    expect_stop(&old, &stream, &new);
    assert_eq!(tunnels(&relay_state(&relay)), [new.address()]);
}

#[apply(scenario)]
fn a_tunnel_expires_unless_it_is_refreshed() {
    const LIFETIME: Duration = Duration::from_secs(2 + 10);
    let net = Internet::build();
    let family = Family::Ipv4;
    let wan = Tap::on(&net.provider.host);
    let relay = net.start_relay(
        Internet::relay_config()
            .set("query-interval", 2)
            .set("robustness-variable", 1),
    );
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(family, 1)));
    let [kept, forgotten] = [1, 2].map(|number| net.broadcast(family.ssm_group(number)));
    let viewer = net.pseudo_interface().join_source(kept.source, kept.group);
    viewer.expect_stream(&kept);

    let silent = net.mock_gateway(family);
    let start = Instant::now();
    silent.watch(&forgotten);
    wan.expect_record(&Record::new(Kind::Block, forgotten.group, &[forgotten.source]));
    assert!(start.elapsed() >= LIFETIME, "it expired after {:?}", start.elapsed());
    viewer.expect_stream(&kept);
    let state = relay_state(&relay);
    assert_has(
        &state["relay-message-statistics"]["error"],
        json!({"gateways-timed-out": "1"}),
    );
    assert_eq!(flows(&state), [[kept.source.to_string(), kept.group.to_string()]]);
}

#[apply(both_families)]
fn nothing_but_a_valid_mac_makes_state(outer: Family) {
    let net = Internet::build();
    let wan = Tap::on(&net.provider.host);
    let relay = net.start_relay(Internet::relay_config());
    let [refused, served] = [1, 2].map(|number| net.broadcast(outer.ssm_group(number)));
    let [owner, other_port] = [(); 2].map(|()| net.mock_gateway(outer));
    owner.request(outer);
    let proof = owner.proof();
    let packet = wire::report(inner_source(outer), &[allow(&refused)]);
    let mut mac = proof.mac;
    mac[5] ^= 1;

    owner.send(&Message::Update {
        proof: Proof { mac, ..proof },
        packet: packet.clone(),
    });
    owner.send(&Message::Update {
        proof: Proof {
            nonce: [0xff; 4],
            ..proof
        },
        packet: packet.clone(),
    });
    other_port.send(&Message::Update { proof, packet });
    let state = expect_counter(|| relay_state(&relay), "/relay-message-statistics/error/invalid-mac", 3);
    assert_eq!(tunnels(&state), []);

    owner.update(&[allow(&served)]);
    owner.expect_stream(&served);
    wan.expect_record(&allow(&served));
    assert_eq!(wan.records(refused.group), []);
    assert!(owner.numbers(&refused).is_empty() && other_port.data().is_empty() && other_port.answers().is_empty());
}

#[apply(scenario)]
fn damaged_messages_are_counted_and_get_no_answer() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let relay = net.start_relay(Internet::relay_config());
    let gateway = net.mock_gateway(family);
    let stream = net.broadcast(family.ssm_group(1));
    gateway.request(family);
    let mut report = wire::report(inner_source(family), &[allow(&stream)]);
    *report.last_mut().unwrap() ^= 1;

    gateway.update_with(report);
    gateway.update(&[Record::leave(family.group(1))]);
    gateway.send(&Message::Data(marker(stream.source, stream.group, 0)));
    for bytes in [
        &[][..],
        &[1, 0, 0],
        &[3, 0, 0, 0, 1],
        &[5, 0, 1],
        &[0x13, 0, 0, 0, 1, 2, 3, 4],
    ] {
        gateway.send_bytes(bytes);
    }
    gateway.request(family);
    assert_eq!(gateway.answers().len(), 2);
    let state = relay_state(&relay);
    assert_eq!(tunnels(&state), []);
    let errors = json!({
        "invalid-inner-header-checksum": "1",
        "no-active-gateway": "1",
        "unexpected-type": "2",
        "incomplete-packet": "1",
        "incomplete-relay-discovery-messages": "1",
        "incomplete-membership-request-messages": "1",
        "incomplete-membership-update-messages": "1",
    });
    assert_has(&state["relay-message-statistics"]["error"], errors);
}
