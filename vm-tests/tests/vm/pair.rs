//! Two routers on one LAN. With the default timers, the election alone would take minutes over each step here.

use std::fs;
use std::process::Command;

use crate::prelude::*;

/// The edge's router, and a standby with higher addresses. Both upstreams are on the provider's bridge.
struct Pair {
    edge: Edge,
    standby: Host,
}

impl Pair {
    fn build() -> Self {
        let edge = Edge::without_wan();
        let standby = Host::router();
        let provider = &edge.provider.host;
        edge.router.cable(&[("wan", &provider.link("p0"))]);
        standby.cable(&[("wan", &provider.link("p1")), ("lan", &edge.hub.link("to-standby"))]);
        provider.ip("link add eth type bridge mcast_snooping 0\nlink set p0 master eth up\nlink set p1 master eth up");
        edge.hub.ip("link set to-standby master hub up");
        edge.provider.up(&["192.0.2.1/24", "fe80::1/64"]);
        edge.router.link("wan").up(&Edge::WAN_ADDRESSES);
        standby.link("wan").up(&["192.0.2.3/24", "fe80::3/64"]);
        standby
            .link("lan")
            .up(&["198.51.100.11/25", "2001:db8:1::11/64", "fe80::11/64"]);
        for link in [
            edge.provider.clone(),
            edge.router.link("wan"),
            standby.link("wan"),
            standby.link("lan"),
        ] {
            link.wait_until_running();
        }
        Self { edge, standby }
    }

    fn routers(&self) -> [&Host; 2] {
        [&self.edge.router, &self.standby]
    }

    fn start(&self, router_index: usize) -> Daemon {
        let example = workspace_root().join("config/examples/router-pair.yaml");
        Launch::with_arguments(self.routers()[router_index], &["--config", example.to_str().unwrap()]).start()
    }

    /// Returns when this router alone forwards, and the viewer gets each datagram once.
    #[track_caller]
    fn expect_forwarder(&self, router_index: usize, stream: &Stream) {
        let forwards = |router: &Host| {
            router
                .route(stream.source, stream.group)
                .is_some_and(|route| route.outputs == ["lan"])
        };
        eventually(&format!("router {router_index} alone forwards"), || {
            self.routers().map(forwards) == [router_index == 0, router_index == 1]
        });
        eventually("each datagram comes once", || {
            let later = self.edge.lan.henceforth();
            stream.wait_for_more(8);
            let numbers = later.numbers(stream);
            numbers.len() > 4 && numbers.windows(2).all(|pair| pair[1] == pair[0] + 1)
        });
    }

    /// Both run, and the standby has seen the other's copies.
    fn settled(family: Family) -> (Self, [Daemon; 2], Viewer, Stream) {
        let pair = Self::build();
        let daemons = [0, 1].map(|router_index| pair.start(router_index));
        let viewer = pair.edge.tv1.join(family.group(1));
        let stream = pair.edge.broadcast(family.group(1));
        pair.expect_forwarder(0, &stream);
        stream.wait_for_more(30);
        (pair, daemons, viewer, stream)
    }
}

#[track_caller]
fn assert_no_gap(tap: &Tap, stream: &Stream) {
    let mut numbers = tap.numbers(stream);
    numbers.sort();
    assert!(
        numbers.windows(2).all(|pair| pair[1] - pair[0] <= 1),
        "the picture has a gap: {numbers:?}"
    );
}

#[apply(both_families)]
fn a_standby_that_starts_flaps_or_reloads_leaves_the_stream_to_the_querier(family: Family) {
    let (pair, daemons, _viewer, stream) = Pair::settled(family);
    pair.edge.hub.ip("link set to-standby down");
    daemons[1].expect_row("interfaces", &["lan", "no-carrier"]);
    pair.edge.hub.ip("link set to-standby up");
    daemons[1].expect_row("interfaces", &["lan", "up"]);
    daemons[1].output(&["reload"]);
    pair.expect_forwarder(0, &stream);
    assert!(daemons[1].output(&["doctor"]).contains("we stand by"));
}

#[apply(both_families)]
fn a_querier_that_reloads_keeps_the_stream(family: Family) {
    let pair = Pair::build();
    let config = ProxyConfig::new("wan", &["lan"])
        .only(family)
        .downstream("explicit-tracking", true);
    let daemons = pair.routers().map(|router| Daemon::start(router, config.clone()));
    let _viewer = pair.edge.tv1.join(family.group(1));
    let stream = pair.edge.broadcast(family.group(1));
    pair.expect_forwarder(0, &stream);

    let later = pair.edge.lan.henceforth();
    later.expect_stream(&stream);
    daemons[0].reload(config.downstream("query-interval", 100));
    eventually("the querier announces its new interval", || {
        let queries = later.collect(|packet| packet.query().cloned());
        queries.iter().any(|query| query.interval_code == 100)
    });
    pair.expect_forwarder(0, &stream);
    assert_no_gap(&later, &stream);
    eventually("the other router stands by", || {
        text(&daemons[1].call(&["doctor"]).stdout).contains("we stand by")
    });
}

#[apply(both_families)]
fn the_standby_serves_from_the_queriers_stop_until_its_successor_delivers(family: Family) {
    let (pair, mut daemons, _viewer, stream) = Pair::settled(family);
    assert!(daemons[0].stop(Signal::SIGINT).success());
    pair.expect_forwarder(1, &stream);

    let later = pair.edge.lan.henceforth();
    daemons[0].start_again();
    pair.expect_forwarder(0, &stream);
    assert_no_gap(&later, &stream);
}

#[apply(both_families)]
fn the_standby_serves_while_the_querier_has_no_upstream_or_no_lan(family: Family) {
    let (pair, _daemons, _viewer, stream) = Pair::settled(family);
    pair.edge.provider.host.ip("link set p0 down");
    pair.expect_forwarder(1, &stream);
    pair.edge.provider.host.ip("link set p0 up");
    pair.expect_forwarder(0, &stream);

    pair.edge.hub.ip("link set to-router down");
    pair.expect_forwarder(1, &stream);
    pair.edge.hub.ip("link set to-router up");
    pair.expect_forwarder(0, &stream);
}

#[apply(both_families)]
fn neither_router_sends_upstream_what_the_other_brought_down(family: Family) {
    let pair = Pair::build();
    let group = family.group(1);
    let fixed = serde_json::json!([{"group-addr": group, "source-addr": "*"}]);
    let config = ProxyConfig::new("wan", &["lan"])
        .only(family)
        .downstream("static-group", fixed);
    // The standby's upstream delivers nothing, so it sees the stream only on the LAN.
    pair.edge.provider.host.ip("link set p1 nomaster");
    let stream = pair.edge.broadcast(group);
    let _daemons = pair.routers().map(|router| Daemon::start(router, config.clone()));
    pair.expect_forwarder(0, &stream);
    let own_sender = pair.edge.tv1.stream(pair.edge.tv1.address(family), family.group(2));
    pair.edge.wan.expect_stream(&own_sender);
    assert_eq!(
        pair.standby.route(stream.source, group).map(|route| route.input),
        Some("lan".into())
    );
    assert_eq!(pair.edge.wan.numbers(&stream), [0; 0]);
}

struct Keepalived {
    process: Process,
    _folder: tempfile::TempDir,
}

impl Keepalived {
    fn start(router: &Host, priority: u8) -> Self {
        let folder = tempfile::tempdir_in("/run").unwrap();
        let example = fs::read_to_string(workspace_root().join("config/examples/keepalived.conf")).unwrap();
        fs::write(
            folder.path().join("conf"),
            example.replace("priority 100", &format!("priority {priority}")),
        )
        .unwrap();
        let mut command = Command::new("keepalived");
        command.args([
            "--dont-fork",
            "--dont-respawn",
            "--log-console",
            "--no-syslog",
            "--vrrp",
        ]);
        for (option, name) in [("--use-file", "conf"), ("--pid", "pid"), ("--vrrp_pid", "vrrp-pid")] {
            command.arg(option).arg(folder.path().join(name));
        }
        Self {
            process: Process::spawn(router, &mut command),
            _folder: folder,
        }
    }
}

/// The standby has the higher address, and wins only by the virtual one.
#[apply(both_families)]
fn keepaliveds_master_is_the_one_that_forwards(family: Family) {
    let (pair, _daemons, _viewer, stream) = Pair::settled(family);
    let _backup = Keepalived::start(&pair.edge.router, 100);
    let mut master = Keepalived::start(&pair.standby, 200);
    pair.expect_forwarder(1, &stream);
    pair.edge.hub.ip("link set to-standby down");
    pair.expect_forwarder(0, &stream);
    pair.edge.hub.ip("link set to-standby up");
    pair.expect_forwarder(1, &stream);
    master.process.signal(Signal::SIGTERM);
    pair.expect_forwarder(0, &stream);
}
