//! Starting, failing to start, and stopping.

use crate::prelude::*;

/// The start fails with status 1 and one line, which has all these words.
#[track_caller]
fn expect_refusal(launch: Launch, words: &[&str]) {
    let (status, stderr) = launch.run_to_end();
    assert_eq!((status.code(), stderr.lines().count()), (Some(1), 1), "{stderr}");
    assert!(words.iter().all(|word| stderr.contains(word)), "{stderr}");
}

#[apply(both_families)]
fn interfaces_on_the_command_line_make_a_tracking_proxy(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let arguments = ["--upstream", "wan", "--downstream", "lan", "--downstream", "lan2"];
    let _daemon = Launch::with_arguments(&edge.router, &arguments).start();
    assert_eq!(edge.lan.expect_query(family.unspecified()).1.version, Version::V3);
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    edge.wan.expect_record(&Record::join(group));

    viewer.leave();
    edge.lan.expect_record(&Record::leave(group));
    edge.flush_reports(family);
    edge.expect_absent(&edge.lan.henceforth(), &stream);
}

#[apply(both_families)]
fn readiness_means_that_reports_are_heard_and_commands_answered(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let daemon = Launch::with_config(&edge.router, Edge::config()).supervised().start();
    edge.tv1.report(&[Record::join(group)]);
    assert_eq!(edge.router.multicast_interfaces(family).len(), 3);
    assert!(daemon.shows("interfaces", &["wan", "up"]));
    edge.wan.expect_record(&Record::join(group));
}

#[apply(both_families)]
fn sigterm_leaves_upstream_and_cleans_the_kernel(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let channel = family.ssm_group(1);
    let mut daemon = edge.start(Edge::config());
    let stream = edge.broadcast(group);
    let viewers = [edge.tv1.join(group), edge.tv3.join_source(stream.source, channel)];
    viewers[0].expect_stream(&stream);
    edge.wan
        .expect_record(&Record::new(Kind::Allow, channel, &[stream.source]));

    assert_eq!(daemon.stop(Signal::SIGTERM).code(), Some(0));
    edge.wan.expect_record(&Record::leave(group));
    edge.wan
        .expect_record(&Record::new(Kind::Block, channel, &[stream.source]));
    assert_eq!(edge.router.multicast_interfaces(family), [""; 0]);
    assert_eq!(edge.router.routes(family), []);
    assert!(!daemon.socket_path().exists());
}

#[apply(both_families)]
fn a_start_after_a_crash_finds_the_viewers_again(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let mut daemon = edge.start(Edge::config().downstream("query-max-response-time", 1));
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);
    daemon.stop(Signal::SIGKILL);
    daemon.start_again();
    viewer.expect_stream(&stream);
}

#[apply(both_families)]
fn a_rival_is_named_and_left_undisturbed(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _rival = edge.start(Edge::config().only(family));
    let viewer = edge.tv1.join(group);
    let stream = edge.broadcast(group);
    viewer.expect_stream(&stream);

    let words = [
        "another multicast routing daemon",
        family.pick("IPv4", "IPv6"),
        "stop it",
    ];
    expect_refusal(Launch::with_config(&edge.router, Edge::config()), &words);
    edge.lan.expect_unbroken(&stream);
}

fn without_capability(edge: &Edge, name: &str) -> Launch {
    let dropped = format!("-{name}");
    let wrapper = ["setpriv", "--bounding-set", &dropped, "--inh-caps", &dropped];
    Launch::with_config(&edge.router, Edge::config()).wrapped_in(&wrapper)
}

#[apply(scenario)]
fn a_missing_cap_net_raw_is_named() {
    expect_refusal(
        without_capability(&Edge::build(), "net_raw"),
        &["CAP_NET_RAW is missing", "grant"],
    );
}

#[apply(scenario)]
fn a_missing_cap_net_admin_is_named_where_a_vrf_needs_it() {
    let edge = Edge::build();
    edge.router
        .ip("link add tenant up type vrf table 10\nlink set wan master tenant\nlink set lan master tenant");
    expect_refusal(
        without_capability(&edge, "net_admin"),
        &["CAP_NET_ADMIN is missing", "grant"],
    );
}

/// The kernel gives the main table to any raw socket, and then asks its holder for no capability.
#[apply(both_families)]
fn the_main_table_is_served_without_cap_net_admin(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let _daemon = without_capability(&edge, "net_admin").start();
    let viewer = edge.tv1.join(group);
    edge.wan.expect_record(&Record::join(group));
    viewer.expect_stream(&edge.broadcast(group));
}
