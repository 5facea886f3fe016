//! The processor time that `silence-timeout` takes with many channels, with and without data.

use std::net::IpAddr;
use std::thread;
use std::time::{Duration, Instant};

use mcastd_vm_tests::wire::{self, Datagram, Record};
use mcastd_vm_tests::{Daemon, Edge, Family, Model, Repeater, eventually};
use serde_json::json;

const FAMILY: Family = Family::Ipv4;
const CHANNELS: u32 = 10_000;
/// As many as the kernel holds while they wait for their routes.
const CHANNELS_AT_ONCE: usize = 10;
const PAUSE: Duration = Duration::from_millis(20);
const DATA_INTERVAL: Duration = Duration::from_millis(1);
const PERIOD: Duration = Duration::from_secs(5);

pub fn run() {
    let edge = Edge::build();
    // Nothing falls back within the run, and the counters are read as often as with a timeout of a second.
    let model = Model::without_lans(FAMILY)
        .downstream("lan", json!({}))
        .upstream("wan", json!({"priority": 1, "silence-timeout": 3600}))
        .upstream("lan2", json!({}));
    let daemon = edge.start(model);
    watch_all_channels(&edge);

    let silent = core_share(&daemon);
    let send = edge.provider.injector();
    let _data = Repeater::start(DATA_INTERVAL, move || send(&datagram(FAMILY.group(1))));
    let flowing = core_share(&daemon);
    println!("  {CHANNELS} channels take {silent:.0}% of a core without data, and {flowing:.0}% with it");
}

fn watch_all_channels(edge: &Edge) {
    let groups: Vec<_> = (1..=CHANNELS).map(|number| FAMILY.group(number)).collect();
    let join = edge.tv1.injector();
    let send = edge.provider.injector();
    let viewer = edge.tv1.address(FAMILY);
    for some in groups.chunks(CHANNELS_AT_ONCE) {
        let records: Vec<_> = some.iter().copied().map(Record::join).collect();
        join(&wire::report(viewer, &records));
        for &group in some {
            send(&datagram(group));
        }
        thread::sleep(PAUSE);
    }
    eventually("each channel has a route", || {
        edge.router.routes(FAMILY).len() >= groups.len()
    });
}

fn datagram(group: IpAddr) -> Vec<u8> {
    wire::data(FAMILY.source(1), group, Datagram { stream: 0, number: 0 })
}

/// In percent.
fn core_share(daemon: &Daemon) -> f64 {
    let before = daemon.process.processor_time();
    let start = Instant::now();
    thread::sleep(PERIOD);
    100.0 * (daemon.process.processor_time() - before).div_duration_f64(start.elapsed())
}
