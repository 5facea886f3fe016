//! The General Queries that the router sends.

use crate::prelude::*;

#[apply(both_families)]
fn a_general_query_has_the_form_that_hosts_demand(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    for (tap, link) in [(&edge.lan, "lan"), (&edge.lan2, "lan2")] {
        let (packet, query) = tap.expect_query(family.unspecified());
        assert_eq!(
            query,
            Query {
                response_time: Duration::from_secs(10),
                ..Query::general(family)
            }
        );
        assert_eq!(packet.source, edge.router.link(link).control_address(family));
        assert_eq!(
            (packet.destination, packet.hop_limit, packet.router_alert),
            (query.destination(), 1, true)
        );
    }
    edge.flush_reports(family);
    assert!(
        edge.wan.queries(family.unspecified()).is_empty(),
        "the provider was queried"
    );
}

#[apply(both_families)]
fn queries_repeat_with_the_configured_timers(family: Family) {
    let edge = Edge::build();
    let timers = Edge::config()
        .downstream("query-interval", 2)
        .downstream("query-max-response-time", 1);
    let _daemon = edge.start(timers.downstream("robustness-variable", 3));
    eventually("a query follows the three of the start", || {
        edge.lan.queries(family.unspecified()).len() > 3
    });
    let expected = Query {
        response_time: Duration::from_secs(1),
        robustness: 3,
        interval_code: 2,
        ..Query::general(family)
    };
    for packet in edge.lan.queries(family.unspecified()) {
        assert_eq!(packet.query(), Some(&expected));
    }
}

#[apply(both_families)]
fn an_igmpv2_or_mldv1_querier_makes_hosts_fall_back_and_serves_them(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config().only(family).downstream("version", family.pick(2, 1)));
    assert_eq!(edge.lan.expect_query(family.unspecified()).1.version, Version::V2);
    let viewer = edge.tv1.join(group);
    viewer.expect_stream(&edge.broadcast(group));
    edge.lan.expect_record(&Record::new(Kind::V2Report, group, &[]));
}
