//! Who may use the control socket, and what a client can hold up.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;
use std::thread;

use crate::prelude::*;

#[apply(scenario)]
fn only_root_and_the_daemons_group_may_use_the_socket() {
    let launch = Launch::with_config(&Host::router(), Model::new(Family::Ipv4));
    let daemon = launch
        .wrapped_in(&["setpriv", "--regid=4242", "--clear-groups"])
        .start();
    // The socket's own mode is to decide, not its folder's.
    fs::set_permissions(daemon.socket_path().parent().unwrap(), Permissions::from_mode(0o755)).unwrap();
    let call_with = |groups: &str, words: &[&str]| {
        let mut command = mcastd_through(&["setpriv", "--reuid=4000", "--regid=4000", groups]);
        command
            .args(words)
            .arg("--socket")
            .arg(daemon.socket_path())
            .output()
            .unwrap()
    };
    for words in [["show", "interfaces"], ["clear", "groups"]] {
        let stranger = call_with("--clear-groups", &words);
        assert_eq!((stranger.status.code(), text(&stranger.stdout)), (Some(1), ""));
        assert!(
            text(&stranger.stderr).contains("only root and the service's group"),
            "{stranger:?}"
        );
        let member = call_with("--groups=4242", &words);
        assert!(member.status.success(), "{member:?}");
    }
}

/// The test stands between `show` and the daemon, so that it can halt the transfer in the middle of the table.
#[apply(scenario)]
fn a_report_is_handled_while_a_large_table_is_being_shown() {
    const GROUPS: u32 = 1200;
    const BYTES_BEFORE_THE_HALT: u64 = 20_000;
    let edge = Edge::build();
    let family = Family::Ipv4;
    let joins: Vec<_> = (1..=GROUPS).map(|number| Record::join(family.group(number))).collect();
    let daemon = edge.start(Model::new(family));
    for records in joins.chunks(150) {
        edge.tv1.report(records);
        edge.wan.expect_record(records.last().unwrap());
    }

    let halting_socket = daemon.socket_path().with_extension("halting");
    let listener = UnixListener::bind(&halting_socket).unwrap();
    listener.set_nonblocking(true).unwrap();
    let mut command = mcastd();
    let show = command
        .args(["show", "groups", "--socket"])
        .arg(&halting_socket)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (client, _) = wait_for("`show` connects", || listener.accept().ok());
    let server = UnixStream::connect(daemon.socket_path()).unwrap();
    let latecomer = family.group(GROUPS + 1);
    thread::scope(|scope| {
        scope.spawn(|| {
            io::copy(&mut &client, &mut &server).unwrap();
            server.shutdown(Shutdown::Write).unwrap();
        });
        let passed = io::copy(&mut (&server).take(BYTES_BEFORE_THE_HALT), &mut &client).unwrap();
        assert_eq!(passed, BYTES_BEFORE_THE_HALT, "the table is too small");
        edge.tv1.report(&[Record::join(latecomer)]);
        edge.wan.expect_record(&Record::join(latecomer));
        io::copy(&mut &server, &mut &client).unwrap();
    });

    let result = show.wait_with_output().unwrap();
    assert!(result.status.success());
    // The latecomer is there only if the daemon had not gathered the whole table in one go.
    for interface in ["lan ", "wan "] {
        let rows = text(&result.stdout).lines().filter(|row| row.starts_with(interface));
        assert_eq!(rows.count(), GROUPS as usize + 1, "rows of {interface}");
    }
}
