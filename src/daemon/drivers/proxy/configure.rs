//! From a configuration to ports. A port that it leaves as it was is not touched.

use std::time::Duration;

use mcastd_config::Config;
use mcastd_mroute::MAX_SLOTS;
use mcastd_netlink::Links;

use super::plan::{Assignment, Plan};
use super::{Interface, ProxyDriver, Table};
use crate::daemon::management::events;
use crate::membership::router::Router;
use crate::proxy::{Join, Port, PortId, Proxy, StaticRules};
use crate::sorted::SortedMap;
use crate::state::event::{Event, InterfaceEvent};
use crate::state::{Condition, TableId};
use crate::time::Time;

/// How long an upstream that a reload has removed may go on serving what its successor does not deliver.
const LONGEST_RETIREMENT: Duration = Duration::from_secs(60);

/// Whether viewers would lose a stream with it.
fn is_serving(port: Option<&Port>) -> bool {
    port.is_some_and(|port| port.upstream().is_some() && port.link.is_some() && port.serves_downstreams())
}

fn publish_removal(interface: &Interface, port: &Port) {
    let publish = |event| events::publish(&Event::OnInterface(&interface.name, interface.table.family, event));
    for (group, source) in port.router().into_iter().flat_map(Router::learnt_channels) {
        publish(InterfaceEvent::Leave(Join { group, source }));
    }
    publish(InterfaceEvent::Removed);
}

impl ProxyDriver {
    pub(super) fn take_plan(&mut self, config: &Config) {
        self.plan = Plan::new(config, &mut self.censuses);
        self.assignments = None;
    }

    /// Adds, changes and removes ports after a new configuration, or when other links match its patterns.
    pub(super) fn follow_plan(&mut self, now: Time, links: &Links) {
        let assignments = self.plan.assign(links);
        if self.assignments.as_ref() == Some(&assignments) {
            return;
        }
        let mut unserved: SortedMap<_, _> = assignments
            .iter()
            .map(|assignment| ((assignment.family, assignment.name.clone()), assignment))
            .collect();
        for id in self.port_ids() {
            let interface = &self.interfaces[&id];
            let key = (interface.table.family, interface.name.clone());
            let planned_end = interface.retire_at;
            if unserved
                .get(&key)
                .is_some_and(|assignment| self.reconfigure(now, id, assignment))
            {
                unserved.remove(&key);
            } else if is_serving(self.port(id)) {
                self.set_retirement(id, planned_end.or(Some(now + LONGEST_RETIREMENT)));
                self.set_static_rules(id, StaticRules::default());
            } else {
                self.remove(now, id);
            }
        }
        for assignment in &assignments {
            if unserved.contains_key(&(assignment.family, assignment.name.clone())) {
                self.add(now, assignment);
            }
        }
        self.assignments = Some(assignments);
    }

    /// Returns false if the interface is to have another role than the port has.
    fn reconfigure(&mut self, now: Time, id: PortId, assignment: &Assignment) -> bool {
        let config = self.plan.port_config(assignment);
        if !self.port(id).is_some_and(|port| config.describes(port)) {
            return false;
        }
        let Some(interface) = self.interfaces.get_mut(&id) else {
            return false;
        };
        interface.pattern = self.plan.pattern(assignment);
        let table = interface.table;
        let runs_pim = self.plan.runs_pim(assignment);
        self.table(table).proxy.reconfigure(now, id, config);
        self.table(table).proxy.set_runs_pim(id, runs_pim);
        self.set_retirement(id, None);
        self.set_static_rules(id, self.plan.static_rules(assignment));
        true
    }

    fn set_static_rules(&mut self, id: PortId, rules: StaticRules) {
        let table = self.interfaces[&id].table;
        self.table(table).proxy.set_static_rules(id, rules);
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
            let is_short_of_slots = self.interfaces[&id].table.vrf.is_some() && others.len() >= MAX_SLOTS;
            if is_short_of_slots || index_of(id).is_none_or(|index| others.contains(&index)) {
                self.remove(now, id);
            }
        }
    }

    fn add(&mut self, now: Time, assignment: &Assignment) {
        let family = assignment.family;
        let id = PortId(self.next_port);
        let mut port = Port::new(family, self.plan.port_config(assignment), fastrand::u64(..));
        port.rules = self.plan.static_rules(assignment);
        let table = TableId { family, vrf: None };
        self.next_port += 1;
        let interface = Interface {
            name: port.name().to_owned(),
            pattern: self.plan.pattern(assignment),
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
        let runs_pim = self.plan.runs_pim(assignment);
        self.table(table).proxy.add_port(id, port);
        self.table(table).proxy.set_runs_pim(id, runs_pim);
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
        if let Some(interface) = self.interfaces.remove(&id)
            && let Some(port) = self.table(interface.table).proxy.remove_port(now, id)
        {
            publish_removal(&interface, &port);
        }
    }

    /// Stops forwarding, and leaves every group upstream.
    pub fn withdraw(&mut self, now: Time) {
        for id in self.port_ids() {
            self.set_static_rules(id, StaticRules::default());
            // A host stays, to repeat its leaves.
            if self.port(id).is_some_and(|port| port.host().is_none()) {
                self.remove(now, id);
            }
        }
        for table in self.tables.values_mut() {
            table.release_kernel();
        }
    }
}
