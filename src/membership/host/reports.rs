//! What a host sends, and when: changes first, then answers about one group, then the report of every group.

use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use mcastd_config::Version;

use super::{BURST_PAUSE, Host, Subscription};
use crate::membership::{Filter, FilterMode, SourceSet};
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::{self, Message, Record, RecordKind};

/// Section 8.11.
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);

impl Host {
    /// Whether a change has still to be sent or repeated.
    pub fn is_reporting(&self) -> bool {
        self.link.is_some() && !self.changes.is_empty()
    }

    /// Whether a change has not been sent even once.
    pub fn has_unsent_change(&self) -> bool {
        self.link.is_some() && self.changes.has_fresh()
    }

    pub fn deadline(&self) -> Option<Time> {
        match (&self.link, self.paused_until) {
            (None, _) => None,
            (Some(_), Some(end_of_pause)) => Some(end_of_pause),
            (Some(_), None) => earliest([
                self.retransmit_at,
                self.refresh_at,
                self.v1_querier_until,
                self.v2_querier_until,
                self.answers.deadline(),
            ]),
        }
    }

    /// Runs the timers, and returns what is to be sent now.
    pub fn advance(&mut self, now: Time) -> Vec<Message> {
        let is_paused = self.paused_until.is_some_and(|until| until > now) && !self.changes.is_overloaded();
        if self.link.is_none() || is_paused {
            return Vec::new();
        }
        self.fire_timers(now);
        let records = self.next_burst(now);
        self.restart_timers(now);
        self.messages(records)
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

    fn fire_timers(&mut self, now: Time) {
        let old_version = self.version();
        fired(&mut self.v1_querier_until, now);
        fired(&mut self.v2_querier_until, now);
        if self.version() != old_version {
            self.on_version_change();
        }
        if fired(&mut self.retransmit_at, now) {
            self.changes.repeat_all();
        }
        if self.sweep.is_none() {
            let is_answer_due = self.answers.take_general(now);
            let is_refresh_due = fired(&mut self.refresh_at, now);
            if is_answer_due || is_refresh_due {
                self.sweep = Some(Bound::Unbounded);
                self.refresh_at = None;
            }
        }
    }

    fn restart_timers(&mut self, now: Time) {
        if self.retransmit_at.is_none() && !self.changes.is_empty() && !self.changes.has_due() {
            self.retransmit_at = Some(now + self.random_delay(UNSOLICITED_REPORT_INTERVAL));
        }
        self.refresh_at = match self.refresh_interval {
            Some(interval) if !self.groups.is_empty() => Some(self.refresh_at.unwrap_or(now + interval)),
            _ => None,
        };
    }

    /// A full burst is followed by a pause.
    fn next_burst(&mut self, now: Time) -> Vec<Record> {
        let burst_size = self.burst_size();
        let mut records = Vec::new();
        let mut groups = 0;
        while groups < burst_size || self.changes.is_overloaded() {
            if !self.add_next_group(now, &mut records) {
                break;
            }
            groups += 1;
        }
        self.paused_until = if groups >= burst_size {
            Some(now + BURST_PAUSE)
        } else {
            None
        };
        records
    }

    /// Adds the records of the most urgent group. Returns false if none is due.
    fn add_next_group(&mut self, now: Time, records: &mut Vec<Record>) -> bool {
        if let Some(group) = self.changes.pop_due() {
            let current = match self.groups.get(&group) {
                Some(subscription) => &subscription.filter,
                None => &Filter::default(),
            };
            records.extend(self.changes.transmit(group, current));
            true
        } else if let Some((group, queried)) = self.answers.pop_specific(now) {
            if let Some(record) = self.specific_answer(group, &queried) {
                records.push(record);
            }
            true
        } else if let Some(record) = self.continue_sweep() {
            records.push(record);
            true
        } else {
            false
        }
    }

    /// Section 5.2, table 5, if sources were queried.
    ///
    /// | Interface state | Sources in the pending response | Current-State Record |
    /// |-----------------|---------------------------------|----------------------|
    /// | INCLUDE (A)     | B                               | IS_IN (A*B)          |
    /// | EXCLUDE (A)     | B                               | IS_IN (B-A)          |
    fn specific_answer(&self, group: IpAddr, queried: &SourceSet) -> Option<Record> {
        let filter = &self.groups.get(&group)?.filter;
        if queried.is_empty() {
            return Some(filter.current_state(group));
        }
        let wanted = match filter.mode {
            FilterMode::Include => queried * &filter.sources,
            FilterMode::Exclude => queried - &filter.sources,
        };
        if wanted.is_empty() {
            return None;
        }
        Some(Record {
            kind: RecordKind::IsInclude,
            group,
            sources: wanted.to_vec(),
        })
    }

    /// The next record of a report of every group, if one is under way.
    fn continue_sweep(&mut self) -> Option<Record> {
        let start = self.sweep?;
        let Some((&group, subscription)) = self.groups.range((start, Bound::Unbounded)).next() else {
            self.sweep = None;
            return None;
        };
        self.sweep = Some(Bound::Excluded(group));
        Some(subscription.filter.current_state(group))
    }

    fn messages(&self, mut records: Vec<Record>) -> Vec<Message> {
        let version = self.version();
        if version == Version::V3 {
            let mtu = self.link.as_ref().map_or(0, |link| link.mtu);
            return gmp::pack_reports(self.family, mtu, records);
        }
        records.dedup_by_key(|record| record.group);
        let mut messages = Vec::new();
        for Record { group, .. } in records {
            if self.groups.contains_key(&group) {
                messages.push(Message::OlderReport { version, group });
            } else if version == Version::V2 {
                messages.push(Message::Leave { group });
            }
        }
        messages
    }
}
