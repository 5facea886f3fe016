//! What the link wants: the groups that hosts report, those that are configured, and those of programs on the box.

use std::net::IpAddr;
use std::ops::Bound;

use mcastd_config::{Downstream, Family};

use super::{Group, Router, admission};
use crate::membership::{Filter, FilterMode, SourceSet};
use crate::sorted::{SortedMap, SortedSet};

/// A group that is configured without a source admits every source, whatever else is configured for it.
pub(super) fn configured_filters(settings: &Downstream) -> SortedMap<IpAddr, Filter> {
    let mut any_source = Vec::new();
    let mut named = SortedMap::<IpAddr, Vec<IpAddr>>::new();
    for &group in &settings.joined_groups {
        if !Family::is_link_local_group(group) {
            any_source.push(group);
        }
    }
    for entry in &settings.static_groups {
        match entry.source {
            Some(source) => named.entry(entry.group).or_default().push(source),
            None => any_source.push(entry.group),
        }
    }

    let mut filters = SortedMap::new();
    for (group, sources) in named {
        filters.insert(group, Filter::include(sources.into()));
    }
    for group in any_source {
        filters.insert(group, Filter::any_source());
    }
    filters
}

impl Router {
    pub fn learnt(&self, group: IpAddr) -> Option<&Group> {
        self.groups.get(group)
    }

    pub fn configured(&self) -> &SortedMap<IpAddr, Filter> {
        &self.configured
    }

    /// The groups that the box itself wants here, by its configuration or for a program: at most `limit` of each.
    fn own_groups(&self, start: Bound<IpAddr>, limit: usize) -> SortedSet<IpAddr> {
        let range = (start, Bound::Unbounded);
        let configured = self.configured.range(range).map(|(&group, _)| group);
        let admitted = self.local.range(range).filter(|(_, local)| !local.filter().is_empty());
        let local = admitted.map(|(&group, _)| group);
        configured.take(limit).chain(local.take(limit)).collect()
    }

    /// Learnt, configured and local groups together.
    pub fn group_count(&self) -> usize {
        let own = self.own_groups(Bound::Unbounded, usize::MAX);
        let only_own = own.into_iter().filter(|&group| self.learnt(group).is_none());
        self.groups.records().len() + only_own.count()
    }

    /// At most `limit` learnt, configured or local groups, in order.
    pub fn groups_after(&self, after: Option<IpAddr>, limit: usize) -> Vec<IpAddr> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let learnt = self.groups.records().range((start, Bound::Unbounded));
        let mut groups = self.own_groups(start, limit);
        groups.extend(learnt.map(|(&group, _)| group).take(limit));
        groups.into_iter().take(limit).collect()
    }

    /// Each group that hosts want, with each source that they name or with `None`.
    pub fn learnt_channels(&self) -> Vec<(IpAddr, Option<IpAddr>)> {
        let mut channels = Vec::new();
        for (&group, record) in self.groups.records() {
            channels.extend(
                record
                    .filter()
                    .channels_beyond(&Filter::default())
                    .map(|source| (group, source)),
            );
        }
        channels
    }

    pub fn filter(&self, group: IpAddr) -> Filter {
        let mut filter = self.learnt(group).map(Group::filter).unwrap_or_default();
        if let Some(local) = self.local(group) {
            filter = filter.merged(local.filter().clone());
        }
        if let Some(configured) = self.configured.get(&group) {
            filter = filter.merged(configured.clone());
        }
        filter
    }

    /// The sources that are asked for by name, which an any-source member hides in the filter.
    pub fn named_sources(&self, group: IpAddr) -> SourceSet {
        let mut named = self.learnt(group).map(Group::requested_sources).unwrap_or_default();
        if let Some(configured) = self.configured.get(&group)
            && configured.mode == FilterMode::Include
        {
            named = &named + &configured.sources;
        }
        if let Some(local) = self.local(group) {
            named = &named + &local.admitted.named;
        }
        named
    }

    /// Policy does not apply to what is configured.
    pub fn wants(&self, source: IpAddr, group: IpAddr) -> bool {
        if self.configured.get(&group).is_some_and(|filter| filter.admits(source)) {
            return true;
        }
        let has_member = self.learnt(group).is_some_and(|record| record.forwards(source))
            || self.local(group).is_some_and(|local| local.filter().admits(source));
        has_member && admission::permits(&self.settings.policy, source, group)
    }
}
