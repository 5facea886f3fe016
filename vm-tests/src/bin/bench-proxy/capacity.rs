//! How many of a viewer's groups the provider hears of, with the kernel's default settings.

use std::collections::HashSet;
use std::net::IpAddr;
use std::thread;
use std::time::Duration;

use mcastd_vm_tests::wire::{self, Kind};
use mcastd_vm_tests::{Family, Tap};

use crate::proxies::Proxy;

const GROUPS: u32 = 10_000;
/// Slow enough that this measures a limit on groups, and not the size of a socket's buffer.
const PAUSE_BETWEEN_JOINS: Duration = Duration::from_millis(2);
/// The count is final when it has not grown for this long.
const SETTLING_TIME: Duration = Duration::from_secs(3);

pub fn run() {
    let groups: Vec<_> = (1..=GROUPS).map(|number| Family::Ipv4.group(number)).collect();
    for proxy in Proxy::ALL {
        let running = proxy.start();
        let edge = &running.edge;
        let inject = edge.tv1.injector();
        let viewer = edge.tv1.address(Family::Ipv4);
        for &group in &groups {
            inject(&wire::older_report(viewer, group));
            thread::sleep(PAUSE_BETWEEN_JOINS);
        }
        let count = settled_count(&edge.wan, &groups);
        let memory = running.process().resident_megabytes();
        let dirty = running.process().private_dirty_megabytes();
        println!(
            "  {:10} {count} of {GROUPS} groups reported upstream, {memory:.1} MB resident, {dirty:.1} MB private dirty",
            proxy.name()
        );
    }
}

fn settled_count(upstream: &Tap, groups: &[IpAddr]) -> usize {
    loop {
        let before = count_reported(upstream, groups);
        thread::sleep(SETTLING_TIME);
        if count_reported(upstream, groups) == before {
            return before;
        }
    }
}

fn count_reported(upstream: &Tap, groups: &[IpAddr]) -> usize {
    let records = upstream.collect(|packet| packet.records().to_vec());
    let joined: HashSet<_> = records
        .iter()
        .filter(|record| record.kind == Kind::ToExclude)
        .map(|record| record.group)
        .collect();
    groups.iter().filter(|group| joined.contains(group)).count()
}
