//! The routes that one neighbour announces (section 9).

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Peer;
use crate::bgp::{Change, Notice, Router};
use crate::time::Time;
use crate::wire::bgp::{AfiSafi, Attributes, Destination, Notification, Target, Update, put_route_refresh};

const MAX_FOREIGN_TARGETS: usize = 16;

/// All that is kept of the routes that no VPN imports.
#[derive(Default)]
pub(super) struct Foreign {
    /// Those in which one was dropped since the neighbour was last asked for all.
    families: BTreeSet<AfiSafi>,
    /// Those to ask for with the next output.
    to_refresh: BTreeSet<AfiSafi>,
    /// For the operator, who may have mistyped one.
    pub targets: BTreeSet<Target>,
}

impl Foreign {
    pub fn write_refreshes(&mut self, stream: &mut Vec<u8>) {
        for family in std::mem::take(&mut self.to_refresh) {
            put_route_refresh(stream, family);
        }
    }
}

impl Peer {
    /// `bytes` is the message as it came.
    pub(super) fn on_update(&mut self, update: Update, bytes: &[u8], router: &mut Router) -> Result<(), Notification> {
        self.counters.updates_received += 1;
        self.counters.discarded_routes += update.discarded as u64;
        if let Some(attribute) = update.malformed {
            self.counters.malformed_updates += 1;
            let message = bytes.to_vec();
            router.tell(self.settings.address, Notice::Malformed { attribute, message });
        }
        if let Some(what) = (router.policy.irregularity)(&update) {
            router.tell(self.settings.address, Notice::Irregular(what));
        }

        for destination in update.withdrawn {
            self.set_route(destination, None, router);
        }
        if let Some(family) = update.end_of_rib {
            self.on_end_of_rib(family, router);
        }
        let Some((attributes, destinations)) = update.announced else {
            return Ok(());
        };
        self.is_reflector |= attributes.originator.is_some();
        let is_reflection = attributes.originator == Some(router.identity.router_id);
        let attributes = Arc::new(attributes);
        for destination in destinations {
            if is_reflection || !self.exchanges(destination) || !router.accepts(destination, &attributes) {
                self.counters.discarded_routes += 1;
                self.set_route(destination, None, router);
            } else if router.imports(destination, &attributes) {
                self.set_route(destination, Some(Arc::clone(&attributes)), router);
            } else {
                self.drop_foreign(destination, &attributes, router);
            }
            if self.has_too_many_prefixes() {
                return Err(Notification::TOO_MANY_PREFIXES);
            }
        }
        Ok(())
    }

    pub fn drop_foreign(&mut self, destination: Destination, attributes: &Attributes, router: &mut Router) {
        self.counters.foreign_routes += 1;
        self.foreign.families.insert(destination.afi_safi());
        for &target in &attributes.targets {
            if self.foreign.targets.len() < MAX_FOREIGN_TARGETS {
                self.foreign.targets.insert(target);
            }
        }
        self.set_route(destination, None, router);
    }

    /// RFC 4364 section 4.3.2.
    pub fn on_import_targets(&mut self, now: Time, has_new_target: bool, router: &mut Router) {
        self.adj_rib_out.note_memberships();
        if !has_new_target || self.foreign.families.is_empty() {
            return;
        }
        let Some(session) = self.session_parameters() else {
            return;
        };
        if session.route_refresh {
            self.foreign.to_refresh.append(&mut self.foreign.families);
            self.foreign.targets.clear();
        } else {
            self.reset(now, &Notification::CONFIGURATION_CHANGE, router);
        }
    }

    pub fn ask_for_discarded_routes(&mut self, now: Time, router: &mut Router) {
        if self.counters.discarded_routes > 0
            && let Some(session) = self.session_parameters()
        {
            let families = Vec::from_iter(AfiSafi::of_vpns().filter(|family| session.families.contains(family)));
            self.foreign.families.extend(families);
            self.on_import_targets(now, true, router);
        }
    }

    pub(super) fn has_too_many_prefixes(&self) -> bool {
        self.routes > self.settings.max_prefixes as usize
    }

    pub(super) fn set_route(&mut self, destination: Destination, new: Option<Arc<Attributes>>, router: &mut Router) {
        self.restart.forget(destination);
        let path = (destination, self.settings.address);
        let old = match &new {
            Some(attributes) => router.received.insert(path, Arc::clone(attributes)),
            None => router.received.remove(&path),
        };
        match (&old, &new) {
            (None, Some(_)) => self.routes += 1,
            (Some(_), None) => self.routes -= 1,
            _ => {}
        }
        if old != new {
            router.changes.push(Change { path, old, new });
        }
    }

    /// Those of its routes that we have.
    pub(super) fn destinations(&self, router: &Router) -> Vec<Destination> {
        if self.routes == 0 {
            return Vec::new();
        }
        let paths = router.received.keys();
        let own = paths.filter(|&&(_, neighbor)| neighbor == self.settings.address);
        own.map(|&(destination, _)| destination).collect()
    }

    pub(super) fn withdraw_all(&mut self, router: &mut Router) {
        for destination in self.destinations(router) {
            self.set_route(destination, None, router);
        }
    }
}
