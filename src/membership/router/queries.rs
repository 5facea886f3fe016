//! Group-specific and source-specific queries and their retransmission (section 6.6.3).

use std::net::IpAddr;

use mcastd_config::{Timers, Version};

use super::election::last_member_query_time;
use super::{Group, Router};
use crate::membership::{Few, SourceSet};
use crate::sorted::SortedMap;
use crate::time::{Deadlines, Time};
use crate::wire::gmp::{self, Query};

/// Bounds the groups and sources that wait for a retransmission. Past it, a query is sent only once.
const MAX_WEIGHT: usize = 1 << 18;

/// Apart from the group records, because a pruned group is still queried.
#[derive(Debug, Default)]
pub(super) struct SpecificQueries {
    pending: SortedMap<IpAddr, Pending>,
    deadlines: Deadlines<IpAddr>,
    weight: usize,
}

#[derive(Debug, Default)]
struct Pending {
    next: Option<Time>,
    /// The transmissions that are left of Q(G).
    group_transmissions: u8,
    /// Each source of Q(G,A), with the transmissions that are left for it.
    sources: Few<(IpAddr, u8)>,
}

/// What to ask about one group now.
struct Due {
    group: IpAddr,
    query_group: bool,
    sources: SourceSet,
}

impl SpecificQueries {
    /// Merges a table action with what is pending, and makes the group due at once.
    pub fn schedule(&mut self, now: Time, group: IpAddr, query_group: bool, sources: &SourceSet, count: u8) {
        let mut pending = self.remove(group);
        if query_group {
            pending.group_transmissions = count;
        }
        pending.sources.retain(|&mut (source, _)| !sources.contains(source));
        pending.sources.extend(sources.iter().map(|source| (source, count)));
        self.insert(group, pending, now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    fn pop_due(&mut self, now: Time, timers: Timers) -> Option<Due> {
        let group = self.deadlines.pop_due(now)?;
        let mut pending = self.remove(group);
        let sources = pending.sources.iter().map(|&(source, _)| source).collect();
        let due = Due {
            group,
            query_group: pending.group_transmissions > 0,
            sources,
        };
        pending.group_transmissions = pending.group_transmissions.saturating_sub(1);
        for (_, left) in &mut pending.sources {
            *left -= 1;
        }
        pending.sources.retain(|&mut (_, left)| left > 0);
        if self.weight < MAX_WEIGHT {
            self.insert(group, pending, now + timers.last_member_query_interval);
        }
        Some(due)
    }

    fn remove(&mut self, group: IpAddr) -> Pending {
        let Some(pending) = self.pending.remove(&group) else {
            return Pending::default();
        };
        self.deadlines.reschedule(group, pending.next, None);
        self.weight -= 1 + pending.sources.len();
        pending
    }

    fn insert(&mut self, group: IpAddr, mut pending: Pending, next: Time) {
        if pending.group_transmissions == 0 && pending.sources.is_empty() {
            return;
        }
        pending.next = Some(next);
        self.deadlines.reschedule(group, None, pending.next);
        self.weight += 1 + pending.sources.len();
        self.pending.insert(group, pending);
    }
}

impl Router {
    /// A timer above LMQT shows that a member has answered. The S flag then keeps other routers from lowering theirs.
    pub(super) fn send_specific_queries(&mut self, now: Time) {
        let timers = self.timers();
        let limit = now + last_member_query_time(timers);
        let has_sources = self.settings.version == Version::V3;
        while let Some(due) = self.queries.pop_due(now, timers) {
            if due.query_group || !has_sources {
                self.send_group_query(due.group, limit);
            }
            if has_sources {
                self.send_source_queries(due.group, &due.sources, limit);
            }
        }
    }

    /// Section 6.6.3.1.
    fn send_group_query(&mut self, group: IpAddr, limit: Time) {
        let timer = self.learnt(group).and_then(|record| record.timer);
        let suppress = timer.is_some_and(|timer| timer > limit);
        self.send_query(self.query(Some(group), suppress, &[]));
    }

    /// Section 6.6.3.2.
    fn send_source_queries(&mut self, group: IpAddr, sources: &SourceSet, limit: Time) {
        let renewed = match self.learnt(group) {
            Some(record) => sources.filtered(|source| outlasts(record, source, limit)),
            None => SourceSet::default(),
        };
        let unanswered = sources - &renewed;
        let mtu = self.link.as_ref().map_or(0, |link| link.mtu);
        let per_query = gmp::max_query_sources(self.family, mtu);
        for part in renewed.to_vec().chunks(per_query) {
            self.send_query(self.query(Some(group), true, part));
        }
        for part in unanswered.to_vec().chunks(per_query) {
            self.send_query(self.query(Some(group), false, part));
        }
    }

    pub(super) fn query(&self, group: Option<IpAddr>, suppress: bool, sources: &[IpAddr]) -> Query {
        let timers = self.timers();
        Query {
            version: self.settings.version,
            group,
            max_response: timers.last_member_query_interval,
            suppress,
            robustness: timers.robustness,
            interval: timers.query_interval,
            sources: sources.to_vec(),
        }
    }
}

fn outlasts(record: &Group, source: IpAddr, limit: Time) -> bool {
    let timer = record.source(source).and_then(|source| source.timer);
    timer.is_some_and(|timer| timer > limit)
}
