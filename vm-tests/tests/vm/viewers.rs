//! Hosts of each version join, watch and leave.

use crate::prelude::*;

/// Only the LAN that asked gets the stream, and only while it asks.
fn watch_and_leave(edge: &Edge, family: Family) {
    let _daemon = edge.start(Edge::config());
    let group = family.group(1);
    let viewer = edge.tv1.join(group);
    edge.wan.expect_record(&Record::join(group));
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    edge.expect_absent(&edge.lan2, &stream);
    edge.lan.expect_unbroken(&stream);
    assert!(
        edge.lan.numbers(&stream).contains(&0),
        "the first datagram did not wait for its route"
    );

    viewer.leave();
    edge.wan.expect_record(&Record::leave(group));
    edge.expect_stop(&edge.lan, &stream);
}

#[apply(both_families)]
fn a_current_host_watches_and_leaves(family: Family) {
    watch_and_leave(&Edge::build(), family);
}

#[apply(both_families)]
fn an_igmpv2_or_mldv1_host_watches_and_leaves(family: Family) {
    let edge = Edge::build();
    edge.tv1.force_version(family, family.pick(2, 1));
    watch_and_leave(&edge, family);
    edge.lan
        .expect_record(&Record::new(Kind::V2Leave, family.group(1), &[]));
}

#[apply(scenario)]
fn an_igmpv1_host_watches_until_it_stops_answering() {
    let edge = Edge::build();
    let group = Family::Ipv4.group(1);
    edge.tv1.force_version(Family::Ipv4, 1);
    let config = Edge::config()
        .downstream("query-interval", 4)
        .downstream("query-max-response-time", 1);
    let _daemon = edge.start(config);
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    edge.lan.expect_record(&Record::new(Kind::V1Report, group, &[]));

    viewer.leave();
    edge.wan.expect_record(&Record::leave(group));
    edge.expect_stop(&edge.lan, &stream);
}

#[apply(both_families)]
fn a_host_that_joined_before_the_start_is_found_by_a_query(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    eventually("the host has sent its join twice", || {
        edge.lan.records(group).len() >= 2
    });
    let _daemon = edge.start(Edge::config().downstream("query-max-response-time", 1));
    viewer.expect_stream(&stream);
}

#[apply(both_families)]
fn each_lan_joins_and_leaves_by_itself(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let first = edge.tv1.join(group);
    let second = edge.tv3.join(group);
    let stream = edge.broadcast(group);
    first.expect_stream(&stream);
    second.expect_stream(&stream);

    first.leave();
    edge.expect_stop(&edge.lan, &stream);
    edge.lan2.expect_unbroken(&stream);
    assert!(!edge.wan.records(group).contains(&Record::leave(group)));
}

#[apply(both_families)]
fn a_damaged_report_joins_nothing(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let mut report = wire::report(edge.tv1.control_address(family), &[Record::join(group)]);
    *report.last_mut().unwrap() += 1;
    edge.tv1.inject(&report);
    edge.flush_reports(family);
    assert_eq!([edge.wan.records(group), edge.wan.records(family.group(2))], [[], []]);
}
