//! The datagrams that one core delivers in a second, of a stream that is offered faster than that.

use std::net::UdpSocket;

use socket2::SockRef;

use crate::bed::{Bed, REPLICATOR};
use crate::cores::on_measured_core;
use crate::load::{Load, ROUNDS, describe, median, rates};
use crate::replicators::{self, Replicator};

/// The datagrams a second that would be delivered if none were dropped.
const DEMAND: u32 = 6_000_000;

pub fn of_relays() {
    compare(&replicators::relays());
}

pub fn of_ingress_replication() {
    compare(&[
        Replicator {
            name: "AMT relay",
            ..replicators::amt::MCASTD
        },
        replicators::mvpn::MCASTD,
    ]);
}

fn compare(replicators: &[Replicator]) {
    for receivers in [100, 1000] {
        let mut ceilings = Vec::new();
        let mut samples = vec![Vec::new(); replicators.len()];
        // They take turns, so that all meet the same noise.
        for _ in 0..ROUNDS {
            ceilings.push(ceiling(receivers));
            for (replicator, rates) in replicators.iter().zip(&mut samples) {
                rates.push(replicate(replicator, receivers));
            }
        }
        let ceiling = median(ceilings);
        println!("  {receivers} receivers");
        let rates: Vec<_> = samples.into_iter().map(median).collect();
        for (replicator, &rate) in replicators.iter().zip(&rates) {
            let [of_first, of_ceiling] = [rates[0], ceiling].map(|other| 100.0 * rate / other);
            println!(
                "    {:10} {}, {of_first:3.0}% of the first, {of_ceiling:3.0}% of the ceiling",
                replicator.name,
                describe(rate)
            );
        }
        println!("    {:10} {}", "ceiling", describe(ceiling));
    }
}

fn replicate(replicator: &Replicator, count: u32) -> f64 {
    let bed = Bed::build();
    let receivers = replicator.receivers(&bed, count);
    let running = (replicator.start)(&bed, &receivers);
    let _stream = Load::offer(&running.input, DEMAND / count);
    delivery_rate(&bed, &receivers)
}

/// What the socket can do when there is nothing to read and nothing to look up.
fn ceiling(count: u32) -> f64 {
    let bed = Bed::build();
    let receivers: Vec<_> = (0..count).map(|number| bed.receiver(number, 0)).collect();
    let socket = bed.replicator.inside(|| UdpSocket::bind((REPLICATOR, 0))).unwrap();
    let ends = receivers
        .iter()
        .map(|receiver| receiver.local_addr().unwrap())
        .collect();
    let _flood = on_measured_core(|| Load::flood(socket, ends));
    delivery_rate(&bed, &receivers)
}

/// The receivers never read, and the kernel counts what finds them full.
fn delivery_rate(bed: &Bed, receivers: &[UdpSocket]) -> f64 {
    for receiver in receivers {
        SockRef::from(receiver).set_recv_buffer_size(1).unwrap();
    }
    let [rate] = rates(|| [bed.overflows()]);
    assert!(rate > 0.0, "nothing is delivered");
    rate
}
