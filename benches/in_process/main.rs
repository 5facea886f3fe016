//! Protocol logic without a kernel: what its tables cost as they grow.

mod groups;
mod joins;
mod tunnels;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::time::Instant;

/// Each runs in a process of its own, so that its memory is its own.
const BENCHMARKS: &[(&str, fn())] = &[
    ("groups/ipv4-any-source", growth::<groups::Groups<false>>),
    ("groups/ipv6-source-specific", growth::<groups::Groups<true>>),
    ("tunnels/one-channel", growth::<tunnels::Tunnels<1>>),
    ("tunnels/a-channel-each", growth::<tunnels::Tunnels<100_000>>),
    ("joins/c-multicast", joins::convergence),
];

fn main() {
    let filter = std::env::args()
        .skip(1)
        .find(|word| !word.starts_with('-'))
        .unwrap_or_default();
    if let Some((_, run)) = BENCHMARKS.iter().find(|(name, _)| *name == filter) {
        run();
        return;
    }
    for (name, _) in BENCHMARKS.iter().filter(|(name, _)| name.starts_with(&filter)) {
        println!("{name}");
        let this_program = std::env::current_exe().unwrap();
        let status = Command::new(this_program).arg(name).status().unwrap();
        assert!(status.success());
    }
}

/// The most that this process has had resident, in megabytes.
fn peak_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kibibytes = status
        .split("VmHWM:")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next())
        .unwrap();
    kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Memberships, numbered from 0.
trait Table {
    fn filled(size: u32) -> Self;
    fn len(&self) -> usize;
    fn join(&mut self, number: u32);
    fn refresh(&mut self, number: u32);
    fn leave(&mut self, number: u32);
}

/// Microseconds for each step, round by round.
#[derive(Default)]
struct Timings {
    refresh: Vec<f64>,
    join_or_leave: Vec<f64>,
}

impl Timings {
    /// The entries are picked at random.
    fn measure_round(&mut self, table: &mut impl Table, random: &mut fastrand::Rng) {
        const STEPS: u32 = 10_000;
        let microseconds_each = |start: Instant| start.elapsed().as_secs_f64() * 1e6 / f64::from(STEPS);
        let size = table.len();

        let start = Instant::now();
        for _ in 0..STEPS {
            table.refresh(random.u32(..size as u32));
        }
        self.refresh.push(microseconds_each(start));

        let start = Instant::now();
        for _ in 0..STEPS / 2 {
            let number = random.u32(..size as u32);
            table.leave(number);
            assert_eq!(table.len(), size - 1);
            table.join(number);
        }
        self.join_or_leave.push(microseconds_each(start));
    }
}

/// The two sizes take turns, so that a busy machine slows both alike.
fn growth<T: Table>() {
    const ROUNDS: usize = 15;
    let mut random = fastrand::Rng::with_seed(1);
    let mut large = T::filled(100_000);
    assert_eq!(large.len(), 100_000);
    // This round is for the memory that it takes, not for its times.
    Timings::default().measure_round(&mut large, &mut random);
    println!("  {:.1} MB at the peak with 100,000", peak_megabytes());

    let mut small = T::filled(10_000);
    let mut of_small = Timings::default();
    let mut of_large = Timings::default();
    for _ in 0..ROUNDS {
        of_small.measure_round(&mut small, &mut random);
        of_large.measure_round(&mut large, &mut random);
    }
    print_growth("a refresh", of_small.refresh, of_large.refresh);
    print_growth("a join or leave", of_small.join_or_leave, of_large.join_or_leave);
}

fn print_growth(step: &str, small: Vec<f64>, large: Vec<f64>) {
    let small = median(small);
    let large = median(large);
    let ratio = large / small;
    println!("  {step}: {small:.2} µs with 10,000, {large:.2} µs with 100,000, {ratio:.2} times as much");
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// The address `number` after `base`.
fn nth(base: &str, number: u32) -> IpAddr {
    match base.parse().unwrap() {
        IpAddr::V4(base) => Ipv4Addr::from_bits(base.to_bits() + number).into(),
        IpAddr::V6(base) => Ipv6Addr::from_bits(base.to_bits() + u128::from(number)).into(),
    }
}
