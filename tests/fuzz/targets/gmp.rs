//! IGMP, MLD and Multicast Router Discovery. The input is tried as a whole packet, and as the message behind a sound header of each family.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd::wire::gmp::{Message, Packet, Record, pack_reports};
use mcastd::wire::mrd;
use mcastd_config::Family;
use mcastd_fuzz::membership_packets;

fuzz_target!(|bytes: &[u8]| {
    if let Ok(packet) = mrd::Packet::decode(bytes) {
        assert_eq!(mrd::Packet::decode(&packet.encode()), Ok(packet));
    }
    let wrapped = |family: Family| {
        Packet::new(family.unspecified(), 0, Message::Report(vec![]))
            .header
            .encode(bytes)
    };
    for packet in [bytes, &wrapped(Family::Ipv4), &wrapped(Family::Ipv6)]
        .into_iter()
        .flat_map(membership_packets)
    {
        match &packet.message {
            Message::Query(query) => match query.group {
                Some(group) => assert!(group.is_multicast()),
                None => assert!(query.sources.is_empty()),
            },
            Message::OlderReport { group, .. } | Message::Leave { group } => assert!(group.is_multicast()),
            Message::Report(records) => check_packing(&packet, records),
        }
    }
});

/// On the narrowest link, every report fits, and no source that is asked for is lost.
fn check_packing(packet: &Packet, records: &[Record]) {
    let family = packet.header.family();
    let mtu = family.pick(68, 1280);
    let mut packed = Vec::new();
    for message in pack_reports(family, mtu, records.to_vec()) {
        assert!(Packet::new(packet.header.source, 0, message.clone()).encode().len() <= mtu as usize);
        packed.extend(message.into_records());
    }
    let named = |records: &[Record]| -> Vec<_> {
        let naming = records.iter().filter(|record| !record.kind.is_any_source());
        naming
            .flat_map(|record| record.sources.iter().map(|&source| (record.kind, record.group, source)))
            .collect()
    };
    assert_eq!(named(&packed), named(records));
}
