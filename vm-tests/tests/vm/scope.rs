//! Groups that stay on their link or in their site.

use crate::prelude::*;

/// Viewers everywhere join, and neither a report nor data passes the upstream in either direction.
///
/// Returns the stream from `lan`, and the viewer on `lan2`.
fn expect_no_crossing(edge: &Edge, group: IpAddr) -> (Stream, Viewer) {
    let family = Family::of(group);
    let _near = edge.tv1.join(group);
    let far = edge.tv3.join(group);
    edge.lan.expect_record(&Record::join(group));
    edge.flush_reports(family);
    let outward = edge.tv1.stream(edge.tv1.address(family), group);
    edge.expect_absent(&edge.wan, &outward);
    edge.expect_absent(&edge.lan, &edge.broadcast(group));
    assert_eq!(edge.wan.records(group), []);
    (outward, far)
}

#[apply(both_families)]
fn a_link_local_group_crosses_nothing(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    let (stream, _viewer) = expect_no_crossing(&edge, family.address("224.0.0.251", "ff02::fb"));
    edge.expect_absent(&edge.lan2, &stream);
}

#[apply(both_families)]
fn service_discovery_passes_between_lans_but_not_the_upstream(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    let (stream, viewer) = expect_no_crossing(&edge, family.address("239.255.255.250", "ff05::c"));
    viewer.expect_stream(&stream);
}

#[apply(both_families)]
fn groups_just_outside_those_ranges_cross(family: Family) {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    for group in [
        family.address("224.0.251.1", "ff08::fb"),
        family.address("239.255.254.250", "ff16::c"),
    ] {
        let viewer = edge.tv1.join(group);
        edge.wan.expect_record(&Record::join(group));
        viewer.expect_stream(&edge.broadcast(group));
    }
}

#[apply(scenario)]
fn scopes_of_ipv6_up_to_the_site_stay_home_whatever_their_flags() {
    let edge = Edge::build();
    let _daemon = edge.start(Edge::config());
    for group in ["ff15::c", "ff35:40:2001:db8:1::1", "ff04::1:1", "ff03::fc"] {
        let (stream, viewer) = expect_no_crossing(&edge, address(group));
        viewer.expect_stream(&stream);
    }
}

#[apply(both_families)]
fn a_link_local_sender_is_not_forwarded(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = edge.start(Edge::config());
    let _viewer = edge.tv3.join(group);
    let stream = edge.tv1.stream(family.address("169.254.7.7", "fe80::21"), group);
    edge.lan2
        .expect_stream(&edge.tv1.stream(edge.tv1.address(family), group));
    edge.expect_absent(&edge.lan2, &stream);
    edge.expect_absent(&edge.wan, &stream);
}
