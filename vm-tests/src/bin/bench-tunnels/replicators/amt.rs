//! AMT relays.

use std::net::{IpAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use mcastd_vm_tests::amt::{Message, MockGateway, PORT, RelayConfig};
use mcastd_vm_tests::wire::{self, Kind, Record};
use mcastd_vm_tests::{Daemon, Family, Process, find_program, wait_for};

use super::{Replicator, Running};
use crate::bed::{Bed, GROUP, REPLICATOR, SOURCE};
use crate::cores::{on_both_cores, on_measured_core};
use crate::lineup::Lineup;

/// It relays what is sent to its device, since the kernel may not route multicast.
pub const MCASTD: Replicator = Replicator {
    name: "mcastd",
    port: 0,
    start: run_mcastd,
    delivered: Bed::overflows,
};

/// `None` if it is not installed.
pub fn amtrelayd() -> Option<Replicator> {
    find_program("amtrelayd")?;
    Some(Replicator {
        name: "amtrelayd",
        port: 0,
        start: run_amtrelayd,
        delivered: Bed::overflows,
    })
}

fn run_mcastd(bed: &Bed, gateways: &[UdpSocket], lineup: &Lineup) -> Running {
    let mut config = RelayConfig::new(&[REPLICATOR]);
    if lineup.hold_milliseconds > 0 {
        config = config.set("max-hold-time", lineup.hold_milliseconds);
    }
    let daemon = match lineup.threads {
        Some(threads) => on_both_cores(|| start_relay(bed, config.set("threads", threads))),
        None => on_measured_core(|| start_relay(bed, config)),
    };
    subscribe_all(gateways, lineup);
    Running {
        input: bed.replicator.link("amtr0"),
        process_id: daemon.process.id(),
        _program: Box::new(daemon),
    }
}

fn run_amtrelayd(bed: &Bed, gateways: &[UdpSocket], lineup: &Lineup) -> Running {
    // It joins through sockets, of which each holds 20 groups by default.
    bed.replicator.sysctl("ipv4/igmp_max_memberships", 4096);
    let mut command = Command::new("amtrelayd");
    command.args(["-c", "wan", "-a", &REPLICATOR.to_string(), "-n", "inet", "-l", "inet"]);
    let process = on_measured_core(|| Process::spawn(&bed.replicator, &mut command));
    subscribe_all(gateways, lineup);
    Running {
        input: bed.provider.clone(),
        process_id: process.id(),
        _program: Box::new(process),
    }
}

pub fn start_mcastd(bed: &Bed) -> Daemon {
    on_measured_core(|| start_relay(bed, RelayConfig::new(&[REPLICATOR])))
}

fn start_relay(bed: &Bed, config: RelayConfig) -> Daemon {
    let daemon = Daemon::start(&bed.replicator, config);
    bed.replicator.link("amtr0").wait_until_running();
    daemon
}

fn subscribe_all(gateways: &[UdpSocket], lineup: &Lineup) {
    for (gateway, &group) in gateways.iter().zip(lineup.groups().iter().cycle()) {
        subscribe(gateway, group);
    }
    // Its Query comes after the last Update has been read.
    subscribe(&gateways[0], GROUP);
}

/// A whole handshake. Unlike a [`MockGateway`] it does not poll, and so keeps up with the relay.
pub fn subscribe(gateway: &UdpSocket, group: IpAddr) {
    let nonce = MockGateway::fresh_nonce();
    let mut buffer = [0; 256];
    let send = |message: Message| gateway.send_to(&message.encode(), (REPLICATOR, PORT)).unwrap();
    gateway.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let proof = wait_for("the relay sends a Query", || {
        send(Message::Request { nonce, flags: 0 });
        let length = gateway.recv(&mut buffer).ok()?;
        match Message::parse(&buffer[..length], Family::Ipv4)? {
            Message::Query { proof, .. } => Some(proof),
            _ => None,
        }
    });
    let packet = wire::report(
        Family::Ipv4.unspecified(),
        &[Record::new(Kind::Allow, group, &[SOURCE])],
    );
    send(Message::Update { proof, packet });
}
