//! From a configuration to ports. A port that it leaves as it was is not touched.

use std::collections::BTreeMap;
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

impl ProxyDriver {
    /// Upstreams come first, so that they get a slot where there are too few.
    fn wanted_ports(&mut self, config: &Config) -> Vec<(Family, PortConfig)> {
        let mut wanted = Vec::new();
        for instance in &config.proxies {
            for mut upstream in instance.interfaces.iter().filter(|upstream| upstream.enabled).cloned() {
                // A gateway's device may never get a link-local address, and would rank last without one.
                if instance.family == Family::Ipv6 && config.amt.gateways.iter().any(|it| it.name == upstream.name) {
                    upstream.sender_address.get_or_insert(inner_address(Family::Ipv6, 2));
                }
                wanted.push((instance.family, PortConfig::Upstream(upstream.into())));
            }
        }
        let mut censuses = BTreeMap::new();
        for instance in &config.queriers {
            let key = (instance.family, instance.name.clone());
            let census = self.censuses.remove(&key).unwrap_or_default();
            let downstreams = instance.interfaces.iter().filter(|downstream| downstream.enabled);
            wanted.extend(downstreams.map(|it| {
                (
                    instance.family,
                    PortConfig::Downstream(it.clone().into(), census.clone()),
                )
            }));
            censuses.insert(key, census);
        }
        self.censuses = censuses;
        if let Some(relay) = &config.amt.relay {
            wanted.extend(Family::BOTH.map(|family| (family, PortConfig::Tunnels(relay.interface.clone()))));
        }
        for vpn in &config.vpns {
            let port = || PortConfig::Transit {
                device: vpn.device.clone(),
                vrf: vpn.name.clone(),
            };
            wanted.extend(vpn.families.iter().map(|it| (it.family, port())));
        }
        wanted
    }

    pub(super) fn configure_ports(&mut self, now: Time, config: &Config) {
        let mut wanted = self.wanted_ports(config);
        for (id, table) in self
            .interfaces
            .iter()
            .map(|(&id, it)| (id, it.table))
            .collect::<Vec<_>>()
        {
            let proxy = &mut self.table(table).proxy;
            let is_it = |(family, it): &(_, PortConfig)| {
                *family == table.family && proxy.port(id).is_some_and(|p| it.describes(p))
            };
            match wanted.iter().position(is_it) {
                Some(at) => {
                    proxy.reconfigure(now, id, wanted.remove(at).1);
                    self.set_retirement(id, None);
                }
                None if proxy
                    .port(id)
                    .is_some_and(|port| port.link.is_some() && port.serves_downstreams()) =>
                {
                    let planned = self.interfaces[&id].retire_at;
                    self.set_retirement(id, planned.or(Some(now + LONGEST_RETIREMENT)));
                }
                None => self.remove(now, id),
            }
        }
        wanted
            .into_iter()
            .for_each(|(family, port)| self.add(now, family, port));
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
            let interface = &self.interfaces[&id];
            let port = self.tables[&interface.table].proxy.port(id);
            let is_needed = port.is_some_and(|port| port.link.is_some() && port.serves_downstreams());
            if !is_needed || interface.retire_at <= Some(now) {
                self.remove(now, id);
                removed = true;
            }
        }
        removed
    }

    /// Removes the retiring upstreams whose link or slot is needed.
    pub(super) fn make_way_for_successors(&mut self, now: Time, links: &Links) {
        for id in self.retiring() {
            let table = self.interfaces[&id].table;
            let index_of = |id| self.link_of(id, links).map(|link| link.index);
            let others = self
                .interfaces
                .iter()
                .filter(|&(&other, it)| other != id && it.table.family == table.family);
            let others: Vec<_> = others.filter_map(|(&other, _)| index_of(other)).collect();
            if others.len() >= MAX_SLOTS || index_of(id).is_none_or(|index| others.contains(&index)) {
                self.remove(now, id);
            }
        }
    }

    fn add(&mut self, now: Time, family: Family, config: PortConfig) {
        let (id, port) = (PortId(self.next_port), Port::new(family, config, fastrand::u64(..)));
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
        let Some(table) = self
            .interfaces
            .get(&id)
            .and_then(|interface| self.tables.get_mut(&interface.table))
        else {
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
        let ports = self.tables.values().flat_map(|table| table.proxy.ports());
        for id in ports
            .filter(|(_, port)| port.upstream().is_none())
            .map(|(id, _)| id)
            .collect::<Vec<_>>()
        {
            self.remove(now, id);
        }
        self.tables
            .values_mut()
            .filter_map(|table| table.kernel.take())
            .for_each(|kernel| kernel.release());
    }
}
