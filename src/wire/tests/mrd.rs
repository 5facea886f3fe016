use mcastd_config::Family;
use proptest::prelude::*;

use crate::testing::*;
use crate::wire::DecodeError;
use crate::wire::gmp::Packet as GmpPacket;
use crate::wire::mrd::{Message, Packet};

fn any_message() -> impl Strategy<Value = Message> {
    let advertisement =
        any::<(u8, u16, u16)>().prop_map(|(interval, query_interval, robustness)| Message::Advertisement {
            interval,
            query_interval,
            robustness,
        });
    prop_oneof![advertisement, Just(Message::Solicitation), Just(Message::Termination)]
}

#[test]
fn an_advertisement_has_the_rfcs_form() {
    let message = Message::Advertisement {
        interval: 20,
        query_interval: 125,
        robustness: 2,
    };
    let bytes = Packet::new(ip("192.0.2.1"), 0, message).encode();
    assert_eq!(
        (&bytes[16..20], &bytes[24..]),
        (&[224, 0, 0, 106][..], &[0x30, 20, 0xcf, 0x6c, 0, 125, 0, 2][..])
    );
}

#[test]
fn a_solicitation_needs_no_padding_but_the_right_ends() {
    let header = Packet::new(ip("192.0.2.1"), 0, Message::Solicitation).header;
    let unpadded = [0x31, 0, 0xce, 0xff];
    assert_eq!(
        Packet::decode(&header.encode(&unpadded)).map(|packet| packet.message),
        Ok(Message::Solicitation)
    );
    let misdirected = crate::wire::ip::Header {
        destination: ip("224.0.0.1"),
        ..header
    }
    .encode(&unpadded);
    let from_afar = Packet::new(Plan(Family::Ipv6).source(1), 0, Message::Termination).encode();
    assert_eq!(
        [misdirected, from_afar].map(|bytes| Packet::decode(&bytes)),
        [Err(DecodeError::Malformed); 2]
    );
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_message_survives_a_round_trip_and_no_flipped_bit(family in any_family(), message in any_message(), bit in 0..64usize) {
        let packet = Packet::new(Plan(family).neighbour(1), 48, message);
        let mut bytes = packet.encode();
        prop_assert_eq!(Packet::decode(&bytes), Ok(packet));
        prop_assert_eq!(GmpPacket::decode(&bytes).map_err(|damaged| damaged.error), Err(DecodeError::Foreign));
        let at = bytes.len() - 1 - bit / 8;
        bytes[at] ^= 1 << (bit % 8);
        prop_assert!(Packet::decode(&bytes).is_err());
    }
}
