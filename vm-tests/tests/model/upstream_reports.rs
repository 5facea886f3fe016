//! Leaves that shape our reports.

use crate::prelude::*;

/// The first report about a group that a viewer joins.
fn first_report(family: Family, upstream_leaves: Value) -> wire::Packet {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Model::new(family).upstream("wan", upstream_leaves));
    edge.tv1.report(&[Record::join(group)]);
    edge.lan.expect_stream(&edge.broadcast(group));
    let is_about_group = |packet: &wire::Packet| packet.records().iter().any(|record| record.group == group);
    wait_for("the group is reported", || {
        edge.wan.packets(is_about_group).into_iter().next()
    })
}

#[apply(both_families)]
fn version_1_is_spoken_upstream_when_set(family: Family) {
    let report = first_report(family, json!({format!("{}-version", family.protocol()): 1}));
    assert_eq!(report.records()[0].kind, family.pick(Kind::V1Report, Kind::V2Report));
}

#[apply(both_families)]
fn igmpv2_and_mldv2_are_spoken_upstream_unless_told(family: Family) {
    let report = first_report(family, json!({format!("{}-version", family.protocol()): null}));
    assert_eq!(report.records()[0].kind, family.pick(Kind::V2Report, Kind::ToExclude));
}

#[apply(both_families)]
fn reports_come_from_the_sender_source_address(family: Family) {
    let sender = family.address("192.0.2.77", "fe80::77");
    assert_eq!(
        first_report(family, json!({"sender-source-address": sender})).source,
        sender
    );
}

#[apply(scenario)]
fn the_sender_source_address_may_be_unspecified() {
    assert_eq!(
        first_report(Family::Ipv4, json!({"sender-source-address": "0.0.0.0"})).source,
        address("0.0.0.0")
    );
}

#[apply(both_families)]
fn a_refresh_interval_repeats_reports_that_nobody_asked_for(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Model::new(family).upstream("wan", json!({"refresh-interval": 1})));
    edge.tv1.report(&[Record::join(group)]);
    eventually("the membership is refreshed three times", || {
        edge.wan
            .records(group)
            .iter()
            .filter(|record| record.kind == Kind::IsExclude)
            .count()
            >= 3
    });
}
