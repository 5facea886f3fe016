//! The host side of one interface (section 5). It runs here, not in the kernel, so no sysctl limits its groups.
//!
//! Other hosts' reports never suppress ours, as snooping switches forward only to the ports that they hear.

mod answers;
mod changes;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use mcastd_config::{Family, Timers, Version};
use serde::{Deserialize, Serialize};

use self::answers::Answers;
use self::changes::Changes;
use super::{Addressing, Attachment, Filter, Reason};
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::{self, Message, Packet, Query, Record, RecordKind};

/// Section 8.11.
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);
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
    groups: BTreeMap<IpAddr, Subscription>,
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
            groups: BTreeMap::new(),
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

    /// The Host Compatibility Mode of table 11.
    pub fn version(&self) -> Version {
        let heard = match (self.v1_querier_until, self.v2_querier_until) {
            (Some(_), _) => Version::V1,
            (None, Some(_)) => Version::V2,
            (None, None) => Version::V3,
        };
        heard.min(self.configured_version)
    }

    pub fn groups(&self) -> &BTreeMap<IpAddr, Subscription> {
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
        [self.v1_querier_until, self.v2_querier_until] = saved.older_queriers.map(|until| until.map(|_| renewed));
        let valid = saved
            .groups
            .into_iter()
            .filter(|&(group, _)| Family::of(group) == self.family);
        valid
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|(group, filter)| self.set_filter(now, group, filter));
    }

    pub fn reconfigure(&mut self, version: Version, refresh_interval: Option<Duration>) {
        let before = self.version();
        self.switch_version(|host| host.configured_version = version);
        if self.version() != before {
            self.announce();
        }
        (self.refresh_interval, self.refresh_at) = (refresh_interval, None);
    }

    /// Leaves all but what is `kept` in one go, as there will be no later call to repeat or pace the reports.
    pub fn farewell(&mut self, kept: impl Fn(IpAddr) -> Filter) -> Vec<Message> {
        let mut records = Vec::new();
        for (group, Subscription { filter, since }) in std::mem::take(&mut self.groups) {
            let kept = kept(group);
            self.changes.note(group, &filter, &kept, 1);
            records.extend(self.changes.transmit(group, &kept));
            if !kept.is_empty() {
                self.groups.insert(group, Subscription { filter: kept, since });
            }
        }
        self.messages(records)
    }

    pub fn set_link(&mut self, link: Option<Attachment>) {
        let identity = |link: &Attachment| (link.run, link.announcement, link.address);
        let renewed = link.is_some() && link.as_ref().map(identity) != self.link.as_ref().map(identity);
        self.link = link;
        if renewed {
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

    /// Reports the state of every group without the usual delay, as an AMT gateway may (RFC 7450 section 5.2.1).
    pub fn answer_at_once(&mut self, query: &Query) {
        self.adopt_timers(query);
        self.sweep = Some(Bound::Unbounded);
    }

    pub fn set_filter(&mut self, now: Time, group: IpAddr, filter: Filter) {
        let old = self
            .groups
            .get(&group)
            .map(|subscription| subscription.filter.clone())
            .unwrap_or_default();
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
        } else {
            self.groups
                .entry(group)
                .or_insert(Subscription {
                    filter: old,
                    since: now,
                })
                .filter = filter;
        }
    }

    /// Queries from 0.0.0.0 or without Router Alert are answered, as switches send them so.
    pub fn handle(&mut self, now: Time, packet: Packet) -> Result<(), Reason> {
        let Message::Query(query) = packet.message else {
            return Ok(());
        };
        if self
            .link
            .as_ref()
            .is_some_and(|link| !link.could_be_from_here(&packet.header))
        {
            return Err(Reason::NotFromThisLink);
        }
        let addressing = self
            .link
            .as_ref()
            .map(|link| link.addressing(packet.header.destination, &query));
        if addressing.is_none_or(|addressing| addressing == Addressing::Elsewhere) {
            return Ok(());
        }
        if query.group.is_none() && addressing == Some(Addressing::Multicast) {
            self.last_query = Some((packet.header.source, now));
            self.learn_from(now, &query);
        }
        // An IGMPv1 host knows only General Queries, and an IGMPv2 host no sources.
        let group = query.group.filter(|_| self.version() > Version::V1);
        let sources = if self.version() == Version::V3 {
            query.sources.into()
        } else {
            <_>::default()
        };
        let groups = match group {
            Some(group) => usize::from(self.groups.contains_key(&group)),
            None => self.groups.len(),
        };
        if groups > 0 {
            // The last burst, too, has to arrive in time.
            let bursts = BURST_PAUSE * (2 * groups / self.burst()) as u32;
            let delay = self.random_delay((query.max_response * 9 / 10).saturating_sub(bursts));
            self.answers.schedule(now + delay, group, sources);
        }
        Ok(())
    }

    fn adopt_timers(&mut self, query: &Query) {
        if query.robustness > 0 {
            self.timers.robustness = query.robustness;
        }
        if !query.interval.is_zero() {
            self.timers.query_interval = query.interval;
        }
    }

    /// Section 7.2.1.
    fn learn_from(&mut self, now: Time, query: &Query) {
        self.adopt_timers(query);
        // Section 8.12, and RFC 9777 section 9.12. An older query carries no interval, so the defaults apply.
        let Timers {
            robustness,
            query_interval,
            query_response_interval,
            ..
        } = Timers::default();
        let slack = self.family.pick(query.max_response * 10, query_response_interval);
        let until = Some(now + query_interval * robustness.into() + slack);
        self.switch_version(|host| match query.version {
            Version::V1 => host.v1_querier_until = until,
            Version::V2 => host.v2_querier_until = until,
            Version::V3 => {}
        });
    }

    /// A change of mode cancels all pending responses and retransmissions.
    fn switch_version(&mut self, change: impl FnOnce(&mut Self)) {
        let before = self.version();
        change(self);
        if self.version() != before {
            self.answers = Answers::default();
            self.changes.cancel_repeats();
        }
    }

    fn random_delay(&mut self, most: Duration) -> Duration {
        Duration::from_millis(self.random.u64(1..=(most.as_millis() as u64).max(1)))
    }

    /// Groups in one burst. Older versions need a packet for each.
    fn burst(&self) -> usize {
        if self.version() == Version::V3 { 4096 } else { 32 }
    }

    /// Whether a change has still to be sent or repeated.
    pub fn is_reporting(&self) -> bool {
        self.link.is_some() && !self.changes.is_empty()
    }

    /// Whether a change has not been sent even once.
    pub fn has_news(&self) -> bool {
        self.link.is_some() && self.changes.has_fresh()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.link.as_ref()?;
        let timers = [
            self.retransmit_at,
            self.refresh_at,
            self.v1_querier_until,
            self.v2_querier_until,
        ];
        self.paused_until
            .or_else(|| earliest(timers.into_iter().chain([self.answers.deadline()])))
    }

    /// Runs the timers, and returns what is to be sent now.
    pub fn advance(&mut self, now: Time) -> Vec<Message> {
        if self.link.is_none() || (self.paused_until.is_some_and(|until| until > now) && !self.changes.is_overloaded())
        {
            return Vec::new();
        }
        self.switch_version(|host| {
            fired(&mut host.v1_querier_until, now);
            fired(&mut host.v2_querier_until, now);
        });
        if fired(&mut self.retransmit_at, now) {
            self.changes.repeat_all();
        }
        if self.sweep.is_none() && (self.answers.take_general(now) | fired(&mut self.refresh_at, now)) {
            (self.sweep, self.refresh_at) = (Some(Bound::Unbounded), None);
        }
        let mut records = Vec::new();
        let mut groups = 0;
        while (groups < self.burst() || self.changes.is_overloaded()) && self.next_records(now, &mut records) {
            groups += 1;
        }
        self.paused_until = (groups >= self.burst()).then_some(now + BURST_PAUSE);
        if self.retransmit_at.is_none() && !self.changes.is_empty() && !self.changes.has_due() {
            self.retransmit_at = Some(now + self.random_delay(UNSOLICITED_REPORT_INTERVAL));
        }
        let refresh = self.refresh_interval.filter(|_| !self.groups.is_empty());
        self.refresh_at = refresh.map(|interval| self.refresh_at.unwrap_or(now + interval));
        self.messages(records)
    }

    /// Adds the records of the most urgent group. Returns false if none is due.
    fn next_records(&mut self, now: Time, records: &mut Vec<Record>) -> bool {
        if let Some(group) = self.changes.pop_due() {
            let none = Filter::default();
            records.extend(
                self.changes
                    .transmit(group, self.groups.get(&group).map_or(&none, |known| &known.filter)),
            );
        } else if let Some((group, queried)) = self.answers.pop_specific(now) {
            let Some(Subscription { filter, .. }) = self.groups.get(&group) else {
                return true;
            };
            // Table 5.
            let sources = queried.filtered(|source| filter.admits(source)).to_vec();
            if queried.is_empty() {
                records.push(filter.current_state(group));
            } else if !sources.is_empty() {
                records.push(Record {
                    kind: RecordKind::IsInclude,
                    group,
                    sources,
                });
            }
        } else {
            let next = self
                .sweep
                .and_then(|after| self.groups.range((after, Bound::Unbounded)).next());
            self.sweep = next.map(|(&group, _)| Bound::Excluded(group));
            records.extend(next.map(|(&group, subscription)| subscription.filter.current_state(group)));
            return self.sweep.is_some();
        }
        true
    }

    fn messages(&self, mut records: Vec<Record>) -> Vec<Message> {
        let version = self.version();
        if version == Version::V3 {
            return gmp::pack_reports(self.family, self.link.as_ref().map_or(0, |link| link.mtu), records);
        }
        records.dedup_by_key(|record| record.group);
        let message = |Record { group, .. }| match self.groups.contains_key(&group) {
            true => Some(Message::OlderReport { version, group }),
            false => (version == Version::V2).then_some(Message::Leave { group }),
        };
        records.into_iter().filter_map(message).collect()
    }
}
