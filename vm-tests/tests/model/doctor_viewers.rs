//! `doctor` on joins that never arrive or go no further, and on homes in which nothing is wrong.

use crate::prelude::*;

#[apply(both_families)]
fn a_bridge_port_in_place_of_its_bridge_is_named(family: Family) {
    let edge = Edge::build();
    edge.router
        .ip("address flush dev lan\nlink add br-lan type bridge mcast_snooping 0\nlink set lan master br-lan");
    edge.router.link("br-lan").up(&Edge::LAN_ADDRESSES);
    let daemon = edge.start(Model::new(family));
    expect_problem(&daemon, &["lan:", "a port of br-lan"], "list br-lan");

    daemon.reload(Model::without_lans(family).downstream("br-lan", json!({})));
    edge.expect_picture(&daemon, family.group(1));
}

#[apply(both_families)]
fn a_lan_that_has_never_reported_is_noted(family: Family) {
    let edge = Edge::build();
    let rules = "table bridge switch { chain ports { type filter hook forward priority 0; oifname to-router drop; }; }";
    edge.hub.run("nft", &[rules]);
    edge.hub.sysctl("ipv6/conf/all/disable_ipv6", 1);
    let daemon = edge.start(Model::new(family).inherited(json!({"query-interval": 2, "query-max-response-time": 1})));
    let note = format!("lan: no {} report has ever arrived", family.pick("IGMP", "MLD"));
    let _viewer = edge.tv1.join(family.group(1));
    assert!(Diagnosis::of(&daemon).has_note(&note));

    edge.hub.run("nft", &["flush ruleset"]);
    edge.expect_picture(&daemon, family.group(1));
    assert!(!Diagnosis::of(&daemon).has_note(&note));
}

/// tv1 joins a channel without its source, as a viewer does that has heard an old query.
///
/// Linux takes minutes to get over such a query, so the reports are sent behind its back.
#[track_caller]
fn expect_old_join_named(edge: &Edge, daemon: &Daemon, group: IpAddr, cause: &str, remedy: &str) {
    let viewer = edge.tv1.control_address(Family::of(group));
    edge.tv1.inject(&wire::older_report(viewer, group));
    expect_problem(daemon, &["lan:", &group.to_string(), cause], remedy);
}

/// tv1 sends what a viewer does once nothing holds it down.
#[track_caller]
fn expect_recovery(edge: &Edge, daemon: &Daemon, group: IpAddr) {
    let stream = edge.broadcast(group);
    edge.tv1.report(&[Record::new(Kind::Allow, group, &[stream.source])]);
    edge.lan.expect_stream(&stream);
    expect_no_problem(daemon);
}

#[apply(both_families)]
fn an_old_querier_that_breaks_ssm_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let daemon = edge.start(Model::new(family));
    let switch_queries_with = |version| {
        let query = Query {
            version,
            ..Query::general(family)
        };
        edge.tv2.inject(&query.packet(family.address("0.0.0.0", "fe80::99")));
    };
    switch_queries_with(Version::V2);
    let cause = family.pick("a switch queries with IGMPv2", "fe80::99 queries with MLDv1");
    let remedy = family.pick("or set it to IGMPv3", "or set it to MLDv2");
    expect_old_join_named(&edge, &daemon, group, cause, remedy);

    switch_queries_with(Version::V3);
    expect_recovery(&edge, &daemon, group);
}

#[apply(both_families)]
fn our_own_old_version_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let newest = family.pick(3, 2);
    let model = |version| Model::new(family).inherited(json!({"version": version}));
    let daemon = edge.start(model(newest - 1));
    let remedy = format!("`version: {newest}`");
    expect_old_join_named(&edge, &daemon, group, "while we query with", &remedy);

    daemon.reload(model(newest));
    eventually("the LAN hears the newest version", || {
        let queries = edge.lan.collect(|packet| packet.query().cloned());
        queries.iter().any(|query| query.version == Version::V3)
    });
    expect_recovery(&edge, &daemon, group);
}

#[apply(both_families)]
fn a_viewer_with_a_forced_version_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    // From before its link exists, or a report that is already due would still name the source.
    let every_link = edge.tv3.host.link("all");
    edge.router.ip("link delete lan2");
    every_link.force_version(family, family.pick(2, 1));
    edge.plug_lan2();
    let brisk = json!({"query-interval": 4, "query-max-response-time": 1});
    let daemon = edge.start(Model::new(family).inherited(brisk));
    let stream = edge.broadcast(group);
    let viewer = edge.tv3.join_source(stream.source, group);
    let sysctl = family.pick("force_igmp_version", "force_mld_version");
    expect_problem(&daemon, &["lan2:", &group.to_string(), "names no source"], sysctl);
    assert_eq!(viewer.numbers(&stream), [0; 0]);

    every_link.force_version(family, 0);
    viewer.expect_stream(&stream);
    expect_no_problem(&daemon);
}

#[apply(both_families)]
fn a_version_that_is_forced_by_sysctl_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let old = family.pick(2, 1);
    let leaf = family.pick("igmp-version", "mld-version");
    edge.router.link("wan").force_version(family, old);
    let daemon = edge.start(Model::new(family));
    let _viewer = edge.tv1.join(group);
    expect_problem(
        &daemon,
        &["no data arrives", "does not apply to mcastd"],
        &format!("`{leaf}: {old}`"),
    );

    daemon.reload(Model::new(family).upstream("wan", json!({leaf: old})));
    let older_report = wire::older_report(edge.router.link("wan").control_address(family), group);
    let message = |bytes: &[u8]| bytes[family.pick(24, 48)..].to_vec();
    eventually("the provider hears the old version", || {
        !edge
            .wan
            .packets(|packet| packet.destination == group && message(&packet.bytes) == message(&older_report))
            .is_empty()
    });
    edge.expect_picture(&daemon, group);
    assert!(!Diagnosis::of(&daemon).has_note("force_"));
}

#[apply(both_families)]
fn a_boundary_or_a_prefix_that_stops_a_wanted_group_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let boundary = || json!({"boundary": [only(group)]});
    let daemon = edge.start(Model::new(family));
    let _viewer = edge.tv1.join(group);
    for (model, cause, remedy) in [
        (
            Model::new(family).downstream("lan", boundary()),
            "the boundary of lan",
            "`boundary` of lan",
        ),
        (
            Model::new(family).upstream("wan", boundary()),
            "the boundary of wan",
            "`boundary` of wan",
        ),
        (
            Model::new(family).upstream("wan", json!({"group-prefix": [only(family.group(2))]})),
            "no upstream",
            "`group-prefix`",
        ),
    ] {
        daemon.reload(model);
        expect_problem(&daemon, &[&format!("lan: a viewer wants {group}"), cause], remedy);
    }
    daemon.reload(Model::new(family));
    edge.expect_picture(&daemon, group);
}

#[apply(both_families)]
fn a_channel_inside_the_default_boundary_is_named(family: Family) {
    let edge = Edge::build();
    let group = family.address("239.255.255.1", "ff15::1");
    let daemon = edge.start(Model::new(family));
    let _watching = (edge.tv1.join(group), edge.broadcast(group));
    expect_problem(&daemon, &["the default boundary of wan"], "`default-boundary: false`");

    daemon.reload(Model::new(family).upstream("wan", json!({"default-boundary": false})));
    edge.expect_picture(&daemon, group);
}

#[apply(both_families)]
fn devices_that_look_for_each_other_are_no_problem(family: Family) {
    let edge = Edge::build();
    let daemon = edge.start(Model::new(family));
    let ssdp = family.address("239.255.255.250", "ff05::c");
    let own = family.group(7);
    let idle = family.group(8);
    let _listeners = [edge.tv1.join(ssdp), edge.tv3.join(ssdp), edge.tv3.join(own)];
    let _talk = [edge.tv3.stream(edge.tv3.address(family), own), edge.broadcast(ssdp)];
    daemon.expect_row("groups", &["wan", &own.to_string()]);
    assert_eq!(Diagnosis::of(&daemon).problems, [""; 0]);

    let _idle = edge.tv3.join(idle);
    daemon.expect_row("groups", &["wan", &idle.to_string()]);
    edge.expect_picture(&daemon, family.group(1));
}
