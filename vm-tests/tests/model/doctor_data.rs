//! `doctor` on streams that the kernel drops in silence.

use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use socket2::{Socket, Type};

use crate::prelude::*;

/// A box on whose `lan` the first group is joined.
fn start_joined(edge: &Edge, family: Family, model: Model) -> (Daemon, IpAddr) {
    let daemon = edge.start(model);
    let group = family.group(1);
    edge.tv1.report(&[Record::join(group)]);
    edge.wan.expect_record(&Record::join(group));
    (daemon, group)
}

/// The provider sends datagrams of this size and hop limit for as long as the action lasts.
fn while_sending(edge: &Edge, group: IpAddr, payload_length: usize, hop_limit: u32, action: impl FnOnce()) {
    let socket = edge
        .provider
        .host
        .inside(|| Socket::new(Family::of(group).domain(), Type::DGRAM, None))
        .unwrap();
    socket.bind_device(Some(edge.provider.name.as_bytes())).unwrap();
    match group {
        IpAddr::V4(_) => socket.set_multicast_ttl_v4(hop_limit).unwrap(),
        IpAddr::V6(_) => socket.set_multicast_hops_v6(hop_limit).unwrap(),
    }
    thread::scope(|scope| {
        let (_running, stopped) = mpsc::channel::<()>();
        scope.spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(40)) == Err(RecvTimeoutError::Timeout) {
                socket
                    .send_to(
                        &vec![0; payload_length],
                        &SocketAddr::new(group, wire::DATA_PORT).into(),
                    )
                    .unwrap();
            }
        });
        action();
    });
}

fn has_data(tap: &Tap, group: IpAddr) -> bool {
    !tap.packets(|packet| packet.destination == group && packet.query().is_none())
        .is_empty()
}

fn drop_in_chain(edge: &Edge, hook: &str, group: IpAddr) {
    add_rule(edge, hook, group, "drop");
}

fn add_rule(edge: &Edge, hook: &str, group: IpAddr, action: &str) {
    let ip = Family::of(group).pick("ip", "ip6");
    let chain = format!("chain rules {{ type filter hook {hook} priority 0; {ip} daddr {group} {action}; }}");
    edge.router
        .run("nft", &[&format!("table {ip} firewall {{ {chain}; }}")]);
}

#[apply(both_families)]
fn a_join_that_brings_no_data_is_named_until_data_comes(family: Family) {
    let edge = Edge::build();
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    expect_problem(
        &daemon,
        &[&format!("wan: joined {group}, but no data arrives")],
        "check the group",
    );
    let stream = edge.broadcast(group);
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(scenario)]
fn rp_filter_is_named_and_the_advised_setting_mends_it() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    edge.router.sysctl("ipv4/conf/wan/rp_filter", 1);
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    let stream = edge.broadcast(group);
    expect_problem(
        &daemon,
        &[&format!("{group} from {}", stream.source), "rp_filter=1 drops it"],
        "wan/rp_filter=0",
    );
    assert_eq!(edge.lan.numbers(&stream), [0; 0]);

    run_remedy(&daemon, &edge.router);
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_source_that_is_not_accepted_is_named(family: Family) {
    let edge = Edge::build();
    let model = Model::new(family).upstream("wan", json!({"accepted-source": [only(family.source(2))]}));
    let (daemon, group) = start_joined(&edge, family, model);
    let stream = edge.broadcast(group);
    expect_problem(
        &daemon,
        &[&format!("{group} from {}", stream.source), "not accepted"],
        "`accepted-source`",
    );

    daemon.reload(Model::new(family).upstream("wan", json!({"accepted-source": [only(stream.source)]})));
    edge.expect_picture(&daemon, group);
}

#[apply(scenario)]
fn a_source_with_one_of_our_addresses_is_named() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let source = family.source(1);
    edge.router.ip(&format!("address add {source}/32 dev lan2"));
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    let stream = edge.broadcast(group);
    expect_problem(
        &daemon,
        &[&format!("wan: {group} from {source}"), "one of its own"],
        "different unicast addresses",
    );
    assert_eq!(edge.lan.numbers(&stream), [0; 0]);

    edge.router.ip(&format!("address delete {source}/32 dev lan2"));
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}

/// lan2 is a second upstream, and the sources are assigned the wrong way round.
#[apply(both_families)]
fn a_source_that_is_expected_from_another_upstream_is_named(family: Family) {
    let edge = Edge::build();
    let model = |on_wan, on_lan2| {
        Model::without_lans(family)
            .downstream("lan", json!({}))
            .upstream("wan", json!({"source-prefix": [only(family.source(on_wan))]}))
            .upstream("lan2", json!({"source-prefix": [only(family.source(on_lan2))]}))
    };
    let (daemon, group) = start_joined(&edge, family, model(2, 1));
    let stream = edge.broadcast(group);
    expect_problem(
        &daemon,
        &[
            &format!("wan: {group} from {}", stream.source),
            "expected from another interface",
        ],
        "`source-prefix`",
    );
    assert_eq!(edge.lan.numbers(&stream), [0; 0]);

    daemon.reload(model(1, 2));
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_ttl_of_one_is_named(family: Family) {
    let edge = Edge::build();
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    while_sending(&edge, group, 100, 1, || {
        expect_problem(&daemon, &["does not leave on lan", "its TTL is 1"], "prerouting chain");
        assert!(!has_data(&edge.lan, group));
        add_rule(
            &edge,
            "prerouting",
            group,
            family.pick("ip ttl set 8", "ip6 hoplimit set 8"),
        );
        eventually("the raised TTL passes", || has_data(&edge.lan, group));
        expect_no_problem(&daemon);
    });
}

#[apply(scenario)]
fn a_ttl_under_the_threshold_is_named() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let (daemon, group) = start_joined(
        &edge,
        family,
        Model::new(family).downstream("lan", json!({"ttl-threshold": 32})),
    );
    let _stream = edge.broadcast(group);
    expect_problem(
        &daemon,
        &["does not leave on lan", "must be above 32"],
        "`ttl-threshold`",
    );

    daemon.reload(Model::new(family));
    edge.expect_picture(&daemon, group);
}

#[apply(both_families)]
fn a_small_mtu_is_named_and_the_advised_one_mends_it(family: Family) {
    let edge = Edge::build();
    edge.router.ip("link set lan mtu 1300");
    // The sender would otherwise learn the MTU, and fragment.
    drop_in_chain(&edge, "output", edge.provider.address(family));
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    let packet_length = 1400 + family.pick(28, 48);
    while_sending(&edge, group, 1400, 16, || {
        expect_problem(
            &daemon,
            &["does not leave on lan", "the MTU is 1300"],
            &format!("lan to {packet_length}"),
        );
        assert!(!has_data(&edge.lan, group));
        edge.router.ip(&format!("link set lan mtu {packet_length}"));
        eventually("the large packets pass", || has_data(&edge.lan, group));
        expect_no_problem(&daemon);
    });
}

fn expect_firewall_named(family: Family, hook: &str, cause: &str) {
    let edge = Edge::build();
    drop_in_chain(&edge, hook, family.group(1));
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    let stream = edge.broadcast(group);
    expect_problem(&daemon, &[&format!("{group} from {}", stream.source), cause], hook);
    assert_eq!(edge.lan.numbers(&stream), [0; 0]);

    edge.router.run("nft", &["flush ruleset"]);
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_drop_in_the_forward_chain_is_named(family: Family) {
    expect_firewall_named(family, "forward", "does not leave on lan");
}

#[apply(both_families)]
fn a_drop_in_the_prerouting_chain_is_named(family: Family) {
    expect_firewall_named(family, "prerouting", "dropped before routing");
}

#[apply(scenario)]
fn a_firewall_is_not_taken_for_an_rp_filter_that_lets_the_source_pass() {
    for filtering in [1, 2] {
        let edge = Edge::build();
        let family = Family::Ipv4;
        edge.router.ip("route add default via 192.0.2.1");
        edge.router.sysctl("ipv4/conf/wan/rp_filter", filtering);
        drop_in_chain(&edge, "prerouting", family.group(1));
        let (daemon, group) = start_joined(&edge, family, Model::new(family));
        let _stream = edge.broadcast(group);
        expect_problem(&daemon, &["dropped before routing"], "prerouting");
    }
}

#[apply(scenario)]
fn rp_filter_on_a_lan_source_is_named() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    edge.router.sysctl("ipv4/conf/lan2/rp_filter", 1);
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    let stream = edge.tv3.stream(address("10.9.9.9"), group);
    expect_problem(
        &daemon,
        &["lan2:", "from 10.9.9.9", "rp_filter=1 drops it"],
        "lan2/rp_filter=0",
    );

    run_remedy(&daemon, &edge.router);
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_stream_in_another_vlan_is_named(family: Family) {
    let edge = Edge::build();
    let (daemon, group) = start_joined(&edge, family, Model::new(family));
    edge.provider.host.ip("link add link eth name tagged type vlan id 35");
    let tagged = edge.provider.host.link("tagged");
    tagged.up(&["fe80::35/64"]);
    let stream = tagged.stream(family.source(1), group);
    expect_problem(
        &daemon,
        &[&format!("wan: joined {group}"), "in VLAN 35 of wan"],
        "type vlan id 35",
    );

    run_remedy(&daemon, &edge.router);
    expect_problem(&daemon, &["on iptv"], "make iptv the upstream");
    daemon.reload(
        Model::new(family)
            .upstream("wan", json!({"enabled": false}))
            .upstream("iptv", json!({})),
    );
    edge.lan.expect_stream(&stream);
    expect_no_problem(&daemon);
}
