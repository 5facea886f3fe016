//! Tunnel packets that no PE should have sent.

use std::net::UdpSocket;

use crate::prelude::*;

const PAYLOAD: &[u8] = b"forged";

/// A packet in the stream's flow.
pub fn forgery(stream: &Stream) -> Vec<u8> {
    wire::udp(stream.source, stream.group, PAYLOAD)
}

pub fn has_forgery(tap: &Tap) -> bool {
    !tap.packets(|packet| packet.destination.is_multicast() && packet.bytes.ends_with(PAYLOAD))
        .is_empty()
}

/// The label with which the PE wants to be sent the VPN's inclusive tunnel.
#[track_caller]
pub fn inclusive_label(daemon: &Daemon, vpn: Vpn, customers: Family) -> u32 {
    let target = format!("0:{AS}:{}", vpn.number());
    let own =
        json!({"type": "intra-as-i-pmsi", "learnt-from": null, "family": customers.name(), "route-target": [target]});
    state::expect_route(daemon, &own)["label"]
        .as_u64()
        .unwrap()
        .try_into()
        .unwrap()
}

pub fn send_labelled(host: &Host, pe: IpAddr, label: u32, packet: &[u8]) {
    let socket = host
        .inside(|| UdpSocket::bind((Family::of(pe).unspecified(), 0)))
        .unwrap();
    socket.send_to(&labelled(label, packet), (pe, MPLS_PORT)).unwrap();
}
