//! Sending data, and telling what has become of it.

use std::net::{IpAddr, SocketAddr};

use mcastd_vm_tests::amt::{Internet, Message, MockGateway, MockRelay, PORT};
use mcastd_vm_tests::wire::{self, Content, Datagram, Kind, Packet, Record};
use mcastd_vm_tests::{Daemon, Family, Signal, Stream, Tap, eventually};

/// How many datagrams a witness has to be ahead, to show that another gateway gets none.
const LEAD: u32 = 8;

pub fn allow(stream: &Stream) -> Record {
    Record::new(Kind::Allow, stream.group, &[stream.source])
}

/// Waits until the stream, which still reaches the witness, no longer reaches the gateway.
#[track_caller]
pub fn expect_stop(gateway: &MockGateway, stream: &Stream, witness: &MockGateway) {
    let start = stream.sent();
    let last = |mock: &MockGateway| mock.numbers(stream).pop().unwrap_or(0);
    eventually(&format!("{stream} stops for {}", gateway.address()), || {
        last(witness) > last(gateway).max(start) + LEAD
    });
}

#[track_caller]
pub fn expect_never(gateway: &MockGateway, stream: &Stream, witness: &MockGateway) {
    expect_stop(gateway, stream, witness);
    assert_eq!(
        gateway.numbers(stream),
        [0; 0],
        "{stream} reached {}",
        gateway.address()
    );
}

/// A packet that belongs to no stream.
pub fn marker(source: IpAddr, group: IpAddr, number: u32) -> Vec<u8> {
    wire::data(
        source,
        group,
        Datagram {
            stream: u32::MAX,
            number,
        },
    )
}

/// Waits for the join at the relay, and then for its data to come out of the gateway's device.
#[track_caller]
pub fn expect_delivery(relay: &MockRelay, source: IpAddr, group: IpAddr, gateway_host: &Tap) -> SocketAddr {
    let gateway = relay.expect_join(source, group);
    let tap = gateway_host.henceforth();
    eventually(&format!("({source}, {group}) arrives from {}", relay.address()), || {
        relay.send(gateway, &Message::Data(marker(source, group, 0)));
        let is_ours = |packet: &Packet| (packet.source, packet.destination) == (source, group);
        !tap.packets(|packet| is_ours(packet) && matches!(packet.content, Content::Data(_)))
            .is_empty()
    });
    gateway
}

fn udp(packet: &Packet) -> Option<&[u8]> {
    let (protocol, header) = Family::of(packet.source).pick((9, 20), (6, 40));
    (i32::from(packet.bytes[protocol]) == libc::IPPROTO_UDP).then(|| &packet.bytes[header..])
}

fn udp_payload(packet: &Packet) -> Option<&[u8]> {
    udp(packet)?.get(8..)
}

/// Those for the group that are not a stream's.
pub fn payloads<'a>(packets: impl IntoIterator<Item = &'a Packet>, group: IpAddr) -> Vec<Vec<u8>> {
    let wanted = packets
        .into_iter()
        .filter(|packet| packet.destination == group && packet.content == Content::Other);
    wanted.filter_map(udp_payload).map(Vec::from).collect()
}

/// The AMT messages that a tap has seen, each with its datagram.
pub fn tunnelled(tap: &Tap) -> Vec<(Packet, Message)> {
    tap.collect(|packet| {
        let udp = udp(packet).filter(|udp| udp[..4].chunks(2).any(|port| port == PORT.to_be_bytes()))?;
        Some((
            packet.clone(),
            Message::parse(&udp[8..], Family::of(packet.source)).expect("it is well formed"),
        ))
    })
}

/// Sends the payloads in the stream's flow while the relay cannot read, so that it finds them as one batch.
pub fn burst_while_stopped(net: &Internet, relay: &mut Daemon, stream: &Stream, payloads: &[Vec<u8>]) {
    let inject = net.provider.injector();
    relay.process.suspend();
    for payload in payloads {
        inject(&wire::udp(stream.source, stream.group, payload));
    }
    relay.process.signal(Signal::SIGCONT);
}
