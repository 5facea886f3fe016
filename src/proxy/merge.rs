//! What each upstream is asked for, as a function of the interfaces' present state.

use std::net::IpAddr;

use super::candidates::{Candidates, covers, serves};
use super::flows::Flows;
use super::pim::rpf_interface;
use super::{Channel, Port, PortId, Ports};
use crate::membership::{Filter, FilterMode};
use crate::wire::ip::is_link_local;

/// The merge of RFC 4605 section 4.1, without the named sources that PIM brings.
pub(super) fn merge(ports: &Ports, group: IpAddr) -> Filter {
    let subscriptions = ports.values().map(|port| port.subscription(group));
    let mut merged = subscriptions.fold(Filter::default(), Filter::merged);
    if merged.mode == FilterMode::Include && ports.values().any(Port::runs_pim) {
        let is_left_to_us = |source| rpf_interface(ports, Channel { group, source }).is_none();
        merged.sources = merged.sources.filtered(is_left_to_us);
    }
    merged
}

/// The merge of one group, divided among the upstreams. One that is left out is to want nothing.
pub(super) struct Shares(Vec<(PortId, Filter)>);

impl Shares {
    /// An upstream that has lost a channel to another keeps it until data has come on that one.
    pub fn new(ports: &Ports, flows: &Flows, group: IpAddr) -> Self {
        if !ports.values().any(Port::is_upstream) {
            return Self(Vec::new());
        }
        let merged = merge(ports, group);
        let candidates = Candidates::new(ports, group);
        let mut shares = Self::divide(&candidates, &merged);
        for (&id, port) in ports {
            if port.is_dedicated() && serves(port, group) {
                shares.add(id, dedicated_share(ports, port, group));
                continue;
            }
            if !port.is_upstream() || shares.get(id) == Some(&merged) {
                continue;
            }
            let change = UpstreamChange {
                flows,
                candidates: &candidates,
                group,
                old_id: id,
                old_port: port,
            };
            if let Some(pending) = change.pending(&merged) {
                shares.add(id, pending);
            }
        }
        shares
    }

    /// The shares as they are once every flow comes from the upstream that serves it.
    pub fn divide(candidates: &Candidates<'_>, merged: &Filter) -> Self {
        let shares = candidates.needed().map(|id| (id, share_of(id, candidates, merged)));
        Self(shares.collect())
    }

    pub fn get(&self, id: PortId) -> Option<&Filter> {
        let (_, share) = self.0.iter().find(|(upstream, _)| *upstream == id)?;
        Some(share)
    }

    fn get_mut(&mut self, id: PortId) -> Option<&mut Filter> {
        let (_, share) = self.0.iter_mut().find(|(upstream, _)| *upstream == id)?;
        Some(share)
    }

    pub fn take(&mut self, id: PortId) -> Filter {
        match self.get_mut(id) {
            Some(share) => std::mem::take(share),
            None => Filter::default(),
        }
    }

    fn add(&mut self, id: PortId, filter: Filter) {
        match self.get_mut(id) {
            Some(share) => *share = std::mem::take(share).merged(filter),
            None => self.0.push((id, filter)),
        }
    }
}

fn dedicated_share(ports: &Ports, upstream: &Port, group: IpAddr) -> Filter {
    ports
        .values()
        .filter(|port| upstream.feeds(port))
        .map(|port| port.subscription(group))
        .fold(Filter::default(), Filter::merged)
}

fn share_of(id: PortId, candidates: &Candidates<'_>, merged: &Filter) -> Filter {
    match merged.mode {
        FilterMode::Include => {
            let is_asked = |source| candidates.serving(source) == Some(id) || candidates.is_silent(id, source);
            let is_served = |source| !is_link_local(source) && is_asked(source);
            Filter::include(merged.sources.filtered(is_served))
        }
        FilterMode::Exclude => merged.clone(),
    }
}

/// One group's move away from an upstream.
struct UpstreamChange<'a> {
    flows: &'a Flows,
    candidates: &'a Candidates<'a>,
    group: IpAddr,
    old_id: PortId,
    old_port: &'a Port,
}

impl UpstreamChange<'_> {
    /// The part of what is `wanted` that the old upstream was asked for and no new one delivers yet.
    fn pending(&self, wanted: &Filter) -> Option<Filter> {
        let reported = self.old_port.reported(self.group)?;
        let named = match (wanted.mode, reported.mode) {
            (FilterMode::Include, _) => &wanted.sources,
            (FilterMode::Exclude, FilterMode::Include) => &reported.sources,
            (FilterMode::Exclude, FilterMode::Exclude) if self.any_source_is_pending(wanted) => {
                return Some(wanted.clone());
            }
            (FilterMode::Exclude, FilterMode::Exclude) => return None,
        };
        let is_pending = |source| wanted.admits(source) && reported.admits(source) && self.source_is_pending(source);
        Some(Filter::include(named.filtered(is_pending)))
    }

    fn source_is_pending(&self, source: IpAddr) -> bool {
        let channel = Channel {
            group: self.group,
            source,
        };
        let comes_from_old = match self.flows.input(channel) {
            Some(input) => input == self.old_id,
            None => self
                .old_port
                .upstream()
                .is_some_and(|upstream| covers(upstream, source)),
        };
        comes_from_old && self.candidates.serving(source).is_some()
    }

    fn any_source_is_pending(&self, wanted: &Filter) -> bool {
        let mut has_come_on_new = false;
        for channel in self.flows.of_group(self.group) {
            if !wanted.admits(channel.source) {
                continue;
            }
            let Some(new_id) = self.candidates.serving(channel.source) else {
                continue;
            };
            let input = self.flows.input(channel);
            if input == Some(self.old_id) {
                return true;
            }
            if input == Some(new_id) {
                has_come_on_new = true;
            }
        }
        !has_come_on_new && !self.candidates.is_empty()
    }
}
