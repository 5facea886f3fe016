//! The AMT relay across restarts and reloads. It runs on the router, and its gateways on tv3.

use crate::prelude::*;

fn relay_config(edge: &Edge, family: Family, mut leaves: Value) -> Value {
    let address =
        json!({"family": family.pick("ipv4", "ipv6"), "local-address": edge.router.link("lan2").address(family)});
    leaves["addresses"] = json!({"address": [address]});
    with_amt(with_ssm_acl(one_lan(family), family), "relay", leaves)
}

fn new_gateway(edge: &Edge, family: Family) -> MockGateway {
    MockGateway::new(&edge.tv3.host, edge.router.link("lan2").address(family))
}

fn tunnelled(edge: &Edge, gateway: &MockGateway, group: IpAddr) -> Stream {
    let stream = edge.broadcast(group);
    gateway.watch(&stream);
    stream
}

/// The tunnel has carried every datagram from the number `first` on, and the provider was never told to stop.
#[track_caller]
fn expect_whole(edge: &Edge, gateway: &MockGateway, stream: &Stream, first: u32) {
    gateway.expect_stream(stream);
    let numbers: Vec<_> = gateway
        .numbers(stream)
        .into_iter()
        .filter(|&number| number >= first)
        .collect();
    assert_eq!(numbers, Vec::from_iter((first..).take(numbers.len())));
    assert!(!edge.wan.records(stream.group).contains(&leave_of(stream)));
}

#[apply(both_families)]
fn a_silent_gateway_loses_nothing_in_a_restart_and_its_mac_stays_valid(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, relay_config(&edge, family, json!({})));
    let viewer = new_gateway(&edge, family);
    let latecomer = new_gateway(&edge, family);
    // It has no tunnel, so only the secret can vouch for its MAC.
    latecomer.request(family);
    let stream = tunnelled(&edge, &viewer, family.ssm_group(1));
    wait_until_saved(&daemon, stream.group);
    // A crash takes along what the process has read and not yet sent, but nothing that comes later.
    let first = daemon.restart(Signal::SIGKILL, |_| {
        let first = stream.sent() + 1;
        stream.wait_for_more(10);
        first
    });
    viewer.expect_stream(&stream);
    daemon.restart(Signal::SIGTERM, |_| {
        latecomer.update(&[Record::new(Kind::Allow, stream.group, &[stream.source])]);
        stream.wait_for_more(10);
    });
    latecomer.expect_stream(&stream);
    expect_whole(&edge, &viewer, &stream, first);
}

#[apply(both_families)]
fn nothing_is_left_in_the_kernel_once_the_store_is_closed(family: Family) {
    let edge = Edge::build();
    let mut config = relay_config(&edge, family, json!({}));
    let anycast = family.pick("192.0.2.200", "2001:db8:c::1");
    let address = &mut config["routing"]["control-plane-protocols"]["amt"]["relay"]["addresses"]["address"][0];
    address["anycast-prefix"] = format!("{anycast}/{}", family.pick(32, 128)).into();
    let mut daemon = start_supervised(&edge, config);
    let _stream = tunnelled(&edge, &new_gateway(&edge, family), family.ssm_group(1));
    daemon.restart(Signal::SIGTERM, |_| ());
    assert!(daemon.stop(Signal::SIGTERM).success());

    let router = &edge.router;
    let traces = || {
        let packet_sockets = router
            .inside(|| fs::read_to_string("/proc/thread-self/net/packet"))
            .unwrap();
        [
            !router.routes(family).is_empty(),
            !router.multicast_interfaces(family).is_empty(),
            has_link(router, "amtr0"),
            !sockets(router, "udp").is_empty(),
            !sockets(router, "raw").is_empty(),
            packet_sockets.lines().count() > 1,
            router
                .run("ip", &[family.pick("-4", "-6"), "route", "show", "table", "all"])
                .contains(anycast),
        ]
    };
    assert_eq!(traces(), [true; 7]);
    daemon.supervisor().close_store();
    eventually("the kernel is clean", || traces() == [false; 7]);
}

#[apply(both_families)]
fn the_relay_comes_and_goes(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, one_lan(family));
    let kept = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    let stored = daemon.supervisor().stored_names();

    daemon.reload(relay_config(&edge, family, json!({})));
    let gateway = new_gateway(&edge, family);
    let dropped = tunnelled(&edge, &gateway, family.ssm_group(2));
    gateway.watch(&kept);

    daemon.reload_by_signal(one_lan(family));
    edge.wan.expect_record(&leave_of(&dropped));
    assert_eq!(daemon.supervisor().stored_names(), stored);
    eventually("the device and the port are gone", || {
        !has_link(&edge.router, "amtr0") && sockets(&edge.router, "udp").is_empty()
    });
    expect_untouched(&edge, &edge.lan, &kept);
}

#[apply(both_families)]
fn new_settings_apply_to_existing_tunnels_and_cost_the_rest_nothing(family: Family) {
    let edge = edge_with_loopback();
    let config = |leaves| with_metrics(relay_config(&edge, family, leaves));
    let mut daemon = edge.start(config(json!({"threads": 1})));
    let oldest = new_gateway(&edge, family);
    let newest = new_gateway(&edge, family);
    let [kept, denied] = [family.ssm_group(1), family.group(1)].map(|group| tunnelled(&edge, &oldest, group));
    let surplus = tunnelled(&edge, &newest, family.ssm_group(2));
    let sizes = || {
        let scrape = Scrape::of(&edge.router);
        ["amt_relay_tunnels", "amt_relay_channels"].map(|name| scrape.value(name, &[]).unwrap())
    };
    assert_eq!(sizes(), [2, 3]);
    let first = kept.sent();

    daemon.reload_by_signal(config(json!({"threads": 2, "channel-policy": "ssm"})));
    edge.wan.expect_record(&leave_of(&denied));
    assert_eq!(sizes(), [2, 2]);
    daemon.reload(config(json!({"threads": 2, "tunnel-limit": 1})));
    edge.wan.expect_record(&leave_of(&surplus));
    assert_eq!(sizes(), [1, 1]);
    expect_whole(&edge, &oldest, &kept, first);
    Scrape::when(
        &edge.router,
        "tunnel_packets_total",
        &["amtr0", "sent"],
        oldest.data().len() as u64,
    );
    assert_eq!(
        Scrape::of(&edge.router).value("amt_relay_messages_total", &["membership-update"]),
        Some(3)
    );

    let mut closed = config(json!({"gateway-policy": "others"}));
    closed["acls"] =
        Value::from(one_lan(family).acl("others", &[("accept", family.pick("10.0.0.0/8", "fd00::/8"), "any")]))["acls"]
            .take();
    daemon.reload(closed);
    edge.wan.expect_record(&leave_of(&kept));
    assert_eq!(sizes(), [0, 0]);
}

#[apply(scenario)]
fn a_relay_whose_port_is_taken_fails_the_reload_and_the_rest_is_applied() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let daemon = edge.start(Model::without_lans(family));
    let rival = edge
        .router
        .inside(|| std::net::UdpSocket::bind((family.unspecified(), amt::PORT)))
        .unwrap();
    daemon.write_config(relay_config(&edge, family, json!({})));
    let result = daemon.call(&["reload"]);
    assert_eq!(result.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&result.stderr).contains("cannot open UDP port 2268"));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));

    drop(rival);
    let gateway = new_gateway(&edge, family);
    eventually("the relay takes the port by itself", || {
        gateway.send(&Message::Request {
            nonce: MockGateway::fresh_nonce(),
            flags: 0,
        });
        !gateway.answers().is_empty()
    });
    gateway.watch(&stream);
}
