//! One link: our Hellos, its neighbours and its DR (section 4.3).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use mcastd_config::{Family, PimInterface};

use super::election::DfElection;
use super::{Reason, hold};
use crate::membership::Attachment;
use crate::time::{Time, earliest};
use crate::wire::pim::{Hello, LanPruneDelay};

pub const MAX_NEIGHBORS: usize = 1024;
/// Of each neighbour, and in our own Hello.
const MAX_SECONDARY_ADDRESSES: usize = 48;
/// The RFC allows 5 s, during which two routers would each take themselves for the DR.
const TRIGGERED_HELLO_DELAY: Duration = Duration::from_millis(100);
const DEFAULT_HELLO_HOLDTIME: u16 = 105;
const DEFAULT_PROPAGATION_DELAY: Duration = Duration::from_millis(500);
const DEFAULT_OVERRIDE_INTERVAL: Duration = Duration::from_millis(2500);
/// Joins that are due within this time of each other share a message.
const JOIN_GRID: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub(super) struct Neighbor {
    pub hello: Hello,
    pub since: Time,
    /// The Neighbor Liveness Timer.
    pub expiry: Time,
}

/// What a Hello was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Greeting {
    Refresh,
    /// Its options differ.
    Changed,
    New,
    /// With another GenID.
    Restarted,
    Goodbye,
}

#[derive(Debug)]
pub(super) struct Link {
    pub settings: PimInterface,
    pub attachment: Attachment,
    pub generation_id: u32,
    pub neighbors: BTreeMap<IpAddr, Neighbor>,
    /// `None` while we are the DR.
    pub other_dr: Option<IpAddr>,
    pub hello_at: Time,
    /// While a VPN's tunnels may be incomplete, the time to the next Hello. It doubles up to the usual one.
    pub greeting_interval: Option<Duration>,
    /// Somebody may not know us, and would ignore any other message.
    pub owes_hello: bool,
    /// The DR is to tell a new neighbour the RP-Set.
    pub owes_bootstrap: bool,
    /// By RPA.
    pub elections: BTreeMap<IpAddr, DfElection>,
}

pub(super) fn random_delay(random: &mut Rng, longest: Duration) -> Duration {
    Duration::from_millis(random.u64(..=longest.as_millis() as u64))
}

impl Link {
    pub fn new(now: Time, settings: PimInterface, attachment: Attachment, random: &mut Rng) -> Self {
        Self {
            settings,
            attachment,
            generation_id: random.u32(..),
            neighbors: BTreeMap::new(),
            other_dr: None,
            hello_at: now + random_delay(random, TRIGGERED_HELLO_DELAY),
            greeting_interval: None,
            owes_hello: true,
            owes_bootstrap: false,
            elections: BTreeMap::new(),
        }
    }

    pub fn address(&self) -> IpAddr {
        self.attachment.address
    }

    pub fn speaks(&self) -> bool {
        !self.settings.passive && !self.address().is_unspecified()
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        address == self.address() || self.attachment.own_addresses.contains(&address)
    }

    pub fn hello(&self, holdtime: u16) -> Hello {
        let primary = self.address();
        let addresses = self.attachment.own_addresses.iter().copied();
        let secondary = addresses.filter(|&address| address != primary && Family::of(address) == Family::of(primary));
        Hello {
            holdtime: Some(holdtime),
            lan_prune_delay: Some(LanPruneDelay {
                tracking_support: false,
                propagation_delay: self.settings.propagation_delay.as_millis() as u16,
                override_interval: self.settings.override_interval.as_millis() as u16,
            }),
            dr_priority: Some(self.settings.dr_priority),
            generation_id: Some(self.generation_id),
            is_bidir_capable: self.settings.runs_bidir,
            secondary_addresses: secondary.take(MAX_SECONDARY_ADDRESSES).collect(),
        }
    }

    pub fn trigger_hello(&mut self, now: Time, random: &mut Rng) {
        self.owes_hello = true;
        self.hello_at = self.hello_at.min(now + random_delay(random, TRIGGERED_HELLO_DELAY));
    }

    /// Returns whether the Hello that is sent now is one of a greeting.
    pub fn schedule_hello(&mut self, now: Time) -> bool {
        let usual = self.settings.hello.interval;
        let short = self.greeting_interval.filter(|&interval| interval < usual);
        self.greeting_interval = short.map(|interval| 2 * interval);
        self.hello_at = now + short.unwrap_or(usual);
        short.is_some()
    }

    pub fn on_hello(&mut self, now: Time, sender: IpAddr, mut hello: Hello) -> Result<Greeting, Reason> {
        let holdtime = hello.holdtime.unwrap_or(DEFAULT_HELLO_HOLDTIME);
        if holdtime == 0 {
            let was_known = self.neighbors.remove(&sender).is_some();
            return Ok(if was_known {
                Greeting::Goodbye
            } else {
                Greeting::Refresh
            });
        }
        hello.secondary_addresses.retain(|&address| address != sender);
        hello.secondary_addresses.truncate(MAX_SECONDARY_ADDRESSES);
        let (greeting, since) = match self.neighbors.get(&sender) {
            None if self.neighbors.len() >= MAX_NEIGHBORS => return Err(Reason::NeighborLimit),
            None => (Greeting::New, now),
            Some(known) if known.hello.generation_id != hello.generation_id => (Greeting::Restarted, now),
            Some(known) if known.hello != hello => (Greeting::Changed, known.since),
            Some(known) => (Greeting::Refresh, known.since),
        };
        if greeting != Greeting::Refresh {
            // Section 4.3.4: an address belongs to whoever listed it last.
            for other in self.neighbors.values_mut() {
                let addresses = &mut other.hello.secondary_addresses;
                addresses.retain(|address| !hello.secondary_addresses.contains(address));
            }
        }
        let expiry = hold(now, holdtime);
        self.neighbors.insert(sender, Neighbor { hello, since, expiry });
        Ok(greeting)
    }

    /// Removes and returns the neighbours that have timed out.
    pub fn expire(&mut self, now: Time) -> Vec<IpAddr> {
        let expired = self.neighbors.extract_if(.., |_, neighbor| neighbor.expiry <= now);
        expired.map(|(address, _)| address).collect()
    }

    /// Section 4.3.2, without the router `except`. `None` if we win.
    pub fn better_dr(&self, except: Option<IpAddr>) -> Option<IpAddr> {
        let rivals = self.neighbors.iter().filter(|&(&address, _)| Some(address) != except);
        let all_have_priority = rivals.clone().all(|(_, rival)| rival.hello.dr_priority.is_some());
        let rank = |address, priority| (if all_have_priority { priority } else { None }, address);
        let best = rivals
            .map(|(&address, rival)| rank(address, rival.hello.dr_priority))
            .max()?;
        (best > rank(self.address(), Some(self.settings.dr_priority))).then_some(best.1)
    }

    /// NBR(I, A): the primary address of the neighbour that has this one.
    pub fn neighbor_with(&self, address: IpAddr) -> Option<IpAddr> {
        if self.neighbors.contains_key(&address) {
            return Some(address);
        }
        let mut neighbors = self.neighbors.iter();
        let (&primary, _) = neighbors.find(|(_, neighbor)| neighbor.hello.secondary_addresses.contains(&address))?;
        Some(primary)
    }

    pub fn sole_neighbor(&self) -> Option<IpAddr> {
        let (&address, _) = self.neighbors.first_key_value()?;
        (self.neighbors.len() == 1).then_some(address)
    }

    /// Section 4.3.3: the longest that anybody on the link asks for, provided that everybody says.
    fn effective(&self, own: Duration, default: Duration, of: fn(LanPruneDelay) -> u16) -> Duration {
        let mut longest = own;
        for neighbor in self.neighbors.values() {
            let Some(delay) = neighbor.hello.lan_prune_delay else {
                return default;
            };
            longest = longest.max(Duration::from_millis(of(delay).into()));
        }
        longest
    }

    fn effective_override_interval(&self) -> Duration {
        let own = self.settings.override_interval;
        self.effective(own, DEFAULT_OVERRIDE_INTERVAL, |delay| delay.override_interval)
    }

    /// When a Prune that arrives now takes effect. Nobody could override that of a sole neighbour.
    pub fn prune_at(&self, now: Time) -> Time {
        if self.neighbors.len() <= 1 {
            return now;
        }
        let own = self.settings.propagation_delay;
        let propagation_delay = self.effective(own, DEFAULT_PROPAGATION_DELAY, |delay| delay.propagation_delay);
        now + propagation_delay + self.effective_override_interval()
    }

    pub fn t_periodic(&self, now: Time) -> Time {
        (now + self.settings.join_prune.interval.saturating_sub(JOIN_GRID)).rounded_up(JOIN_GRID)
    }

    pub fn t_override(&self, now: Time, random: &mut Rng) -> Time {
        now + random_delay(random, self.effective_override_interval())
    }

    /// We do not set the T bit, so suppression is always on.
    pub fn t_joinsuppress(&self, now: Time, holdtime: u16, random: &mut Rng) -> Time {
        let interval = self.settings.join_prune.interval;
        let t_suppressed = interval * 11 / 10 + random_delay(random, interval * 3 / 10);
        hold(now, holdtime).min(now + t_suppressed)
    }

    pub fn deadline(&self) -> Option<Time> {
        let expiry = self.neighbors.values().map(|neighbor| neighbor.expiry).min();
        let of_elections = earliest(self.elections.values().map(|election| election.timer));
        earliest([self.speaks().then_some(self.hello_at), expiry, of_elections])
    }
}
