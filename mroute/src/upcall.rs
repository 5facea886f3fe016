//! What the kernel says when a packet fits no route.
#![forbid(unsafe_code)]

use std::net::IpAddr;

use socket2::Domain;

use crate::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upcall {
    pub kind: UpcallKind,
    pub slot: Slot,
    pub source: IpAddr,
    pub group: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpcallKind {
    /// The kernel holds up to four packets for 10 s, and asks only once in that time.
    NoRoute,
    /// The route has another input. The kernel says so at most every 3 s for each route.
    WrongInterface,
}

impl Upcall {
    /// Reads `igmpmsg` or `mrt6msg`. A byte that must be zero tells them from real IGMP and ICMPv6 packets.
    pub(crate) fn parse(domain: Domain, bytes: &[u8]) -> Option<Self> {
        fn address<const N: usize>(bytes: &[u8], at: usize) -> Option<IpAddr>
        where
            IpAddr: From<[u8; N]>,
        {
            bytes.get(at..)?.first_chunk().map(|&octets| octets.into())
        }
        let (kind, slot, source, group) = match (domain, bytes) {
            (Domain::IPV4, &[_, _, _, _, _, _, _, _, kind, 0, slot, ..]) => {
                (kind, slot.into(), address::<4>(bytes, 12)?, address::<4>(bytes, 16)?)
            }
            (Domain::IPV6, &[0, kind, first, second, ..]) => (
                kind,
                Slot::from_ne_bytes([first, second]),
                address::<16>(bytes, 8)?,
                address::<16>(bytes, 24)?,
            ),
            _ => return None,
        };
        let kind = match kind {
            1 => UpcallKind::NoRoute,
            2 => UpcallKind::WrongInterface,
            _ => return None,
        };
        Some(Self {
            kind,
            slot,
            source,
            group,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn only_a_whole_message_with_its_zero_byte_is_an_upcall(bytes in prop::collection::vec(0..3u8, 0..48)) {
            let ipv4 = bytes.len() >= 20 && bytes[9] == 0 && bytes[8] > 0;
            let ipv6 = bytes.len() >= 40 && bytes[0] == 0 && bytes[1] > 0;
            prop_assert_eq!(Upcall::parse(Domain::IPV4, &bytes).is_some(), ipv4);
            prop_assert_eq!(Upcall::parse(Domain::IPV6, &bytes).is_some(), ipv6);
        }
    }
}
