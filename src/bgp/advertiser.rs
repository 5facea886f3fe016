//! Which of our routes one neighbour has, and which it has yet to hear of.

use std::collections::BTreeSet;

use super::Exports;
use crate::wire::bgp::{AfiSafi, Destination, put_updates};

/// Routes in one piece of output.
const BATCH: usize = 1024;

#[derive(Default)]
pub(super) struct Advertiser {
    advertised: BTreeSet<Destination>,
    pending: BTreeSet<Destination>,
    /// The families whose routes are all to be sent, once nothing else is pending.
    refresh: BTreeSet<AfiSafi>,
}

impl Advertiser {
    pub fn advertised(&self) -> usize {
        self.advertised.len()
    }

    pub fn refresh(&mut self, family: AfiSafi) {
        self.refresh.insert(family);
    }

    pub fn note(&mut self, destination: Destination, exists: bool) {
        if exists || self.advertised.contains(&destination) {
            self.pending.insert(destination);
        } else {
            self.pending.remove(&destination);
        }
    }

    pub fn write(&mut self, exports: &Exports, stream: &mut Vec<u8>) {
        if self.pending.is_empty() && !self.refresh.is_empty() {
            let families = std::mem::take(&mut self.refresh);
            self.pending.extend(
                exports
                    .keys()
                    .filter(|destination| families.contains(&destination.afi_safi())),
            );
        }
        let batch: Vec<_> = std::iter::from_fn(|| self.pending.pop_first()).take(BATCH).collect();
        for run in batch.chunk_by(|a, b| exports.get(a) == exports.get(b)) {
            let attributes = exports.get(&run[0]);
            put_updates(stream, attributes.map(AsRef::as_ref), run);
            match attributes {
                Some(_) => self.advertised.extend(run),
                None => run
                    .iter()
                    .for_each(|destination| _ = self.advertised.remove(destination)),
            }
        }
    }
}
