//! The other routers on a link, as their queries and their Multicast Router Discovery show them.

use std::net::IpAddr;
use std::time::Duration;

use crate::time::{Time, earliest, fired};

/// Past this, the one that would be forgotten first makes room.
const MAX_NEIGHBOURS: usize = 16;
/// How long a link that has just started may hide a router, which answers our first query well within that.
const INTRODUCTION_TIME: Duration = Duration::from_secs(1);
/// A Termination speaks for the query that follows it, and for the repeats of those that were pending.
const RESIGNATION_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Neighbours {
    known: Vec<Neighbour>,
    unsure_until: Option<Time>,
}

#[derive(Debug)]
struct Neighbour {
    address: IpAddr,
    until: Time,
    advertises: bool,
    terminated_at: Option<Time>,
}

impl Neighbours {
    pub fn may_exist(&self) -> bool {
        !self.known.is_empty() || self.unsure_until.is_some()
    }

    /// Whether it is a multicast router rather than a switch. Such a querier is taken to answer a challenge.
    pub fn advertises(&self, address: IpAddr) -> bool {
        self.get(address).is_some_and(|neighbour| neighbour.advertises)
    }

    pub fn has_resigned(&self, now: Time, address: IpAddr) -> bool {
        let terminated_at = self.get(address).and_then(|neighbour| neighbour.terminated_at);
        terminated_at.is_some_and(|at| now < at + RESIGNATION_TIME)
    }

    fn get(&self, address: IpAddr) -> Option<&Neighbour> {
        self.known.iter().find(|neighbour| neighbour.address == address)
    }

    /// Whether this is the first that a link which has just started hears of that router.
    pub fn is_being_introduced(&self, address: IpAddr) -> bool {
        self.unsure_until.is_some() && !self.advertises(address)
    }

    pub fn await_introductions(&mut self, now: Time) {
        self.unsure_until = Some(now + INTRODUCTION_TIME);
    }

    pub fn skip_introductions(&mut self) {
        self.unsure_until = None;
    }

    pub fn on_query(&mut self, address: IpAddr, until: Time) {
        self.refresh(address, until);
    }

    pub fn on_advertisement(&mut self, address: IpAddr, until: Time) {
        let neighbour = self.refresh(address, until);
        neighbour.advertises = true;
        neighbour.terminated_at = None;
    }

    pub fn on_termination(&mut self, now: Time, address: IpAddr) {
        let neighbour = self.refresh(address, now + RESIGNATION_TIME);
        neighbour.advertises = true;
        neighbour.terminated_at = Some(now);
    }

    fn refresh(&mut self, address: IpAddr, until: Time) -> &mut Neighbour {
        let index = match self.known.iter().position(|neighbour| neighbour.address == address) {
            Some(index) => index,
            None => self.add(address, until),
        };
        let neighbour = &mut self.known[index];
        neighbour.until = neighbour.until.max(until);
        neighbour
    }

    /// Returns the new neighbour's index.
    fn add(&mut self, address: IpAddr, until: Time) -> usize {
        self.known.sort_by_key(|neighbour| std::cmp::Reverse(neighbour.until));
        self.known.truncate(MAX_NEIGHBOURS - 1);
        self.known.push(Neighbour {
            address,
            until,
            advertises: false,
            terminated_at: None,
        });
        self.known.len() - 1
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.unsure_until,
            self.known.iter().map(|neighbour| neighbour.until).min(),
        ])
    }

    pub fn expire(&mut self, now: Time) {
        fired(&mut self.unsure_until, now);
        self.known.retain(|neighbour| neighbour.until > now);
    }
}
