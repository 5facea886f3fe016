//! The datagrams that a replicator delivers in a second, and the processor time that they take.

use std::net::{SocketAddr, UdpSocket};

use socket2::SockRef;

use crate::bed::{Bed, REPLICATOR};
use crate::cores::on_measured_core;
use crate::lineup::Lineup;
use crate::load::{Load, ROUNDS, median, rates};
use crate::replicators::{self, Replicator};

const ONE_CHANNEL: Lineup = Lineup::of(100, 1);

pub fn of_relays() {
    let mixed = Lineup {
        is_mixed: true,
        ..ONE_CHANNEL
    };
    let relays = replicators::relays();
    for lineup in [
        ONE_CHANNEL,
        Lineup::of(1000, 1),
        mixed,
        Lineup::of(1000, 100),
        Lineup::of(200, 200),
    ] {
        compare(&relays, &lineup);
    }
}

pub fn of_ingress_replication() {
    let relay = Replicator {
        name: "AMT relay",
        ..replicators::amt::MCASTD
    };
    let both = [relay, replicators::mvpn::MCASTD];
    for lineup in [ONE_CHANNEL, Lineup::of(1000, 1)] {
        compare(&both, &lineup);
    }
    compare(
        &both[1..],
        &Lineup {
            is_inclusive: true,
            ..Lineup::of(10, 100)
        },
    );
}

pub fn of_labelled_frames() {
    for lineup in [Lineup::of(2, 1), Lineup::of(10, 1), ONE_CHANNEL] {
        compare(&[replicators::mvpn::MCASTD, replicators::mvpn::LABELLED], &lineup);
    }
}

pub fn paced() {
    let ordinary = Lineup {
        demand: 80_000,
        ..ONE_CHANNEL
    };
    let mut runs: Vec<_> = replicators::relays()
        .into_iter()
        .map(|relay| (relay, ordinary))
        .collect();
    let holding = Replicator {
        name: "holding 10 ms",
        ..replicators::amt::MCASTD
    };
    runs.push((
        holding,
        Lineup {
            hold_milliseconds: 10,
            ..ordinary
        },
    ));
    for (relay, lineup) in runs {
        let samples: Vec<_> = (0..ROUNDS).map(|_| replicate(&relay, &lineup)).collect();
        let rate = median(samples.iter().map(|sample| sample.rate).collect());
        let cost = median(samples.iter().map(|sample| sample.microseconds / sample.rate).collect());
        println!("  {:14} {rate:6.0} datagrams/s, {cost:.2} µs each", relay.name);
    }
}

pub fn with_threads() {
    for lineup in [Lineup::of(1000, 1), Lineup::of(1000, 100)] {
        println!("  {lineup}");
        for threads in [1, 2] {
            // Enough for two cores, and little enough to leave them to the relay.
            let lineup = Lineup {
                threads: Some(threads),
                demand: 2_000_000,
                ..lineup
            };
            let samples = (0..ROUNDS).map(|_| replicate(&replicators::amt::MCASTD, &lineup).rate);
            println!("    threads: {threads} {:8.0} datagrams/s", median(samples.collect()));
        }
    }
}

fn compare(replicators: &[Replicator], lineup: &Lineup) {
    let mut ceilings = Vec::new();
    let mut mixed_ceilings = Vec::new();
    let mut samples = vec![Vec::new(); replicators.len()];
    // They take turns, so that all meet the same noise.
    for _ in 0..ROUNDS {
        ceilings.push(ceiling(lineup.receivers, Load::flood));
        if lineup.is_mixed {
            let flood = |socket, ends| Load::flood_with_sizes(socket, ends, &lineup.payload_sizes());
            mixed_ceilings.push(ceiling(lineup.receivers, flood));
        }
        for (replicator, rates) in replicators.iter().zip(&mut samples) {
            rates.push(replicate(replicator, lineup).rate);
        }
    }
    let ceiling = median(ceilings);
    println!("  {lineup}");
    for (replicator, rate) in replicators.iter().zip(samples.into_iter().map(median)) {
        println!(
            "    {:10} {rate:8.0} datagrams/s, {:3.0}% of the ceiling",
            replicator.name,
            100.0 * rate / ceiling
        );
    }
    println!("    {:10} {ceiling:8.0} datagrams/s", "ceiling");
    if lineup.is_mixed {
        println!(
            "    {:10} {:8.0} datagrams/s with these sizes",
            "ceiling",
            median(mixed_ceilings)
        );
    }
}

/// What one second brought, and took of processor time.
struct Sample {
    rate: f64,
    microseconds: f64,
}

fn replicate(replicator: &Replicator, lineup: &Lineup) -> Sample {
    let bed = Bed::build();
    let receivers = replicator.receivers(&bed, lineup.receivers);
    let running = (replicator.start)(&bed, &receivers, lineup);
    let _stream = Load::offer(&running.input, lineup);
    shrink(&receivers);
    let [rate, nanoseconds] = rates(|| [(replicator.delivered)(&bed), running.processor_nanoseconds()]);
    assert!(rate > 0.0, "nothing is delivered");
    Sample {
        rate,
        microseconds: nanoseconds / 1e3,
    }
}

/// What the socket can do when there is nothing to read and nothing to look up.
fn ceiling(count: u32, flood: impl FnOnce(UdpSocket, Vec<SocketAddr>) -> Load + Send) -> f64 {
    let bed = Bed::build();
    let receivers: Vec<_> = (0..count).map(|number| bed.receiver(number, 0)).collect();
    let socket = bed.replicator.inside(|| UdpSocket::bind((REPLICATOR, 0))).unwrap();
    let ends = receivers
        .iter()
        .map(|receiver| receiver.local_addr().unwrap())
        .collect();
    let _flood = on_measured_core(|| flood(socket, ends));
    shrink(&receivers);
    let [rate] = rates(|| [bed.overflows()]);
    rate
}

/// The receivers never read, and the kernel counts what finds them full.
fn shrink(receivers: &[UdpSocket]) {
    for receiver in receivers {
        SockRef::from(receiver).set_recv_buffer_size(1).unwrap();
    }
}
