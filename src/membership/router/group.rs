//! One group's record on one interface (section 6.2), with the hosts that are tracked in it.

use std::net::IpAddr;

use mcastd_config::{Downstream, Version};
use serde::{Deserialize, Serialize};

use super::table::{Row, State};
use crate::membership::{Few, Filter, Listener, SourceSet};
use crate::sorted::SortedMap;
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::RecordKind;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    /// The Group Timer. It runs exactly while the filter mode is EXCLUDE.
    pub timer: Option<Time>,
    /// Sorted by address, as `listeners` is.
    pub sources: Few<Source>,
    pub listeners: Few<(IpAddr, Listener)>,
    pub since: Time,
    pub last_reporter: IpAddr,
    pub(super) v1_host_until: Option<Time>,
    pub(super) v2_host_until: Option<Time>,
    /// Runs while there may be a member that is not among `listeners`.
    pub(super) untracked_until: Option<Time>,
    /// Its sources came from an `ssm-map`.
    pub(super) mapped: bool,
    /// Whether it may have had more than one member.
    pub(super) shared: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Source {
    pub address: IpAddr,
    /// `None` for an excluded source.
    pub timer: Option<Time>,
    pub since: Time,
    pub last_reporter: IpAddr,
}

impl Group {
    pub(super) fn new(now: Time, reporter: IpAddr) -> Self {
        Self {
            timer: None,
            sources: Few::new(),
            listeners: Few::new(),
            since: now,
            last_reporter: reporter,
            v1_host_until: None,
            v2_host_until: None,
            untracked_until: None,
            mapped: false,
            shared: false,
        }
    }

    pub fn source(&self, address: IpAddr) -> Option<&Source> {
        let index = self
            .sources
            .binary_search_by_key(&address, |source| source.address)
            .ok()?;
        Some(&self.sources[index])
    }

    pub(super) fn is_excluding(&self) -> bool {
        self.timer.is_some()
    }

    /// The sources whose timers run.
    pub(super) fn requested_sources(&self) -> SourceSet {
        let running = self.sources.iter().filter(|source| source.timer.is_some());
        running.map(|source| source.address).collect()
    }

    /// The sources whose timers are zero.
    fn excluded_sources(&self) -> SourceSet {
        let stopped = self.sources.iter().filter(|source| source.timer.is_none());
        stopped.map(|source| source.address).collect()
    }

    pub fn state(&self) -> State {
        if self.is_excluding() {
            State::Exclude(self.requested_sources(), self.excluded_sources())
        } else {
            State::Include(self.requested_sources())
        }
    }

    /// The subscription of RFC 4605 section 4.1.
    pub fn filter(&self) -> Filter {
        if self.is_excluding() {
            Filter::exclude(self.excluded_sources())
        } else {
            Filter::include(self.requested_sources())
        }
    }

    /// Section 6.3, table 7.
    ///
    /// | Group filter mode | Source timer     | Forward |
    /// |-------------------|------------------|---------|
    /// | INCLUDE           | runs             | yes     |
    /// | INCLUDE           | zero             | no      |
    /// | INCLUDE           | no source record | no      |
    /// | EXCLUDE           | runs             | yes     |
    /// | EXCLUDE           | zero             | no      |
    /// | EXCLUDE           | no source record | yes     |
    pub fn forwards(&self, source: IpAddr) -> bool {
        match self.source(source) {
            Some(record) => record.timer.is_some(),
            None => self.is_excluding(),
        }
    }

    /// The Group Compatibility Mode (section 7.3.2, table 12).
    pub fn compatibility(&self) -> Version {
        match (self.v1_host_until, self.v2_host_until) {
            (Some(_), _) => Version::V1,
            (None, Some(_)) => Version::V2,
            (None, None) => Version::V3,
        }
    }

    /// When the membership ends if no host reports again.
    pub fn expires(&self) -> Option<Time> {
        let last_source_timer = self.sources.iter().filter_map(|source| source.timer).max();
        self.timer.max(last_source_timer)
    }

    /// The (*,G) and each (S,G) count as one entry each.
    pub fn entries(&self) -> usize {
        usize::from(self.is_excluding()) + self.sources.len()
    }

    pub(super) fn tracked_weight(&self) -> usize {
        self.listeners.iter().map(|(_, listener)| listener.weight()).sum()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let sources = earliest(self.sources.iter().map(|source| source.timer));
        let listeners = earliest(self.listeners.iter().map(|(_, listener)| listener.deadline()));
        earliest([self.timer, sources, listeners])
    }

    fn source_or_new(&self, now: Time, address: IpAddr) -> Source {
        let new = Source {
            address,
            timer: None,
            since: now,
            last_reporter: self.last_reporter,
        };
        self.source(address).copied().unwrap_or(new)
    }

    /// Takes on a row's new state and timers. `until` is one Group Membership Interval from now.
    pub(super) fn enter(&mut self, now: Time, row: &Row, reporter: IpAddr, until: Time) {
        if row.restart_group_timer || !row.set_to_gmi.is_empty() {
            self.last_reporter = reporter;
        }
        let (all, running) = match &row.state {
            State::Include(sources) => (sources.clone(), sources),
            State::Exclude(running, excluded) => (running + excluded, running),
        };
        let mut sources = Few::with_capacity(all.len());
        for address in all.iter() {
            let mut source = self.source_or_new(now, address);
            if !running.contains(address) {
                source.timer = None;
            } else if row.set_to_gmi.contains(address) {
                source.timer = Some(until);
                source.last_reporter = reporter;
            } else if row.set_to_group_timer.contains(address) {
                source.timer = self.timer;
            }
            sources.push(source);
        }
        self.sources = sources;
        if row.restart_group_timer {
            self.timer = Some(until);
        }
    }

    /// Section 6.6.1, table 10. Returns the sources whose timers were lowered.
    ///
    /// | Query  | Action                                             |
    /// |--------|----------------------------------------------------|
    /// | Q(G,A) | Source Timers for sources in A are lowered to LMQT |
    /// | Q(G)   | Group Timer is lowered to LMQT                     |
    pub(super) fn lower_timers(&mut self, group: bool, sources: &SourceSet, limit: Time) -> SourceSet {
        if group {
            self.timer = self.timer.map(|timer| timer.min(limit));
        }
        for (_, listener) in &mut self.listeners {
            listener.lower_timers(group, sources, limit);
        }
        let mut lowered = Vec::new();
        for source in &mut self.sources {
            if sources.contains(source.address) && source.timer.is_some_and(|timer| timer > limit) {
                source.timer = Some(limit);
                lowered.push(source.address);
            }
        }
        lowered.into()
    }

    /// Tables 6 and 7, and section 6.5. Returns whether a tracked host timed out.
    pub(super) fn expire(&mut self, now: Time, lightweight: bool) -> bool {
        fired(&mut self.timer, now);
        fired(&mut self.v1_host_until, now);
        fired(&mut self.v2_host_until, now);
        fired(&mut self.untracked_until, now);
        for source in &mut self.sources {
            fired(&mut source.timer, now);
        }
        // Only EXCLUDE mode has a use for sources whose timers are zero.
        if !self.is_excluding() || lightweight {
            retain(&mut self.sources, |source| source.timer.is_some());
        }
        let mut timed_out = false;
        for (_, listener) in &mut self.listeners {
            timed_out |= listener.expire(now);
        }
        retain(&mut self.listeners, |(_, listener)| !listener.is_empty());
        timed_out
    }

    /// Notes a host's record, unless the host would then weigh more than `room` above what it did.
    pub(super) fn track(&mut self, host: IpAddr, kind: RecordKind, sources: &SourceSet, until: Time, room: usize) {
        let mut listener = Listener::default();
        let mut allowed_weight = room;
        let index = match self.listeners.binary_search_by_key(&host, |&(address, _)| address) {
            Ok(index) => {
                (_, listener) = self.listeners.remove(index);
                allowed_weight += listener.weight();
                index
            }
            Err(index) => index,
        };
        listener.apply(kind, sources, until);
        if listener.is_empty() {
            // The host has left.
        } else if host.is_unspecified() || listener.weight() > allowed_weight {
            // Any number of hosts may report from 0.0.0.0 (section 4.2.14).
            self.untracked_until = Some(until);
        } else {
            self.listeners.insert(index, (host, listener));
        }
    }

    /// Replaces the record with exactly what the tracked hosts want.
    pub(super) fn follow_listeners(&mut self, now: Time, settings: &Downstream) {
        let mut group_timer = None;
        let mut source_timers = SortedMap::<IpAddr, Option<Time>>::new();
        let mut any_source_filter = Filter::default();
        for (_, listener) in &self.listeners {
            for (source, until) in listener.named() {
                let timer = source_timers.entry(source).or_default();
                *timer = Some(until).max(*timer);
            }
            if let Some(until) = listener.any_source_until() {
                group_timer = group_timer.max(Some(until));
                any_source_filter = any_source_filter.merged(listener.filter());
            }
        }
        if !settings.lite_exclude_filter {
            // What every any-source member blocks is excluded, unless another host names it.
            for source in any_source_filter.sources.iter() {
                source_timers.entry(source).or_insert(None);
            }
        }
        let record = |(address, timer)| Source {
            timer,
            ..self.source_or_new(now, address)
        };
        self.sources = source_timers.into_iter().map(record).collect();
        self.timer = group_timer;
    }

    /// Forgets these sources, as if no host had ever named them.
    pub(super) fn drop_sources(&mut self, now: Time, sources: &SourceSet) {
        retain(&mut self.sources, |source| !sources.contains(source.address));
        for (_, listener) in &mut self.listeners {
            if listener.any_source_until().is_none() {
                listener.apply(RecordKind::Block, sources, now);
            }
        }
        retain(&mut self.listeners, |(_, listener)| !listener.is_empty());
    }
}

/// Also gives memory back, since the limits count only what is there.
fn retain<T>(items: &mut Few<T>, keep: impl Fn(&T) -> bool) {
    items.retain(|item| keep(item));
    if items.capacity() > 2 * items.len() {
        items.shrink_to_fit();
    }
}
