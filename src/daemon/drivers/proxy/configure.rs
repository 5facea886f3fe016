//! From a configuration to ports. A port that it leaves as it was is not touched.

use std::time::Duration;

use mcastd_config::{Config, Family};
use mcastd_mroute::MAX_SLOTS;
use mcastd_netlink::Links;

use super::{Interface, ProxyDriver, Table};
use crate::amt::inner_address;
use crate::proxy::{Port, PortConfig, PortId, Proxy};
use crate::state::{Condition, TableId};
use crate::time::Time;

/// How long an upstream that a reload has removed may go on serving what its successor does not deliver.
const LONGEST_RETIREMENT: Duration = Duration::from_secs(60);

fn upstream_ports(config: &Config) -> Vec<(Family, PortConfig)> {
    let mut ports = Vec::new();
    for instance in &config.proxies {
        for upstream in instance.interfaces.iter().filter(|upstream| upstream.enabled) {
            let mut upstream = upstream.clone();
            let is_gateway = config.amt.gateways.iter().any(|gateway| gateway.name == upstream.name);
            // A gateway's device may never get a link-local address, and would rank last without one.
            if is_gateway && instance.family == Family::Ipv6 {
                upstream.sender_address.get_or_insert(inner_address(Family::Ipv6, 2));
            }
            ports.push((instance.family, PortConfig::Upstream(upstream.into())));
        }
    }
    ports
}

fn device_ports(config: &Config) -> Vec<(Family, PortConfig)> {
    let mut ports = Vec::new();
    if let Some(relay) = &config.amt.relay {
        for family in Family::BOTH {
            ports.push((family, PortConfig::Tunnels(relay.interface.clone())));
        }
    }
    for vpn in &config.vpns {
        for instance in &vpn.families {
            let port = PortConfig::Transit {
                device: vpn.device.clone(),
                table_name: vpn.name.clone(),
            };
            ports.push((instance.family, port));
        }
    }
    ports
}

/// Whether viewers would lose a stream with it.
fn is_serving(port: Option<&Port>) -> bool {
    port.is_some_and(|port| port.link.is_some() && port.serves_downstreams())
}

impl ProxyDriver {
    /// An instance that stays keeps its census.
    fn downstream_ports(&mut self, config: &Config) -> Vec<(Family, PortConfig)> {
        let mut ports = Vec::new();
        let mut earlier = std::mem::take(&mut self.censuses);
        for instance in &config.queriers {
            let key = (instance.family, instance.name.clone());
            let census = earlier.remove(&key).unwrap_or_default();
            for downstream in instance.interfaces.iter().filter(|downstream| downstream.enabled) {
                ports.push((
                    instance.family,
                    PortConfig::Downstream(downstream.clone().into(), census.clone()),
                ));
            }
            self.censuses.insert(key, census);
        }
        ports
    }

    pub(super) fn configure_ports(&mut self, now: Time, config: &Config) {
        // Upstreams come first, so that they get a slot where there are too few.
        let mut wanted = upstream_ports(config);
        wanted.extend(self.downstream_ports(config));
        wanted.extend(device_ports(config));
        for id in self.port_ids() {
            let table = self.interfaces[&id].table;
            let port = self.port(id);
            let describes_port = |(family, config): &(Family, PortConfig)| {
                *family == table.family && port.is_some_and(|port| config.describes(port))
            };
            if let Some(place) = wanted.iter().position(describes_port) {
                let (_, config) = wanted.remove(place);
                self.table(table).proxy.reconfigure(now, id, config);
                self.set_retirement(id, None);
            } else if is_serving(port) {
                let planned = self.interfaces[&id].retire_at;
                self.set_retirement(id, planned.or(Some(now + LONGEST_RETIREMENT)));
            } else {
                self.remove(now, id);
            }
        }
        for (family, config) in wanted {
            self.add(now, family, config);
        }
    }

    fn set_retirement(&mut self, id: PortId, at: Option<Time>) {
        let Some(interface) = self.interfaces.get_mut(&id) else {
            return;
        };
        interface.retire_at = at;
        let table = interface.table;
        self.table(table).proxy.set_retiring(id, at.is_some());
    }

    fn retiring(&self) -> Vec<PortId> {
        self.interfaces
            .iter()
            .filter(|(_, interface)| interface.retire_at.is_some())
            .map(|(&id, _)| id)
            .collect()
    }

    /// Removes the retiring upstreams that are done. If there were any, the links have to be followed.
    pub fn finish_retirements(&mut self, now: Time) -> bool {
        let mut removed = false;
        for id in self.retiring() {
            if !is_serving(self.port(id)) || self.interfaces[&id].retire_at <= Some(now) {
                self.remove(now, id);
                removed = true;
            }
        }
        removed
    }

    /// Removes the retiring upstreams whose link or slot is needed.
    pub(super) fn make_way_for_successors(&mut self, now: Time, links: &Links) {
        for id in self.retiring() {
            let family = self.interfaces[&id].table.family;
            let index_of = |id| self.link_of(id, links).map(|link| link.index);
            let others: Vec<_> = self
                .interfaces
                .iter()
                .filter(|&(&other, interface)| other != id && interface.table.family == family)
                .filter_map(|(&other, _)| index_of(other))
                .collect();
            if others.len() >= MAX_SLOTS || index_of(id).is_none_or(|index| others.contains(&index)) {
                self.remove(now, id);
            }
        }
    }

    fn add(&mut self, now: Time, family: Family, config: PortConfig) {
        let id = PortId(self.next_port);
        let port = Port::new(family, config, fastrand::u64(..));
        let table = TableId { family, vrf: None };
        self.next_port += 1;
        let interface = Interface {
            name: port.name().to_owned(),
            table,
            device: None,
            condition: Condition::Absent,
            announced: false,
            since: now,
            configured_since: now,
            send_failures: 0,
            retire_at: None,
        };
        self.interfaces.insert(id, interface);
        self.table(table).proxy.add_port(id, port);
    }

    pub(super) fn table(&mut self, id: TableId) -> &mut Table {
        self.tables.entry(id).or_insert_with(|| Table {
            proxy: Proxy::new(id.family),
            kernel: None,
            fault: None,
        })
    }

    fn remove(&mut self, now: Time, id: PortId) {
        let Some(interface) = self.interfaces.get(&id) else {
            return;
        };
        let Some(table) = self.tables.get_mut(&interface.table) else {
            return;
        };
        table.proxy.farewell(now, id);
        for action in table.proxy.take_actions() {
            table.execute(now, action, &mut self.interfaces, &mut self.log);
        }
        self.detach(now, id);
        if let Some(interface) = self.interfaces.remove(&id) {
            self.table(interface.table).proxy.remove_port(now, id);
        }
    }

    /// Stops forwarding, and leaves every group upstream.
    pub fn withdraw(&mut self, now: Time) {
        for id in self.port_ids() {
            if self.port(id).is_some_and(|port| port.upstream().is_none()) {
                self.remove(now, id);
            }
        }
        for table in self.tables.values_mut() {
            table.release_kernel();
        }
    }
}
