//! Copies state out for the control socket.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Bound;

use mcastd_config::{Family, Forwarding, RouterAlert, Version};

use super::plan::HAIRPIN_ENDS;
use super::{Interface, ProxyDriver, Table};
use crate::built;
use crate::daemon::kernel::routing::Routing;
use crate::daemon::life_cycle::service::Summary;
use crate::membership::host::Subscription;
use crate::membership::router::{Census, Router};
use crate::membership::{Filter, FilterMode};
use crate::proxy::{Channel, Port, PortId, Proxy, Role};
use crate::sorted::{SortedMap, SortedSet};
use crate::state::{
    Condition, DownstreamStatus, GroupRow, InstanceStatus, PAGE_ROWS, PortStatus, RoleStatus, RouteRow,
    SubscriptionRow, TableId, TableStatus, Traffic, UpstreamStatus, page,
};
use crate::time::Time;

impl ProxyDriver {
    fn find(&self, id: PortId) -> Option<(&Interface, &Proxy, &Port)> {
        let interface = self.interfaces.get(&id)?;
        let proxy = &self.tables.get(&interface.table)?.proxy;
        Some((interface, proxy, proxy.port(id)?))
    }

    pub fn port_statuses(&self) -> Vec<PortStatus> {
        let mut statuses = Vec::new();
        for (&id, interface) in &self.interfaces {
            if let Some(table) = self.tables.get(&interface.table)
                && let Some(port) = table.proxy.port(id)
            {
                statuses.push(port_status(id, interface, port, table));
            }
        }
        statuses
    }

    /// Cheap enough for every turn of the event loop.
    pub fn summary(&self) -> Summary {
        Summary {
            interfaces: self.interfaces.len(),
            interfaces_up: self
                .interfaces
                .values()
                .filter(|interface| interface.condition == Condition::Up)
                .count(),
            groups: self.censuses.values().map(Census::groups).sum(),
            routes: self.tables.values().map(|table| table.proxy.flow_count()).sum(),
            tunnels: 0,
        }
    }

    pub fn table_statuses(&self) -> Vec<TableStatus> {
        self.tables
            .iter()
            .map(|(&id, table)| TableStatus {
                id,
                routes: table.proxy.flow_count(),
            })
            .collect()
    }

    pub fn instance_statuses(&self) -> Vec<InstanceStatus> {
        let mut statuses = Vec::new();
        for ((family, name), census) in &self.censuses {
            // Configured groups are counted too, although no limit applies to them.
            let mut only_configured = SortedSet::new();
            let mut entries = census.entries();
            for router in self.routers().filter(|router| router.census().is(census)) {
                for (&group, filter) in router.configured() {
                    if !census.has(group) {
                        only_configured.insert(group);
                    }
                    entries += entries_not_learnt(router, group, filter);
                }
            }
            statuses.push(InstanceStatus {
                family: *family,
                name: name.clone(),
                groups: census.groups() + only_configured.len(),
                entries,
            });
        }
        statuses
    }

    fn routers(&self) -> impl Iterator<Item = &Router> {
        let ports = self.tables.values().flat_map(|table| table.proxy.ports());
        ports.filter_map(|(_, port)| port.router())
    }

    pub fn group_rows(&self, id: PortId, after: Option<IpAddr>) -> Vec<GroupRow> {
        let Some((interface, _, port)) = self.find(id) else {
            return Vec::new();
        };
        let Some(router) = port.router() else { return Vec::new() };
        let row = |group| GroupRow {
            group,
            learnt: router.learnt(group).cloned(),
            configured: router.configured().get(&group).cloned(),
            configured_since: interface.configured_since,
            local: router.local(group).map(|local| (local.filter().clone(), local.since)),
        };
        let weight = |row: &GroupRow| {
            row.learnt
                .as_ref()
                .map_or(0, |group| group.sources.len() + group.listeners.len())
        };
        page(router.groups_after(after, PAGE_ROWS).into_iter().map(row), weight)
    }

    pub fn subscription_rows(&self, id: PortId, after: Option<IpAddr>) -> Vec<SubscriptionRow> {
        let Some((_, proxy, port)) = self.find(id) else {
            return Vec::new();
        };
        let Some(host) = port.host() else {
            return Vec::new();
        };
        let row = |(&group, subscription)| subscription_row(proxy, port, group, subscription);
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        page(host.groups().range(range).map(row), |row| row.filter.sources.len())
    }

    /// The indexes of the links that are interfaces in each family.
    pub fn served_links(&self) -> BTreeSet<(Family, u32)> {
        let interfaces = self.interfaces.values();
        interfaces
            .filter_map(|interface| Some((interface.table.family, interface.device.as_ref()?.link.index)))
            .collect()
    }

    /// What the kernel has counted of a flow.
    pub fn route_bytes(&self, id: TableId, channel: Channel) -> u64 {
        self.tables
            .get(&id)
            .and_then(|table| table.kernel.as_ref())
            .map_or(0, |kernel| kernel.counters(channel).bytes)
    }

    pub fn route_rows(&self, id: TableId, after: Option<Channel>) -> Vec<RouteRow> {
        let Some(Table {
            proxy,
            kernel: Some(kernel),
            ..
        }) = self.tables.get(&id)
        else {
            return Vec::new();
        };
        let upstreams: Vec<_> = proxy.ports().filter(|(_, port)| port.silences.count() > 0).collect();
        let rows = proxy.flows_after(after).take(PAGE_ROWS).map(|(channel, flow)| {
            let counters = kernel.counters(channel);
            let silent = upstreams
                .iter()
                .filter(|(_, port)| port.silences.covers(channel.group, Some(channel.source)));
            RouteRow {
                channel,
                input: flow.route.input,
                outputs: flow.route.outputs.clone(),
                barrier: flow.route.barrier,
                silent_upstreams: silent.map(|&(id, _)| id).collect(),
                since: flow.since,
                packets: counters.packets,
                bytes: counters.bytes,
                wrong_interface: counters.wrong_interface,
            }
        });
        rows.collect()
    }
}

/// How many entries a configured group adds to those that hosts have reported.
fn entries_not_learnt(router: &Router, group: IpAddr, filter: &Filter) -> usize {
    let learnt = router.learnt(group);
    let adds_any_source = filter.mode == FilterMode::Exclude && learnt.is_none_or(|learnt| learnt.timer.is_none());
    let is_new = |&source: &IpAddr| learnt.is_none_or(|learnt| learnt.source(source).is_none());
    usize::from(adds_any_source) + filter.sources.iter().filter(is_new).count()
}

fn subscription_row(proxy: &Proxy, upstream: &Port, group: IpAddr, subscription: &Subscription) -> SubscriptionRow {
    let Subscription { filter, since } = subscription;
    let members: SortedMap<_, _> = proxy
        .ports()
        .filter(|(_, port)| upstream.feeds(port))
        .map(|(id, port)| (id, port.subscription(group)))
        .filter(|(_, filter)| !filter.is_empty())
        .collect();
    let named_since = |source| -> Time {
        let records = members
            .keys()
            .filter_map(|&id| proxy.port(id)?.router()?.learnt(group)?.source(source));
        let first = records.map(|record| record.since).min();
        first.map_or(*since, |first| first.max(*since))
    };
    SubscriptionRow {
        group,
        filter: filter.clone(),
        since: *since,
        source_since: filter.sources.iter().map(named_since).collect(),
        members: members.into_iter().collect(),
        has_local_member: upstream.has_local_member(group),
        silences: upstream.silences.of_group(group).collect(),
        is_static: upstream.rules.joins.contains_key(&group),
    }
}

fn traffic(kernel: &Routing, id: PortId) -> Option<Traffic> {
    let counters = kernel.slot_counters(id)?;
    Some(Traffic {
        packets: counters.packets,
        bytes: counters.bytes,
    })
}

fn port_status(id: PortId, interface: &Interface, port: &Port, table: &Table) -> PortStatus {
    let kernel = table.kernel.as_ref();
    let (version, groups, role) = match &port.role {
        Role::Downstream(router) => {
            let role = RoleStatus::Downstream(downstream_status(interface, router, port.runs_pim()));
            (router.settings().version, router.group_count(), role)
        }
        Role::Upstream(settings, host) => {
            let status = UpstreamStatus {
                last_query: host.last_query(),
                query_interval: host.timers().query_interval,
                refreshes: settings.refresh_interval.is_some(),
                routes: table.proxy.flow_count_from(id),
                silent_channels: port.silences.count(),
                fallbacks: port.silences.total,
            };
            (host.version(), host.groups().len(), RoleStatus::Upstream(status))
        }
        Role::Static(_, host) if port.runs_pim() => (host.version(), 0, RoleStatus::Pim),
        Role::Tunnels(_) if port.runs_pim() && port.transit().is_none() => (Version::V3, 0, RoleStatus::Register),
        Role::Static(_, host) => (host.version(), host.groups().len(), RoleStatus::Static),
        Role::Tunnels(tunnels) if port.transit().is_some() || (built::PIM && interface.name == HAIRPIN_ENDS[1]) => {
            (Version::V3, tunnels.group_count(), RoleStatus::Vpn)
        }
        Role::Tunnels(tunnels) => (Version::V3, tunnels.group_count(), RoleStatus::Relay),
    };
    let address = match port.role {
        Role::Tunnels(_) => None,
        Role::Downstream(_) | Role::Upstream(..) | Role::Static(..) => port.link.as_ref().map(|link| link.address),
    };
    PortStatus {
        id,
        name: interface.name.clone(),
        pattern: interface.pattern.clone(),
        table: interface.table,
        condition: interface.condition.clone(),
        since: interface.since,
        address,
        version,
        groups,
        statistics: port.statistics.clone(),
        data: kernel.and_then(|kernel| traffic(kernel, id)),
        send_failures: interface.send_failures,
        ttl_threshold: port.settings().ttl_threshold,
        boundary: port.settings().boundary.0.clone(),
        static_routes: port
            .rules
            .routes
            .iter()
            .map(|route| (route.sources, route.groups))
            .collect(),
        trunk: kernel.and_then(|kernel| kernel.trunk_of(id)),
        reconfigured_at: port.reconfigured_at,
        runs_pim: port.runs_pim(),
        role,
    }
}

fn downstream_status(interface: &Interface, router: &Router, runs_pim: bool) -> DownstreamStatus {
    let settings = router.settings();
    let timers = router.timers();
    DownstreamStatus {
        other_querier: router.other_querier(),
        held_back: !runs_pim && router.other_querier().is_some() && settings.forwarding == Forwarding::WhenQuerier,
        stands_by: !runs_pim && router.is_standing_by(),
        older_querier: router.older_querier(),
        forwards: settings.forwarding != Forwarding::Never,
        robustness: timers.robustness,
        query_interval: timers.query_interval,
        query_response_interval: timers.query_response_interval,
        last_member_query_interval: timers.last_member_query_interval,
        requires_router_alert: settings.router_alert != RouterAlert::Optional,
        tracks_hosts: settings.explicit_tracking,
        joined_groups: interface
            .device
            .as_ref()
            .map(|device| device.joins.groups())
            .unwrap_or_default(),
    }
}
