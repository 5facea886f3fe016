//! Limits how fast the relay answers, since anyone can forge the address that an answer goes to, and how much work
//! one address can cause.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::RelayLimits;

use crate::time::Time;

/// Addresses share a fixed number of buckets, so that one which has proved nothing gets no state.
const BUCKETS: usize = 1 << 13;
/// How far ahead of its rate a sender may be.
const BURST_NANOSECONDS: u64 = 2 * NANOSECONDS_PER_SECOND;
const NANOSECONDS_PER_SECOND: u64 = 1_000_000_000;

/// Sources that one address may have handled in a second: all its channels, some fifteen times over.
const WORK_RATE: u32 = 250_000;

const PREFIX_64_MASK: Ipv6Addr = Ipv6Addr::new(0xffff, 0xffff, 0xffff, 0xffff, 0, 0, 0, 0);

/// What a limit for each address counts by: an IPv4 address, or the /64 of an IPv6 one.
pub(super) fn subscriber(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => IpAddr::V6(address & PREFIX_64_MASK),
    }
}

/// The time, in nanoseconds, up to which something is paid for.
#[derive(Clone, Copy, Default)]
struct Bucket(u64);

impl Bucket {
    /// The bucket after `units` more at `rate` a second, or `None` if that is too far ahead.
    fn charged(self, now: Time, units: usize, rate: u32) -> Option<Self> {
        let now = now.since(Time::START).as_nanos() as u64;
        let cost = units as u64 * NANOSECONDS_PER_SECOND / u64::from(rate);
        let paid = self.0.max(now) + cost;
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

    /// Returns false, and charges nothing, if an answer would exceed a limit.
    pub fn charge_answer(&mut self, now: Time, address: IpAddr, has_tunnel: bool, limits: &RelayLimits) -> bool {
        let index = self.index_of(address);
        let Some(own) = self.answers_by_address[index].charged(now, 1, limits.answers_per_address) else {
            return false;
        };
        // A live tunnel is exempt from the total, so that a flood from many addresses cannot starve it.
        if !has_tunnel {
            let Some(total) = self.answers.charged(now, 1, limits.answers) else {
                return false;
            };
            self.answers = total;
        }
        self.answers_by_address[index] = own;
        true
    }

    /// Returns false, and charges nothing, if handling so many sources would exceed the limit.
    pub fn charge_work(&mut self, now: Time, address: IpAddr, sources: usize) -> bool {
        let index = self.index_of(address);
        let Some(own) = self.work_by_address[index].charged(now, sources, WORK_RATE) else {
            return false;
        };
        self.work_by_address[index] = own;
        true
    }
}
