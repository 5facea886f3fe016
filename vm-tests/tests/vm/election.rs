//! Another router on the LAN, and the querier rule of RFC 4605 section 4.2.

use crate::prelude::*;

fn lower_address(family: Family) -> IpAddr {
    family.address("198.51.100.1", "fe80::1")
}

/// A viewer on `lan` that is getting its stream.
struct Watching {
    edge: Edge,
    daemon: Daemon,
    stream: Stream,
    _viewer: Viewer,
}

impl Watching {
    fn start(family: Family, config: ProxyConfig) -> Self {
        let edge = Edge::build();
        let daemon = edge.start(config);
        let viewer = edge.tv1.join(family.group(1));
        let stream = edge.broadcast(family.group(1));
        viewer.expect_stream(&stream);
        Self {
            edge,
            daemon,
            stream,
            _viewer: viewer,
        }
    }
}

#[apply(both_families)]
fn a_lower_querier_takes_over_queries_and_forwarding(family: Family) {
    let Watching {
        edge, daemon, stream, ..
    } = &Watching::start(family, Edge::config());
    edge.tv2.inject(&Query::general(family).packet(lower_address(family)));
    edge.expect_stop(&edge.lan, stream);
    daemon.expect_row("interfaces", &["lan", &lower_address(family).to_string()]);
}

#[apply(both_families)]
fn the_router_is_silent_while_another_queries(family: Family) {
    let config = Edge::config()
        .downstream("query-interval", 2)
        .downstream("query-max-response-time", 1);
    let Watching { edge, stream, .. } = &Watching::start(family, config);
    edge.tv2.inject(&Query::general(family).packet(lower_address(family)));
    edge.expect_stop(&edge.lan, stream);

    let lost = edge.lan.henceforth();
    let kept = edge.lan2.henceforth();
    eventually("the other LAN is queried twice", || {
        kept.queries(family.unspecified()).len() >= 2
    });
    assert!(lost.queries(family.unspecified()).is_empty());
}

/// With its own query interval, the router would wait for over four minutes.
#[apply(both_families)]
fn the_router_takes_over_by_the_timers_of_the_querier_that_fell_silent(family: Family) {
    let Watching { edge, stream, .. } =
        &Watching::start(family, Edge::config().downstream("query-max-response-time", 2));
    let later = edge.lan.henceforth();
    edge.tv2.inject(
        &Query {
            interval_code: 3,
            ..Query::general(family)
        }
        .packet(lower_address(family)),
    );
    edge.expect_stop(&edge.lan, stream);

    let (packet, _) = later.expect_query(family.unspecified());
    assert_eq!(packet.source, edge.router.link("lan").control_address(family));
    edge.lan.expect_stream(stream);
}

#[apply(both_families)]
fn a_higher_or_unspecified_address_does_not_win(family: Family) {
    let Watching {
        edge, daemon, stream, ..
    } = &Watching::start(family, Edge::config());
    for rival in [family.address("198.51.100.99", "fe80::99"), family.unspecified()] {
        edge.tv2.inject(&Query::general(family).packet(rival));
    }
    edge.flush_reports(family);
    edge.lan.expect_unbroken(stream);
    assert!(daemon.shows("interfaces", &["lan", family.pick("IGMPv3", "MLDv2"), "self"]));
}

#[apply(both_families)]
fn forwarding_always_outlasts_a_lost_election(family: Family) {
    let Watching {
        edge, daemon, stream, ..
    } = &Watching::start(family, Edge::config().downstream("forwarding", "always"));
    edge.tv2.inject(&Query::general(family).packet(lower_address(family)));
    daemon.expect_row("interfaces", &["lan", &lower_address(family).to_string()]);
    edge.lan.expect_unbroken(stream);
}

#[apply(both_families)]
fn forwarding_never_leaves_only_a_querier(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let mut config = serde_json::Value::from(Edge::config().only(family));
    let querier = &mut config["routing"]["control-plane-protocols"]["control-plane-protocol"][0][family.protocol()];
    querier["interfaces"]["interface"][0]["forwarding"] = "never".into();
    let daemon = edge.start(config);
    edge.lan.expect_query(family.unspecified());
    let _viewer = edge.tv1.join(group);
    daemon.expect_row("groups", &["lan", &group.to_string()]);
    edge.expect_absent(&edge.lan, &edge.broadcast(group));
    assert_eq!(edge.wan.records(group), []);
}
