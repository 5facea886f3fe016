//! PIM messages and MDT Joins, and a router that hears them from two neighbours.
#![no_main]

use std::net::IpAddr;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use mcastd::membership::Attachment;
use mcastd::pim::{LinkId, Mrib, NextHop, Router, UnicastRoute};
use mcastd::time::Time;
use mcastd::wire::ip::Header;
use mcastd::wire::mdt::MdtJoin;
use mcastd::wire::pim::{Hello, Kind, Message, PROTOCOL, Packet, all_pim_routers};
use mcastd_config::{Family, Pim, PimInterface, StaticRp};

/// Every address is behind the first link's neighbour.
struct OneWay(Family);

impl Mrib for OneWay {
    fn route_to(&self, _: IpAddr) -> Option<UnicastRoute> {
        Some(UnicastRoute::Via(NextHop {
            link: LinkId(0),
            gateway: Some(address(self.0, 1)),
            local: Some(address(self.0, 2)),
            preference: 1,
            metric: 0,
        }))
    }
}

fn address(family: Family, number: u8) -> IpAddr {
    family.pick(
        [10, 0, 0, number].into(),
        [0xfe80, 0, 0, 0, 0, 0, 0, number.into()].into(),
    )
}

fn settings(family: Family, is_bidirectional: bool) -> Pim {
    let rp = StaticRp {
        address: address(family, 0),
        groups: None,
        overrides: false,
        is_bidirectional,
        vrfs: Vec::new(),
    };
    Pim {
        static_rps: vec![rp],
        ..Pim::new(family)
    }
}

/// With a version and checksum that let it in.
fn decode(family: Family, bytes: &[u8]) -> Option<Packet> {
    let [kind, flags, body @ ..] = bytes else { return None };
    let mut payload = [&[0x20 | kind & 0x0f, *flags, 0, 0], body].concat();
    let header = Header {
        source: address(family, 1),
        destination: all_pim_routers(family),
        protocol: PROTOCOL,
        hop_limit: 1,
        dscp: 0,
        router_alert: false,
    };
    let sum = family.pick(plain_sum(&payload), header.payload_checksum(&payload));
    payload[2..4].copy_from_slice(&sum);
    let packet = Packet::decode_payload(header.source, header.destination, &payload).ok()?;
    assert_eq!(Packet::decode(&packet.encode()).as_ref(), Ok(&packet));
    Some(packet)
}

fn plain_sum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0));
    let sum: u64 = bytes.chunks(2).map(word).sum();
    (!((sum - 1) % 0xffff + 1) as u16).to_be_bytes()
}

fuzz_target!(|bytes: &[u8]| {
    let _ = Packet::decode(bytes);
    if let Ok((sender, joins)) = MdtJoin::decode(bytes) {
        let packets = MdtJoin::encode_all(sender, &joins);
        let read = packets.iter().flat_map(|packet| MdtJoin::decode(packet).unwrap().1);
        assert_eq!(read.collect::<Vec<_>>(), joins);
    }
    for family in Family::BOTH {
        let mrib = OneWay(family);
        let mut now = Time::START;
        let mut router = Router::new(now, settings(family, bytes.len().is_multiple_of(2)), 1);
        let interface = PimInterface {
            runs_bidir: true,
            ..PimInterface::new("link")
        };
        for link in [0, 1].map(LinkId) {
            router.set_link(now, link, &interface, &Attachment::new(address(family, 2), 1500, 0));
            let hello = Packet {
                source: address(family, 1),
                destination: all_pim_routers(family),
                message: Message::Hello(Hello::default()),
            };
            router.on_packet(now, Some(link), Ok(hello), &mrib);
        }
        // Each message follows a byte with its link and the seconds before it, and one with its length.
        let mut rest = bytes;
        while let [choice, length, more @ ..] = rest {
            let (message, more) = more.split_at(more.len().min(usize::from(*length)));
            rest = more;
            now = now + Duration::from_secs((choice >> 1).into());
            if let Some(mut packet) = decode(family, message) {
                let mut link = Some(LinkId((choice & 1).into()));
                if matches!(packet.message.kind(), Kind::Register | Kind::RegisterStop) {
                    packet.destination = address(family, 2);
                    link = None;
                }
                router.on_packet(now, link, Ok(packet), &mrib);
            }
            router.advance(now, &mrib);
            router.advance(now, &mrib);
            assert!(router.deadline() > Some(now), "a timer stays due");
        }
    }
});
