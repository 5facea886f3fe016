//! Limits how fast the relay answers, since anyone can forge the address that an answer goes to.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::RelayLimits;

use crate::time::Time;

/// Addresses share a fixed number of buckets, so that one which has proved nothing gets no state.
const BUCKETS: usize = 1 << 13;
/// How far ahead of its rate a sender may be.
const BURST_NANOSECONDS: u64 = 2_000_000_000;

/// What a limit for each address counts by: an IPv4 address, or the /64 of an IPv6 one.
pub(super) fn subscriber(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

/// Each bucket is the time, in nanoseconds, up to which its answers are paid for.
pub(super) struct AnswerRate {
    total: u64,
    by_address: Vec<u64>,
    salt: u64,
}

impl AnswerRate {
    pub fn new(salt: u64) -> Self {
        Self { total: 0, by_address: vec![0; BUCKETS], salt }
    }

    /// A live tunnel is exempt from the total, so that a flood from many addresses cannot starve it.
    pub fn allows(&mut self, now: Time, address: IpAddr, has_tunnel: bool, limits: &RelayLimits) -> bool {
        let now = now.since(Time::START).as_nanos() as u64;
        let charged = |bucket: u64, rate: u32| {
            Some(bucket.max(now) + 1_000_000_000 / u64::from(rate)).filter(|&paid| paid <= now + BURST_NANOSECONDS)
        };
        let mut hasher = DefaultHasher::new();
        (self.salt, subscriber(address)).hash(&mut hasher);
        let own = &mut self.by_address[hasher.finish() as usize % BUCKETS];
        let total = if has_tunnel { Some(self.total) } else { charged(self.total, limits.answers) };
        let charges = charged(*own, limits.answers_per_address).zip(total);
        charges.inspect(|&charges| (*own, self.total) = charges).is_some()
    }
}
