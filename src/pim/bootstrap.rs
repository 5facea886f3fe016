//! The RP-Set, as a router that is no candidate learns it from the bootstrap router. Section numbers are RFC 5059's.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::mrib::Rpf;
use super::rp::{could_be_rp, hash_rank};
use super::{Mrib, NeighborId, Reason, Router, hold};
use crate::time::{Time, earliest};
use crate::wire::pim::{Bootstrap, CandidateRp, GroupRange, Message};

const BS_PERIOD: Duration = Duration::from_secs(60);
pub(super) const BS_TIMEOUT: Duration = Duration::from_secs(130);
pub(super) const SZ_TIMEOUT: Duration = Duration::from_secs(1300);
pub(super) const MAX_ZONES: usize = 16;
/// Of each zone.
pub(super) const MAX_RANGES: usize = 256;
const MAX_FRAGMENTS: usize = 64;

/// Part of the restart state's format, as [`Range`] is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Mapping {
    pub rp: IpAddr,
    pub priority: u8,
    pub since: Time,
    pub expiry: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Range {
    pub is_bidirectional: bool,
    pub mappings: Vec<Mapping>,
}

/// Section 3.1.2. Its NoInfo state is a zone that is not there.
#[derive(Debug)]
pub(super) enum Election {
    AcceptAny { scope_zone_timer: Time },
    AcceptPreferred(Bsr),
}

#[derive(Debug)]
pub(super) struct Bsr {
    pub address: IpAddr,
    pub priority: u8,
    pub since: Time,
    pub bootstrap_timer: Time,
    /// Of its last message.
    fragments: Vec<Bootstrap>,
}

#[derive(Debug)]
pub(super) struct Zone {
    pub election: Election,
    pub hash_mask_len: u8,
    pub ranges: BTreeMap<IpNet, Range>,
}

#[derive(Debug)]
pub(super) struct RpSet {
    /// By their scope, which is `None` for the global one.
    pub zones: BTreeMap<Option<IpNet>, Zone>,
    started: Time,
    deadline: Option<Time>,
    /// Whether a group may have another RP than at the last advance.
    has_changed: bool,
}

/// A zone's mappings, which outlast the message that brought them, and its BSR.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SavedZone {
    scope: Option<IpNet>,
    hash_mask_len: u8,
    ranges: Vec<(IpNet, Range)>,
}

/// What has become of a message.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reception {
    Taken,
    /// But for the ranges past [`MAX_RANGES`].
    TakenInPart,
    NonPreferred,
    TooManyZones,
}

fn scope_of(message: &Bootstrap) -> Option<IpNet> {
    let first = message.ranges.first()?;
    first.is_scope_zone.then_some(first.groups)
}

impl Zone {
    /// Takes a fragment, unless it is a Non-preferred BSM.
    fn accept(&mut self, now: Time, message: &Bootstrap) -> Reception {
        let mut since = now;
        let mut fragments = Vec::new();
        if let Election::AcceptPreferred(bsr) = &mut self.election {
            if message.bsr == bsr.address {
                since = bsr.since;
                fragments = std::mem::take(&mut bsr.fragments);
            } else if (message.bsr_priority, message.bsr) < (bsr.priority, bsr.address) {
                return Reception::NonPreferred;
            }
        }
        fragments.retain(|old| old.fragment_tag == message.fragment_tag && old.ranges != message.ranges);
        fragments.truncate(MAX_FRAGMENTS - 1);
        fragments.push(message.clone());
        self.hash_mask_len = message.hash_mask_len;
        let mut has_room = true;
        for range in &message.ranges {
            has_room &= self.store(now, range, &fragments);
        }
        self.election = Election::AcceptPreferred(Bsr {
            address: message.bsr,
            priority: message.bsr_priority,
            since,
            bootstrap_timer: now + BS_TIMEOUT,
            fragments,
        });
        if has_room {
            Reception::Taken
        } else {
            Reception::TakenInPart
        }
    }

    /// All that the choice of an RP depends on.
    fn outline(&self) -> (u8, Vec<(IpNet, bool, IpAddr, u8)>) {
        let mut mappings = Vec::new();
        for (&groups, range) in &self.ranges {
            let outline = |mapping: &Mapping| (groups, range.is_bidirectional, mapping.rp, mapping.priority);
            mappings.extend(range.mappings.iter().map(outline));
        }
        (self.hash_mask_len, mappings)
    }

    /// Store RP-Set, for one range, once all its RPs have come (section 4.1.1). Returns false if it has no room.
    fn store(&mut self, now: Time, range: &GroupRange, fragments: &[Bootstrap]) -> bool {
        let is_same = |other: &&GroupRange| other.groups == range.groups;
        let parts = fragments.iter().flat_map(|fragment| &fragment.ranges).filter(is_same);
        let rps: BTreeMap<_, &CandidateRp> = parts.flat_map(|part| &part.rps).map(|rp| (rp.address, rp)).collect();
        let is_empty_message = range.is_scope_zone && range.rp_count == 0;
        if rps.len() < range.rp_count.into() || is_empty_message {
            return true;
        }
        let old = self
            .ranges
            .remove(&range.groups)
            .map(|old| old.mappings)
            .unwrap_or_default();
        let mut mappings = Vec::new();
        for rp in rps.into_values().take(range.rp_count.into()) {
            if rp.holdtime > 0 && could_be_rp(rp.address) {
                let known = old.iter().find(|known| known.rp == rp.address);
                mappings.push(Mapping {
                    rp: rp.address,
                    priority: rp.priority,
                    since: known.map_or(now, |known| known.since),
                    expiry: hold(now, rp.holdtime),
                });
            }
        }
        if mappings.is_empty() {
            return true;
        }
        if self.ranges.len() >= MAX_RANGES {
            return false;
        }
        let stored = Range {
            is_bidirectional: range.is_bidirectional,
            mappings,
        };
        self.ranges.insert(range.groups, stored);
        true
    }

    fn advance(&mut self, now: Time) {
        if let Election::AcceptPreferred(bsr) = &mut self.election
            && bsr.bootstrap_timer <= now
        {
            // Refresh RP-Set, so that it outlasts the election of the next BSR.
            let fragments = std::mem::take(&mut bsr.fragments);
            for range in fragments.iter().flat_map(|fragment| &fragment.ranges) {
                self.store(now, range, &fragments);
            }
            self.election = Election::AcceptAny {
                scope_zone_timer: now + SZ_TIMEOUT,
            };
        }
        self.ranges.retain(|_, range| {
            range.mappings.retain(|mapping| mapping.expiry > now);
            !range.mappings.is_empty()
        });
    }

    /// The global zone has no such timer, and so waits for its last mapping.
    fn timer(&self, scope: Option<IpNet>) -> Option<Time> {
        match &self.election {
            Election::AcceptPreferred(bsr) => Some(bsr.bootstrap_timer),
            Election::AcceptAny { scope_zone_timer } => scope.is_some().then_some(*scope_zone_timer),
        }
    }
}

impl RpSet {
    pub fn new(now: Time) -> Self {
        Self {
            zones: BTreeMap::new(),
            started: now,
            deadline: None,
            has_changed: false,
        }
    }

    pub fn save(&self) -> Vec<SavedZone> {
        let save = |(&scope, zone): (_, &Zone)| SavedZone {
            scope,
            hash_mask_len: zone.hash_mask_len,
            ranges: zone.ranges.clone().into_iter().collect(),
        };
        self.zones.iter().map(save).collect()
    }

    /// A zone has no BSR until its message is accepted again.
    pub fn restore(&mut self, now: Time, zones: Vec<SavedZone>) {
        for saved in zones {
            let zone = Zone {
                election: Election::AcceptAny {
                    scope_zone_timer: now + SZ_TIMEOUT,
                },
                hash_mask_len: saved.hash_mask_len,
                ranges: saved.ranges.into_iter().collect(),
            };
            self.zones.insert(saved.scope, zone);
            self.has_changed = true;
        }
        self.deadline = self.next_timer();
    }

    pub fn accept(&mut self, now: Time, message: &Bootstrap) -> Reception {
        let scope = scope_of(message);
        if !self.zones.contains_key(&scope) && self.zones.len() >= MAX_ZONES {
            return Reception::TooManyZones;
        }
        let zone = self.zones.entry(scope).or_insert_with(|| Zone {
            election: Election::AcceptAny { scope_zone_timer: now },
            hash_mask_len: 0,
            ranges: BTreeMap::new(),
        });
        let before = zone.outline();
        let reception = zone.accept(now, message);
        self.has_changed |= zone.outline() != before;
        self.deadline = self.next_timer();
        reception
    }

    /// A No-Forward BSM may have several fragments.
    fn awaits_first_message(&self, now: Time, message: &Bootstrap) -> bool {
        let is_its_fragment = |zone: &Zone| match &zone.election {
            Election::AcceptPreferred(bsr) => {
                let is_sibling = |other: &Bootstrap| other.no_forward && other.fragment_tag == message.fragment_tag;
                bsr.fragments.iter().any(is_sibling)
            }
            Election::AcceptAny { .. } => false,
        };
        now.since(self.started) <= BS_PERIOD && self.zones.get(&scope_of(message)).is_none_or(is_its_fragment)
    }

    pub fn stored_messages(&self, no_forward: bool) -> Vec<Bootstrap> {
        let mut messages = Vec::new();
        for zone in self.zones.values() {
            if let Election::AcceptPreferred(bsr) = &zone.election {
                let fragments = bsr.fragments.iter().cloned();
                messages.extend(fragments.map(|fragment| Bootstrap { no_forward, ..fragment }));
            }
        }
        messages
    }

    /// `None` if no range has the group, and no RP if that range is for bidirectional PIM (RFC 7761 section 4.7.1).
    pub fn rp_of(&self, group: IpAddr) -> Option<Option<IpAddr>> {
        let mut best = None;
        for (scope, zone) in &self.zones {
            for (groups, range) in zone.ranges.iter().filter(|(groups, _)| groups.contains(&group)) {
                for mapping in &range.mappings {
                    let rank = (
                        scope.map(|scope| scope.prefix_len()),
                        groups.prefix_len(),
                        Reverse(mapping.priority),
                        hash_rank(group, zone.hash_mask_len, mapping.rp),
                    );
                    best = best.max(Some((rank, (!range.is_bidirectional).then_some(mapping.rp))));
                }
            }
        }
        best.map(|(_, rp)| rp)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    fn next_timer(&self) -> Option<Time> {
        let of_zones = self.zones.iter().map(|(&scope, zone)| zone.timer(scope));
        let ranges = self.zones.values().flat_map(|zone| zone.ranges.values());
        let of_mappings = ranges
            .flat_map(|range| &range.mappings)
            .map(|mapping| Some(mapping.expiry));
        earliest(of_zones.chain(of_mappings))
    }

    /// Returns whether a group may have another RP than at the last call.
    pub fn advance(&mut self, now: Time) -> bool {
        let has_changed = std::mem::take(&mut self.has_changed);
        if self.deadline.is_none_or(|deadline| deadline > now) {
            return has_changed;
        }
        self.zones.retain(|&scope, zone| {
            zone.advance(now);
            zone.timer(scope).is_none_or(|timer| timer > now)
        });
        self.deadline = self.next_timer();
        true
    }
}

impl Router {
    /// Sections 3.1.3 and 3.4.
    pub(super) fn on_bootstrap(
        &mut self,
        now: Time,
        sender: NeighborId,
        message: Bootstrap,
        mrib: &dyn Mrib,
    ) -> Result<(), Reason> {
        if message.no_forward {
            if !self.rp_set.awaits_first_message(now, &message) {
                return Ok(());
            }
        } else {
            let rpf = Rpf::towards(message.bsr, mrib, &self.links);
            match rpf.neighbor {
                Some(neighbor) if neighbor == sender => {}
                // Every neighbour passes it on, so copies from the others are no fault.
                Some(_) => return Ok(()),
                None => return Err(Reason::NoWayToBsr),
            }
        }
        let outcome = match self.rp_set.accept(now, &message) {
            Reception::Taken => Ok(()),
            Reception::TakenInPart => Err(Reason::RpSetLimit),
            Reception::NonPreferred => return Ok(()),
            Reception::TooManyZones => return Err(Reason::RpSetLimit),
        };
        if message.no_forward {
            return outcome;
        }
        for (&id, link) in &self.links {
            let senders = usize::from(id == sender.link);
            if link.neighbors.len() > senders {
                self.outbox.queue(id, Message::Bootstrap(message.clone()));
            }
        }
        outcome
    }
}
