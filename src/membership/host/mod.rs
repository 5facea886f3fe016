//! The host side of one interface (section 5). It runs here, not in the kernel, so no sysctl limits its groups.
//!
//! Other hosts' reports never suppress ours, as snooping switches forward only to the ports that they hear.

mod answers;
mod changes;
mod queries;
mod reports;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use mcastd_config::{Family, Timers, Version};
use serde::{Deserialize, Serialize};

use self::answers::Answers;
use self::changes::Changes;
use super::{Attachment, Filter};
use crate::sorted::SortedMap;
use crate::time::Time;

/// Thousands of groups are reported in bursts this far apart, so that no queue on the way overflows.
const BURST_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Debug)]
pub struct Subscription {
    pub filter: Filter,
    pub since: Time,
}

/// Part of the restart state's format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedHost {
    /// The ends of the IGMPv1 and IGMPv2 Querier Present timers.
    older_queriers: [Option<Time>; 2],
    /// What the router has been told, so that whatever the next process does not want is left.
    groups: Vec<(IpAddr, Filter)>,
}

#[derive(Debug)]
pub struct Host {
    family: Family,
    configured_version: Version,
    refresh_interval: Option<Duration>,
    link: Option<Attachment>,
    groups: SortedMap<IpAddr, Subscription>,
    changes: Changes,
    answers: Answers,
    /// Where a report of every group has got to.
    sweep: Option<Bound<IpAddr>>,
    retransmit_at: Option<Time>,
    refresh_at: Option<Time>,
    paused_until: Option<Time>,
    v1_querier_until: Option<Time>,
    v2_querier_until: Option<Time>,
    /// The robustness and query interval are the querier's, once it has said them.
    timers: Timers,
    last_query: Option<(IpAddr, Time)>,
    random: fastrand::Rng,
}

impl Host {
    pub fn new(family: Family, version: Version, refresh_interval: Option<Duration>, seed: u64) -> Self {
        Self {
            family,
            configured_version: version,
            refresh_interval,
            link: None,
            groups: SortedMap::new(),
            changes: Changes::default(),
            answers: Answers::default(),
            sweep: None,
            retransmit_at: None,
            refresh_at: None,
            paused_until: None,
            v1_querier_until: None,
            v2_querier_until: None,
            timers: Timers::default(),
            last_query: None,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// The Host Compatibility Mode (section 7.2.1, table 11).
    pub fn version(&self) -> Version {
        let heard = match (self.v1_querier_until, self.v2_querier_until) {
            (Some(_), _) => Version::V1,
            (None, Some(_)) => Version::V2,
            (None, None) => Version::V3,
        };
        heard.min(self.configured_version)
    }

    pub fn groups(&self) -> &SortedMap<IpAddr, Subscription> {
        &self.groups
    }

    /// The sender and time of the last General Query.
    pub fn last_query(&self) -> Option<(IpAddr, Time)> {
        self.last_query
    }

    pub fn timers(&self) -> Timers {
        self.timers
    }

    pub fn save(&self) -> SavedHost {
        let groups = self
            .groups
            .iter()
            .map(|(&group, subscription)| (group, subscription.filter.clone()))
            .collect();
        SavedHost {
            older_queriers: [self.v1_querier_until, self.v2_querier_until],
            groups,
        }
    }

    /// The state may be older than the last query, so a fallback lasts at least until the next.
    pub fn restore(&mut self, now: Time, saved: SavedHost) {
        let renewed = now + self.timers.query_interval * self.timers.robustness.into();
        let [v1_querier_until, v2_querier_until] = saved.older_queriers;
        self.v1_querier_until = v1_querier_until.map(|_| renewed);
        self.v2_querier_until = v2_querier_until.map(|_| renewed);
        for (group, filter) in saved.groups {
            if Family::of(group) == self.family {
                self.set_filter(now, group, filter);
            }
        }
    }

    pub fn reconfigure(&mut self, version: Version, refresh_interval: Option<Duration>) {
        let old_version = self.version();
        self.configured_version = version;
        if self.version() != old_version {
            self.on_version_change();
            self.announce();
        }
        self.refresh_interval = refresh_interval;
        self.refresh_at = None;
    }

    pub fn set_link(&mut self, link: Option<Attachment>) {
        let is_new_to_router = match (&self.link, &link) {
            (_, None) => false,
            (None, Some(_)) => true,
            (Some(old), Some(new)) => {
                old.run != new.run || old.announcement != new.announcement || old.address != new.address
            }
        };
        self.link = link;
        if is_new_to_router {
            self.announce();
        }
    }

    /// Reports every group as a new join, for a router that may know nothing of us.
    fn announce(&mut self) {
        for (&group, subscription) in &self.groups {
            self.changes
                .note(group, &Filter::default(), &subscription.filter, self.timers.robustness);
        }
    }

    /// Reports one group as a new join, for a router that may have dropped or refused it.
    pub fn announce_group(&mut self, group: IpAddr) {
        if let Some(subscription) = self.groups.get(&group) {
            self.changes
                .note(group, &Filter::default(), &subscription.filter, self.timers.robustness);
        }
    }

    pub fn set_filter(&mut self, now: Time, group: IpAddr, filter: Filter) {
        let old = match self.groups.get(&group) {
            Some(subscription) => subscription.filter.clone(),
            None => Filter::default(),
        };
        if old == filter {
            return;
        }
        // Older versions know only joining and leaving (RFC 4605 section 4.1).
        let is_news = self.version() == Version::V3 || old.is_empty() || filter.is_empty();
        // Without a link nothing drains the changes, and every group is announced when there is one.
        if is_news && (self.link.is_some() || !self.changes.is_overloaded()) {
            self.changes.note(group, &old, &filter, self.timers.robustness);
        }
        if filter.is_empty() {
            self.groups.remove(&group);
            self.answers.remove(group);
        } else if let Some(subscription) = self.groups.get_mut(&group) {
            subscription.filter = filter;
        } else {
            self.groups.insert(group, Subscription { filter, since: now });
        }
    }

    /// A change of mode cancels all pending responses and retransmissions (section 7.2.1).
    fn on_version_change(&mut self) {
        self.answers = Answers::default();
        self.changes.cancel_repeats();
    }

    fn random_delay(&mut self, longest: Duration) -> Duration {
        let longest = (longest.as_millis() as u64).max(1);
        Duration::from_millis(self.random.u64(1..=longest))
    }

    /// Groups in one burst. Older versions need a packet for each.
    fn burst_size(&self) -> usize {
        if self.version() == Version::V3 { 4096 } else { 32 }
    }
}
