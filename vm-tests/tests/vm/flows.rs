//! The kernel's routes follow the data and the memberships, whichever comes first.

use crate::prelude::*;

fn expect_route(edge: &Edge, stream: &Stream, input: &str, outputs: &[&str]) {
    eventually(&format!("{stream} is routed from {input} to {outputs:?}"), || {
        edge.router
            .route(stream.source, stream.group)
            .is_some_and(|route| route.input == input && route.outputs == outputs)
    });
}

#[apply(both_families)]
fn data_before_the_join_goes_nowhere_and_is_not_replayed(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let stream = edge.broadcast(group);
    edge.expect_absent(&edge.lan, &stream);

    let sent_before = stream.sent();
    let viewer = edge.tv1.join(group);
    viewer.expect_stream(&stream);
    assert!(
        edge.lan.numbers(&stream)[0] >= sent_before,
        "a stale datagram was forwarded"
    );
    expect_route(&edge, &stream, "wan", &["lan"]);
}

#[apply(both_families)]
fn a_viewer_returns_to_a_stream_that_it_had_left(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config().downstream("explicit-tracking", true));
    let stream = edge.broadcast(group);
    for _ in 0..2 {
        let viewer = edge.tv1.join(group);
        viewer.expect_stream(&stream);
        viewer.leave();
        edge.expect_stop(&edge.lan, &stream);
    }
}

#[apply(both_families)]
fn a_source_on_a_lan_goes_upstream_and_to_the_lans_that_ask(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let stream = edge.tv3.stream(edge.tv3.address(family), group);
    edge.wan.expect_stream(&stream);
    edge.expect_absent(&edge.lan, &stream);

    let neighbour = edge.tv3.join(group);
    let viewer = edge.tv1.join(group);
    viewer.expect_stream(&stream);
    neighbour.expect_stream(&stream);
    edge.expect_absent(&edge.lan2, &stream);
    edge.wan.expect_unbroken(&stream);
}

#[apply(both_families)]
fn a_providers_flow_first_seen_on_a_lan_recovers(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let viewer = edge.tv1.join(group);
    let stray = edge.tv3.stream(family.source(1), group);
    viewer.expect_stream(&stray);

    viewer.expect_stream(&edge.broadcast(group));
    expect_route(&edge, &stray, "wan", &["lan"]);
    edge.expect_absent(&edge.lan.henceforth(), &stray);
}

#[apply(both_families)]
fn a_lans_flow_first_seen_upstream_recovers(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let viewer = edge.tv1.join(group);
    let source = edge.tv3.address(family);
    let stray = edge.provider.stream(source, group);
    viewer.expect_stream(&stray);

    let genuine = edge.tv3.stream(source, group);
    viewer.expect_stream(&genuine);
    edge.wan.expect_stream(&genuine);
}

#[apply(both_families)]
fn a_source_that_moves_to_another_lan_is_followed(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let source = family.source(1);
    let _daemon = edge.start(Edge::config());
    edge.wan.expect_stream(&edge.tv1.stream(source, group));
    edge.wan.expect_stream(&edge.tv3.stream(source, group));
}

#[apply(both_families)]
fn unwanted_flows_are_bounded_and_displace_no_wanted_one(family: Family) {
    const LIMIT: u32 = 4096;
    const FLOWS: u32 = 4400;
    let edge = Edge::build();
    let source = family.source(2);
    let _daemon = edge.start(Edge::config());
    let viewer = edge.tv1.join(family.group(0));
    let stream = edge.broadcast(family.group(0));
    viewer.expect_stream(&stream);

    let inject = edge.provider.injector();
    for number in 1..=FLOWS {
        inject(&wire::data(
            source,
            family.group(number),
            wire::Datagram {
                stream: u32::MAX,
                number,
            },
        ));
        // The kernel drops a new flow if too many are waiting for the daemon.
        if number % 100 == 0 {
            edge.flush_data(family);
        }
    }
    let unwanted = edge
        .router
        .routes(family)
        .iter()
        .filter(|route| route.outputs.is_empty())
        .count();
    assert_eq!(unwanted, LIMIT as usize);
    edge.lan.expect_unbroken(&stream);
}
