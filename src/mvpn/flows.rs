//! C-flows, and which of them have to be decided again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::proxy::Channel;
use crate::wire::bgp::Selector;

pub(super) struct Flows<T> {
    by_group: BTreeMap<Channel, T>,
    by_source: BTreeSet<(IpAddr, IpAddr)>,
    /// May name channels that are not flows yet.
    pub stale: BTreeSet<Channel>,
}

impl<T> Default for Flows<T> {
    fn default() -> Self {
        Self {
            by_group: BTreeMap::new(),
            by_source: BTreeSet::new(),
            stale: BTreeSet::new(),
        }
    }
}

impl<T> Flows<T> {
    pub fn all(&self) -> &BTreeMap<Channel, T> {
        &self.by_group
    }

    pub fn get_mut(&mut self, channel: Channel) -> Option<&mut T> {
        self.by_group.get_mut(&channel)
    }

    pub fn insert(&mut self, channel: Channel, flow: T) {
        self.by_group.insert(channel, flow);
        self.by_source.insert((channel.source, channel.group));
    }

    pub fn remove(&mut self, channel: Channel) -> Option<T> {
        self.by_source.remove(&(channel.source, channel.group));
        self.by_group.remove(&channel)
    }

    /// Each is marked, so that what was done for it is undone.
    pub fn remove_all(&mut self) {
        self.mark_all();
        self.by_group.clear();
        self.by_source.clear();
    }

    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = (Channel, &T)> {
        let flows = self
            .by_group
            .range(Channel::first_of(group)..)
            .map(|(&channel, flow)| (channel, flow));
        flows.take_while(move |(channel, _)| channel.group == group)
    }

    pub fn mark_sources(&mut self, prefix: IpNet) {
        let flows = self.by_source.range((prefix.network(), Ipv4Addr::UNSPECIFIED.into())..);
        let within = flows.take_while(|(source, _)| prefix.contains(source));
        self.stale
            .extend(within.map(|&(source, group)| Channel { group, source }));
    }

    pub fn mark_group(&mut self, group: IpAddr) {
        let channels: Vec<_> = self.of_group(group).map(|(channel, _)| channel).collect();
        self.stale.extend(channels);
    }

    pub fn mark_all(&mut self) {
        self.stale.extend(self.by_group.keys());
    }

    pub fn mark(&mut self, selector: Selector) {
        match (selector.source, selector.group) {
            (Some(source), Some(group)) => {
                self.stale.insert(Channel { group, source });
            }
            (Some(source), None) => self.mark_sources(source.into()),
            (None, Some(group)) => self.mark_group(group),
            (None, None) => self.mark_all(),
        }
    }
}

/// Moves one use from `old` to `new`. A key stays in `counts` for as long as it has any.
pub(super) fn recount<K: Ord>(counts: &mut BTreeMap<K, usize>, old: Option<K>, new: Option<K>) {
    if let Some(key) = new {
        *counts.entry(key).or_default() += 1;
    }
    if let Some(key) = old
        && let Some(count) = counts.get_mut(&key)
    {
        *count -= 1;
        if *count == 0 {
            counts.remove(&key);
        }
    }
}
