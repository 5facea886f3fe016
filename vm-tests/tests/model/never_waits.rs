//! Slow files, readers and neighbours on the box, none of which may hold up the streams.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use crate::prelude::*;

const FAMILY: Family = Family::Ipv4;

fn join_many(edge: &Edge, daemon: &Daemon, count: u32) {
    let inject = edge.tv1.injector();
    let sender = edge.tv1.control_address(FAMILY);
    for first in (0..count).step_by(500) {
        for part in (first..first + 500).step_by(125) {
            let records: Vec<_> = (part..part + 125)
                .map(|number| Record::join(FAMILY.group(number + 2)))
                .collect();
            inject(&wire::report(sender, &records));
        }
        daemon.expect_row("interfaces", &["lan", &(first + 500).to_string()]);
    }
}

/// Reading a pipe lasts for as long as its writer likes.
#[apply(scenario)]
fn viewers_are_served_while_a_reload_reads_its_file() {
    let edge = Edge::build();
    let daemon = edge.start(Model::new(FAMILY));
    let path = daemon.config_path();
    fs::remove_file(&path).unwrap();
    edge.router.run("mkfifo", &[path.to_str().unwrap()]);
    let mut reload = Process::spawn(&edge.router, &mut daemon.command(&["reload"]));
    let mut file = File::options().write(true).open(&path).unwrap();
    edge.expect_picture(&daemon, FAMILY.group(1));
    assert!(reload.is_running());

    write!(
        file,
        "{}",
        Value::from(Model::without_lans(FAMILY).downstream("lan2", json!({})))
    )
    .unwrap();
    drop(file);
    assert!(reload.wait().success());
    assert!(!daemon.shows("interfaces", &["lan"]));
}

#[apply(scenario)]
fn a_log_that_nobody_reads_costs_lines_which_are_counted() {
    let edge = Edge::build();
    let folder = TempDir::new_in("/run").unwrap();
    let log = folder.path().join("log");
    edge.router.run("mkfifo", &[log.to_str().unwrap()]);
    let unread = File::options().read(true).write(true).open(&log).unwrap();
    let script = format!(r#"exec "$@" --verbose 2>{}"#, log.display());
    edge.router.ip("link set lo up");
    let launch = Launch::with_config(&edge.router, with_metrics(Model::new(FAMILY)));
    let daemon = launch.supervised().wrapped_in(&["sh", "-c", &script, "sh"]).start();
    let inject = edge.tv1.injector();
    let sender = edge.tv1.control_address(FAMILY);
    // Each report that goes upstream is a long line.
    let next_group = AtomicU32::new(2);
    eventually("lines are dropped", || {
        let joins: Vec<_> = (0..125)
            .map(|_| Record::join(FAMILY.group(next_group.fetch_add(1, Ordering::Relaxed))))
            .collect();
        inject(&wire::report(sender, &joins));
        Scrape::of(&edge.router).value("events_total", &["dropped-log-lines"]) > Some(0)
    });
    edge.expect_picture(&daemon, FAMILY.group(1));
    assert!(
        BufReader::new(unread)
            .lines()
            .any(|line| line.unwrap().contains("log lines were dropped"))
    );
}

#[apply(scenario)]
fn a_taken_metrics_port_stops_neither_a_start_nor_a_reload_and_is_used_once_free() {
    let edge = Edge::build();
    edge.router.ip("link set lo up");
    let port = with_metrics(json!({}))["metrics"]["port"].clone();
    let rival = edge
        .router
        .inside(|| TcpListener::bind(format!("127.0.0.1:{port}")))
        .unwrap();
    let daemon = edge.start(with_metrics(Model::without_lans(FAMILY).downstream("lan2", json!({}))));
    expect_problem(&daemon, &["cannot serve metrics"], "another address or port");
    daemon.reload(with_metrics(Model::new(FAMILY)));
    edge.tv1
        .join(FAMILY.group(1))
        .expect_stream(&edge.broadcast(FAMILY.group(1)));

    drop(rival);
    eventually("metrics are served", || Scrape::attempt(&edge.router).is_ok());
    expect_no_problem(&daemon);
}

#[apply(scenario)]
fn readiness_reaches_an_abstract_socket() {
    let host = Host::router();
    let folder = TempDir::new_in("/run").unwrap();
    let manager = host
        .inside(|| UnixDatagram::bind_addr(&SocketAddr::from_abstract_name("manager")?))
        .unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(25))).unwrap();
    let mut command = mcastd();
    command
        .args(["run", "--downstream", "lan", "--upstream", "wan", "--socket"])
        .arg(folder.path().join("socket"));
    let _daemon = Process::spawn(&host, command.env("NOTIFY_SOCKET", "@manager"));
    eventually("readiness is told", || {
        let mut message = [0; 512];
        let length = manager.recv(&mut message).unwrap();
        text(&message[..length]).lines().any(|line| line == "READY=1")
    });
}

#[apply(scenario)]
fn json_takes_less_than_twice_the_daemons_memory() {
    const GROUPS: u32 = 10_000;
    let edge = Edge::build();
    let daemon = edge.start(Model::new(FAMILY).downstream("lan", json!({"explicit-tracking": true})));
    join_many(&edge, &daemon, GROUPS);
    let folder = TempDir::new_in("/run").unwrap();
    let output = folder.path().join("output");
    edge.router.run("mkfifo", &[output.to_str().unwrap()]);
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"exec "$0" show --json --socket "$1" >"$2""#])
        .arg(mcastd_path())
        .arg(daemon.socket_path());
    let show = Process::spawn(&edge.router, command.arg(&output));
    // It lives on, since the end does not fit into the pipe.
    let mut lines = BufReader::new(File::open(&output).unwrap()).lines();
    let mut groups = lines
        .by_ref()
        .filter(|line| line.as_ref().unwrap().contains("group-address"));
    assert!(groups.nth(2 * GROUPS as usize - 1000).is_some());
    assert!(
        show.peak_megabytes() < 2.0 * daemon.process.resident_megabytes(),
        "{} MB",
        show.peak_megabytes()
    );
}
