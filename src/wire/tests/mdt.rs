use proptest::prelude::*;

use crate::testing::*;
use crate::wire::DecodeError;
use crate::wire::mdt::MdtJoin;

fn join(plan: Plan, number: u32) -> MdtJoin {
    MdtJoin {
        source: plan.source(number),
        group: plan.group(number),
        provider_group: [232, 9, 9, number as u8].into(),
    }
}

#[test]
fn a_join_is_laid_out_as_in_the_rfc_and_other_types_are_passed_over() {
    let join = MdtJoin {
        source: ip("10.0.0.1"),
        group: ip("239.1.1.1"),
        provider_group: [232, 9, 9, 9].into(),
    };
    let mut packet = MdtJoin::encode_all(ip("192.0.2.1"), &[join]).remove(0);
    assert_eq!(packet[16..26], [224, 0, 0, 13, 0x0c, 0xa0, 0x0c, 0xa0, 0, 24]);
    assert_eq!(packet[28..], [1, 0, 16, 0, 10, 0, 0, 1, 239, 1, 1, 1, 232, 9, 9, 9]);
    packet[28] = 2;
    assert_eq!(MdtJoin::decode(&packet), Err(DecodeError::Checksum));
    packet[26..28].fill(0);
    assert_eq!(MdtJoin::decode(&packet), Ok((ip("192.0.2.1"), Vec::new())));
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn joins_survive_the_round_trip_in_packets_that_fit(family in any_family(), count in 0..100u32) {
        let plan = Plan(family);
        let joins: Vec<_> = (1..=count).map(|number| join(plan, number)).collect();
        let mut read = Vec::new();
        for packet in MdtJoin::encode_all(plan.source(1), &joins) {
            let (sender, some) = MdtJoin::decode(&packet).unwrap();
            prop_assert!(sender == plan.source(1) && packet.len() <= 1200);
            read.extend(some);
        }
        prop_assert_eq!(read, joins);
    }

    #[test]
    fn a_damaged_packet_without_a_checksum_yields_only_groups(place in 20..60usize, byte: u8) {
        let plan = both()[0];
        let mut packet = MdtJoin::encode_all(plan.source(1), &[join(plan, 1), join(plan, 2)]).remove(0);
        packet[place] = byte;
        packet[26..28].fill(0);
        for join in MdtJoin::decode(&packet).map(|(_, joins)| joins).unwrap_or_default() {
            prop_assert!(join.group.is_multicast() && join.provider_group.is_multicast());
        }
    }
}
