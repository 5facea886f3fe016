//! The box's own kernel, which reports and leaves for local programs without regard to us.
//!
//! On an upstream the provider takes us both for one host. So we report the kernel's memberships with ours, and have
//! the kernel hold ours wherever it has the same group: then neither's leave takes anything from the other.

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::is_source_specific;

use super::{Action, Port, PortId, Proxy, Role, decision};
use crate::membership::{Filter, LocalMemberships};
use crate::time::Time;
use crate::wire::gmp::{Record, RecordKind};

#[derive(Debug, Default)]
pub(super) struct HostStack {
    /// These include what the kernel holds for us.
    filters: BTreeMap<IpAddr, Filter>,
    held: BTreeMap<IpAddr, Filter>,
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
            return self.held.remove(&group).map(|_| Filter::default());
        }
        let old = self.held.insert(group, share.clone());
        (old.as_ref() != Some(share)).then(|| share.clone())
    }
}

impl Port {
    /// Whether a program on the box has joined the group on this upstream, or had when a LAN did too.
    pub fn has_local_member(&self, group: IpAddr) -> bool {
        self.host_stack.filters.contains_key(&group)
    }

    /// Whether this upstream is asked for more than local programs want.
    pub fn serves_downstreams(&self) -> bool {
        let mut groups = self.host().into_iter().flat_map(|host| host.groups());
        !self.host_stack.held.is_empty() || groups.any(|(&group, _)| !self.has_local_member(group))
    }
}

impl Proxy {
    /// Tells a port all that the kernel has joined on its link.
    pub fn set_local_memberships(&mut self, now: Time, id: PortId, memberships: LocalMemberships) {
        if let Some(router) = self.ports.get_mut(&id).and_then(Port::router_mut) {
            return router.set_local_memberships(now, memberships);
        }
        let mut filters = BTreeMap::new();
        for (group, membership) in memberships {
            // An any-source report would hide our sources, and be ignored (RFC 4604 section 2.2.1).
            let filter = if self.is_source_specific(group) {
                Filter::include(membership.named)
            } else {
                membership.filter
            };
            filters.insert(group, filter);
        }
        let Some(port) = self.ports.get_mut(&id).filter(|port| port.upstream().is_some()) else {
            return;
        };
        let old = std::mem::replace(&mut port.host_stack.filters, filters);
        let new = &port.host_stack.filters;
        self.changed_groups.extend(
            old.keys()
                .chain(new.keys())
                .filter(|group| old.get(group) != new.get(group)),
        );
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
        let shares = decision::subscriptions(&self.ports, &self.flows, record.group);
        if shares
            .iter()
            .any(|(upstream, share)| *upstream == id && !share.is_empty())
            && let Some(Role::Upstream(_, host)) = self.ports.get_mut(&id).map(|port| &mut port.role)
        {
            host.announce_group(record.group);
        }
    }

    /// Tells each upstream its share of a group, together with what the kernel has there.
    pub(super) fn subscribe(&mut self, now: Time, group: IpAddr) {
        let mut shares = decision::subscriptions(&self.ports, &self.flows, group);
        for (&id, port) in &mut self.ports {
            if port.upstream().is_none() {
                continue;
            }
            let share = shares.iter_mut().find(|(upstream, _)| *upstream == id);
            let mut filter = share.map(|(_, share)| std::mem::take(share)).unwrap_or_default();
            if let Some(held) = port.host_stack.follow(group, &filter) {
                self.actions.push(Action::Hold(id, group, held));
            }
            if port.has_local_member(group) && port.carries(group) {
                filter = filter.merged(port.host_stack.filter(group));
            }
            if let Role::Upstream(_, host) = &mut port.role {
                host.set_filter(now, group, filter);
            }
        }
    }
}
