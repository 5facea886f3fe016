use std::time::Duration;

use mcastd_config::{Family, Version};
use proptest::prelude::*;

use crate::testing::*;
use crate::wire::DecodeError;
use crate::wire::gmp::{self, Class, Damaged, Message, Packet, Query, Record, RecordKind};
use crate::wire::ip::{Datagram, Header};

fn any_record(plan: Plan, max_sources: usize) -> impl Strategy<Value = Record> {
    (any_record_kind(), 0..1000u32, 0..=max_sources as u32).prop_map(move |(kind, group, sources)| Record {
        kind,
        group: plan.group(group),
        sources: (1..=sources).map(|n| plan.source(n)).collect(),
    })
}

fn any_packet() -> impl Strategy<Value = Packet> {
    any_family().prop_flat_map(|family| {
        let plan = Plan(family);
        let query =
            (few_sources(), any::<bool>(), 0..8u8, 0..128u64).prop_map(move |(sources, suppress, robustness, s)| {
                Query {
                    suppress,
                    robustness,
                    interval: seconds(s),
                    ..plan.query(Some(plan.group(1)), &sources)
                }
            });
        let message = prop_oneof![
            query.prop_map(Message::Query),
            Just(Message::Query(plan.query(None, &[]))),
            Just(Message::Query(plan.older_query(Version::V2, Some(plan.group(2))))),
            prop::collection::vec(any_record(plan, 5), 0..6).prop_map(Message::Report),
            Just(Message::OlderReport {
                version: family.pick(Version::V1, Version::V2),
                group: plan.group(3)
            }),
            Just(Message::OlderReport {
                version: Version::V2,
                group: plan.group(4)
            }),
            Just(Message::Leave { group: plan.group(5) }),
        ];
        (message, 0..64u8, any::<bool>()).prop_map(move |(message, dscp, router_alert)| {
            let packet = Packet::new(plan.neighbour(1), dscp, message);
            Packet {
                header: Header {
                    router_alert,
                    ..packet.header
                },
                ..packet
            }
        })
    })
}

/// Encodes a packet, changes its payload, and makes the checksum fit again.
fn tampered(packet: &Packet, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut payload = Header::decode(&packet.encode()).unwrap().1.to_vec();
    change(&mut payload);
    if payload.len() >= 4 {
        payload[2..4].fill(0);
        let sum = match packet.header.family() {
            Family::Ipv4 => crate::wire::checksum::checksum(&payload),
            Family::Ipv6 => packet.header.payload_checksum(&payload),
        };
        payload[2..4].copy_from_slice(&sum);
    }
    packet.header.encode(&payload)
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_packet_survives_the_round_trip_with_any_padding(packet in any_packet(), padding in 0..20usize) {
        let bytes = [packet.encode(), vec![0xaa; padding]].concat();
        prop_assert_eq!(Packet::decode(&bytes), Ok(packet));
    }

    #[test]
    fn a_peek_agrees_with_the_whole_header(packet in any_packet()) {
        let (bytes, Header { source, destination, hop_limit, .. }) = (packet.encode(), packet.header);
        let seen = Datagram::peek(&bytes).unwrap();
        let expected = Datagram { source, destination, hop_limit, length: bytes.len(), may_fragment: false, ..seen };
        prop_assert_eq!(seen, expected);
    }

    #[test]
    fn a_cut_packet_is_refused(packet in any_packet(), cut in any::<prop::sample::Index>()) {
        let bytes = packet.encode();
        prop_assert_eq!(Packet::decode(&bytes[..cut.index(bytes.len())]).map_err(|damaged| damaged.error), Err(DecodeError::TooShort));
    }

    #[test]
    fn a_flipped_bit_never_changes_the_message(packet in any_packet(), at in any::<prop::sample::Index>(), bit in 0..8) {
        let mut bytes = packet.encode();
        *at.get_mut(&mut bytes) ^= 1u8 << bit;
        prop_assert!(Packet::decode(&bytes).ok().is_none_or(|decoded| decoded.message == packet.message));
    }

    #[test]
    fn damage_behind_a_right_checksum_is_refused_or_reads_consistently(
        packet in any_packet(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4),
        length in 0..200usize,
    ) {
        let bytes = tampered(&packet, |payload| {
            for (at, byte) in &damage {
                *at.get_mut(payload) = *byte;
            }
            payload.truncate(length);
        });
        if let Ok(decoded) = Packet::decode(&bytes) {
            prop_assert_eq!(Packet::decode(&decoded.encode()).map(|again| again.message.class()), Ok(decoded.message.class()));
            prop_assert!(decoded.encode().len() <= bytes.len());
        }
    }

    #[test]
    fn large_times_round_down_by_less_than_a_sixteenth(family in any_family(), response in 1..1024u64, interval in 1..=31744u64) {
        let plan = Plan(family);
        let query = Query { max_response: seconds(response), interval: seconds(interval), ..plan.query(None, &[]) };
        let bytes = Packet::new(plan.neighbour(1), 0, Message::Query(query.clone())).encode();
        let Message::Query(read) = Packet::decode(&bytes).unwrap().message else { panic!("not a query") };
        for (read, sent) in [(read.max_response, query.max_response), (read.interval, query.interval)] {
            prop_assert!(read <= sent && sent - read < sent / 16);
        }
    }

    #[test]
    fn reports_are_full_but_fit_the_link_and_lose_no_wanted_source(
        (family, records) in any_family().prop_flat_map(|f| (Just(f), prop::collection::vec(any_record(Plan(f), 400), 0..8))),
        mtu in 1280..1600u32,
    ) {
        let mut packed = Vec::<Record>::new();
        let mut previous_len = None;
        for message in gmp::pack_reports(family, mtu, records.clone()) {
            let length = Packet::new(Plan(family).neighbour(1), 0, message.clone()).encode().len();
            let Message::Report(part) = message else { panic!("not a report") };
            let first_len = 4 + (1 + part[0].sources.len()) * family.address_len();
            prop_assert!(length <= mtu as usize);
            prop_assert!(previous_len.replace(length).is_none_or(|previous| previous + first_len > mtu as usize));
            packed.extend(part);
        }
        let listed = |records: &[Record]| -> Vec<_> {
            let lists = records.iter().filter(|record| !record.kind.is_any_source());
            lists.flat_map(|record| record.sources.iter().map(|&source| (record.kind, record.group, source))).collect()
        };
        let excluding = |records: &[Record]| records.iter().filter(|record| record.kind.is_any_source()).count();
        prop_assert_eq!((listed(&packed), excluding(&packed)), (listed(&records), excluding(&records)));
    }
}

#[test]
fn the_floating_point_codes_are_those_of_the_rfcs() {
    for (plan, response_at, code, milliseconds) in [
        (Plan(Family::Ipv4), 1, &[0xff][..], 3_174_400),
        (Plan(Family::Ipv6), 4, &[0x90, 0x01][..], 0x1001 << 4),
    ] {
        let packet = Packet::new(plan.neighbour(1), 0, Message::Query(plan.query(None, &[])));
        let bytes = tampered(&packet, |payload| {
            payload[response_at..][..code.len()].copy_from_slice(code);
            *payload.iter_mut().nth_back(2).unwrap() = 0x92;
        });
        let expected = Query {
            max_response: Duration::from_millis(milliseconds),
            interval: seconds(288),
            ..plan.query(None, &[])
        };
        assert_eq!(Packet::decode(&bytes).unwrap().message, Message::Query(expected));
    }
}

#[test]
fn a_query_between_the_versions_lengths_is_refused() {
    for plan in both() {
        let packet = Packet::new(
            plan.neighbour(1),
            0,
            Message::Query(plan.older_query(Version::V2, None)),
        );
        let decoded = Packet::decode(&tampered(&packet, |payload| payload.extend([0, 0])));
        assert_eq!(
            decoded,
            Err(Damaged {
                error: DecodeError::TooShort,
                class: Some(Class::Query)
            })
        );
    }
}

#[test]
fn unknown_records_and_auxiliary_data_are_skipped() {
    for plan in both() {
        let records = vec![
            plan.record(RecordKind::Block, &[]),
            plan.record(RecordKind::Allow, &[1]),
        ];
        let bytes = tampered(
            &Packet::new(plan.neighbour(1), 0, Message::Report(records.clone())),
            |payload| {
                payload[8..10].copy_from_slice(&[77, 1]);
                let end = 12 + plan.0.address_len();
                payload.splice(end..end, [9; 4]);
            },
        );
        assert_eq!(
            Packet::decode(&bytes).unwrap().message,
            Message::Report(records[1..].to_vec())
        );
    }
}
