//! Whom the relay serves, with what, and how much.

use crate::prelude::*;

fn is_turned_away(gateway: &MockGateway) -> bool {
    matches!(gateway.request(Family::Ipv4), Message::Query { full: true, .. })
}

/// Accepts what has this source and destination, and nothing else.
fn acl(name: &str, source: IpAddr, destination: Option<IpAddr>) -> Value {
    let ip = Family::of(source).pick("ipv4", "ipv6");
    let mut networks = json!({format!("source-{ip}-network"): only(source)});
    if let Some(destination) = destination {
        networks[format!("destination-{ip}-network")] = only(destination).into();
    }
    let entry = json!({"name": "only", "matches": {ip: networks}, "actions": {"forwarding": "accept"}});
    json!({"name": name, "type": format!("{ip}-acl-type"), "aces": {"ace": [entry]}})
}

#[apply(scenario)]
fn a_full_relay_sets_the_l_flag_until_a_tunnel_ends() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let relay = net.start_relay(Internet::relay_config().set("tunnel-limit", 1));
    let stream = net.broadcast(family.ssm_group(1));
    let [first, late] = [(); 2].map(|()| net.mock_gateway(family));
    assert!(!is_turned_away(&late), "a Request alone takes no room");
    first.watch(&stream);

    assert!(is_turned_away(&late) && !is_turned_away(&first));
    late.update(&[allow(&stream)]);
    expect_never(&late, &stream, &first);
    assert_eq!(tunnels(&expect_refusal(&relay, "tunnel-limit")), [first.address()]);

    first.tear_down(&first);
    assert!(!is_turned_away(&late));
    late.watch(&stream);
}

#[apply(both_families)]
fn tunnels_are_capped_for_each_address_or_64_bit_prefix(outer: Family) {
    let net = Internet::build();
    let address = Internet::relay_address(outer, 1);
    net.gateway
        .link("net")
        .up(&[outer.pick("198.51.100.66/26", "2001:db8:b::66/64")]);
    let relay = net.start_relay(Internet::relay_config().set("max-tunnels-per-address", 2));
    let stream = net.broadcast(outer.ssm_group(1));
    let [first, second, third] = [(); 3].map(|()| net.mock_gateway(outer));
    first.watch(&stream);
    second.watch(&stream);

    assert!(is_turned_away(&third));
    third.update(&[allow(&stream)]);
    expect_never(&third, &stream, &first);
    expect_refusal(&relay, "max-tunnels-per-address");
    let neighbour = MockGateway::at(&net.gateway, outer.address("198.51.100.66", "2001:db8:b::66"), address);
    assert_eq!(is_turned_away(&neighbour), outer == Family::Ipv6);
    MockGateway::new(&net.transit, address).watch(&stream);
}

#[apply(scenario)]
fn channels_are_capped_for_each_tunnel_each_address_and_all() {
    let net = Internet::build();
    let family = Family::Ipv4;
    let config = Internet::relay_config()
        .set("max-channels-per-tunnel", 2)
        .set("max-channels-per-address", 3);
    let relay = net.start_relay(config.set("max-channels", 5));
    let [first, second] = [(); 2].map(|()| net.mock_gateway(family));
    let [elsewhere, further] =
        [Family::Ipv4, Family::Ipv6].map(|outer| MockGateway::new(&net.transit, Internet::relay_address(outer, 1)));
    let joins = |numbers: &[u32]| {
        numbers
            .iter()
            .map(|&number| Record::join(family.group(number)))
            .collect::<Vec<_>>()
    };
    let groups_after = |reason| {
        let mut groups: Vec<_> = flows(&expect_refusal(&relay, reason))
            .iter()
            .map(|[_, group]| address(group))
            .collect();
        groups.sort();
        groups
    };

    first.report(&joins(&[1, 2, 3]));
    assert_eq!(
        groups_after("max-channels-per-tunnel"),
        [1, 2].map(|number| family.group(number))
    );
    second.report(&joins(&[4, 5]));
    assert_eq!(
        groups_after("max-channels-per-address"),
        [1, 2, 4].map(|number| family.group(number))
    );
    elsewhere.report(&joins(&[6]));
    further.report(&joins(&[7, 8]));
    assert_eq!(
        groups_after("max-channels"),
        [1, 2, 4, 6, 7].map(|number| family.group(number))
    );
    first.expect_stream(&net.broadcast(family.group(2)));
}

#[apply(both_families)]
fn acls_select_gateways_and_channels(family: Family) {
    let net = Internet::build();
    let address = Internet::relay_address(family, 1);
    let group = family.group(1);
    let other_group = family.group(2);
    let policies = Internet::relay_config()
        .set("gateway-policy", "gateways")
        .set("channel-policy", "channels");
    let mut config = Value::from(policies);
    let gateways = acl("gateways", Internet::gateway_address(family), None);
    config["acls"] = json!({"acl": [gateways, acl("channels", family.source(1), Some(group))]});
    let relay = net.start_relay(config);
    let wan = Tap::on(&net.provider.host);
    let [permitted, other_source, in_other_group] = [(1, group), (2, group), (1, other_group)]
        .map(|(number, group)| net.provider.stream(family.source(number), group));

    let stranger = MockGateway::new(&net.transit, address);
    stranger.send(&Message::Discovery { nonce: [1; 4] });
    stranger.send(&Message::Request {
        nonce: [1; 4],
        flags: 0,
    });
    expect_refusal(&relay, "gateway-policy");
    let gateway = net.mock_gateway(family);
    gateway.report(&[allow(&in_other_group), Record::join(other_group), Record::join(group)]);
    gateway.expect_stream(&permitted);
    expect_refusal(&relay, "channel-policy");
    other_source.wait_for_more(8);
    gateway.expect_stream(&permitted);
    assert!(
        gateway.numbers(&other_source).is_empty(),
        "an any-source join gets past the ACL's source"
    );
    assert!(gateway.numbers(&in_other_group).is_empty() && wan.records(other_group).is_empty());
    assert_eq!(stranger.answers(), []);
}

#[apply(both_families)]
fn boundary_groups_are_never_served(inner: Family) {
    let net = Internet::build();
    let configured = inner.group(1);
    let ordinary = inner.group(2);
    let relay = net.start_relay(Internet::relay_config().set("boundary", json!([only(configured)])));
    let site = inner.address("239.255.255.250", "ff05::c");
    let link = inner.address("224.0.0.251", "ff02::fb");
    let refused = [configured, site, link, inner.ssm_group(1)];
    // Nothing but the relay's own check stands between a local sender and the tunnels.
    let streams = refused.map(|group| net.relay.link("amtr0").stream(inner.source(1), group));
    let gateway = net.mock_gateway(inner);
    let served = net.relay.link("amtr0").stream(inner.source(1), ordinary);

    gateway.report(&refused.map(Record::join));
    gateway.update(&streams[..3].iter().map(allow).collect::<Vec<_>>());
    gateway.watch(&served);
    for stream in &streams {
        stream.wait_for_more(1);
    }
    gateway.expect_stream(&served);
    assert!(gateway.data().iter().all(|packet| packet.destination == ordinary));
    expect_refusal(&relay, "any-source-in-ssm-range");
    assert_eq!(
        flows(&expect_refusal(&relay, "boundary")),
        [[served.source.to_string(), ordinary.to_string()]]
    );
}

#[apply(scenario)]
fn one_address_cannot_use_up_the_answers_of_another() {
    const RATE: u64 = 2;
    let net = Internet::build();
    let family = Family::Ipv4;
    let relay = net.start_relay(Internet::relay_config().set("answer-rate-per-address", RATE));
    let eager = net.mock_gateway(family);
    let start = Instant::now();
    eager.request(family);
    for number in 0..200 {
        eager.send(&Message::Request {
            nonce: [9, 9, 9, number],
            flags: 0,
        });
    }

    expect_counter(
        || relay_state(&relay),
        "/relay-message-statistics/received/request",
        201,
    );
    // Two, since any one may by chance share the eager address's bucket.
    let others = Family::BOTH.map(|outer| MockGateway::new(&net.transit, Internet::relay_address(outer, 1)));
    for other in &others {
        other.send(&Message::Discovery { nonce: [1; 4] });
    }
    eventually("another address is answered", || {
        others.iter().any(|other| !other.answers().is_empty())
    });
    expect_refusal(&relay, "answer-rate");
    let answers = eager.answers().len() as u64;
    let burst = 2 * RATE;
    assert!(
        (burst..=burst + RATE * (start.elapsed().as_secs() + 1)).contains(&answers),
        "{answers} answers"
    );
}

#[apply(both_families)]
fn a_channel_change_succeeds_at_the_tunnels_limit(inner: Family) {
    let net = Internet::build();
    let relay = net.start_relay(Internet::relay_config().set("max-channels-per-tunnel", 2));
    let _gateway = net.start_gateway(GatewayConfig::fixed(Internet::relay_address(inner, 1)).serving("lan"));
    let tv = Tap::on(&net.tv.host);
    let streams = [1, 2, 3].map(|number| net.broadcast(inner.ssm_group(number)));
    let watch = |stream: &Stream| net.tv.join_source(stream.source, stream.group);
    let _steady = watch(&streams[0]);
    let old = watch(&streams[1]);
    old.expect_stream(&streams[1]);
    let new = watch(&streams[2]);
    expect_refusal(&relay, "max-channels-per-tunnel");
    old.leave();
    new.expect_stream(&streams[2]);
    tv.expect_unbroken(&streams[0]);
}
