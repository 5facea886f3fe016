//! Group-specific and source-specific queries and their retransmission (section 6.6.3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::Timers;

use crate::membership::{Few, SourceSet};
use crate::time::{Deadlines, Time};

/// Bounds the groups and sources that wait for a retransmission. Past it, a query is sent only once.
const MAX_WEIGHT: usize = 1 << 18;

/// Apart from the group records, because a pruned group is still queried.
#[derive(Debug, Default)]
pub(super) struct SpecificQueries {
    pending: BTreeMap<IpAddr, Pending>,
    deadlines: Deadlines<IpAddr>,
    weight: usize,
}

#[derive(Debug, Default)]
struct Pending {
    next: Option<Time>,
    /// Transmissions left.
    group: u8,
    sources: Few<(IpAddr, u8)>,
}

/// What to ask about one group now.
pub(super) struct Due {
    pub group: IpAddr,
    pub query_group: bool,
    pub sources: SourceSet,
}

impl SpecificQueries {
    /// Merges a table action with what is pending, and makes the group due at once.
    pub fn schedule(&mut self, now: Time, group: IpAddr, query_group: bool, sources: &SourceSet, count: u8) {
        let mut pending = self.remove(group);
        if query_group {
            pending.group = count;
        }
        pending.sources.retain(|&mut (source, _)| !sources.contains(source));
        pending.sources.extend(sources.iter().map(|source| (source, count)));
        self.insert(group, pending, now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    pub fn pop_due(&mut self, now: Time, timers: Timers) -> Option<Due> {
        let group = self.deadlines.pop_due(now)?;
        let mut pending = self.remove(group);
        let sources = pending.sources.iter().map(|&(source, _)| source).collect();
        let due = Due {
            group,
            query_group: pending.group > 0,
            sources,
        };
        pending.group = pending.group.saturating_sub(1);
        pending.sources.retain_mut(|(_, left)| {
            *left -= 1;
            *left > 0
        });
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

    fn insert(&mut self, group: IpAddr, pending: Pending, next: Time) {
        if pending.group > 0 || !pending.sources.is_empty() {
            self.deadlines.reschedule(group, None, Some(next));
            self.weight += 1 + pending.sources.len();
            self.pending.insert(
                group,
                Pending {
                    next: Some(next),
                    ..pending
                },
            );
        }
    }
}
