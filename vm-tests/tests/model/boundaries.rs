//! Leaves that stop joins and data at an interface.

use crate::prelude::*;

#[apply(both_families)]
fn an_upstream_boundary_stops_joins_and_data_both_ways_and_spares_the_lans(family: Family) {
    let edge = Edge::build();
    let [inside, outside] = [1, 2].map(|number| family.group(number));
    let _daemon = edge.start(Model::new(family).upstream("wan", json!({"boundary": [only(inside)]})));
    edge.tv1.report(&[inside, outside].map(Record::join));
    edge.lan.expect_stream(&edge.broadcast(outside));
    let local = edge.tv3.stream(edge.tv3.address(family), inside);
    edge.lan.expect_stream(&local);
    edge.expect_absent(&edge.wan, &local);
    edge.expect_absent(&edge.lan, &edge.broadcast(inside));
    assert_eq!(edge.wan.records(inside), []);
}

/// `lan` gets and gives nothing of the group, and its join stays there, while `lan2` is served.
fn expect_lan_cut_off(edge: &Edge, group: IpAddr, daemon: &Daemon) {
    let family = Family::of(group);
    let marker = family.group(2);
    edge.tv1.report(&[group, marker].map(Record::join));
    daemon.expect_row("groups", &["lan", &marker.to_string()]);
    edge.flush_data(family);
    assert_eq!(edge.wan.records(group), []);

    edge.tv3.report(&[Record::join(group)]);
    let inward = edge.broadcast(group);
    let outward = edge.tv1.stream(edge.tv1.address(family), group);
    edge.lan2.expect_stream(&inward);
    edge.expect_absent(&edge.lan, &inward);
    edge.expect_absent(&edge.lan2, &outward);
    edge.expect_absent(&edge.wan, &outward);
}

#[apply(both_families)]
fn a_downstream_boundary_stops_joins_and_data_both_ways(family: Family) {
    let edge = Edge::build();
    let [inside, outside] = [1, 3].map(|number| family.group(number));
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"boundary": [only(inside)]})));
    expect_lan_cut_off(&edge, inside, &daemon);
    edge.tv1.report(&[Record::join(outside)]);
    edge.lan.expect_stream(&edge.broadcast(outside));
}

#[apply(both_families)]
fn forwarding_never_stops_joins_and_data_both_ways_and_still_queries(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Model::new(family).downstream("lan", json!({"forwarding": "never"})));
    edge.lan.expect_query(family.unspecified());
    expect_lan_cut_off(&edge, family.group(1), &daemon);
}

#[apply(both_families)]
fn service_discovery_crosses_an_upstream_without_the_default_boundary(family: Family) {
    let edge = Edge::build();
    let group = family.address("239.255.255.250", "ff05::c");
    let _daemon = edge.start(Model::new(family).upstream("wan", json!({"default-boundary": false})));
    edge.tv1.report(&[Record::join(group)]);
    edge.wan.expect_record(&Record::join(group));
    edge.lan.expect_stream(&edge.broadcast(group));
    edge.wan
        .expect_stream(&edge.tv3.stream(edge.tv3.address(family), group));
}

#[apply(both_families)]
fn data_must_come_from_an_accepted_source_or_the_interfaces_subnet(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let accepting = |number| json!({"accepted-source": [only(family.source(number))]});
    let _daemon = edge.start(
        Model::new(family)
            .upstream("wan", accepting(1))
            .downstream("lan2", accepting(3)),
    );
    edge.tv1.report(&[Record::join(group)]);
    for (sender, accepted, other) in [(&edge.provider, 1, 2), (&edge.tv3, 3, 4)] {
        edge.lan.expect_stream(&sender.stream(family.source(accepted), group));
        edge.lan.expect_stream(&sender.stream(sender.address(family), group));
        edge.expect_absent(&edge.lan, &sender.stream(family.source(other), group));
    }
}

#[apply(both_families)]
fn lan_sources_stay_at_home_without_forward_lan_sources(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Model::new(family).upstream("wan", json!({"forward-lan-sources": false})));
    edge.tv1.report(&[Record::join(group)]);
    let stream = edge.tv3.stream(edge.tv3.address(family), group);
    edge.lan.expect_stream(&stream);
    edge.expect_absent(&edge.wan, &stream);
}

#[apply(scenario)]
fn data_leaves_only_with_a_ttl_above_the_threshold() {
    let edge = Edge::build();
    let family = Family::Ipv4;
    let group = family.group(1);
    let threshold = |ttl: u8| json!({"ttl-threshold": ttl});
    let model = Model::new(family)
        .upstream("wan", threshold(wire::DATA_HOP_LIMIT))
        .downstream("lan", threshold(wire::DATA_HOP_LIMIT))
        .downstream("lan2", threshold(wire::DATA_HOP_LIMIT - 1));
    let _daemon = edge.start(model);
    edge.tv1.report(&[Record::join(group)]);
    edge.tv3.report(&[Record::join(group)]);
    edge.flush_reports(family);
    let inward = edge.broadcast(group);
    let outward = edge.tv1.stream(edge.tv1.address(family), group);
    for (stream, stopped_at) in [(&inward, &edge.lan), (&outward, &edge.wan)] {
        edge.lan2.expect_stream(stream);
        edge.expect_absent(stopped_at, stream);
    }
}
