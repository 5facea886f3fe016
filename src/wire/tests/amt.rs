use std::net::SocketAddr;

use mcastd_config::{DnsRecord, Family, RelayName};
use proptest::prelude::*;

use crate::testing::*;
use crate::wire::amt::{Dialect, Message, Proof};
use crate::wire::ip::Datagram;
use crate::wire::{driad, too_big};

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn every_message_survives_the_round_trip(
        family in any_family(),
        (mac, nonce, flag, port) in any::<([u8; 6], u32, bool, u16)>(),
        packet in prop::collection::vec(any::<u8>(), 0..60),
    ) {
        let proof = Proof { mac, nonce };
        let packet = &packet[..];
        let gateway = SocketAddr::new(ip(family.pick("192.0.2.1", "::1")), port);
        for message in [
            Message::Discovery { nonce },
            Message::Advertisement { nonce, relay: gateway.ip() },
            Message::Request { nonce, family, dialect: if flag { Dialect::Vlc } else { Dialect::Standard } },
            Message::Query { proof, full: flag, packet, gateway: None },
            Message::Query { proof, full: flag, packet, gateway: Some(gateway) },
            Message::Update { proof, packet },
            Message::Data(packet),
            Message::Teardown { proof, gateway },
        ] {
            let bytes = message.encode();
            prop_assert_eq!(Message::decode(family, &bytes), Ok(message));
        }
    }

    #[test]
    fn whatever_decodes_means_the_same_when_encoded_again(
        family in any_family(),
        first in 0..20u8,
        rest in prop::collection::vec(any::<u8>(), 0..40),
    ) {
        let bytes = [&[first], &rest[..]].concat();
        if let Ok(message) = Message::decode(family, &bytes) {
            let again = message.encode();
            prop_assert!((1..=7).contains(&first) && again.len() <= bytes.len());
            prop_assert_eq!(Message::decode(family, &again), Ok(message));
        }
    }

    #[test]
    fn a_relay_name_from_dns_is_safe_in_a_zone_file(data in prop::collection::vec(prop::sample::select(&b"\0\x01\x02\x03ab.; "[..]), 0..12)) {
        if let Ok(DnsRecord { relay: RelayName::Domain(name), .. }) = driad::decode(ip("192.0.2.1"), &[&[1, 3], &data[..]].concat()) {
            prop_assert!(name.ends_with('.') && !name.contains([';', ' ', '\0']) && !name.contains(".."));
        }
    }

    #[test]
    fn fragments_fit_and_add_up_even_when_split_twice(length in 1..5000usize, first in 28..2000usize, second in 28..2000usize) {
        let payload: Vec<_> = (0..length).map(|n| (n % 251) as u8).collect();
        let plan = Plan(Family::Ipv4);
        let once = too_big::fragments(&plan.datagram(plan.group(1), &payload), first).unwrap();
        let twice: Vec<_> = once.iter().flat_map(|fragment| too_big::fragments(fragment, second).unwrap()).collect();
        let mut whole = Vec::<u8>::new();
        for (n, fragment) in twice.iter().enumerate() {
            let field = u16::from_be_bytes([fragment[6], fragment[7]]);
            prop_assert!(fragment.len() <= first.min(second) && crate::wire::checksum::checksum(&fragment[..20]) == [0, 0]);
            prop_assert_eq!(Datagram::peek(fragment).unwrap().length, fragment.len());
            prop_assert_eq!((usize::from(field & 0x1fff) * 8, field & 0x2000 != 0), (whole.len(), n + 1 < twice.len()));
            whole.extend(&fragment[20..]);
        }
        prop_assert_eq!(whole, payload);
    }
}

#[test]
fn the_layouts_are_those_of_the_rfc() {
    let proof = Proof {
        mac: *b"secret",
        nonce: 0x01020304,
    };
    let gateway = "192.0.2.1:258".parse().unwrap();
    let query = Message::Query {
        proof,
        full: true,
        packet: b"q",
        gateway: Some(gateway),
    };
    assert_eq!(
        query.encode(),
        b"\x04\x03secret\x01\x02\x03\x04q\x01\x02\0\0\0\0\0\0\0\0\0\0\0\0\xc0\0\x02\x01"
    );
    assert_eq!(
        Message::Request {
            nonce: 1,
            family: Family::Ipv6,
            dialect: Dialect::Standard
        }
        .encode(),
        [3, 1, 0, 0, 0, 0, 0, 1]
    );
}

#[test]
fn options_that_are_not_to_be_copied_stay_in_the_first_fragment() {
    let options = [0x94, 4, 0, 0, 7, 3, 4, 0];
    let packet = [&[0x47], &[0; 19][..], &options, &[9; 16]].concat();
    let fragments = too_big::fragments(&packet, 36).unwrap();
    assert_eq!(
        [&fragments[0][20..28], &fragments[1][20..28]],
        [&options, &[0x94, 4, 0, 0, 1, 1, 1, 0]]
    );
}

#[test]
fn each_type_of_amtrelay_record_decodes_and_prints() {
    let line = |data: &[u8]| {
        driad::decode(ip("198.51.100.12"), data)
            .ok()
            .map(|record| driad::zone_line(&record))
    };
    for (data, expected) in [
        (&b"\x0a\x01\xcb\x00\x71\x0f"[..], "10 0 1 203.0.113.15"),
        (
            b"\x0a\x02\x20\x01\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\x15",
            "10 0 2 2001:db8::15",
        ),
        (b"\x80\x83\x05relay\x07example\0", "128 1 3 relay.example."),
        (b"\x80\x83\x05relay\x07example", "128 1 3 relay.example."),
        (b"\x01\x80", "\\# 2 0180 ; 1 1 0 ."),
    ] {
        assert_eq!(
            line(data).unwrap(),
            format!("12.100.51.198.in-addr.arpa. IN AMTRELAY {expected}")
        );
    }
    assert_eq!(
        [line(b"\x01\x04"), line(b"\x01\x01\x01"), line(b"\x01\x03\xc0\x0c")],
        [None, None, None]
    );
    assert!(driad::reverse_name(ip("2001:db8::a1")).starts_with("1.a.0.0."));
    assert!(driad::reverse_name(ip("2001:db8::a1")).ends_with(".0.8.b.d.0.1.0.0.2.ip6.arpa."));
}
