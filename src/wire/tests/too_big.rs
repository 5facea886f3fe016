use mcastd_config::Family;
use proptest::prelude::*;

use crate::testing::*;
use crate::wire::too_big::fragments_at_source;

/// A fragment's identification, offset, whether more follow, and its data.
fn read(family: Family, fragment: &[u8]) -> (&[u8], usize, bool, &[u8]) {
    let word = |at: usize| usize::from(u16::from_be_bytes([fragment[at], fragment[at + 1]]));
    match family {
        Family::Ipv4 => (
            &fragment[4..6],
            8 * (word(6) & 0x1fff),
            word(6) >> 13 == 1,
            &fragment[20..word(2)],
        ),
        Family::Ipv6 => (
            &fragment[44..48],
            word(42) & !7,
            word(42) & 1 == 1,
            &fragment[48..40 + word(4)],
        ),
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_local_senders_packet_reassembles_after_one_split_or_two(
        family in any_family(),
        length in 1..4000usize,
        (wide, narrow) in (600..1500usize, 100..600usize),
    ) {
        let payload: Vec<_> = (0..length).map(|n| (n % 251) as u8).collect();
        let packet = Plan(family).datagram(Plan(family).group(1), &payload);
        let mut pieces = Vec::new();
        for (identification, piece) in (1..).zip(fragments_at_source(&packet, wide, 0).unwrap()) {
            // Fragments of IPv4 have no DF, and are split like anybody's.
            pieces.extend(fragments_at_source(&piece, narrow, family.pick(0, identification)).unwrap());
        }
        let mut whole = Vec::<u8>::new();
        for piece in &pieces {
            let (identification, offset, more, data) = read(family, piece);
            prop_assert!(piece.len() <= narrow && offset == whole.len() && identification.iter().all(|&byte| byte == 0));
            whole.extend(data);
            prop_assert_eq!(more, whole.len() < length);
        }
        prop_assert_eq!(whole, payload);
    }
}
