//! One group's record on one interface (section 6.2), with the hosts that are tracked in it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::{Downstream, Version};
use serde::{Deserialize, Serialize};

use super::table::{Row, State};
use crate::membership::{Few, Filter, FilterMode, Listener, SourceSet};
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
        self.sources
            .binary_search_by_key(&address, |source| source.address)
            .ok()
            .map(|at| &self.sources[at])
    }

    pub(super) fn sources_where(&self, running: bool) -> SourceSet {
        self.sources
            .iter()
            .filter(|source| source.timer.is_some() == running)
            .map(|source| source.address)
            .collect()
    }

    pub fn state(&self) -> State {
        match self.timer {
            Some(_) => State::Exclude(self.sources_where(true), self.sources_where(false)),
            None => State::Include(self.sources_where(true)),
        }
    }

    /// The subscription of RFC 4605 section 4.1.
    pub fn filter(&self) -> Filter {
        match self.timer {
            Some(_) => Filter::exclude(self.sources_where(false)),
            None => Filter::include(self.sources_where(true)),
        }
    }

    /// Table 7.
    pub fn forwards(&self, source: IpAddr) -> bool {
        self.source(source)
            .map_or(self.timer.is_some(), |source| source.timer.is_some())
    }

    /// Table 12.
    pub fn compatibility(&self) -> Version {
        match (self.v1_host_until, self.v2_host_until) {
            (Some(_), _) => Version::V1,
            (None, Some(_)) => Version::V2,
            (None, None) => Version::V3,
        }
    }

    /// When the membership ends if no host reports again.
    pub fn expires(&self) -> Option<Time> {
        self.sources
            .iter()
            .map(|source| source.timer)
            .fold(self.timer, Ord::max)
    }

    /// The (*,G) and each (S,G) count as one entry each.
    pub fn entries(&self) -> usize {
        usize::from(self.timer.is_some()) + self.sources.len()
    }

    pub(super) fn tracked_weight(&self) -> usize {
        self.listeners.iter().map(|(_, listener)| listener.weight()).sum()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let sources = self.sources.iter().map(|source| source.timer);
        earliest(
            sources
                .chain(self.listeners.iter().map(|(_, listener)| listener.deadline()))
                .chain([self.timer]),
        )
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
        let source = |address| match self.source_or_new(now, address) {
            known if !running.contains(address) => Source { timer: None, ..known },
            known if row.set_to_gmi.contains(address) => Source {
                timer: Some(until),
                last_reporter: reporter,
                ..known
            },
            known if row.set_to_group_timer.contains(address) => Source {
                timer: self.timer,
                ..known
            },
            known => known,
        };
        self.sources = all.iter().map(source).collect();
        if row.restart_group_timer {
            self.timer = Some(until);
        }
    }

    /// Table 10. Returns the sources whose timers were lowered.
    pub(super) fn lower_timers(&mut self, group: bool, sources: &SourceSet, limit: Time) -> SourceSet {
        if group {
            self.timer = self.timer.map(|timer| timer.min(limit));
        }
        for (_, listener) in &mut self.listeners {
            listener.lower_timers(group, sources, limit);
        }
        let high = |source: &&mut Source| sources.contains(source.address) && source.timer > Some(limit);
        let lower = |source: &mut Source| {
            source.timer = Some(limit);
            source.address
        };
        self.sources.iter_mut().filter(high).map(lower).collect()
    }

    /// Tables 6 and 7, and section 6.5. Returns whether a tracked host timed out.
    pub(super) fn expire(&mut self, now: Time, lightweight: bool) -> bool {
        for timer in [
            &mut self.timer,
            &mut self.v1_host_until,
            &mut self.v2_host_until,
            &mut self.untracked_until,
        ] {
            fired(timer, now);
        }
        for source in &mut self.sources {
            fired(&mut source.timer, now);
        }
        if self.timer.is_none() || lightweight {
            retain(&mut self.sources, |source| source.timer.is_some());
        }
        let timed_out = self
            .listeners
            .iter_mut()
            .fold(false, |any, (_, listener)| listener.expire(now) | any);
        retain(&mut self.listeners, |(_, listener)| !listener.is_empty());
        timed_out
    }

    /// Notes a host's record, unless the host would then weigh more than `room` above what it did.
    pub(super) fn track(&mut self, host: IpAddr, kind: RecordKind, sources: &SourceSet, until: Time, room: usize) {
        let place = self.listeners.binary_search_by_key(&host, |&(address, _)| address);
        let (Ok(at) | Err(at)) = place;
        let mut listener = if place.is_ok() {
            self.listeners.remove(at).1
        } else {
            Listener::default()
        };
        let allowed = room + if place.is_ok() { listener.weight() } else { 0 };
        listener.apply(kind, sources, until);
        if listener.is_empty() {
            // The host has left.
        } else if host.is_unspecified() || listener.weight() > allowed {
            // Any number of hosts may report from 0.0.0.0 (section 4.2.14).
            self.untracked_until = Some(until);
        } else {
            self.listeners.insert(at, (host, listener));
        }
    }

    /// Replaces the record with exactly what the tracked hosts want.
    pub(super) fn follow_listeners(&mut self, now: Time, settings: &Downstream) {
        let listeners = || self.listeners.iter().map(|(_, listener)| listener);
        let mut timers = BTreeMap::<IpAddr, Option<Time>>::new();
        for (source, until) in listeners().flat_map(Listener::named) {
            let timer = timers.entry(source).or_default();
            *timer = Some(until).max(*timer);
        }
        let any_source = listeners()
            .map(Listener::filter)
            .filter(|filter| filter.mode == FilterMode::Exclude);
        let blocked_by_all = any_source.fold(Filter::default(), Filter::merged).sources;
        for source in blocked_by_all.iter().filter(|_| !settings.lite_exclude_filter) {
            timers.entry(source).or_default();
        }
        let source = |(address, timer)| Source {
            timer,
            ..self.source_or_new(now, address)
        };
        let sources = timers.into_iter().map(source).collect();
        (self.timer, self.sources) = (listeners().filter_map(Listener::any_source_until).max(), sources);
    }

    /// Forgets these sources, as if no host had ever named them.
    pub(super) fn drop_sources(&mut self, now: Time, sources: &SourceSet) {
        retain(&mut self.sources, |source| !sources.contains(source.address));
        for (_, listener) in self
            .listeners
            .iter_mut()
            .filter(|(_, listener)| listener.any_source_until().is_none())
        {
            listener.apply(RecordKind::Block, sources, now);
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
