//! What a leave does, with explicit tracking (RFC 6636) and without.

use crate::prelude::*;

fn tracking() -> ProxyConfig {
    Edge::config().downstream("explicit-tracking", true)
}

/// Last-member queries would outlast the scenario, so only tracking can stop a stream.
fn tracking_with_slow_queries() -> ProxyConfig {
    tracking().downstream("last-member-query-interval", 60)
}

#[apply(both_families)]
fn the_last_tracked_leave_stops_the_stream_at_once(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(tracking_with_slow_queries());
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);

    viewer.leave();
    edge.lan.expect_record(&Record::leave(group));
    edge.flush_reports(family);
    edge.expect_absent(&edge.lan.henceforth(), &stream);
    edge.wan.expect_record(&Record::leave(group));
}

#[apply(both_families)]
fn the_last_tracked_leave_of_a_source_stops_that_source_at_once(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let _daemon = edge.start(tracking_with_slow_queries());
    let [left, kept] = [1, 2].map(|number| edge.provider.stream(family.source(number), group));
    let leaver = edge.tv1.join_source(left.source, group);
    let stayer = edge.tv2.join_source(kept.source, group);
    leaver.expect_stream(&left);
    stayer.expect_stream(&kept);

    leaver.leave();
    edge.lan.expect_record(&Record::new(Kind::Block, group, &[left.source]));
    edge.flush_reports(family);
    edge.expect_absent(&edge.lan.henceforth(), &left);
    edge.lan.expect_unbroken(&kept);
}

#[apply(both_families)]
fn a_tracked_leave_spares_the_second_viewer(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(tracking_with_slow_queries());
    let second = edge.tv2.join(group);
    let stream = edge.broadcast(group);
    second.expect_stream(&stream);
    let first = edge.tv1.join(group);
    edge.lan.expect_record(&Record::join(group));

    first.leave();
    edge.lan.expect_record(&Record::leave(group));
    edge.flush_reports(family);
    edge.lan.expect_unbroken(&stream);
    assert!(!edge.wan.records(group).contains(&Record::leave(group)));

    second.leave();
    edge.expect_stop(&edge.lan, &stream);
}

/// tv1 leaves two groups, of which tv2 watches the first. The end of the second shows that the queries are over.
fn a_leave_is_checked_by_queries(edge: &Edge, family: Family) {
    let [shared, lone] = [1, 2].map(|number| family.group(number));
    let stayer = edge.tv2.join(shared);
    let stream = edge.broadcast(shared);
    stayer.expect_stream(&stream);
    edge.tv1.report(&[Record::join(shared), Record::join(lone)]);
    edge.tv1
        .inject(&wire::older_report(edge.tv1.control_address(family), lone));
    edge.wan.expect_record(&Record::join(lone));

    edge.tv1.report(&[Record::leave(shared), Record::leave(lone)]);
    let (packet, _) = edge.lan.expect_query(shared);
    assert_eq!(packet.destination, shared, "snooping switches pass no other");
    edge.wan.expect_record(&Record::leave(lone));
    edge.flush_reports(family);
    edge.lan.expect_unbroken(&stream);
    assert!(!edge.wan.records(shared).contains(&Record::leave(shared)));
}

#[apply(both_families)]
fn an_untracked_leave_is_queried_and_spares_the_viewer_that_answers(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config().downstream("last-member-query-interval", 2));
    a_leave_is_checked_by_queries(&edge, family);
}

#[apply(both_families)]
fn a_group_with_an_older_host_is_queried_in_spite_of_tracking(family: Family) {
    let edge = Edge::build();
    edge.tv2.force_version(family, family.pick(2, 1));
    let _daemon = edge.start(tracking().downstream("last-member-query-interval", 2));
    a_leave_is_checked_by_queries(&edge, family);
}

#[apply(both_families)]
fn an_older_hosts_leave_does_not_stop_the_stream_before_the_queries_end(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    edge.tv1.force_version(family, family.pick(2, 1));
    let _daemon = edge.start(tracking().downstream("last-member-query-interval", 60));
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);

    viewer.leave();
    edge.lan.expect_query(group);
    edge.flush_reports(family);
    edge.lan.expect_unbroken(&stream);
}

#[apply(both_families)]
fn an_untracked_leave_of_a_source_is_queried_for_that_source(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let source = family.source(1);
    let _daemon = edge.start(Edge::config());
    edge.tv1
        .report(&[Record::new(Kind::Allow, group, &[source, family.source(2)])]);
    edge.tv1.report(&[Record::new(Kind::Block, group, &[source])]);
    edge.wan.expect_record(&Record::new(Kind::Block, group, &[source]));

    let expected = Query {
        response_time: Duration::from_secs(1),
        ..Query::about(group, &[source])
    };
    let queries: Vec<_> = edge
        .lan
        .queries(group)
        .iter()
        .map(|packet| packet.query().unwrap().clone())
        .collect();
    assert_eq!(queries, [expected.clone(), expected]);
}

#[apply(both_families)]
fn a_query_that_repeats_after_an_answer_has_the_suppress_flag(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config().downstream("last-member-query-interval", 3));
    edge.tv1.report(&[Record::join(group)]);
    edge.tv1.report(&[Record::leave(group)]);
    let (_, first) = edge.lan.expect_query(group);
    let later = edge.lan.henceforth();
    edge.tv2.report(&[Record::new(Kind::IsExclude, group, &[])]);
    let (_, second) = later.expect_query(group);
    assert_eq!([first.suppress, second.suppress], [false, true]);
}
