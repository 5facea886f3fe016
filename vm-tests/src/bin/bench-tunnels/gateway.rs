//! The datagrams that a gateway on one core hands to a local program in a second.

use mcastd_vm_tests::amt::{GatewayConfig, Manner, MockRelay};
use mcastd_vm_tests::{Daemon, wire};

use crate::bed::{Bed, GROUP, REPLICATOR, SOURCE};
use crate::cores::on_measured_core;
use crate::load::{Load, ROUNDS, describe, median, rates};

pub fn run() {
    for (name, coalesced) in [("coalesced", true), ("one by one", false)] {
        let mut delivered = Vec::new();
        let mut spare = Vec::new();
        for _ in 0..ROUNDS {
            let round = measure(coalesced);
            delivered.push(round.delivered);
            spare.push(round.spare);
        }
        let limit = if median(spare) > 0.0 {
            ""
        } else {
            "; the sender was the limit"
        };
        println!("  {name:10} {}{limit}", describe(median(delivered)));
    }
}

/// In datagrams a second.
struct Round {
    /// What reaches the program.
    delivered: f64,
    /// What the gateway had no time for.
    spare: f64,
}

fn measure(coalesced: bool) -> Round {
    let bed = Bed::build();
    // The veth then hands over each write whole, as a card's GRO would.
    bed.offload_segmentation(coalesced);
    let relay = MockRelay::start(&bed.replicator, REPLICATOR, Manner::Standard);
    let _daemon = on_measured_core(|| Daemon::start(&bed.far, GatewayConfig::fixed(REPLICATOR)));
    let device = bed.far.link("amt0");
    device.wait_until_running();
    let _program = device.join_source(SOURCE, GROUP);
    let gateway = relay.expect_join(SOURCE, GROUP);

    let _flood = Load::flood(relay.socket.try_clone().unwrap(), vec![gateway]);
    let [delivered, spare] = rates(|| [wire::DATA_PORT, gateway.port()].map(|port| drops(&bed, port)));
    assert!(delivered > 0.0, "nothing is delivered");
    Round { delivered, spare }
}

/// What has found the socket on this port full. The program never reads, so for it that is all that arrives.
fn drops(bed: &Bed, port: u16) -> u64 {
    let table = bed.far_statistics("udp");
    let local_port = format!(":{port:04X}");
    let mut rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    let row = rows.find(|row| row[1].ends_with(&local_port)).unwrap();
    row.last().unwrap().parse().unwrap()
}
