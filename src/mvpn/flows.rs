//! Customer flows, and which of them have to be decided again.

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

    pub fn mark(&mut self, selector: Selector) {
        match (selector.source, selector.group) {
            (Some(source), Some(group)) => drop(self.stale.insert(Channel { group, source })),
            (Some(source), None) => self.mark_sources(source.into()),
            (None, Some(group)) => {
                let flows: Vec<_> = self.of_group(group).map(|(channel, _)| channel).collect();
                self.stale.extend(flows);
            }
            (None, None) => self.stale.extend(self.by_group.keys()),
        }
    }
}

/// Moves one use from `old` to `new`. A key stays in `counts` for as long as it has any.
pub(super) fn recount<K: Ord>(counts: &mut BTreeMap<K, usize>, old: Option<K>, new: Option<K>) {
    new.into_iter().for_each(|key| *counts.entry(key).or_default() += 1);
    if let Some((key, count)) = old
        .and_then(|key| counts.remove_entry(&key))
        .filter(|&(_, count)| count > 1)
    {
        counts.insert(key, count - 1);
    }
}
