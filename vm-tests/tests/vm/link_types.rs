//! Links other than a plain Ethernet in the main table.

use crate::prelude::*;

/// A link that enters a VRF goes down and up, which would cost it its IPv6 addresses.
fn move_to_vrf(router: &Host, links: &[&str]) {
    router.sysctl("ipv6/conf/all/keep_addr_on_down", 1);
    let moves: String = links
        .iter()
        .map(|link| format!("link set {link} master tenant\n"))
        .collect();
    router.ip(&format!("link add tenant up type vrf table 10\n{moves}"));
    for link in links {
        router.link(link).wait_until_running();
    }
}

#[apply(both_families)]
fn links_in_a_vrf_are_routed_in_its_table(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    move_to_vrf(&edge.router, &["wan", "lan", "lan2"]);
    let _daemon = edge.start(Edge::config());
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    edge.wan.expect_record(&Record::join(group));
    assert_eq!(
        edge.router.multicast_interfaces(family),
        [""; 0],
        "the main table is in use"
    );

    viewer.leave();
    edge.expect_stop(&edge.lan, &stream);
}

#[apply(both_families)]
fn links_that_move_to_a_vrf_take_their_service_along(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config().querying_briskly());
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    move_to_vrf(&edge.router, &["wan", "lan", "lan2"]);
    eventually("the main table is empty", || {
        edge.router.multicast_interfaces(family).is_empty()
    });
    viewer.expect_stream(&stream);
}

#[apply(both_families)]
fn a_lan_in_another_vrf_than_the_upstream_gets_nothing(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    move_to_vrf(&edge.router, &["lan"]);
    let daemon = edge.start(Edge::config());
    let _viewer = edge.tv1.join(group);
    daemon.expect_row("groups", &["lan", &group.to_string()]);
    edge.expect_absent(&edge.lan, &edge.broadcast(group));
    assert_eq!(edge.wan.records(group), []);
}

#[apply(both_families)]
fn a_snooping_bridge_as_the_lan_delivers_to_the_viewers_port_alone(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    edge.router.ip("address flush dev lan
                    address flush dev lan2
                    link add br-lan type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2
                    link set lan master br-lan
                    link set lan2 master br-lan");
    let bridge = edge.router.link("br-lan");
    bridge.up(&Edge::LAN_ADDRESSES);
    bridge.wait_until_running();
    let _daemon = edge.start(ProxyConfig::new("wan", &["br-lan"]).querying_briskly());
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);

    // The bridge floods until a querier has been present for one response time.
    let _other_viewer = edge.tv3.join(family.group(2));
    let control = edge.broadcast(family.group(2));
    let stops_at = |tap: &Tap| {
        let later = tap.henceforth();
        stream.wait_for_more(4);
        edge.lan2.expect_stream(&control);
        later.numbers(&stream).is_empty()
    };
    eventually("the other port is spared", || stops_at(&edge.lan2));
    viewer.expect_stream(&stream);

    viewer.leave();
    edge.wan.expect_record(&Record::leave(group));
    eventually("the stream stops", || stops_at(&edge.lan));
}

#[apply(both_families)]
fn a_point_to_point_upstream_carries_reports_queries_and_data(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let tunnel = |host: &Host, [near, far]: [u8; 2]| {
        host.ip(&format!(
            "link add ptp type gre local 192.0.2.{near} remote 192.0.2.{far} ttl 64
             address add 198.18.0.{near} peer 198.18.0.{far} dev ptp
             address add fe80::a:{near}/64 dev ptp
             link set ptp multicast on up"
        ));
        host.link("ptp")
    };
    let near = tunnel(&edge.router, [2, 1]);
    let far = tunnel(&edge.provider.host, [1, 2]);
    let _daemon = edge.start(ProxyConfig::new("ptp", &["lan"]));
    let viewer = edge.tv1.join(group);
    assert_eq!(
        edge.wan.expect_record(&Record::join(group)).source,
        near.control_address(family)
    );
    viewer.expect_stream(&far.stream(family.source(1), group));

    far.inject(&Query::general(family).packet(far.control_address(family)));
    edge.wan.expect_record(&Record::new(Kind::IsExclude, group, &[]));
}

/// As `wg-quick` leaves it: without a link-local address at either end, so the far kernel reports from `::`.
fn wireguard(ends: [(&Host, &str); 2]) -> [Link; 2] {
    let folder = tempfile::tempdir_in("/run").unwrap();
    let key_file = |end: usize| folder.path().join(end.to_string()).display().to_string();
    let public_keys = [0, 1].map(|end| {
        ends[end]
            .0
            .run("sh", &["-c", &format!("wg genkey | tee {} | wg pubkey", key_file(end))])
    });
    [0, 1].map(|end| {
        let host = ends[end].0;
        let endpoint = format!("{}:51820", ends[1 - end].1);
        host.ip("link add wg0 type wireguard");
        let own = format!("set wg0 listen-port 51820 private-key {}", key_file(end));
        let peer = format!(
            "peer {} endpoint {endpoint} allowed-ips 0.0.0.0/0,::/0",
            public_keys[1 - end].trim()
        );
        host.run("wg", &format!("{own} {peer}").split(' ').collect::<Vec<_>>());
        host.link("wg0").up(&[
            &format!("10.9.0.{}/24", end + 1),
            &format!("2001:db8:9::{}/64", end + 1),
        ]);
        host.link("wg0")
    })
}

#[apply(both_families)]
fn a_viewer_behind_wireguard_is_served_and_answers_queries(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let [_, far] = wireguard([(&edge.router, "198.51.100.129"), (&edge.tv3.host, "198.51.100.130")]);
    let earlier_viewer = far.join(group);
    let _daemon = edge.start(
        ProxyConfig::new("wan", &["wg0"])
            .querying_briskly()
            .downstream("explicit-tracking", true),
    );
    earlier_viewer.expect_stream(&edge.broadcast(group));
    earlier_viewer.leave();
    edge.wan.expect_record(&Record::leave(group));
}

#[apply(both_families)]
fn two_routers_are_joined_by_wireguard(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let tv = Host::create().link("eth");
    let branch = &edge.tv3.host;
    wireguard([(&edge.router, "198.51.100.129"), (branch, "198.51.100.130")]);
    branch.cable(&[("lan", &tv)]);
    branch.link("lan").up(&["192.168.1.1/24", "fe80::1/64"]);
    tv.up(&["192.168.1.21/24", "fe80::21/64"]);
    let _head = edge.start(ProxyConfig::new("wan", &["wg0"]).querying_briskly());
    let branch = Daemon::start(branch, ProxyConfig::new("wg0", &["lan"]).querying_briskly());
    tv.join(group).expect_stream(&edge.broadcast(group));
    branch.expect_row("interfaces", &["wg0", "upstream", "MLDv2", "fe80::2"]);
}
