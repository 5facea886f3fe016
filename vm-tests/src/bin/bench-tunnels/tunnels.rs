//! The relay's memory as real gateways open their tunnels.

use mcastd_vm_tests::Family;

use crate::bed::Bed;
use crate::replicators::amt::{start_mcastd, subscribe};

const TUNNELS: u32 = 100_000;
const CHANNELS: u32 = 1000;

pub fn run() {
    let bed = Bed::build();
    let daemon = start_mcastd(&bed);
    let report = |when: &str| println!("  {:5.1} MB resident {when}", daemon.process.resident_megabytes());
    report("without tunnels");
    for number in 0..TUNNELS {
        subscribe(&bed.receiver(number, 0), Family::Ipv4.ssm_group(number % CHANNELS));
        if [TUNNELS / 10, TUNNELS].contains(&(number + 1)) {
            report(&format!("with {} tunnels", number + 1));
        }
    }
    daemon.expect_row("amt", &["amtr0", "up", &TUNNELS.to_string()]);
    report("after `show amt` has listed them all");
}
