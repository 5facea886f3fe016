//! The DSCP and the priority of what the router sends.

use std::io::Read;

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::prelude::*;

fn dscp(packet: &wire::Packet) -> u16 {
    let start = u16::from_be_bytes([packet.bytes[0], packet.bytes[1]]);
    start >> Family::of(packet.source).pick(2, 6) & 63
}

#[apply(both_families)]
fn messages_carry_their_interfaces_dscp(family: Family) {
    let edge = Edge::build();
    let group = family.group(1);
    let model = Model::new(family)
        .upstream("wan", json!({"dscp": 46}))
        .downstream("lan", json!({"dscp": 0}));
    let _daemon = edge.start(model);
    edge.tv1.report(&[Record::join(group)]);
    assert_eq!(dscp(&edge.wan.expect_record(&Record::join(group))), 46);
    assert_eq!(dscp(&edge.lan.expect_query(family.unspecified()).0), 0);
    assert_eq!(dscp(&edge.lan2.expect_query(family.unspecified()).0), 48);
}

/// Receives only the frames that have one VLAN tag. The kernel strips tags, but shows them to a filter.
struct TagTap(Socket);

impl TagTap {
    fn on(host: &Host, vlan: u32, priority_bits: u32) -> Self {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, SKF_AD_OFF, SKF_AD_VLAN_TAG};
        let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = host
            .inside(|| Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(everything)))
            .unwrap();
        let program = [
            SockFilter::new((BPF_LD | BPF_ABS) as u16, 0, 0, (SKF_AD_OFF + SKF_AD_VLAN_TAG) as u32),
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, priority_bits << 13 | vlan),
            SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
            SockFilter::new(BPF_RET as u16, 0, 0, 0),
        ];
        socket.attach_filter(&program).unwrap();
        Self(socket)
    }

    #[track_caller]
    fn expect(&self, what: &str, wanted: impl Fn(&wire::Packet) -> bool) {
        let mut buffer = [0; 2048];
        eventually(&format!("{what} arrives with its priority"), || {
            let length = (&self.0).read(&mut buffer).unwrap_or(0);
            wire::Packet::parse(&buffer[..length], Duration::ZERO).is_some_and(|packet| wanted(&packet))
        });
    }
}

#[apply(both_families)]
fn a_vlans_egress_map_turns_the_packet_priority_into_priority_bits(family: Family) {
    let router = Host::router();
    let switch = Host::create().link("eth");
    let group = family.group(1);
    router.cable(&[("trunk", &switch)]);
    switch.up(&[]);
    let vlan =
        |(name, id)| format!("link add link trunk name {name} up type vlan id {id} egress-qos-map 2:4 3:5 7:6\n");
    router.ip(&format!(
        "link set trunk up\n{}",
        [("wan", 10), ("lan", 20), ("lan2", 30)].map(vlan).concat()
    ));
    for name in ["wan", "lan", "lan2"] {
        router.link(name).wait_until_running();
    }
    let [wan, lan, lan2] = [(10, 5), (20, 4), (30, 6)].map(|(vlan, bits)| TagTap::on(&switch.host, vlan, bits));

    let model = Model::new(family)
        .upstream("wan", json!({"packet-priority": 3}))
        .downstream(
            "lan",
            json!({"packet-priority": 2, "static-group": [{"group-addr": group, "source-addr": "*"}]}),
        );
    let _daemon = Daemon::start(&router, model);
    wan.expect("the report", |packet| packet.records().contains(&Record::join(group)));
    lan.expect("the query on lan", |packet| packet.query().is_some());
    lan2.expect("the query on lan2", |packet| packet.query().is_some());
}
