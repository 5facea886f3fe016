//! IGMP and MLD, from the IP header on.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd::wire::gmp::{Message, Packet, Record, pack_reports};

fuzz_target!(|bytes: &[u8]| {
    for packet in mcastd_fuzz::variants(bytes).iter().filter_map(|bytes| Packet::decode(bytes).ok()) {
        assert_eq!(Packet::decode(&packet.encode()).as_ref(), Ok(&packet));
        match &packet.message {
            Message::Query(query) => {
                assert!(query.group.map_or(query.sources.is_empty(), |group| group.is_multicast()));
            }
            Message::OlderReport { group, .. } | Message::Leave { group } => assert!(group.is_multicast()),
            Message::Report(records) => check_packing(&packet, records),
        }
    }
});

/// On the narrowest link, every report fits, and no source that is asked for is lost.
fn check_packing(packet: &Packet, records: &[Record]) {
    let family = packet.header.family();
    let (mtu, mut packed) = (family.pick(68, 1280), Vec::new());
    for message in pack_reports(family, mtu, records.to_vec()) {
        assert!(Packet::new(packet.header.source, 0, message.clone()).encode().len() <= mtu as usize);
        packed.extend(message.into_records());
    }
    let named = |records: &[Record]| -> Vec<_> {
        let naming = records.iter().filter(|record| !record.kind.is_any_source());
        naming.flat_map(|it| it.sources.iter().map(|&source| (it.kind, it.group, source))).collect()
    };
    assert_eq!(named(&packed), named(records));
}
