//! The neighbours' routes, as one process leaves them for the next.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Speaker;
use crate::time::Time;
use crate::wire::bgp::{Attributes, Destination};

#[derive(Serialize, Deserialize)]
pub struct SavedSpeaker(BTreeMap<IpAddr, Vec<SavedRoutes>>);

/// Those of one UPDATE.
#[derive(Serialize, Deserialize)]
struct SavedRoutes {
    attributes: Arc<Attributes>,
    destinations: Vec<Destination>,
}

impl SavedRoutes {
    fn each(self) -> impl Iterator<Item = (Destination, Arc<Attributes>)> {
        let Self {
            attributes,
            destinations,
        } = self;
        destinations
            .into_iter()
            .map(move |destination| (destination, Arc::clone(&attributes)))
    }
}

impl Speaker {
    pub fn save(&self) -> SavedSpeaker {
        let mut neighbors: BTreeMap<_, _> = self.peers.keys().map(|&address| (address, Vec::new())).collect();
        let mut places = BTreeMap::new();
        for (&(destination, neighbor), attributes) in &self.router.received {
            let updates = neighbors.entry(neighbor).or_default();
            let place = *places.entry(Arc::as_ptr(attributes)).or_insert(updates.len());
            match updates.get_mut(place) {
                Some(SavedRoutes { destinations, .. }) => destinations.push(destination),
                None => updates.push(SavedRoutes {
                    attributes: Arc::clone(attributes),
                    destinations: vec![destination],
                }),
            }
        }
        SavedSpeaker(neighbors)
    }

    /// The neighbours and the import targets have to be set.
    pub fn resume(&mut self, now: Time, SavedSpeaker(neighbors): SavedSpeaker) {
        for (address, updates) in neighbors {
            if let Some(peer) = self.peers.get_mut(&address) {
                peer.resume(now, updates.into_iter().flat_map(SavedRoutes::each), &mut self.router);
            }
        }
    }
}
