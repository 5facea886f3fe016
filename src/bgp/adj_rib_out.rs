//! The Adj-RIB-Out (section 3.2): which of our routes one neighbour has, and which it has yet to hear of.

use std::collections::BTreeSet;

use super::Exports;
use crate::wire::bgp::{AfiSafi, Destination, put_updates};

/// Routes in one piece of output.
const BATCH: usize = 1024;

#[derive(Default)]
pub(super) struct AdjRibOut {
    advertised: BTreeSet<Destination>,
    pending: BTreeSet<Destination>,
    /// The families whose routes are all to be sent, once nothing else is pending.
    refresh: BTreeSet<AfiSafi>,
}

impl AdjRibOut {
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
            self.begin_refresh(exports);
        }
        let batch = self.take_batch();
        for run in batch.chunk_by(|one, next| exports.get(one) == exports.get(next)) {
            let attributes = exports.get(&run[0]);
            put_updates(stream, attributes.map(AsRef::as_ref), run);
            for &destination in run {
                if attributes.is_some() {
                    self.advertised.insert(destination);
                } else {
                    self.advertised.remove(&destination);
                }
            }
        }
    }

    fn begin_refresh(&mut self, exports: &Exports) {
        let families = std::mem::take(&mut self.refresh);
        for &destination in exports.keys() {
            if families.contains(&destination.afi_safi()) {
                self.pending.insert(destination);
            }
        }
    }

    fn take_batch(&mut self) -> Vec<Destination> {
        let mut batch = Vec::new();
        while batch.len() < BATCH
            && let Some(destination) = self.pending.pop_first()
        {
            batch.push(destination);
        }
        batch
    }
}
