//! From a configuration to ports.

use mcastd_config::{Config, Family};

use super::{Edge, Interface, Table};
use crate::membership::host::Host;
use crate::membership::router::Router;
use crate::proxy::{Port, PortId, Proxy, Role, Tunnels};
use crate::report::{Condition, TableId};
use crate::time::Time;

impl Edge {
    pub fn configure(&mut self, now: Time, config: &Config) {
        // Upstreams come first, so that they get a slot where there are too few.
        for instance in &config.proxies {
            for upstream in instance.interfaces.iter().filter(|upstream| upstream.enabled) {
                let host = Host::new(instance.family, upstream.version, upstream.refresh_interval, fastrand::u64(..));
                self.add(now, instance.family, Role::Upstream(upstream.clone().into(), host.into()));
            }
        }
        for instance in &config.queriers {
            let census = self.censuses.entry((instance.family, instance.name.clone())).or_default().clone();
            for downstream in instance.interfaces.iter().filter(|downstream| downstream.enabled) {
                let router = Router::new(instance.family, downstream.clone(), census.clone());
                self.add(now, instance.family, Role::Downstream(router.into()));
            }
        }
        for (relay, family) in config.amt.relay.iter().flat_map(|relay| Family::BOTH.map(|family| (relay, family))) {
            self.add(now, family, Role::Tunnels(Tunnels::new(&relay.interface)));
        }
    }

    fn add(&mut self, now: Time, family: Family, role: Role) {
        let (id, port, table) = (PortId(self.next_port), Port::new(role), TableId { family, vrf: None });
        self.next_port += 1;
        let interface = Interface {
            name: port.name().to_owned(),
            table,
            device: None,
            condition: Condition::Absent,
            since: now,
            configured_since: now,
            send_failures: 0,
        };
        self.interfaces.insert(id, interface);
        self.table(table).proxy.add_port(id, port);
    }

    pub(super) fn table(&mut self, id: TableId) -> &mut Table {
        self.tables.entry(id).or_insert_with(|| Table { proxy: Proxy::new(id.family), kernel: None, fault: None })
    }

    fn remove(&mut self, now: Time, id: PortId) {
        self.detach(now, id);
        if let Some(interface) = self.interfaces.remove(&id) {
            self.table(interface.table).proxy.remove_port(now, id);
        }
    }

    /// Stops forwarding, and leaves every group upstream. Those reports go on while [`Edge::is_reporting`].
    pub fn withdraw(&mut self, now: Time) {
        let ports = self.tables.values().flat_map(|table| table.proxy.ports());
        for id in ports.filter(|(_, port)| port.upstream().is_none()).map(|(id, _)| id).collect::<Vec<_>>() {
            self.remove(now, id);
        }
        for kernel in self.tables.values_mut().filter_map(|table| table.kernel.take()) {
            let _ = kernel.socket.get_ref().release();
        }
    }
}
