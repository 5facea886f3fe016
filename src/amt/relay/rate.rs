//! Limits how fast the relay answers, since anyone can forge the address that an answer goes to, and how much work
//! one address can cause.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::RelayLimits;

use crate::time::Time;

/// Addresses share a fixed number of buckets, so that one which has proved nothing gets no state.
const BUCKETS: usize = 1 << 13;
/// How far ahead of its rate a sender may be.
const BURST_NANOSECONDS: u64 = 2_000_000_000;

/// Sources that one address may have handled in a second: all its channels, some fifteen times over.
const WORK_RATE: u32 = 250_000;

/// What a limit for each address counts by: an IPv4 address, or the /64 of an IPv6 one.
pub(super) fn subscriber(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

/// The time, in nanoseconds, up to which something is paid for.
#[derive(Clone, Copy, Default)]
struct Bucket(u64);

impl Bucket {
    fn charged(self, now: Time, units: usize, rate: u32) -> Option<Self> {
        let now = now.since(Time::START).as_nanos() as u64;
        let paid = self.0.max(now) + units as u64 * 1_000_000_000 / u64::from(rate);
        (paid <= now + BURST_NANOSECONDS).then_some(Self(paid))
    }
}

pub(super) struct Rates {
    answers: Bucket,
    answers_by_address: Vec<Bucket>,
    work_by_address: Vec<Bucket>,
    salt: u64,
}

impl Rates {
    pub fn new(salt: u64) -> Self {
        let buckets = || vec![Bucket::default(); BUCKETS];
        Self {
            answers: Bucket::default(),
            answers_by_address: buckets(),
            work_by_address: buckets(),
            salt,
        }
    }

    fn index_of(&self, address: IpAddr) -> usize {
        let mut hasher = DefaultHasher::new();
        (self.salt, subscriber(address)).hash(&mut hasher);
        hasher.finish() as usize % BUCKETS
    }

    /// A live tunnel is exempt from the total, so that a flood from many addresses cannot starve it.
    pub fn allows_answer(&mut self, now: Time, address: IpAddr, has_tunnel: bool, limits: &RelayLimits) -> bool {
        let index = self.index_of(address);
        let own = &mut self.answers_by_address[index];
        let total = if has_tunnel {
            Some(self.answers)
        } else {
            self.answers.charged(now, 1, limits.answers)
        };
        let charges = own.charged(now, 1, limits.answers_per_address).zip(total);
        charges.inspect(|&charges| (*own, self.answers) = charges).is_some()
    }

    pub fn allows_work(&mut self, now: Time, address: IpAddr, sources: usize) -> bool {
        let index = self.index_of(address);
        let own = &mut self.work_by_address[index];
        own.charged(now, sources, WORK_RATE)
            .inspect(|&charged| *own = charged)
            .is_some()
    }
}
