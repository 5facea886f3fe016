//! The transmitter over loopback.

use std::net::{IpAddr, UdpSocket};

use mcastd_config::Family;
use proptest::prelude::*;

use super::packet::Batch;
use super::shard::Shard;
use super::syscall::set_option;
use super::transmit::Transmitter;
use super::*;
use crate::membership::SourceSet;
use crate::testing::*;
use crate::tunnel::{Header, Replication, Target};

const PLAN: Plan = Plan(Family::Ipv4);

struct Bench {
    sockets: Sockets,
    table: Replication,
    meters: Meters,
    peers: Vec<UdpSocket>,
    peers_per_header: usize,
}

impl Bench {
    fn new() -> Self {
        let mut sockets = Sockets::default();
        sockets.set(Family::Ipv4, Some(open_socket(Family::Ipv4, 0).unwrap()));
        Self {
            sockets,
            table: Replication::default(),
            meters: Meters::default(),
            peers: Vec::new(),
            peers_per_header: 2,
        }
    }

    /// Each peer wants groups 1 and 2.
    fn add_peer(&mut self, mtu: u16) {
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.set_read_timeout(Some(seconds(20))).unwrap();
        let address = peer.local_addr().unwrap();
        let header = Header::new([(self.peers.len() / self.peers_per_header) as u8]);
        let target = Target {
            local: IpAddr::from([127, 0, 0, 1]),
            header,
            mtu,
            blocked: SourceSet::default(),
            meter: None,
        };
        for group in 1..=2 {
            self.table.insert(PLAN.group(group), None, address, target.clone());
        }
        self.peers.push(peer);
    }

    fn transmit(&self, packets: &[Vec<u8>], shards: usize) {
        for index in 0..shards {
            let mut transmitter =
                Transmitter::new(Shard { index, of: shards }, self.sockets.clone(), self.meters.clone());
            transmitter.transmit(&self.table, &Batch::new(packets.iter().map(Vec::as_slice)));
        }
    }

    fn received(&self, peer: usize, count: usize) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2000];
        let mut packets = Vec::new();
        for _ in 0..count {
            let length = self.peers[peer].recv(&mut buffer).unwrap();
            assert_eq!(usize::from(buffer[0]), peer / self.peers_per_header);
            packets.push(buffer[1..length].to_vec());
        }
        packets
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn every_peer_gets_every_packet_once_and_each_flow_in_order(
        packets in prop::collection::vec((1..=2u32, prop_oneof![8 => Just(100usize), 1 => 1..200usize]), 1..80),
        (peers, shards, segments) in (1..40usize, 1..4usize, any::<bool>()),
        peers_per_header in prop_oneof![Just(2), Just(usize::MAX)],
    ) {
        let mut bench = Bench { peers_per_header, ..Bench::new() };
        for _ in 0..peers {
            bench.add_peer(1470);
        }
        // The kernel refuses to segment what is to have no checksum.
        let socket = bench.sockets.get(Family::Ipv4).unwrap();
        set_option(socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, (!segments).into()).unwrap();
        let mut packets: Vec<_> = (0..)
            .zip(packets)
            .map(|(number, (group, size))| PLAN.datagram(PLAN.group(group), &vec![number; size]))
            .collect();
        bench.transmit(&packets, shards);
        packets.sort_by_key(|packet| packet[19]);
        for peer in 0..peers {
            prop_assert_eq!(&bench.received(peer, packets.len()), &packets);
        }
        prop_assert_eq!(bench.meters.sent.read(), (peers * packets.len()) as u64);
        prop_assert!(!segments || bench.meters.unsegmented.read() == 0);
    }
}

#[test]
fn a_dead_peer_costs_its_neighbours_nothing() {
    let mut bench = Bench::new();
    for _ in 0..20 {
        bench.add_peer(1470);
    }
    bench.peers.truncate(10);
    let packets = vec![PLAN.datagram(PLAN.group(1), b"data"); 3];
    for _ in 0..5 {
        bench.transmit(&packets, 1);
    }
    for peer in 0..10 {
        assert_eq!(bench.received(peer, 15).len(), 15);
    }
}

#[test]
fn a_narrow_tunnel_gets_fragments_or_nothing_and_a_wide_one_the_packet() {
    let mut bench = Bench::new();
    bench.add_peer(600);
    bench.add_peer(1470);
    let [whole, small] = [1000, 10].map(|size| PLAN.datagram(PLAN.group(1), &vec![1; size]));
    let mut splittable = whole.clone();
    splittable[6] = 0;
    bench.transmit(&[whole, splittable, small], 1);
    let lengths = |peer| bench.received(peer, 3).iter().map(Vec::len).collect::<Vec<_>>();
    assert_eq!([lengths(0), lengths(1)], [[596, 444, 30], [1020, 1020, 30]]);
    assert_eq!((bench.meters.too_big.read(), bench.meters.fragmented.read()), (1, 1));
}

#[test]
fn a_full_inbox_counts_what_it_drops() {
    let meters = Meters::default();
    let inbox = Inbox::new(meters.control_drops.clone());
    for _ in 0..10 {
        inbox.sender().send(Event::FromDevice(vec![0; 1 << 20]));
    }
    assert_eq!(meters.control_drops.read(), 2);
}
