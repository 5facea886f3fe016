//! Memory and wake-ups of a proxy that nobody asks for anything.

use std::thread;
use std::time::Duration;

use crate::proxies::{Proxy, Running};

/// Lets the hosts answer the first query, which gives them 10 s.
const SETTLING_TIME: Duration = Duration::from_secs(15);
const PERIOD: Duration = Duration::from_secs(60);

pub fn run() {
    let proxies = Proxy::ALL.map(|proxy| (proxy, proxy.start()));
    thread::sleep(SETTLING_TIME);
    let observe = |(_, running): &(_, Running)| {
        let queries = running.edge.lan.packets(|packet| packet.query().is_some()).len();
        (running.process().voluntary_switches(), queries)
    };
    let before = proxies.each_ref().map(observe);
    thread::sleep(PERIOD);
    for (entry @ (proxy, running), (switches_before, queries_before)) in proxies.iter().zip(before) {
        let (switches, queries) = observe(entry);
        println!(
            "  {:10} {:.1} MB resident, {:.2} MB private and dirty; in {PERIOD:?}, {} wake-ups and {} queries sent",
            proxy.name(),
            running.process().resident_megabytes(),
            running.process().private_dirty_megabytes(),
            switches - switches_before,
            queries - queries_before,
        );
    }
}
