//! The routes that one neighbour announces (section 9).

use std::sync::Arc;

use super::Peer;
use crate::bgp::{Change, Notice, Router};
use crate::wire::bgp::{Attributes, Destination, Notification, Update};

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
        let Some((attributes, destinations)) = update.announced else {
            return Ok(());
        };
        let is_reflection = attributes.originator == Some(router.identity.router_id);
        let attributes = Arc::new(attributes);
        for destination in destinations {
            if !is_reflection && self.exchanges(destination) && (router.policy.accepts)(destination, &attributes) {
                self.set_route(destination, Some(Arc::clone(&attributes)), router);
            } else {
                self.counters.discarded_routes += 1;
                self.set_route(destination, None, router);
            }
            if self.has_too_many_prefixes() {
                return Err(Notification::TOO_MANY_PREFIXES);
            }
        }
        Ok(())
    }

    pub(super) fn has_too_many_prefixes(&self) -> bool {
        self.routes > self.settings.max_prefixes as usize
    }

    fn set_route(&mut self, destination: Destination, new: Option<Arc<Attributes>>, router: &mut Router) {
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

    pub(super) fn withdraw_all(&mut self, router: &mut Router) {
        let address = self.settings.address;
        for (path, old) in router.received.extract_if(.., |&(_, neighbor), _| neighbor == address) {
            router.changes.push(Change {
                path,
                old: Some(old),
                new: None,
            });
        }
        self.routes = 0;
    }
}
