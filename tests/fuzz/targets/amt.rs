//! AMT messages, and the packets inside them.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd::wire::amt::{Kind, Message};
use mcastd::wire::ip::Datagram;
use mcastd_config::Family;
use mcastd_fuzz::membership_packets;

fuzz_target!(|bytes: &[u8]| {
    for outer in [Family::Ipv4, Family::Ipv6] {
        let Ok(message) = Message::decode(outer, bytes) else {
            continue;
        };
        let encoded = message.encode();
        assert_eq!(Message::decode(outer, &encoded), Ok(message));
        assert!(Kind::of(&encoded) == Kind::of(bytes) && encoded.len() <= bytes.len());
        match message {
            Message::Query { packet, .. } | Message::Update { packet, .. } => {
                membership_packets(packet);
            }
            Message::Data(packet) => {
                if let Some((datagram, whole)) = Datagram::multicast_data(packet) {
                    assert_eq!(Datagram::peek(whole), Ok(datagram));
                }
            }
            _ => {}
        }
    }
});
