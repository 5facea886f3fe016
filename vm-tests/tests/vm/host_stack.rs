//! Programs on the router, for which its own kernel speaks IGMP and MLD.

use crate::prelude::*;

fn start(edge: &Edge) -> Daemon {
    Launch::with_config(&edge.router, Edge::config().downstream("explicit-tracking", true))
        .supervised()
        .start()
}

fn is_leave(record: &Record) -> bool {
    matches!(record.kind, Kind::ToInclude | Kind::Block | Kind::V2Leave)
}

/// The kernel's reports keep their order, so one about a later join has all earlier ones before it.
#[track_caller]
fn expect_no_leave(edge: &Edge, group: IpAddr, marker: u32) {
    let marker = Family::of(group).group(marker);
    let _program = edge.router.link("wan").join(marker);
    eventually("the marker is reported", || !edge.wan.records(marker).is_empty());
    edge.flush_reports(Family::of(group));
    let records = edge.wan.records(group);
    assert!(!records.iter().any(is_leave), "{records:?}");
}

/// A viewer on `lan` and a program on `wan`, for one source or any, once the daemon knows of both.
fn share(edge: &Edge, daemon: &Daemon, stream: &Stream, by_source: bool) -> [Viewer; 2] {
    let join = |link: Link| {
        if by_source {
            link.join_source(stream.source, stream.group)
        } else {
            link.join(stream.group)
        }
    };
    let viewers = [edge.tv1.clone(), edge.router.link("wan")].map(join);
    for viewer in &viewers {
        viewer.expect_stream(stream);
    }
    eventually("the kernel holds our share", || {
        daemon
            .supervisor()
            .stored_names()
            .iter()
            .any(|name| name.starts_with("hold-"))
    });
    viewers
}

fn leaves_spare_each_other(family: Family, by_source: bool, program_leaves_first: bool) {
    let edge = Edge::build();
    let mut daemon = start(&edge);
    let stream = edge.broadcast(if by_source {
        family.ssm_group(1)
    } else {
        family.group(1)
    });
    let [tv, program] = share(&edge, &daemon, &stream, by_source);
    let (first, last) = if program_leaves_first {
        (program, tv)
    } else {
        (tv, program)
    };
    first.leave();
    if !program_leaves_first {
        edge.expect_stop(&edge.lan, &stream);
    }
    expect_no_leave(&edge, stream.group, 8);
    daemon.restart(Signal::SIGTERM, |_| {});
    expect_no_leave(&edge, stream.group, 9);

    last.leave();
    eventually("the group is left", || {
        edge.wan.records(stream.group).last().is_some_and(is_leave)
    });
    eventually("nothing is held", || {
        daemon
            .supervisor()
            .stored_names()
            .iter()
            .all(|name| !name.starts_with("hold-"))
    });
}

#[apply(both_families)]
fn a_programs_leave_never_reaches_the_provider_while_a_viewer_watches(family: Family) {
    for by_source in [false, true] {
        leaves_spare_each_other(family, by_source, true);
    }
}

#[apply(both_families)]
fn a_viewers_leave_never_reaches_the_provider_while_a_program_watches(family: Family) {
    for by_source in [false, true] {
        leaves_spare_each_other(family, by_source, false);
    }
}

/// A later group without sources hides it from the kernel's listing, unless that is read with care.
#[apply(both_families)]
fn the_sources_of_a_program_from_before_the_start_are_merged_with_the_lans(family: Family) {
    let edge = Edge::build();
    let group = family.ssm_group(1);
    let sources = [1, 2].map(|number| family.source(number));
    let _programs = [
        edge.router.link("wan").join_source(sources[0], group),
        edge.router.link("wan").join(family.group(1)),
    ];
    let daemon = start(&edge);
    edge.tv1.report(&[Record::new(Kind::Allow, group, &sources[1..])]);
    daemon.expect_row(
        "groups",
        &[
            "wan",
            &group.to_string(),
            &format!("{},{}", sources[0], sources[1]),
            "lan,local",
        ],
    );
}

#[apply(both_families)]
fn a_stop_does_not_leave_what_a_program_watches(family: Family) {
    let edge = Edge::build();
    let mut daemon = start(&edge);
    let stream = edge.broadcast(family.group(1));
    let _viewers = share(&edge, &daemon, &stream, false);
    edge.flush_reports(family);
    assert!(daemon.stop(Signal::SIGINT).success());
    assert!(!edge.wan.records(stream.group).iter().any(is_leave));
}

#[apply(both_families)]
fn a_program_that_joins_on_a_lan_is_served_like_a_viewer(family: Family) {
    let edge = Edge::build();
    let daemon = start(&edge);
    let lan = edge.router.link("lan");
    let [any, named] = [family.group(1), family.ssm_group(1)].map(|group| edge.broadcast(group));
    let programs = [lan.join(any.group), lan.join_source(named.source, named.group)];
    for (program, stream) in programs.iter().zip([&any, &named]) {
        program.expect_stream(stream);
    }
    edge.wan
        .expect_record(&Record::new(Kind::Allow, named.group, &[named.source]));
    daemon.expect_row("groups", &["lan", &any.group.to_string(), "*", "local"]);
    inspect::assert_valid(&daemon.state());

    edge.tv1.report(&[Record::join(any.group), Record::leave(any.group)]);
    edge.flush_reports(family);
    edge.lan.expect_unbroken(&any);
    for viewer in programs {
        viewer.leave();
    }
    edge.wan.expect_record(&Record::leave(any.group));
    edge.expect_stop(&edge.lan, &named);
}

/// The VLAN is told of its bond's failover too.
#[apply(both_families)]
fn a_bond_that_fails_over_has_every_group_reported_again(family: Family) {
    let edge = Edge::without_wan();
    let group = family.group(1);
    let ports = ["p0", "p1"].map(|name| edge.provider.host.link(name));
    edge.router.cable(&[("w0", &ports[0]), ("w1", &ports[1])]);
    for port in &ports {
        port.up(&[]);
    }
    edge.router
        .ip("link add name bond type bond mode active-backup miimon 100
                    link set w0 master bond
                    link set w1 master bond
                    link add link bond name wan type vlan id 4
                    link set bond up");
    edge.router.link("wan").up(&Edge::WAN_ADDRESSES);
    edge.router.link("wan").wait_until_running();
    let _daemon = start(&edge);
    edge.tv1.report(&[Record::join(group)]);
    eventually("the join is reported twice", || edge.wan.records(group).len() >= 2);

    let later = edge.wan.henceforth();
    edge.router
        .ip("link set bond type bond active_slave w0\nlink set bond type bond active_slave w1");
    later.expect_record(&Record::join(group));
}
