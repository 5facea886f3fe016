//! From a viewer's report reaching the router to the router's report reaching the provider, by kernel timestamps.

use std::thread;
use std::time::Duration;

use mcastd_vm_tests::wire::{self, Kind, Record};
use mcastd_vm_tests::{Family, Tap};

use crate::proxies::Proxy;

/// The proxies take turns, so that both meet the same noise.
const ROUNDS: usize = 10;
/// igmpproxy can hold little more. One further join warms the proxy up.
const JOINS_IN_ROUND: u32 = 10;
/// Keeps this program off the processors while the proxy works.
const PAUSE: Duration = Duration::from_millis(100);

pub fn run() {
    let mut samples = Proxy::ALL.map(|proxy| (proxy, Vec::new()));
    for _ in 0..ROUNDS {
        for (proxy, times) in &mut samples {
            times.extend(round(*proxy));
        }
    }
    for (proxy, mut times) in samples {
        times.sort();
        let [median, high] = [50, 90].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e3);
        println!(
            "  {:10} median {median:.2} ms, 90th percentile {high:.2} ms, of {} joins",
            proxy.name(),
            times.len()
        );
    }
}

fn round(proxy: Proxy) -> Vec<Duration> {
    let running = proxy.start();
    let edge = &running.edge;
    let router = Tap::on(&edge.router);
    let inject = edge.tv1.injector();
    let viewer = edge.tv1.address(Family::Ipv4);
    let join = |number| {
        let group = Family::Ipv4.group(number);
        inject(&wire::older_report(viewer, group));
        thread::sleep(PAUSE);
        let passed_on = edge.wan.expect_record(&Record::join(group));
        passed_on.time - router.expect_record(&Record::new(Kind::V2Report, group, &[])).time
    };
    join(0);
    let mut latencies = Vec::new();
    for number in 1..=JOINS_IN_ROUND {
        latencies.push(join(number));
    }
    latencies
}
