//! What these scenarios need beyond the library.

use std::fs;
use std::net::IpAddr;

use mcastd_vm_tests::wire::{Kind, Record};
use mcastd_vm_tests::{Daemon, Edge, Family, Host, Launch, Link, Model, Stream, Tap, eventually};
use serde_json::{Value, json};

#[track_caller]
pub fn start_supervised(edge: &Edge, config: impl Into<Value>) -> Daemon {
    Launch::with_config(&edge.router, config).supervised().start()
}

/// Starts a stream that flows on the strength of one report. Nothing repeats that, so only the daemon's memory can
/// bring the stream back. Returns when the join has been reported upstream for the last time.
#[track_caller]
pub fn watch_silently(edge: &Edge, viewer: &Link, tap: &Tap, group: IpAddr) -> Stream {
    viewer.report(&[Record::new(Kind::Allow, group, &[Family::of(group).source(1)])]);
    eventually("the join is reported twice", || edge.wan.records(group).len() >= 2);
    let stream = edge.broadcast(group);
    tap.expect_stream(&stream);
    stream
}

/// The record that ends what [`watch_silently`] has asked for.
pub fn leave_of(stream: &Stream) -> Record {
    Record::new(Kind::Block, stream.group, &[stream.source])
}

/// The provider has never been told to stop the stream, and the tap has all of it.
#[track_caller]
pub fn expect_untouched(edge: &Edge, tap: &Tap, stream: &Stream) {
    tap.expect_unbroken(stream);
    let records = edge.wan.records(stream.group);
    assert!(
        !records
            .iter()
            .any(|record| matches!(record.kind, Kind::Block | Kind::ToInclude)),
        "{records:?}"
    );
}

/// A crash loses what has not been saved yet.
#[track_caller]
pub fn wait_until_saved(daemon: &Daemon, text: impl ToString) {
    let quoted = format!("\"{}\"", text.to_string());
    let is_saved = || fs::read_to_string(daemon.state_path()).is_ok_and(|state| state.contains(&quoted));
    eventually(&format!("the restart state has {quoted}"), is_saved);
}

/// Adds the ACL `ssm`, which accepts every [`Family::ssm_group`] and no [`Family::group`].
pub fn with_ssm_acl(model: Model, family: Family) -> Model {
    model.acl("ssm", &[("accept", "any", family.pick("232.0.0.0/8", "ff3e::/16"))])
}

/// Sets `relay` or `gateway`.
pub fn with_amt(config: impl Into<Value>, role: &str, settings: Value) -> Value {
    let mut config = config.into();
    config["routing"]["control-plane-protocols"]["amt"][role] = settings;
    config
}

pub fn has_link(host: &Host, name: &str) -> bool {
    let table = host.inside(|| fs::read_to_string("/proc/thread-self/net/dev")).unwrap();
    table
        .split_whitespace()
        .any(|word| word.strip_suffix(':') == Some(name))
}

/// The rows of `/proc/net/tcp` and `tcp6`, or of `udp` and `udp6`.
pub fn sockets(host: &Host, protocol: &str) -> Vec<String> {
    let read = |suffix| {
        host.inside(|| fs::read_to_string(format!("/proc/thread-self/net/{protocol}{suffix}")))
            .unwrap()
    };
    ["", "6"]
        .map(read)
        .iter()
        .flat_map(|table| table.lines().skip(1).map(str::to_owned))
        .collect()
}

/// Hosts get so long to answer that a silent viewer outlasts the scenario.
pub fn one_lan(family: Family) -> Model {
    Model::without_lans(family)
        .inherited(json!({"query-max-response-time": 100}))
        .downstream("lan", json!({}))
}

/// Metrics need the router's loopback.
pub fn edge_with_loopback() -> Edge {
    let edge = Edge::build();
    edge.router.ip("link set lo up");
    edge
}
