//! The neighbours' routes, as one process leaves them for the next.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Speaker;
use super::peer::SavedRestart;
use crate::time::Time;
use crate::wire::bgp::{Attributes, Destination};

/// The speaker has to be saved this often even if nothing changes, since old routes are not taken over.
pub const SAVE_INTERVAL: Duration = Duration::from_secs(8);

#[derive(Serialize, Deserialize)]
pub struct SavedSpeaker(BTreeMap<IpAddr, SavedNeighbor>);

#[derive(Serialize, Deserialize)]
struct SavedNeighbor {
    restart: SavedRestart,
    updates: Vec<SavedRoutes>,
}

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
    pub fn save(&self, now: Time) -> SavedSpeaker {
        let mut neighbors = BTreeMap::new();
        for (&address, peer) in &self.peers {
            let restart = peer.save(now);
            let updates = Vec::new();
            neighbors.insert(address, SavedNeighbor { restart, updates });
        }
        let mut places = BTreeMap::new();
        for (&(destination, neighbor), attributes) in &self.router.received {
            let Some(SavedNeighbor { updates, .. }) = neighbors.get_mut(&neighbor) else {
                continue;
            };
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
        for (address, SavedNeighbor { restart, updates }) in neighbors {
            if let Some(peer) = self.peers.get_mut(&address) {
                let routes = updates.into_iter().flat_map(SavedRoutes::each);
                peer.resume(now, restart, routes, &mut self.router);
            }
        }
    }
}
