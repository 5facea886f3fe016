//! Measures mcastd beside its peers, on one kernel. Arguments select benchmarks by the start of their names.

mod capacity;
mod idle;
mod join_latency;
mod lans;

mod pim_domain;
mod pim_router;
mod proxies;
mod restconf;
mod watching;

use std::process::ExitCode;

const BENCHMARKS: &[(&str, fn())] = &[
    ("join-latency", join_latency::run),
    ("capacity", capacity::run),
    ("idle", idle::run),
    ("lans", lans::run),
    ("pim-router", pim_router::run),
    ("pim-domain", pim_domain::run),
    ("restconf", restconf::run),
    ("watching", watching::run),
];

fn main() -> ExitCode {
    let prefixes: Vec<_> = std::env::args().skip(1).collect();
    let is_wanted = |name: &str| prefixes.is_empty() || prefixes.iter().any(|prefix| name.starts_with(prefix));
    let wanted: Vec<_> = BENCHMARKS.iter().filter(|(name, _)| is_wanted(name)).collect();
    if wanted.is_empty() {
        eprintln!(
            "the benchmarks are {:?}",
            BENCHMARKS.iter().map(|(name, _)| name).collect::<Vec<_>>()
        );
        return ExitCode::from(2);
    }
    println!(
        "Linux {}",
        std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().trim()
    );
    for (name, run) in wanted {
        println!("\n{name}");
        run();
    }
    ExitCode::SUCCESS
}
