//! A router's memberships across a restart or a change of its settings.
//!
//! They are replayed as reports, so whatever the settings are by then applies to them as it would to new ones.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Downstream, Version};
use serde::{Deserialize, Serialize};

use super::admission::{Request, mapped_sources};
use super::election::{Election, catch_up_time, group_membership_interval};
use super::reports::Reporter;
use super::{Census, Event, Group, Groups, Router, configured_filters};
use crate::membership::{Filter, SourceSet};
use crate::time::Time;
use crate::wire::gmp::RecordKind;

/// Part of the restart state's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedRouter {
    /// Who had won the election, and until when.
    other_querier: Option<(IpAddr, Time)>,
    groups: Vec<SavedGroup>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedGroup {
    group: IpAddr,
    since: Time,
    expires: Option<Time>,
    reporter: IpAddr,
    oldest_version: Version,
    /// Without the sources that an `ssm-map` gave it.
    filter: Filter,
    mapped: bool,
    hosts: Vec<(IpAddr, Filter)>,
    /// Whether `hosts` are all the members.
    tracked: bool,
}

impl SavedRouter {
    pub fn group_count(&self) -> usize {
        self.groups.len()
    }
}

impl Router {
    pub fn save(&self) -> SavedRouter {
        let records = self.groups.records().iter();
        SavedRouter {
            other_querier: self.other_querier().zip(self.election.deadline()),
            groups: records
                .map(|(&address, group)| self.save_group(address, group))
                .collect(),
        }
    }

    fn save_group(&self, address: IpAddr, group: &Group) -> SavedGroup {
        let mapped = if group.mapped {
            mapped_sources(&self.settings.policy, address)
        } else {
            SourceSet::default()
        };
        let unmapped = |filter: Filter| Filter {
            sources: &filter.sources - &mapped,
            ..filter
        };
        let hosts = group
            .listeners
            .iter()
            .map(|(host, listener)| (*host, unmapped(listener.filter())));
        SavedGroup {
            group: address,
            since: group.since,
            expires: group.expires(),
            reporter: group.last_reporter,
            oldest_version: group.compatibility(),
            filter: unmapped(group.filter()),
            mapped: group.mapped,
            hosts: hosts.collect(),
            tracked: self.settings.explicit_tracking && group.untracked_until.is_none() && !group.mapped,
        }
    }

    /// What no host confirms when asked is swept. `current` is false if hosts may have come since the state was saved.
    pub fn restore(&mut self, now: Time, saved: Option<SavedRouter>, current: bool) {
        let own = self.settings.timers;
        self.catch_up(now);
        // What is being forwarded from this link was judged by the last process.
        self.neighbours.skip_introductions();
        let Some(SavedRouter { other_querier, groups }) = saved else {
            return;
        };
        if let Some((querier, until)) = other_querier
            && until > now
            && self.link.is_some()
        {
            let until = until.min(now + group_membership_interval(own));
            self.elect(Election::NonQuerier {
                querier,
                until,
                adopted: own,
            });
        }
        let until = now + self.time_to_confirm();
        self.replay(now, groups, current, |_| until);
    }

    /// As [`Router::restore`] on a link without other routers, where the hosts get until then to confirm.
    pub fn restore_until(&mut self, now: Time, saved: SavedRouter, until: Time) {
        self.restore(now, None, false);
        self.replay(now, saved.groups, false, |_| until);
    }

    /// Keeps a flow that the kernel was forwarding here until the hosts have been asked.
    pub fn presume_member(&mut self, now: Time, source: IpAddr, group: IpAddr) {
        if self.wants(source, group) {
            return;
        }
        let reporter = Reporter::untracked(self.family.unspecified(), Version::V3, now + self.time_to_confirm());
        let request = Request {
            group,
            kind: RecordKind::IsInclude,
            sources: vec![source].into(),
        };
        self.on_record(now, reporter, request);
    }

    pub fn reconfigure(&mut self, now: Time, settings: Downstream, census: Census) {
        let groups = self.save().groups;
        for group in self.groups_after(None, usize::MAX) {
            self.events.push(Event::Changed(group));
        }
        self.configured = configured_filters(&settings);
        self.settings = settings;
        for &group in self.configured.keys() {
            self.events.push(Event::Changed(group));
        }
        let records = self.groups.records().iter();
        let former: Vec<_> = records.map(|(&group, record)| (group, record.filter())).collect();
        self.groups = Groups::default();
        self.groups.count_in(census);
        self.review_local_memberships();
        self.advertise(now);
        // Hosts whose joins were refused get to ask again at once.
        self.catch_up(now);
        let soonest = now + self.time_to_confirm();
        let latest = now + group_membership_interval(self.timers());
        let earlier_events = self.take_events();
        self.replay(now, groups, true, |expires| {
            expires.unwrap_or(now).min(latest).max(soonest)
        });
        // Of the replayed joins, only the differences are news.
        self.events
            .retain(|event| !matches!(event, Event::Joined { .. } | Event::Left { .. }));
        self.events.splice(..0, earlier_events);
        for (group, filter) in former {
            self.note_change(group, &filter);
        }
    }

    /// Replaying took so long that the hosts' answers are still unread. Nothing expires until they have had their time.
    pub fn make_up_for_stall(&mut self, now: Time) {
        self.no_expiry_before = now + catch_up_time(self.timers());
    }

    fn catch_up(&mut self, now: Time) {
        if self.is_querier() {
            self.election = Election::catching_up(now, self.settings.timers);
        }
    }

    /// A non-querier cannot ask, and has to wait for the querier's round.
    fn time_to_confirm(&self) -> Duration {
        let timers = self.timers();
        if self.other_querier().is_some() {
            group_membership_interval(timers)
        } else {
            catch_up_time(timers)
        }
    }

    /// The oldest come first, so that it is the newest that a lower limit drops.
    fn replay(&mut self, now: Time, mut groups: Vec<SavedGroup>, current: bool, until: impl Fn(Option<Time>) -> Time) {
        groups.sort_by_key(|saved| saved.since);
        for saved in groups {
            let until = until(saved.expires);
            self.replay_group(now, saved, current, until);
        }
    }

    fn replay_group(&mut self, now: Time, saved: SavedGroup, current: bool, until: Time) {
        let group = saved.group;
        for (host, filter) in &saved.hosts {
            self.replay_filter(now, Reporter::new(*host, Version::V3, until), group, filter);
        }
        let anyone = Reporter::untracked(saved.reporter, saved.oldest_version, until);
        let hosts_are_all = current && saved.tracked && self.settings.explicit_tracking;
        if !hosts_are_all {
            self.replay_filter(now, anyone, group, &saved.filter);
        }
        if saved.mapped {
            self.replay_filter(now, anyone, group, &Filter::any_source());
        }
        self.edit(now, group, |record, _| {
            record.since = saved.since.min(now);
            for source in &mut record.sources {
                source.since = record.since;
            }
        });
    }

    fn replay_filter(&mut self, now: Time, reporter: Reporter, group: IpAddr, filter: &Filter) {
        self.on_record(now, reporter, filter.current_state(group).into());
    }
}
