//! The box's own kernel, which reports and leaves for local programs without regard to us.
//!
//! On an upstream the provider takes us both for one host. So we report the kernel's memberships with ours, and have
//! the kernel hold ours wherever it has the same group: then neither's leave takes anything from the other.

use std::net::IpAddr;

use mcastd_config::is_source_specific;

use super::merge::Shares;
use super::{Action, Port, PortId, Proxy};
use crate::membership::{Filter, LocalMemberships};
use crate::sorted::SortedMap;
use crate::time::Time;
use crate::wire::gmp::{Record, RecordKind};

#[derive(Debug, Default)]
pub(super) struct HostStack {
    /// These include what the kernel holds for us.
    filters: SortedMap<IpAddr, Filter>,
    held: SortedMap<IpAddr, Filter>,
}

impl HostStack {
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.filters.keys().copied()
    }

    pub fn filter(&self, group: IpAddr) -> Filter {
        self.filters.get(&group).cloned().unwrap_or_default()
    }

    /// Returns what the kernel is to hold of our `share`, if that has changed.
    fn follow(&mut self, group: IpAddr, share: &Filter) -> Option<Filter> {
        if share.is_empty() || !self.filters.contains_key(&group) {
            self.held.remove(&group)?;
            return Some(Filter::default());
        }
        let old = self.held.insert(group, share.clone());
        if old.as_ref() == Some(share) {
            return None;
        }
        Some(share.clone())
    }
}

impl Port {
    /// Whether a program on the box has joined the group on this upstream, or had when a LAN did too.
    pub fn has_local_member(&self, group: IpAddr) -> bool {
        self.host_stack.filters.contains_key(&group)
    }

    /// Whether this upstream is asked for more than local programs want.
    pub fn serves_downstreams(&self) -> bool {
        if !self.host_stack.held.is_empty() {
            return true;
        }
        let Some(host) = self.host() else { return false };
        host.groups().keys().any(|&group| !self.has_local_member(group))
    }
}

impl Proxy {
    /// Tells a port all that the kernel has joined on its link.
    pub fn set_local_memberships(&mut self, now: Time, id: PortId, memberships: LocalMemberships) {
        if let Some(router) = self.router_mut(id) {
            router.set_local_memberships(now, memberships);
            return;
        }
        let mut filters = SortedMap::new();
        for (group, membership) in memberships {
            // An any-source report would hide our sources, and be ignored (RFC 4604 section 2.2.1).
            let filter = if self.is_source_specific(group) {
                Filter::include(membership.named)
            } else {
                membership.filter
            };
            filters.insert(group, filter);
        }
        let Some(port) = self.ports.get_mut(&id) else { return };
        if port.host().is_none() {
            return;
        }
        let old = &port.host_stack.filters;
        for group in old.keys().chain(filters.keys()) {
            if old.get(group) != filters.get(group) {
                self.changed_groups.insert(*group);
            }
        }
        port.host_stack.filters = filters;
    }

    /// By the downstreams' ranges, since upstreams have none.
    fn is_source_specific(&self, group: IpAddr) -> bool {
        match self.ports.values().find_map(Port::router) {
            Some(router) => router.settings().policy.is_source_specific(group),
            None => is_source_specific(&[], group),
        }
    }

    /// The kernel has sent this on a port. A leave that it made before it held our share is made good.
    pub fn on_local_record(&mut self, id: PortId, record: &Record) {
        if !matches!(record.kind, RecordKind::ToInclude | RecordKind::Block) {
            return;
        }
        let shares = Shares::new(&self.ports, &self.flows, record.group);
        let is_joined_statically = self
            .port(id)
            .is_some_and(|port| port.rules.joins.contains_key(&record.group));
        if shares.get(id).is_none_or(Filter::is_empty) && !is_joined_statically {
            return;
        }
        if let Some(host) = self.ports.get_mut(&id).and_then(Port::host_mut) {
            host.announce_group(record.group);
        }
    }

    /// Tells each upstream its share of a group, together with what the kernel has there.
    pub(super) fn subscribe(&mut self, now: Time, group: IpAddr) {
        let mut shares = Shares::new(&self.ports, &self.flows, group);
        for (&id, port) in self.ports.iter_mut() {
            if port.host().is_none() {
                continue;
            }
            let mut filter = shares.take(id).merged(port.static_join(group));
            if let Some(held) = port.host_stack.follow(group, &filter) {
                self.actions.push(Action::Hold(id, group, held));
            }
            if port.has_local_member(group) && port.carries(group) {
                filter = filter.merged(port.host_stack.filter(group));
            }
            if let Some(host) = port.host_mut() {
                host.set_filter(now, group, filter);
            }
        }
    }
}
