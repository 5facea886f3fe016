//! The tables tell what the network does.

use crate::prelude::*;

#[apply(both_families)]
fn interfaces_are_shown_with_role_state_address_and_querier(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(ProxyConfig::new("wan", &["lan", "missing"]));
    let provider = edge.provider.control_address(family);
    edge.provider.inject(&Query::general(family).packet(provider));

    let protocol = family.pick("IGMPv3", "MLDv2");
    let [wan, lan] = ["wan", "lan"].map(|name| edge.router.link(name).control_address(family).to_string());
    daemon.expect_row(
        "interfaces",
        &["wan", "upstream", protocol, "up", &wan, &provider.to_string()],
    );
    daemon.expect_row("interfaces", &["lan", "downstream", protocol, "up", &lan, "self"]);
    daemon.expect_row("interfaces", &["missing", "downstream", protocol, "absent"]);
}

#[apply(both_families)]
fn groups_are_shown_with_sources_and_viewers_until_they_are_left(family: Family) {
    let edge = Edge::build();
    let source = family.source(1);
    let daemon = edge.start(Edge::config().downstream("explicit-tracking", true));
    let leaver = edge.tv1.join(family.group(1));
    let _stayer = edge.tv3.join_source(source, family.ssm_group(1));
    let [group, ssm_group, source, tv1, tv3] = [
        family.group(1),
        family.ssm_group(1),
        source,
        edge.tv1.control_address(family),
        edge.tv3.control_address(family),
    ]
    .map(|address| address.to_string());
    daemon.expect_row("groups", &["lan", &group, "*", &tv1]);
    daemon.expect_row("groups", &["lan2", &ssm_group, &source, &tv3]);
    daemon.expect_row("groups", &["wan", &ssm_group, &source, "lan2"]);

    leaver.leave();
    eventually("the group is no longer shown", || !daemon.shows("groups", &[&group]));
}

#[apply(both_families)]
fn routes_are_shown_with_the_kernels_packet_count(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let source = family.source(1);
    let daemon = edge.start(Edge::config());
    edge.tv1.report(&[Record::join(group)]);
    edge.flush_reports(family);
    let inject = edge.provider.injector();
    for number in 0..17 {
        inject(&wire::data(
            source,
            group,
            wire::Datagram {
                stream: u32::MAX,
                number,
            },
        ));
        // The kernel holds only four packets of a flow that has no route yet.
        if number == 0 {
            edge.flush_data(family);
        }
    }
    daemon.expect_row("routes", &[&source.to_string(), &group.to_string(), "wan", "lan", "17"]);
}
