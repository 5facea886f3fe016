//! Endurance: for the given number of seconds, two streams lose nothing while everything around them changes.
//!
//! The first quarter of the time has restarts. The rest belongs to one process, whose resources have to stay flat.

mod flatness;
mod load;
mod site;
mod watch;

use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use mcastd_vm_tests::{Family, Signal};

use crate::flatness::{Resource, Usage};
use crate::site::Site;
use crate::watch::Watch;

/// Any less leaves too few samples.
const SHORTEST_SECONDS: u64 = 120;
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_secs(1);

fn main() -> ExitCode {
    let seconds = std::env::args().nth(1).and_then(|word| word.parse().ok());
    let Some(seconds) = seconds.filter(|&seconds| seconds >= SHORTEST_SECONDS) else {
        eprintln!("usage: soak SECONDS, which are at least {SHORTEST_SECONDS}");
        return ExitCode::from(2);
    };
    if soak(Duration::from_secs(seconds)) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// Panics at the first loss. Returns whether the resources stayed flat.
fn soak(duration: Duration) -> bool {
    let mut site = Site::build();
    let mut watches = Family::BOTH.map(|family| Watch::start(&site, family));
    let loads = load::start_all(&site);
    let start = Instant::now();
    let mut round = |site: &mut Site| {
        site.flap_and_reload();
        thread::sleep(PAUSE_BETWEEN_ROUNDS);
        for watch in &mut watches {
            watch.check();
        }
    };

    println!("Restarting for {} s", duration.as_secs() / 4);
    let mut restarts = 0;
    while start.elapsed() < duration / 4 {
        round(&mut site);
        let signal = if restarts % 2 == 0 {
            Signal::SIGTERM
        } else {
            Signal::SIGKILL
        };
        site.daemon.restart(signal, |_| ());
        restarts += 1;
    }

    println!(
        "One process for {} s",
        duration.saturating_sub(start.elapsed()).as_secs()
    );
    let mut samples = Vec::new();
    let mut rounds = restarts;
    while start.elapsed() < duration {
        round(&mut site);
        rounds += 1;
        samples.push(Usage::of(&site.daemon));
    }

    println!(
        "{restarts} restarts, by SIGTERM and SIGKILL in turn; {} reloads; {} link flaps",
        2 * rounds,
        2 * rounds
    );
    for load in loads {
        load.finish();
    }
    site.expect_that_the_loads_were_felt();
    for watch in watches {
        watch.finish();
    }
    let trends = Resource::ALL.map(|resource| resource.trend(&samples));
    for trend in &trends {
        println!("{trend}");
    }
    trends.iter().all(|trend| trend.is_flat())
}
