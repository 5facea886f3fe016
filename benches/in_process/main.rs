//! Protocol logic without a kernel: what its tables cost as they grow.

mod groups;

use std::process::Command;
use std::time::Instant;

/// Each runs in a process of its own, so that its memory is its own.
const BENCHMARKS: &[(&str, fn())] = &[
    ("groups/ipv4-any-source", || groups::run(mcastd_config::Family::Ipv4, false)),
    ("groups/ipv6-source-specific", || groups::run(mcastd_config::Family::Ipv6, true)),
];

fn main() {
    let filter = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    if let Some((_, run)) = BENCHMARKS.iter().find(|(name, _)| *name == filter) {
        return run();
    }
    for (name, _) in BENCHMARKS.iter().filter(|(name, _)| name.starts_with(&filter)) {
        println!("{name}");
        assert!(Command::new(std::env::current_exe().unwrap()).arg(name).status().unwrap().success());
    }
}

/// The most that this process has had resident, in megabytes.
fn peak_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kibibytes = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()).unwrap();
    kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Microseconds for one step: the median of nine rounds.
fn microseconds_each(steps: u32, mut step: impl FnMut()) -> f64 {
    let mut rounds = [(); 9].map(|()| {
        let start = Instant::now();
        (0..steps).for_each(|_| step());
        start.elapsed()
    });
    rounds.sort();
    rounds[4].as_secs_f64() * 1e6 / f64::from(steps)
}

/// The address `n` after `base`.
fn nth(base: &str, n: u32) -> std::net::IpAddr {
    match base.parse().unwrap() {
        std::net::IpAddr::V4(base) => std::net::Ipv4Addr::from_bits(base.to_bits() + n).into(),
        std::net::IpAddr::V6(base) => std::net::Ipv6Addr::from_bits(base.to_bits() + u128::from(n)).into(),
    }
}
