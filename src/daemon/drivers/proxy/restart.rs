//! Handing memberships to the next process, and taking over the kernel's tables from the last.

use std::time::Duration;

use mcastd_config::Family;

use super::{ProxyDriver, Table};
use crate::proxy::{Port, SavedPort};
use crate::time::Time;

/// What is still to be taken over from the last process.
#[derive(Default)]
pub(super) enum Inheritance {
    /// These wait for the ports' links. `is_current` is false if hosts may have come since they were saved.
    Memberships {
        ports: Vec<(String, Family, SavedPort)>,
        is_current: bool,
    },
    /// The kernel's routes wait for the other drivers' memberships.
    Routes,
    #[default]
    Nothing,
}

impl ProxyDriver {
    pub(super) fn saved_ports(&self) -> Vec<(String, Family, SavedPort)> {
        let mut saved = Vec::new();
        for (id, table) in &self.tables {
            for (_, port) in table.proxy.ports() {
                if let Some(state) = port.save() {
                    saved.push((port.name().to_owned(), id.family, state));
                }
            }
        }
        saved
    }

    pub(super) fn restore_memberships(&mut self, now: Time) {
        let Inheritance::Memberships { ports, is_current } = &mut self.inheritance else {
            return;
        };
        let mut saved = std::mem::take(ports);
        let is_current = *is_current;
        self.inheritance = Inheritance::Routes;
        for (&id, interface) in &self.interfaces {
            let is_its_own = |(name, family, _): &(String, Family, SavedPort)| {
                *name == interface.name && *family == interface.table.family
            };
            let state = saved
                .iter()
                .position(is_its_own)
                .map(|place| saved.swap_remove(place).2);
            if let Some(table) = self.tables.get_mut(&interface.table) {
                table.proxy.restore(now, id, state, is_current);
            }
        }
    }

    /// `began` is the time that a start or reload gave its timers.
    pub fn make_up_for_stall(&mut self, began: Time, now: Time) {
        if now.since(began) <= Duration::from_secs(1) {
            return;
        }
        for table in self.tables.values_mut() {
            table.proxy.make_up_for_stall(now);
        }
    }

    /// Makes the inherited routes ours, and frees the slots of interfaces that are no longer configured.
    pub(super) fn adopt_routes(&mut self, now: Time) {
        self.inheritance = Inheritance::Nothing;
        for Table { proxy, kernel, .. } in self.tables.values_mut() {
            let Some(kernel) = kernel else { continue };
            let mut flows = Vec::new();
            for (channel, route) in kernel.take_inherited_flows() {
                // PIM had it made ahead of its flow, and would now take it as a sign of data.
                if proxy.port(route.input).is_some_and(Port::runs_pim) && kernel.counters(channel).packets == 0 {
                    kernel.remove_route(channel);
                } else {
                    flows.push((channel, route));
                }
            }
            proxy.adopt(now, flows);
        }
        self.advance_tables(now);
        for table in self.tables.values_mut() {
            if let Some(kernel) = &mut table.kernel {
                kernel.free_unclaimed_slots();
            }
        }
    }
}
