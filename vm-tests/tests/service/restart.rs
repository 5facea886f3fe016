//! One process follows another under a service manager.

use crate::prelude::*;

#[apply(both_families)]
fn a_restart_or_crash_loses_nothing_and_both_sides_are_spoken_to_at_once(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let off_air = family.group(2);
    let mut daemon = start_supervised(&edge, Edge::config().downstream("query-max-response-time", 100));
    let _viewer = edge.tv1.join(group);
    let any_source = edge.broadcast(group);
    // No route tells of this membership, and no host repeats it.
    edge.tv1.report(&[Record::join(off_air)]);
    let channel = watch_silently(&edge, &edge.tv3, &edge.lan2, family.ssm_group(1));
    wait_until_saved(&daemon, off_air);
    let stored = daemon.supervisor().stored_names();

    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL] {
        let [wan, lan, lan2] = daemon.restart(signal, |_| {
            edge.lan.expect_stream(&any_source);
            edge.lan2.expect_stream(&channel);
            [&edge.wan, &edge.lan, &edge.lan2].map(Tap::henceforth)
        });
        for group in [group, off_air, channel.group] {
            eventually(&format!("{group} is reported upstream"), || {
                !wan.records(group).is_empty()
            });
        }
        lan.expect_query(family.unspecified());
        lan2.expect_query(family.unspecified());
        assert_eq!(daemon.supervisor().stored_names(), stored);
    }
    edge.flush_reports(family);
    expect_untouched(&edge, &edge.lan, &any_source);
    expect_untouched(&edge, &edge.lan2, &channel);
}

#[apply(both_families)]
fn what_no_host_confirms_after_a_restart_is_swept(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let mut daemon = start_supervised(&edge, Edge::config().downstream("query-max-response-time", 2));
    let _viewer = edge.tv1.join(group);
    let watched = edge.broadcast(group);
    let abandoned = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    daemon.restart(Signal::SIGTERM, |_| ());

    edge.wan.expect_record(&leave_of(&abandoned));
    edge.expect_stop(&edge.lan, &abandoned);
    expect_untouched(&edge, &edge.lan, &watched);
}

/// Hosts get so long to answer that no sweep can stand in for the leave.
#[apply(both_families)]
fn joins_leaves_and_flows_that_came_while_no_process_ran_are_acted_on(family: Family) {
    let edge = Edge::build();
    let newcomer = family.group(1);
    let config = Edge::config()
        .downstream("explicit-tracking", true)
        .downstream("query-max-response-time", 100);
    let mut daemon = start_supervised(&edge, config);
    let left = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    let joined = daemon.restart(Signal::SIGTERM, |_| {
        edge.tv1.report(&[leave_of(&left), Record::join(newcomer)]);
        let stream = edge.broadcast(newcomer);
        stream.wait_for_more(2);
        stream
    });
    edge.wan.expect_record(&Record::join(newcomer));
    edge.lan.expect_stream(&joined);
    edge.wan.expect_record(&leave_of(&left));
    edge.expect_stop(&edge.lan, &left);
}

#[apply(both_families)]
fn a_configuration_that_changed_while_no_process_ran_applies_to_what_is_inherited(family: Family) {
    let edge = Edge::build();
    let patient = || Model::without_lans(family).inherited(json!({"query-max-response-time": 100}));
    let mut daemon = start_supervised(&edge, one_lan(family));
    let [kept, denied] =
        [family.ssm_group(1), family.group(1)].map(|group| watch_silently(&edge, &edge.tv1, &edge.lan, group));

    // The new LAN comes first, so slots would differ if they went by the file's order.
    let stricter = patient()
        .downstream("lan2", json!({}))
        .downstream("lan", json!({"group-policy": "ssm"}));
    daemon.restart(Signal::SIGTERM, |daemon| {
        daemon.write_config(with_ssm_acl(stricter, family));
    });
    let added = watch_silently(&edge, &edge.tv3, &edge.lan2, family.ssm_group(2));
    edge.expect_stop(&edge.lan, &denied);
    edge.expect_absent(&edge.lan2, &kept);
    expect_untouched(&edge, &edge.lan, &kept);

    let stored = daemon.supervisor().stored_names().len();
    daemon.restart(Signal::SIGTERM, |daemon| {
        daemon.write_config(patient().downstream("lan2", json!({})));
    });
    assert_eq!(edge.router.multicast_interfaces(family), ["wan", "lan2"]);
    assert_eq!(daemon.supervisor().stored_names().len(), stored - 1);
    assert_eq!(edge.router.route(kept.source, kept.group).unwrap().outputs, [""; 0]);
    expect_untouched(&edge, &edge.lan2, &added);
    for unwanted in [denied, kept] {
        edge.wan.expect_record(&leave_of(&unwanted));
    }
}

#[apply(both_families)]
fn interfaces_that_were_re_created_or_removed_while_no_process_ran_are_coped_with(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, Edge::config().downstream("query-max-response-time", 100));
    let near = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    let far = watch_silently(&edge, &edge.tv3, &edge.lan2, family.ssm_group(2));
    let stored = daemon.supervisor().stored_names().len();

    daemon.restart(Signal::SIGTERM, |_| edge.router.ip("link delete lan2"));
    assert_eq!(edge.router.multicast_interfaces(family), ["wan", "lan"]);
    edge.plug_lan2();
    let _viewer = edge.tv3.join_source(far.source, far.group);
    edge.lan2.expect_stream(&far);
    expect_untouched(&edge, &edge.lan, &near);

    let wan = daemon.restart(Signal::SIGTERM, |_| {
        edge.router.ip("link delete wan\nlink delete lan2");
        edge.plug_lan2();
        edge.plug_wan();
        edge.wan.henceforth()
    });
    wan.expect_record(&Record::new(Kind::Allow, near.group, &[near.source]));
    edge.lan.expect_stream(&near);
    edge.lan2.expect_stream(&far);
    edge.expect_absent(&edge.lan2, &near);
    assert_eq!(daemon.supervisor().stored_names().len(), stored);
}

#[apply(both_families)]
fn a_vrfs_table_is_taken_over_too(family: Family) {
    let edge = Edge::build();
    edge.router.sysctl("ipv6/conf/all/keep_addr_on_down", 1);
    edge.router
        .ip("link add tenant up type vrf table 10\nlink set wan master tenant\nlink set lan master tenant");
    for name in ["wan", "lan"] {
        edge.router.link(name).wait_until_running();
    }
    let mut daemon = start_supervised(&edge, one_lan(family));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        daemon.restart(signal, |_| edge.lan.expect_stream(&stream));
    }
    edge.flush_reports(family);
    expect_untouched(&edge, &edge.lan, &stream);

    edge.tv1.report(&[leave_of(&stream)]);
    let outputs = || edge.router.route(stream.source, stream.group).unwrap().outputs;
    eventually("the inherited route loses its output", || outputs().is_empty());
}

#[apply(both_families)]
fn a_start_that_fails_leaves_the_streams_flowing(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, one_lan(family));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    daemon.stop(Signal::SIGTERM);
    daemon.write_config(one_lan(family).global(json!({"no-such-leaf": 1})));
    assert!(daemon.fail_to_start_again().contains("no-such-leaf"));
    edge.lan.expect_stream(&stream);

    daemon.write_config(one_lan(family));
    daemon.start_again();
    edge.flush_reports(family);
    expect_untouched(&edge, &edge.lan, &stream);
}

#[apply(both_families)]
fn sigint_leaves_upstream_and_hands_nothing_over(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, one_lan(family));
    let stream = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    daemon.restart(Signal::SIGTERM, |_| ());
    assert!(daemon.stop(Signal::SIGINT).success());
    edge.wan.expect_record(&leave_of(&stream));
    assert_eq!(edge.router.routes(family), []);
    assert_eq!(daemon.supervisor().stored_names(), [""; 0]);
    assert!(!daemon.state_path().exists());
}
