//! The router as a host towards the provider.

use std::collections::BTreeSet;

use crate::prelude::*;

fn ask(edge: &Edge, query: &Query) -> Tap {
    let answers = edge.wan.henceforth();
    edge.provider
        .inject(&query.packet(edge.provider.control_address(Family::of(query.group))));
    answers
}

/// Joins any-source group 1 and two sources of source-specific group 1.
fn subscribe(edge: &Edge, family: Family) {
    let channels = Record::new(Kind::Allow, family.ssm_group(1), &[family.source(1), family.source(2)]);
    edge.tv1.report(&[Record::join(family.group(1)), channels]);
    edge.flush_reports(family);
}

fn groups_reported(tap: &Tap, kind: Kind) -> BTreeSet<IpAddr> {
    let records = tap.collect(|packet| packet.records().to_vec());
    records
        .iter()
        .filter(|record| record.kind == kind)
        .map(|record| record.group)
        .collect()
}

#[apply(both_families)]
fn a_join_is_reported_in_the_form_that_routers_demand_and_repeated(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    edge.tv1.report(&[Record::join(group)]);
    let packet = edge.wan.expect_record(&Record::join(group));
    assert_eq!(packet.source, edge.router.link("wan").control_address(family));
    assert_eq!(packet.destination, family.address("224.0.0.22", "ff02::16"));
    assert_eq!((packet.hop_limit, packet.router_alert), (1, true));
    eventually("the report is repeated", || {
        edge.wan.records(group) == [Record::join(group), Record::join(group)]
    });
}

#[apply(both_families)]
fn a_general_query_is_answered_for_every_group(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    subscribe(&edge, family);
    let answers = ask(&edge, &Query::general(family));
    answers.expect_record(&Record::new(Kind::IsExclude, family.group(1), &[]));
    answers.expect_record(&Record::new(
        Kind::IsInclude,
        family.ssm_group(1),
        &[family.source(1), family.source(2)],
    ));
}

#[apply(both_families)]
fn a_group_query_is_answered_for_that_group_alone(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    subscribe(&edge, family);
    let answers = ask(&edge, &Query::about(group, &[]));
    answers.expect_record(&Record::new(Kind::IsExclude, group, &[]));
    edge.flush_reports(family);
    assert_eq!(groups_reported(&answers, Kind::IsExclude), [group].into());
    assert_eq!(groups_reported(&answers, Kind::IsInclude), [].into());
}

#[apply(both_families)]
fn a_source_query_is_answered_with_the_queried_sources_that_are_wanted(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    subscribe(&edge, family);
    let queried = [family.source(2), family.source(3)];
    for (group, wanted) in [(family.ssm_group(1), &queried[..1]), (family.group(1), &queried)] {
        ask(&edge, &Query::about(group, &queried)).expect_record(&Record::new(Kind::IsInclude, group, wanted));
    }
}

#[apply(scenario)]
fn a_switch_that_queries_without_address_or_router_alert_is_answered() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let _daemon = edge.start(Edge::config());
    subscribe(&edge, family);
    let query = Query::general(family);
    edge.provider.inject(&wire::control(
        family.unspecified(),
        query.destination(),
        query.message(),
        false,
    ));
    edge.wan
        .expect_record(&Record::new(Kind::IsExclude, family.group(1), &[]));
}

#[apply(both_families)]
fn an_igmpv2_or_mldv1_querier_gets_reports_and_leaves_of_its_version(family: Family) {
    let edge = Edge::build();
    let [earlier, later] = [1, 2].map(|number| family.group(number));
    let _daemon = edge.start(Edge::config());
    subscribe(&edge, family);
    let answers = ask(
        &edge,
        &Query {
            version: Version::V2,
            ..Query::general(family)
        },
    );
    assert_eq!(
        answers
            .expect_record(&Record::new(Kind::V2Report, earlier, &[]))
            .destination,
        earlier
    );

    let viewer = edge.tv1.join(later);
    viewer.expect_stream(&edge.broadcast(later));
    viewer.leave();
    let leave = answers.expect_record(&Record::new(Kind::V2Leave, later, &[]));
    assert_eq!(leave.destination, family.address("224.0.0.2", "ff02::2"));
    let mut kinds: Vec<_> = answers.records(later).iter().map(|record| record.kind).collect();
    kinds.dedup();
    assert_eq!(kinds, [Kind::V2Report, Kind::V2Leave]);
}

#[apply(scenario)]
fn an_igmpv1_querier_gets_reports_of_its_version() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let _daemon = edge.start(Edge::config());
    subscribe(&edge, family);
    let answers = ask(
        &edge,
        &Query {
            version: Version::V1,
            ..Query::general(family)
        },
    );
    answers.expect_record(&Record::new(Kind::V1Report, family.group(1), &[]));
}

/// The kernel would let one socket join 20 IPv4 groups.
#[apply(both_families)]
fn hundreds_of_groups_are_reported_in_full_packets_and_forwarded(family: Family) {
    const MTU: usize = 1300;
    let edge = Edge::build();
    edge.router.ip(&format!("link set wan mtu {MTU}"));
    let _daemon = edge.start(Edge::config());
    let groups: BTreeSet<_> = (1..=600).map(|number| family.group(number)).collect();
    let joins: Vec<_> = groups.iter().copied().map(Record::join).collect();
    for records in joins.chunks(60) {
        edge.tv1.report(records);
    }
    eventually("all groups are reported", || {
        groups_reported(&edge.wan, Kind::ToExclude).is_superset(&groups)
    });

    let answers = ask(&edge, &Query::general(family));
    eventually("the answer covers all groups", || {
        groups_reported(&answers, Kind::IsExclude).is_superset(&groups)
    });
    let is_answer = |packet: &wire::Packet| packet.records().iter().any(|record| record.kind == Kind::IsExclude);
    let longest = answers
        .packets(is_answer)
        .iter()
        .map(|packet| packet.bytes.len())
        .max()
        .unwrap();
    let record_length = family.pick(8, 20);
    assert!(
        longest <= MTU && longest + record_length > MTU,
        "the longest report has {longest} bytes"
    );

    for number in [1, 300, 600] {
        edge.lan.expect_stream(&edge.broadcast(family.group(number)));
    }
}
