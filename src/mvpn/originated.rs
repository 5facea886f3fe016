//! The routes that this PE originates. Several C-flows, also of different VPNs, may need the same one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::bgp::Speaker;
use crate::membership::Few;
use crate::time::Time;
use crate::wire::bgp::{Attributes, Destination};

struct Version {
    attributes: Arc<Attributes>,
    references: usize,
}

#[derive(Default)]
pub(super) struct OriginatedRoutes {
    /// Oldest first. The newest version is announced.
    routes: BTreeMap<Destination, Few<Version>>,
    changed: BTreeSet<Destination>,
    /// When they last could not get to a neighbour whose joins we serve.
    pub unheard_at: Option<Time>,
}

impl OriginatedRoutes {
    pub fn acquire(&mut self, destination: Destination, attributes: &Arc<Attributes>) {
        let versions = self.routes.entry(destination).or_default();
        match versions.iter_mut().find(|version| version.attributes == *attributes) {
            Some(version) => version.references += 1,
            None => versions.push(Version {
                attributes: Arc::clone(attributes),
                references: 1,
            }),
        }
        self.changed.insert(destination);
    }

    pub fn release(&mut self, destination: Destination, attributes: &Arc<Attributes>) {
        let versions = self.routes.entry(destination).or_default();
        if let Some(version) = versions.iter_mut().find(|version| version.attributes == *attributes) {
            version.references -= 1;
        }
        versions.retain(|version| version.references > 0);
        if versions.is_empty() {
            self.routes.remove(&destination);
        }
        self.changed.insert(destination);
    }

    /// Announces or withdraws each route that may have changed.
    pub fn export_changes(&mut self, speaker: &mut Speaker) {
        for destination in std::mem::take(&mut self.changed) {
            let newest = self.routes.get(&destination).and_then(|versions| versions.last());
            speaker.export(destination, newest.map(|version| Arc::clone(&version.attributes)));
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }
}
