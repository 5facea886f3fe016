//! The file that one process leaves for the next.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::prelude::*;

fn cut_short(path: &Path) {
    let state = fs::read(path).unwrap();
    fs::write(path, &state[..state.len() / 2]).unwrap();
}

fn from_a_later_release(path: &Path) {
    let mut state: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    state["format"] = 9999.into();
    fs::write(path, state.to_string()).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

#[apply(both_families)]
fn without_a_usable_state_the_daemon_says_so_and_relearns_while_streams_go_on(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let off_air = family.group(2);
    let mut daemon = start_supervised(&edge, Edge::config().downstream("query-max-response-time", 2));
    let _viewers = [group, off_air].map(|group| edge.tv1.join(group));
    let watched = edge.broadcast(group);
    edge.lan.expect_stream(&watched);
    assert!(
        !daemon.process.log().contains("relearning"),
        "a first start has nothing to miss"
    );

    for (spoil, word) in [
        (remove as fn(&Path), "missing"),
        (cut_short, "damaged"),
        (from_a_later_release, "9999"),
    ] {
        let wan = daemon.restart(Signal::SIGTERM, |daemon| {
            spoil(&daemon.state_path());
            edge.wan.henceforth()
        });
        daemon.expect_log(&["restart state", word, "relearning"]);
        wan.expect_record(&Record::join(off_air));
        wan.expect_record(&Record::join(group));
    }
    edge.lan.expect_unbroken(&watched);
    assert!(!edge.wan.records(group).contains(&Record::leave(group)));
}

#[apply(both_families)]
fn a_route_that_no_state_explains_lasts_until_the_hosts_have_been_asked(family: Family) {
    let edge = Edge::build();
    let mut daemon = start_supervised(&edge, Edge::config().downstream("query-max-response-time", 2));
    let _viewer = edge.tv1.join(family.group(1));
    let watched = edge.broadcast(family.group(1));
    let abandoned = watch_silently(&edge, &edge.tv1, &edge.lan, family.ssm_group(1));
    daemon.restart(Signal::SIGTERM, |daemon| remove(&daemon.state_path()));
    edge.wan.expect_record(&leave_of(&abandoned));
    edge.expect_stop(&edge.lan, &abandoned);
    edge.lan.expect_unbroken(&watched);
}

#[apply(scenario)]
fn the_state_is_private_whatever_the_umask_and_whatever_was_there() {
    let edge = Edge::build();
    let launch = Launch::with_config(&edge.router, Edge::config()).supervised();
    let mut daemon = launch.wrapped_in(&["sh", "-c", r#"umask 0; exec "$0" "$@""#]).start();
    let mode = |daemon: &Daemon| fs::metadata(daemon.state_path()).unwrap().permissions().mode() & 0o7777;
    daemon.restart(Signal::SIGTERM, |daemon| {
        assert_eq!(mode(daemon), 0o600);
        fs::set_permissions(daemon.state_path(), fs::Permissions::from_mode(0o666)).unwrap();
    });
    let group = Family::Ipv4.group(1);
    edge.tv1.report(&[Record::join(group)]);
    wait_until_saved(&daemon, group);
    assert_eq!(mode(&daemon), 0o600);
}
