use std::net::IpAddr;

use mcastd_config::Family;
use proptest::prelude::*;

use crate::testing::{Plan, any_family, ip, seeded};
use crate::wire::DecodeError;
use crate::wire::checksum::checksum;
use crate::wire::pim::*;

fn packet(plan: Plan, message: Message) -> Packet {
    Packet {
        source: plan.neighbour(1),
        destination: all_pim_routers(plan.0),
        message,
    }
}

fn entries(plan: Plan, most: usize) -> impl Strategy<Value = Vec<Entry>> {
    let entry = move |number| match number % 2 {
        0 => Entry::Source(plan.source(number)),
        _ => Entry::SourceOnShared(plan.source(number)),
    };
    prop::collection::btree_set(1..9999_u32, 0..most).prop_map(move |numbers| numbers.into_iter().map(entry).collect())
}

fn join_prune(plan: Plan, most_entries: usize) -> impl Strategy<Value = JoinPrune> {
    let lists = (any::<bool>(), entries(plan, most_entries), entries(plan, most_entries));
    prop::collection::vec(lists, 0..5).prop_map(move |lists| {
        let mut groups = Vec::new();
        for (number, (joins_shared, mut joins, mut prunes)) in (1..).zip(lists) {
            joins.retain(|entry| matches!(entry, Entry::Source(_)));
            prunes.retain(|entry| !joins.contains(entry));
            joins.extend(joins_shared.then(|| Entry::Shared(plan.source(1))));
            let group = plan.group(number);
            groups.push(GroupSet { group, joins, prunes });
        }
        JoinPrune {
            upstream_neighbor: plan.neighbour(2),
            holdtime: 210,
            groups,
        }
    })
}

fn message(plan: Plan) -> impl Strategy<Value = Message> {
    let group = plan.group(1);
    let source = prop::option::of(Just(plan.source(1)));
    let hello = any::<(Option<u16>, Option<(bool, u8, u16)>, Option<u32>, Option<u32>, u8)>().prop_map(
        move |(holdtime, delay, dr_priority, generation_id, addresses)| Hello {
            holdtime,
            lan_prune_delay: delay.map(|(tracking_support, delay, override_interval)| LanPruneDelay {
                tracking_support,
                propagation_delay: delay.into(),
                override_interval,
            }),
            dr_priority,
            generation_id,
            is_bidir_capable: addresses > 127,
            secondary_addresses: (0..addresses % 4).map(|number| plan.source(number.into())).collect(),
        },
    );
    let register = any::<Option<Vec<u8>>>().prop_map(move |payload| Register {
        source: plan.source(1),
        group,
        data: payload.map(|payload| plan.datagram(group, &payload)),
    });
    let assert =
        (source.clone(), any::<(bool, u16, u32)>()).prop_map(move |(source, (rpt_bit, preference, metric))| Assert {
            group,
            source,
            rpt_bit,
            preference: preference.into(),
            metric,
        });
    let bootstrap = any::<([bool; 3], u16, [u8; 3])>().prop_map(move |(flags, number, bytes)| Bootstrap {
        no_forward: flags[0],
        fragment_tag: number,
        hash_mask_len: bytes[0],
        bsr_priority: bytes[1],
        bsr: plan.source(1),
        ranges: vec![GroupRange {
            groups: group.into(),
            is_bidirectional: flags[1],
            is_scope_zone: flags[2],
            rp_count: 2,
            rps: vec![CandidateRp {
                address: plan.source(2),
                holdtime: number,
                priority: bytes[2],
            }],
        }],
    });
    let election = any::<(u8, [u32; 2], u16)>().prop_map(move |(subtype, [preference, metric], interval)| {
        let cost = Cost { preference, metric };
        let other = Candidate {
            address: plan.neighbour(2),
            cost,
        };
        let subtypes = [
            Subtype::Offer,
            Subtype::Winner,
            Subtype::Backoff(other, interval),
            Subtype::Pass(other),
        ];
        DfElection {
            rpa: plan.source(1),
            sender_cost: cost,
            subtype: subtypes[usize::from(subtype % 4)],
        }
    });
    prop_oneof![
        election.prop_map(Message::DfElection),
        hello.prop_map(Message::Hello),
        register.prop_map(Message::Register),
        source.prop_map(move |source| Message::RegisterStop(RegisterStop { group, source })),
        join_prune(plan, 4).prop_map(Message::JoinPrune),
        bootstrap.prop_map(Message::Bootstrap),
        assert.prop_map(Message::Assert),
    ]
}

fn any_packet() -> impl Strategy<Value = Packet> {
    any_family().prop_flat_map(|family| message(Plan(family)).prop_map(move |message| packet(Plan(family), message)))
}

/// With the checksum over all of it.
fn decode_ipv4(mut payload: Vec<u8>) -> Result<Message, DecodeError> {
    let sum = checksum(&payload);
    payload[2..4].copy_from_slice(&sum);
    Ok(Packet::decode_payload(ip("192.0.2.1"), ip("224.0.0.13"), &payload)?.message)
}

fn words(sets: &[GroupSet]) -> Vec<(IpAddr, Entry, bool)> {
    let mut words = Vec::new();
    for set in sets {
        words.extend(set.joins.iter().map(|&entry| (set.group, entry, true)));
        words.extend(set.prunes.iter().map(|&entry| (set.group, entry, false)));
    }
    words.sort();
    words
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_message_is_read_as_it_was_written_and_not_with_a_changed_header(packet in any_packet(), bit in 8..32_usize) {
        prop_assert_eq!(Packet::decode(&packet.encode()), Ok(packet.clone()));
        let mut payload = packet.encode_payload();
        payload[bit / 8] ^= 1 << (bit % 8);
        let outcome = Packet::decode_payload(packet.source, packet.destination, &payload);
        prop_assert_eq!(outcome, Err(DecodeError::Checksum));
    }

    #[test]
    fn what_is_read_of_a_damaged_message_is_written_back_the_same(
        message in message(Plan(Family::Ipv4)),
        damage in any::<Vec<(prop::sample::Index, u8)>>(),
        cut in 0..9_usize,
    ) {
        let mut payload = packet(Plan(Family::Ipv4), message).encode_payload();
        for (place, byte) in damage.into_iter().take(2) {
            *place.get_mut(&mut payload) = byte;
        }
        payload.truncate(payload.len().saturating_sub(cut).max(4));
        payload[2..4].fill(0);
        if let Ok(message) = decode_ipv4(payload) {
            let packet = packet(Plan(Family::Ipv4), message);
            prop_assert_eq!(Packet::decode(&packet.encode()), Ok(packet));
        }
    }

    #[test]
    fn packed_messages_fit_and_lose_only_prunes_that_cannot_go_with_their_shared_join(
        whole in any_family().prop_flat_map(|family| join_prune(Plan(family), 150)),
        mtu in 200..1500_usize,
    ) {
        let plan = Plan(Family::of(whole.upstream_neighbor));
        let mut sets = Vec::new();
        for part in whole.clone().pack(mtu) {
            prop_assert!(packet(plan, Message::JoinPrune(part.clone())).encode().len() <= mtu);
            sets.extend(part.groups);
        }
        let has_shared_join = |set: &GroupSet| set.joins.iter().any(|entry| matches!(entry, Entry::Shared(_)));
        let is_on_joined_rpt = |&(group, entry, _): &(IpAddr, Entry, bool)| {
            matches!(entry, Entry::SourceOnShared(_)) && whole.groups.iter().any(|set| set.group == group && has_shared_join(set))
        };
        let [(_, wanted), (_, sent)] = [&whole.groups, &sets].map(|sets| words(sets).into_iter().partition::<Vec<_>, _>(is_on_joined_rpt));
        prop_assert_eq!(sent, wanted);
        sets.retain(|set| !has_shared_join(set));
        prop_assert!(!words(&sets).iter().any(is_on_joined_rpt));
    }
}

#[test]
fn a_hello_may_have_unknown_options_and_addresses_of_the_other_family() {
    let mut payload = vec![0x20, 0, 0, 0, 0xfd, 0xec, 0, 1, 7, 0, 1, 0, 2, 0, 9, 0, 24, 0, 24, 2, 0];
    payload.extend([0xfe; 16]);
    payload.extend([1, 0, 192, 0, 2, 7]);
    let hello = Hello {
        holdtime: Some(9),
        secondary_addresses: vec![ip("192.0.2.7")],
        ..Hello::default()
    };
    assert_eq!(decode_ipv4(payload), Ok(Message::Hello(hello)));
}

#[test]
fn a_register_may_be_summed_whole() {
    let plan = Plan(Family::Ipv4);
    let data = plan.datagram(plan.group(1), b"data");
    let register = Register::around(&data).unwrap();
    let payload = [vec![0x21, 0, 0, 0, 0, 0, 0, 0], data].concat();
    assert_eq!(decode_ipv4(payload), Ok(Message::Register(register)));
}
