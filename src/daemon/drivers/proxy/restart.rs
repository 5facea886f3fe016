//! Handing memberships to the next process, and taking over the kernel's tables from the last.

use std::time::Duration;

use mcastd_config::Family;

use super::{ProxyDriver, Table};
use crate::proxy::SavedPort;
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
        let ports = self
            .tables
            .iter()
            .flat_map(|(id, table)| table.proxy.ports().map(|(_, port)| (id.family, port)));
        ports
            .filter_map(|(family, port)| Some((port.name().to_owned(), family, port.save()?)))
            .collect()
    }

    pub(super) fn restore_memberships(&mut self, now: Time) {
        let Inheritance::Memberships { ports, is_current } = &mut self.inheritance else {
            return;
        };
        let mut saved = std::mem::take(ports);
        let current = *is_current;
        self.inheritance = Inheritance::Routes;
        for (&id, interface) in &self.interfaces {
            let place = saved
                .iter()
                .position(|(name, family, _)| (name, *family) == (&interface.name, interface.table.family));
            if let Some(table) = self.tables.get_mut(&interface.table) {
                table
                    .proxy
                    .restore(now, id, place.map(|at| saved.swap_remove(at).2), current);
            }
        }
    }

    /// `began` is the time that a start or reload gave its timers.
    pub fn make_up_for_stall(&mut self, began: Time, now: Time) {
        if now.since(began) > Duration::from_secs(1) {
            self.tables
                .values_mut()
                .for_each(|table| table.proxy.make_up_for_stall(now));
        }
    }

    /// Makes the inherited routes ours, and frees the slots of interfaces that are no longer configured.
    pub(super) fn adopt_routes(&mut self, now: Time) {
        self.inheritance = Inheritance::Nothing;
        for Table { proxy, kernel, .. } in self.tables.values_mut() {
            let Some(kernel) = kernel else { continue };
            let flows = kernel.take_inherited_flows();
            proxy.adopt(now, flows);
        }
        self.advance_tables(now);
        self.tables
            .values_mut()
            .filter_map(|table| table.kernel.as_mut())
            .for_each(|kernel| kernel.free_unclaimed_slots());
    }
}
