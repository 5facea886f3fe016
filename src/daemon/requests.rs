//! Answers the control socket and the metrics endpoint.

use std::time::SystemTime;

use ipnet::IpNet;
use mcastd_config::{Family, Version};
use mcastd_netlink::{Link, Links};

use super::control::Reply;
use super::mvpn::Mvpn;
use super::{Daemon, host_stack, log, probe, sysctl};
use crate::report::{EventCounts, LinkStatus, LocalJoin, Request, Status, page};
use crate::time::Time;

impl Daemon {
    pub(super) fn answer(&mut self, now: Time, request: Request, reply: Reply) {
        let pe = || self.mvpn.iter().map(Mvpn::logic);
        match request {
            Request::Status => reply.send(Ok(self.status(now))),
            Request::Groups { port, after } => reply.send(Ok(self.edge.group_rows(port, after))),
            Request::Subscriptions { port, after } => reply.send(Ok(self.edge.subscription_rows(port, after))),
            Request::Routes { table, after } => reply.send(Ok(self.edge.route_rows(table, after))),
            Request::Tunnels { after } => reply.send(Ok(self.amt.tunnel_rows(after))),
            Request::BgpRoutes { after } => {
                reply.send(Ok(page(pe().flat_map(|pe| pe.routes_after(after)), |row| row.attributes.targets.len())));
            }
            Request::VpnTunnels { vpn, family, after } => {
                reply.send(Ok(page(pe().flat_map(|pe| pe.tunnels_after(vpn, family, after)), |row| row.leaves.len())));
            }
            Request::VpnFlows { vpn, family, after } => {
                reply.send(Ok(page(pe().flat_map(|pe| pe.flows_after(vpn, family, after)), |_| 0)));
            }
            Request::Probe => drop(tokio::task::spawn_blocking(|| {
                reply.send(probe::watch_data().map_err(|error| format!("cannot watch the links: {error}")));
            })),
            Request::LocalJoins => reply.send(Ok(self.local_joins())),
            Request::ClearGroups { interface, group, source } => {
                reply.send(self.edge.clear_groups(now, interface.as_deref(), group, source));
            }
            Request::Reload => self.begin_reload(Some(reply)),
        }
    }

    fn local_joins(&self) -> Vec<LocalJoin> {
        let links = self.links.get_ref().links();
        let is_gateway = |link: &Link| self.config.amt.gateways.iter().any(|gateway| gateway.name == link.name);
        let mut joins = Vec::new();
        for family in Family::BOTH {
            for (index, groups) in host_stack::read(family, |_| true).unwrap_or_default() {
                let Some(link) = links.get(index).filter(|link| !is_gateway(link)) else { continue };
                joins.extend(groups.into_keys().map(|group| LocalJoin { index, link: link.name.clone(), group }));
            }
        }
        joins.sort_by_key(|join| (join.index, join.group));
        joins
    }

    pub(super) fn status(&self, now: Time) -> Status {
        let links = self.links.get_ref().links();
        let named =
            self.config.interface_names.iter().filter_map(|name| Some(link_status(name, links.named(name)?, links)));
        Status {
            now,
            wall_clock: SystemTime::now(),
            started: self.started,
            configuration: self.config.public_json.clone(),
            links: named.collect(),
            instances: self.edge.instance_statuses(),
            ports: self.edge.port_statuses(),
            tables: self.edge.table_statuses(),
            amt: self.amt.status(&self.config, links),
            mvpn: self.mvpn.as_ref().map(Mvpn::status),
            events: EventCounts { dropped_log_lines: log::dropped_lines(), ..self.events },
            metrics_fault: self.metrics.fault().cloned(),
            relay_changed_at: self.relay_changed_at,
        }
    }
}

/// Only an older version can be forced.
fn forced_version(family: Family, link: &Link) -> Option<Version> {
    let key = family.pick("force_igmp_version", "force_mld_version");
    let settings = ["all", &link.name].map(|link| sysctl(family, link, key));
    let older = family.pick(&[Version::V1, Version::V2][..], &[Version::V2]);
    older.iter().copied().find(|version| settings.contains(&Some(version.number(family).into())))
}

fn link_status(name: &str, link: &Link, links: &Links) -> LinkStatus {
    let rp_filter = |link| sysctl(Family::Ipv4, link, "rp_filter").unwrap_or(0);
    LinkStatus {
        name: name.to_owned(),
        index: link.index,
        enabled: link.enabled,
        running: link.running,
        mtu: link.mtu,
        kernel_name: link.name.clone(),
        rp_filter: rp_filter(&link.name).max(rp_filter("all")),
        forced_versions: Family::BOTH.map(|family| forced_version(family, link)),
        master: link.master.and_then(|index| links.get(index)).filter(|it| !it.is_vrf).map(|it| it.name.clone()),
        hardware_address: link.hardware_address.clone(),
        addresses: link.addresses.iter().flat_map(|it| IpNet::new(it.local, it.subnet.prefix_len())).collect(),
    }
}
