//! Linux bridges that snoop: as the router's own LAN, and as a switch on it.

use crate::prelude::*;

/// `br0` has the ports `lan` and `lan2`.
fn own_bridge(options: &str) -> Edge {
    let edge = Edge::build();
    edge.router.ip(&format!(
        "address flush dev lan
         address flush dev lan2
         link add br0 type bridge {options}
         link set lan master br0
         link set lan2 master br0"
    ));
    edge.router.link("br0").up(&Edge::LAN_ADDRESSES);
    edge.router.link("br0").wait_until_running();
    edge
}

fn config() -> ProxyConfig {
    ProxyConfig::new("wan", &["br0"])
        .querying_briskly()
        .downstream("explicit-tracking", true)
}

#[apply(both_families)]
fn a_tracked_leave_prunes_the_bridge_port(family: Family) {
    let edge = own_bridge("");
    let _daemon = edge.start(config());
    let [any, named] = [family.group(1), family.ssm_group(1)].map(|group| edge.broadcast(group));
    let watch = |tv: &Link| [tv.join(any.group), tv.join_source(named.source, named.group)];
    let _staying = watch(&edge.tv1);
    let leaving = watch(&edge.tv3);
    for stream in [&any, &named] {
        edge.lan.expect_stream(stream);
        edge.lan2.expect_stream(stream);
    }
    for viewer in leaving {
        viewer.leave();
    }
    edge.expect_stop(&edge.lan2, &any);
    edge.expect_stop(&edge.lan2, &named);
    edge.lan.expect_stream(&any);
    edge.lan.expect_stream(&named);
}

#[apply(both_families)]
fn a_viewer_that_has_changed_its_address_ends_the_stream_by_leaving(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config().downstream("explicit-tracking", true));
    let viewer = edge.tv1.join(family.group(1));
    let stream = edge.broadcast(family.group(1));
    viewer.expect_stream(&stream);
    edge.tv1.host.ip("address flush dev eth");
    edge.tv1.up(&["198.51.100.99/25", "fe80::99/64"]);
    viewer.leave();
    edge.expect_stop(&edge.lan, &stream);
}

#[apply(both_families)]
fn our_own_bridges_querier_never_wins(family: Family) {
    let edge = own_bridge("mcast_query_use_ifaddr 1 mcast_query_interval 100 mcast_startup_query_interval 100");
    // It is made to forget other queriers at once, and would then keep IGMPv2 reports from the box.
    edge.router.ip("link set br0 type bridge mcast_router 2");
    let daemon = edge.start(config());
    // The bridge takes these for its queries, and the daemon's own stay those of its subnet.
    edge.router
        .ip("address add fe80::1/64 dev br0\naddress add 10.0.0.1/24 dev br0 scope link");
    let arrivals = Tap::on(&edge.router);
    edge.router
        .ip("link set br0 type bridge mcast_querier_interval 1 mcast_querier 1");
    eventually("the bridge queries", || {
        edge.router
            .ip("link set br0 type bridge mcast_querier 0\nlink set br0 type bridge mcast_querier 1");
        edge.router.ip("link set br0 down\nlink set br0 up\naddress replace fe80::10/64 dev br0\naddress replace fe80::1/64 dev br0");
        !arrivals.queries(family.unspecified()).is_empty()
    });
    edge.tv1
        .join(family.group(1))
        .expect_stream(&edge.broadcast(family.group(1)));
    assert!(daemon.shows("interfaces", &["br0", family.pick("IGMPv3", "MLDv2"), "self"]));
    assert!(!daemon.process.log().contains("has won"));
}

/// Older reports go only to the ports on which the switch knows of a router.
#[apply(both_families)]
fn a_router_that_does_not_query_stays_known_to_the_switch(family: Family) {
    let edge = Edge::build();
    // The switch forgets a router after 6 s, and has the lowest address.
    edge.hub.link("hub").up(&["198.51.100.2/25", "fe80::2/64"]);
    edge.hub.ip(
        "link set hub type bridge mcast_snooping 1 mcast_query_use_ifaddr 1 mcast_querier_interval 600
                 link set hub type bridge mcast_query_interval 100 mcast_startup_query_interval 100
                 link set hub type bridge mcast_query_response_interval 50 mcast_querier 1",
    );
    edge.tv1.force_version(family, family.pick(2, 1));
    let daemon = edge.start(
        Edge::config()
            .downstream("forwarding", "always")
            .downstream("mrd-interval", 4),
    );
    daemon.expect_row("interfaces", &["lan", family.pick("198.51.100.2", "fe80::2")]);
    let later = edge.lan.henceforth();
    eventually("our last query is forgotten", || {
        later.queries(family.unspecified()).len() > 8
    });
    edge.tv1
        .join(family.group(1))
        .expect_stream(&edge.broadcast(family.group(1)));
}

#[apply(both_families)]
fn router_discovery_is_as_the_rfc_draws_it(family: Family) {
    let edge = Edge::build();
    let mut daemon = edge.start(Edge::config().only(family));
    let to_snoopers = || {
        edge.lan
            .packets(|packet| packet.destination == family.address("224.0.0.106", "ff02::6a"))
    };
    eventually("an Advertisement arrives", || !to_snoopers().is_empty());
    assert!(daemon.stop(Signal::SIGINT).success());
    let packets = to_snoopers();
    assert!(
        packets
            .iter()
            .all(|packet| packet.router_alert && packet.hop_limit == 1)
    );
    if family == Family::Ipv4 {
        // tshark knows only the type numbers of an early draft.
        let messages: Vec<_> = packets.iter().map(|packet| &packet.bytes[24..]).collect();
        assert_eq!(messages[0], [0x30, 20, 0xcf, 0x6c, 0, 125, 0, 2]);
        assert_eq!(messages[messages.len() - 1][..4], [0x32, 0, 0xcd, 0xff]);
        return;
    }
    let read = inspect::tshark(
        &packets.into_iter().map(|packet| packet.bytes).collect::<Vec<_>>(),
        "-V",
    );
    for text in [
        "Multicast Router Advertisement",
        "Multicast Router Termination",
        "Query Interval: 125",
    ] {
        assert!(read.contains(text), "no `{text}` in {read}");
    }
    assert!(!read.contains("incorrect"), "{read}");
}
