//! LDP, RSVP and BIER.

use mcastd_config::{BitStringLength, ExplicitHop, Family, RouteDistinguisher};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::testing::*;
use crate::wire::mpls::*;
use crate::wire::{bier, ldp, rsvp};

pub fn any_fec(core: Plan) -> impl Strategy<Value = Fec> {
    (any_family(), 1..9999u32, any::<(bool, bool, [u8; 8])>()).prop_map(
        move |(family, n, (is_mp2mp, is_in_band, rd))| {
            let flow = TransitSource {
                rd: RouteDistinguisher(rd),
                group: Plan(family).group(n),
                source: Plan(family).source(n),
            };
            Fec {
                root: core.source(n),
                opaque: if is_in_band {
                    Opaque::transit(flow)
                } else {
                    Opaque::generic(n)
                },
                is_mp2mp,
            }
        },
    )
}

pub fn any_session(core: Plan) -> impl Strategy<Value = Session> {
    any::<(u32, u16)>().prop_map(move |(p2mp_id, tunnel_id)| Session {
        extended_tunnel_id: core.source(1),
        p2mp_id,
        tunnel_id,
    })
}

fn any_ldp_message() -> impl Strategy<Value = ldp::Message> {
    use ldp::Message;
    let fields = |family| {
        (
            0..8u8,
            any_fec(Plan(family)),
            select(&ldp::LabelKind::ALL[..]),
            any::<(u16, bool, bool)>(),
            0..=LAST_LABEL,
        )
    };
    any_family()
        .prop_flat_map(fields)
        .prop_map(|(choice, fec, kind, (number, first, second), label)| {
            let direction = if fec.is_mp2mp && first {
                Direction::Upstream
            } else {
                Direction::Downstream
            };
            match choice {
                0 => Message::Notification(ldp::StatusCode::SHUTDOWN.into()),
                1 => Message::Hello(ldp::Hello {
                    hold_time: number,
                    is_targeted: first,
                    transport_address: second.then_some(fec.root),
                }),
                2 => Message::Initialization(ldp::Initialization {
                    keepalive_time: number,
                    receiver: ldp::LdpId::of(label.into()),
                    capabilities: ldp::Capabilities {
                        p2mp: first,
                        mp2mp: second,
                    },
                }),
                3 => Message::KeepAlive,
                4 => Message::Address(vec![fec.root; ldp::ADDRESSES_PER_MESSAGE]),
                5 => Message::AddressWithdraw(vec![fec.root]),
                _ => Message::Label(ldp::LabelMessage {
                    kind,
                    element: ldp::FecElement::Multipoint(fec, direction),
                    label: Some(label),
                }),
            }
        })
}

fn any_rsvp_message() -> impl Strategy<Value = rsvp::Message> {
    use rsvp::Kind;
    let fields = |family| {
        (
            Just(Plan(family)),
            any_session(Plan(family)),
            select(&Kind::ALL[..]),
            any::<(u16, bool)>(),
            1..4u32,
        )
    };
    any_family()
        .prop_flat_map(fields)
        .prop_map(|(core, session, kind, (id, flag), count)| {
            let (address, addresses) = (core.source(1), Vec::from_iter((1..=count).map(|n| core.source(n))));
            let descriptor = rsvp::Descriptor {
                sender: rsvp::Sender { address, lsp_id: id },
                sub_group: rsvp::SubGroup {
                    originator: address,
                    id: !id,
                },
                label: (kind == Kind::Resv).then_some(id.into()),
                leaves: addresses.clone(),
            };
            let mut message = rsvp::Message::new(kind, session, rsvp::TokenBucket::new(id.into(), 1500), descriptor);
            message.hop = (kind != Kind::PathErr).then_some(rsvp::Hop { address, handle: count });
            message.refresh_period = matches!(kind, Kind::Path | Kind::Resv).then_some(30_000);
            message.error =
                matches!(kind, Kind::PathErr | Kind::ResvErr).then(|| rsvp::ErrorSpec::routing_problem(address, id));
            message.is_shared_explicit = flag && !matches!(kind, Kind::PathErr | Kind::PathTear);
            if kind == Kind::Path {
                message.explicit_route = addresses
                    .iter()
                    .map(|&address| ExplicitHop {
                        address,
                        is_loose: flag,
                    })
                    .collect();
                message.recorded_route = addresses;
                message.attribute = Some(rsvp::SessionAttribute {
                    setup_priority: 4,
                    hold_priority: 3,
                    name: vec![b'x'; usize::from(id % 9)],
                });
            }
            message
        })
}

fn encode_ldp(message: &ldp::Message) -> Vec<u8> {
    let mut stream = Vec::new();
    message.put(&mut stream, ldp::LdpId::of([10, 0, 0, 1].into()), 1);
    stream
}

fn any_damage() -> impl Strategy<Value = Vec<(Index, u8)>> {
    prop::collection::vec((any::<Index>(), prop_oneof![0..9u8, any::<u8>()]), 1..4)
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn an_ldp_message_survives_the_round_trip_and_is_awaited_until_whole(message in any_ldp_message()) {
        let stream = encode_ldp(&message);
        prop_assert!((0..stream.len()).all(|length| ldp::Pdu::decode(&stream[..length]) == Ok(None)));
        let (pdu, length) = ldp::Pdu::decode(&stream).unwrap().unwrap();
        prop_assert_eq!((pdu.messages, length), (vec![Ok(message)], stream.len()));
    }

    #[test]
    fn what_is_left_of_a_damaged_pdu_means_the_same_when_encoded_again(message in any_ldp_message(), damage in any_damage()) {
        let mut stream = encode_ldp(&message);
        for (at, byte) in damage {
            *at.get_mut(&mut stream) = byte;
        }
        match ldp::Pdu::decode(&stream) {
            Err(code) => prop_assert!(code.is_fatal()),
            Ok(pdu) => {
                for message in pdu.into_iter().flat_map(|(pdu, _)| pdu.messages).flatten() {
                    let (again, _) = ldp::Pdu::decode(&encode_ldp(&message)).unwrap().unwrap();
                    prop_assert_eq!(again.messages, [Ok(message)]);
                }
            }
        }
    }

    #[test]
    fn an_rsvp_message_survives_the_round_trip_and_no_part_of_it_passes(message in any_rsvp_message()) {
        let (bytes, family) = (message.encode(), Family::of(message.session.extended_tunnel_id));
        prop_assert!((0..bytes.len()).all(|length| rsvp::Message::decode(&bytes[..length], family).is_err()));
        prop_assert_eq!(rsvp::Message::decode(&bytes, family), Ok(message));
    }

    #[test]
    fn a_damaged_rsvp_message_is_refused_or_still_has_its_sender(message in any_rsvp_message(), damage in any_damage()) {
        let mut bytes = message.encode();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        // No checksum.
        bytes[2..4].fill(0);
        if let Ok(damaged) = rsvp::Message::decode(&bytes, Family::of(message.session.extended_tunnel_id)) {
            prop_assert!(!damaged.kind.is_about_path() || damaged.descriptors.len() == 1);
            prop_assert!(damaged.kind == rsvp::Kind::PathErr || damaged.hop.is_some());
        }
    }

    #[test]
    fn a_bier_header_survives_the_round_trip(
        (code, label, entropy, bfir_id) in (1..=7u8, 0..=LAST_LABEL, any::<u32>(), any::<u16>()),
        bits in prop::collection::btree_set(0..4096u16, 0..9),
    ) {
        let length = BitStringLength::from_code(code).unwrap();
        let bits: Vec<_> = bits.into_iter().filter(|&bit| bit < length.bits()).collect();
        let header = bier::Header { label, length, entropy, bfir_id, bits: &bits, upstream_label: label / 2 }.encode();
        let top = Popped::read(&header).unwrap();
        prop_assert!(bier::Packet::read(&top.rest[..top.rest.len() - 1], length).is_err());
        let packet = bier::Packet::read(top.rest, length).unwrap();
        prop_assert_eq!((top.label, packet.bfir_id, packet.upstream_label), (label, bfir_id, label / 2));
        prop_assert!((0..=length.bits()).filter(|&bit| packet.has_bit(bit)).eq(bits));
    }
}

#[test]
fn a_bier_header_is_written_as_rfc_8296_lays_it_out() {
    let header = bier::Header {
        label: 0x12345,
        length: BitStringLength::from_code(1).unwrap(),
        entropy: 0xabcde,
        bfir_id: 0x0102,
        bits: &[0, 9, 63],
        upstream_label: 16,
    };
    let words = [
        0x1234_51ff,
        0x501a_bcde,
        0x0002_0102,
        0x8000_0000,
        0x0000_0201,
        0x0001_01ff_u32,
    ];
    assert_eq!(header.encode(), words.map(u32::to_be_bytes).concat());
}

#[test]
fn an_in_band_value_is_written_as_rfc_7246_lays_it_out() {
    let flow = TransitSource {
        rd: RouteDistinguisher([0, 0, 0, 1, 0, 0, 0, 2]),
        group: ip("232.0.0.1"),
        source: ip("198.18.0.1"),
    };
    let opaque = Opaque::transit(flow);
    assert_eq!(
        opaque.as_bytes(),
        [250, 0, 16, 198, 18, 0, 1, 232, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 2]
    );
    assert_eq!(opaque.transit_source(), Some(flow));
}
