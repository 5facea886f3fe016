//! Protocol logic without a kernel: what its tables cost as they grow.

mod groups;
mod joins;
mod tunnels;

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
        return run();
    }
    for (name, _) in BENCHMARKS.iter().filter(|(name, _)| name.starts_with(&filter)) {
        println!("{name}");
        assert!(
            Command::new(std::env::current_exe().unwrap())
                .arg(name)
                .status()
                .unwrap()
                .success()
        );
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
    fn join(&mut self, n: u32);
    fn refresh(&mut self, n: u32);
    fn leave(&mut self, n: u32);
}

/// Microseconds for a refresh, and for a join or leave, of entries picked at random.
fn one_round(table: &mut impl Table, random: &mut fastrand::Rng) -> [f64; 2] {
    const STEPS: u32 = 10_000;
    let (size, start) = (table.len(), Instant::now());
    (0..STEPS).for_each(|_| table.refresh(random.u32(..size as u32)));
    let refreshing = start.elapsed();
    for n in std::iter::repeat_with(|| random.u32(..size as u32)).take(STEPS as usize / 2) {
        table.leave(n);
        assert_eq!(table.len(), size - 1);
        table.join(n);
    }
    [refreshing, start.elapsed() - refreshing].map(|time| time.as_secs_f64() * 1e6 / f64::from(STEPS))
}

/// The two sizes take turns, so that a busy machine slows both alike.
fn growth<T: Table>() {
    const ROUNDS: usize = 15;
    let (mut large, mut random) = (T::filled(100_000), fastrand::Rng::with_seed(1));
    assert_eq!(large.len(), 100_000);
    one_round(&mut large, &mut random);
    println!("  {:.1} MB at the peak with 100,000", peak_megabytes());
    let mut small = T::filled(10_000);
    let rounds = [(); ROUNDS].map(|()| [&mut small, &mut large].map(|table| one_round(table, &mut random)));
    for (step, name) in ["a refresh", "a join or leave"].into_iter().enumerate() {
        let [small, large] = [0, 1].map(|size| median(rounds.map(|round| round[size][step])));
        println!(
            "  {name}: {small:.2} µs with 10,000, {large:.2} µs with 100,000, {:.2} times as much",
            large / small
        );
    }
}

fn median<const N: usize>(mut times: [f64; N]) -> f64 {
    times.sort_by(f64::total_cmp);
    times[N / 2]
}

/// The address `n` after `base`.
fn nth(base: &str, n: u32) -> std::net::IpAddr {
    match base.parse().unwrap() {
        std::net::IpAddr::V4(base) => std::net::Ipv4Addr::from_bits(base.to_bits() + n).into(),
        std::net::IpAddr::V6(base) => std::net::Ipv6Addr::from_bits(base.to_bits() + u128::from(n)).into(),
    }
}
