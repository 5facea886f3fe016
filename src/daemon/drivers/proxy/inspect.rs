//! Copies state out for the control socket.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound;

use mcastd_config::{Forwarding, RouterAlert, Version};

use super::{Interface, ProxyDriver};
use crate::daemon::life_cycle::service::Summary;
use crate::membership::router::{Census, Router};
use crate::membership::{FilterMode, host::Subscription};
use crate::proxy::{Channel, Port, PortId, Proxy, Role};
use crate::state::*;

impl ProxyDriver {
    fn find(&self, id: PortId) -> Option<(&Interface, &Proxy, &Port)> {
        let interface = self.interfaces.get(&id)?;
        let proxy = &self.tables.get(&interface.table)?.proxy;
        Some((interface, proxy, proxy.port(id)?))
    }

    pub fn port_statuses(&self) -> Vec<PortStatus> {
        let found = self.interfaces.keys().filter_map(|&id| Some((id, self.find(id)?)));
        let data = |id, interface: &Interface| {
            let counters = self.tables.get(&interface.table)?.kernel.as_ref()?.slot_counters(id)?;
            Some(Traffic {
                packets: counters.packets,
                bytes: counters.bytes,
            })
        };
        found
            .map(|(id, (interface, _, port))| port_status(id, interface, port, data(id, interface)))
            .collect()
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

    /// Configured groups are counted too, although no limit applies to them.
    pub fn instance_statuses(&self) -> Vec<InstanceStatus> {
        let routers = || {
            self.tables
                .values()
                .flat_map(|table| table.proxy.ports())
                .filter_map(|(_, port)| port.router())
        };
        let status = |((family, name), census): (&(_, String), &Census)| {
            let (mut groups, mut entries) = (BTreeSet::new(), census.entries());
            for router in routers().filter(|router| router.census().is(census)) {
                for (&group, filter) in router.configured() {
                    groups.extend((!census.has(group)).then_some(group));
                    let learnt = router.learnt(group);
                    entries +=
                        usize::from(filter.mode == FilterMode::Exclude && learnt.is_none_or(|g| g.timer.is_none()));
                    entries += filter
                        .sources
                        .iter()
                        .filter(|&s| learnt.is_none_or(|g| g.source(s).is_none()))
                        .count();
                }
            }
            InstanceStatus {
                family: *family,
                name: name.clone(),
                groups: census.groups() + groups.len(),
                entries,
            }
        };
        self.censuses.iter().map(status).collect()
    }

    pub fn group_rows(&self, id: PortId, after: Option<IpAddr>) -> Vec<GroupRow> {
        let Some((
            interface,
            _,
            Port {
                role: Role::Downstream(router),
                ..
            },
        )) = self.find(id)
        else {
            return Vec::new();
        };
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
        let Some((
            _,
            proxy,
            port @ Port {
                role: Role::Upstream(_, host),
                ..
            },
        )) = self.find(id)
        else {
            return Vec::new();
        };
        let row = |(&group, Subscription { filter, since }): (&IpAddr, &Subscription)| {
            let members = proxy.ports().map(|(id, port)| (id, port.subscription(group)));
            let members: BTreeMap<_, _> = members.filter(|(_, filter)| !filter.is_empty()).collect();
            let first_named = |source| {
                let records = members
                    .keys()
                    .filter_map(|&id| proxy.port(id)?.router()?.learnt(group)?.source(source));
                records
                    .map(|record| record.since)
                    .min()
                    .map_or(*since, |named| named.max(*since))
            };
            let source_since = filter.sources.iter().map(first_named).collect();
            let members = members.into_iter().collect();
            let has_local_member = port.has_local_member(group);
            SubscriptionRow {
                group,
                filter: filter.clone(),
                since: *since,
                source_since,
                members,
                has_local_member,
            }
        };
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        page(host.groups().range(range).map(row), |row| row.filter.sources.len())
    }

    /// What the kernel has counted of a flow.
    pub fn route_bytes(&self, id: TableId, channel: Channel) -> u64 {
        self.tables
            .get(&id)
            .and_then(|table| table.kernel.as_ref())
            .map_or(0, |kernel| kernel.counters(channel).bytes)
    }

    pub fn route_rows(&self, id: TableId, after: Option<Channel>) -> Vec<RouteRow> {
        let Some((proxy, Some(kernel))) = self.tables.get(&id).map(|it| (&it.proxy, &it.kernel)) else {
            return Vec::new();
        };
        let rows = proxy.flows_after(after).take(PAGE_ROWS).map(|(channel, flow)| {
            let counters = kernel.counters(channel);
            RouteRow {
                channel,
                input: flow.route.input,
                outputs: flow.route.outputs.clone(),
                barrier: flow.route.barrier,
                since: flow.since,
                packets: counters.packets,
                bytes: counters.bytes,
                wrong_interface: counters.wrong_interface,
            }
        });
        rows.collect()
    }
}

fn port_status(id: PortId, interface: &Interface, port: &Port, data: Option<Traffic>) -> PortStatus {
    let (version, groups, role) = match &port.role {
        Role::Downstream(router) => {
            let role = RoleStatus::Downstream(downstream_status(interface, router));
            (router.settings().version, router.group_count(), role)
        }
        Role::Upstream(settings, host) => {
            let status = UpstreamStatus {
                last_query: host.last_query(),
                query_interval: host.timers().query_interval,
                refreshes: settings.refresh_interval.is_some(),
            };
            (host.version(), host.groups().len(), RoleStatus::Upstream(status))
        }
        Role::Tunnels(tunnels) => (
            Version::V3,
            tunnels.group_count(),
            port.transit().map_or(RoleStatus::Relay, |_| RoleStatus::Vpn),
        ),
    };
    PortStatus {
        id,
        name: interface.name.clone(),
        table: interface.table,
        condition: interface.condition.clone(),
        since: interface.since,
        address: port
            .link
            .as_ref()
            .filter(|_| !matches!(port.role, Role::Tunnels(_)))
            .map(|link| link.address),
        version,
        groups,
        statistics: port.statistics.clone(),
        data,
        send_failures: interface.send_failures,
        ttl_threshold: port.settings().ttl_threshold,
        boundary: port.settings().boundary.0.clone(),
        reconfigured_at: port.reconfigured_at,
        role,
    }
}

fn downstream_status(interface: &Interface, router: &Router) -> DownstreamStatus {
    let (settings, timers) = (router.settings(), router.timers());
    DownstreamStatus {
        other_querier: router.other_querier(),
        held_back: router.other_querier().is_some() && settings.forwarding == Forwarding::WhenQuerier,
        stands_by: router.is_standing_by(),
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
            .map(|device| device.joins.groups().collect())
            .unwrap_or_default(),
    }
}
