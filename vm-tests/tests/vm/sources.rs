//! Source filters: source-specific channels, blocked sources, and their merge.

use crate::prelude::*;

fn two_streams(edge: &Edge, group: IpAddr) -> [Stream; 2] {
    [1, 2].map(|number| edge.provider.stream(Family::of(group).source(number), group))
}

/// What the router says of the group when the provider asks.
fn current_state(edge: &Edge, group: IpAddr) -> Record {
    let answers = edge.wan.henceforth();
    let family = Family::of(group);
    edge.provider
        .inject(&Query::about(group, &[]).packet(edge.provider.control_address(family)));
    let is_answer = |record: &Record| matches!(record.kind, Kind::IsInclude | Kind::IsExclude);
    wait_for("the query is answered", || {
        answers.records(group).into_iter().find(is_answer)
    })
}

#[apply(both_families)]
fn a_source_specific_viewer_gets_its_source_alone(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let _daemon = edge.start(Edge::config());
    let [wanted, other] = two_streams(&edge, group);
    let viewer = edge.tv1.join_source(wanted.source, group);
    viewer.expect_stream(&wanted);
    edge.expect_absent(&edge.lan, &other);
    let mut records = edge.wan.records(group);
    records.dedup();
    assert_eq!(records, [Record::new(Kind::Allow, group, &[wanted.source])]);

    viewer.leave();
    edge.wan
        .expect_record(&Record::new(Kind::Block, group, &[wanted.source]));
    edge.expect_stop(&edge.lan, &wanted);
}

#[apply(both_families)]
fn a_join_without_a_source_is_ignored_in_the_source_specific_range(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let _daemon = edge.start(Edge::config());
    edge.tv1.report(&[Record::join(group)]);
    edge.tv1
        .inject(&wire::older_report(edge.tv1.control_address(family), group));
    edge.flush_reports(family);
    edge.expect_absent(&edge.lan, &edge.broadcast(group));
    assert_eq!(edge.wan.records(group), []);
}

#[apply(both_families)]
fn two_lans_get_their_own_sources_and_the_provider_hears_of_both(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let _daemon = edge.start(Edge::config());
    let [first, second] = two_streams(&edge, group);
    let viewers = [
        edge.tv1.join_source(first.source, group),
        edge.tv3.join_source(second.source, group),
    ];
    viewers[0].expect_stream(&first);
    viewers[1].expect_stream(&second);
    edge.expect_absent(&edge.lan, &second);
    edge.expect_absent(&edge.lan2, &first);
    assert_eq!(
        current_state(&edge, group),
        Record::new(Kind::IsInclude, group, &[first.source, second.source])
    );
}

#[apply(both_families)]
fn a_blocked_source_stops_and_returns_when_unblocked(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let [kept, blocked] = two_streams(&edge, group);
    let viewer = edge.tv1.join(group);
    viewer.expect_stream(&blocked);

    viewer.block(blocked.source);
    edge.expect_stop(&edge.lan, &blocked);
    assert_eq!(
        current_state(&edge, group),
        Record::new(Kind::IsExclude, group, &[blocked.source])
    );

    viewer.unblock(blocked.source);
    viewer.expect_stream(&blocked);
    edge.wan
        .expect_record(&Record::new(Kind::Allow, group, &[blocked.source]));
    edge.lan.expect_unbroken(&kept);
}

#[apply(both_families)]
fn a_source_that_one_viewer_blocks_reaches_another(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let stream = edge.broadcast(group);
    let choosy = edge.tv1.join(group);
    choosy.expect_stream(&stream);
    choosy.block(stream.source);
    edge.expect_stop(&edge.lan, &stream);

    edge.tv2.join(group).expect_stream(&stream);
}

#[apply(both_families)]
fn a_source_that_one_lan_includes_is_not_excluded_upstream(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let [contested, unwanted] = two_streams(&edge, group);
    edge.tv1.report(&[Record::new(
        Kind::IsExclude,
        group,
        &[contested.source, unwanted.source],
    )]);
    let viewer = edge.tv3.join_source(contested.source, group);
    viewer.expect_stream(&contested);
    edge.flush_reports(family);
    edge.expect_absent(&edge.lan, &contested);
    assert_eq!(
        current_state(&edge, group),
        Record::new(Kind::IsExclude, group, &[unwanted.source])
    );
}
