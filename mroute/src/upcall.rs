//! What the kernel says when a packet fits no route.
#![forbid(unsafe_code)]

use std::net::IpAddr;

use socket2::Domain;
use zerocopy::FromBytes;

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

impl UpcallKind {
    /// `IGMPMSG_NOCACHE` and `IGMPMSG_WRONGVIF`, which have the same numbers in IPv6.
    fn from_message_type(message_type: u8) -> Option<Self> {
        match message_type {
            1 => Some(Self::NoRoute),
            2 => Some(Self::WrongInterface),
            _ => None,
        }
    }
}

/// The kernel's `struct igmpmsg`.
#[derive(FromBytes)]
#[repr(C)]
struct Igmpmsg {
    unused: [u8; 8],
    message_type: u8,
    must_be_zero: u8,
    slot: u8,
    slot_high_byte: u8,
    source: [u8; 4],
    group: [u8; 4],
}

/// The kernel's `struct mrt6msg`.
#[derive(FromBytes)]
#[repr(C)]
struct Mrt6msg {
    must_be_zero: u8,
    message_type: u8,
    slot: u16,
    padding: u32,
    source: [u8; 16],
    group: [u8; 16],
}

impl Upcall {
    /// A byte that must be zero tells upcalls from real IGMP and ICMPv6 packets.
    pub(crate) fn parse(domain: Domain, bytes: &[u8]) -> Option<Self> {
        match domain {
            Domain::IPV4 => Self::parse_ipv4(bytes),
            Domain::IPV6 => Self::parse_ipv6(bytes),
            _ => None,
        }
    }

    fn parse_ipv4(bytes: &[u8]) -> Option<Self> {
        let (message, _) = Igmpmsg::read_from_prefix(bytes).ok()?;
        if message.must_be_zero != 0 {
            return None;
        }
        Some(Self {
            kind: UpcallKind::from_message_type(message.message_type)?,
            slot: message.slot.into(),
            source: message.source.into(),
            group: message.group.into(),
        })
    }

    fn parse_ipv6(bytes: &[u8]) -> Option<Self> {
        let (message, _) = Mrt6msg::read_from_prefix(bytes).ok()?;
        if message.must_be_zero != 0 {
            return None;
        }
        Some(Self {
            kind: UpcallKind::from_message_type(message.message_type)?,
            slot: message.slot,
            source: message.source.into(),
            group: message.group.into(),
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
