//! The Adj-RIB-Out (section 3.2): which of our routes one neighbour has, and which it has yet to hear of.

use std::collections::BTreeSet;

use super::{Exports, Router, SessionParameters};
use crate::wire::bgp::{AfiSafi, Destination, Membership, put_end_of_rib, put_memberships, put_updates};

/// Routes in one piece of output.
const BATCH: usize = 1024;

/// The default is that of a neighbour without a session, which gets nothing.
#[derive(Default)]
pub(super) struct AdjRibOut {
    /// Those in which it takes our routes.
    families: BTreeSet<AfiSafi>,
    advertised: BTreeSet<Destination>,
    pending: BTreeSet<Destination>,
    /// The families whose routes are all to be sent, once nothing else is pending.
    refresh: BTreeSet<AfiSafi>,
    /// Those whose End-of-RIB marker has not been sent yet.
    unfinished: BTreeSet<AfiSafi>,
    memberships: BTreeSet<Membership>,
    have_memberships_changed: bool,
}

impl AdjRibOut {
    pub fn new(session: &SessionParameters) -> Self {
        let families = &session.families - &session.withheld;
        Self {
            refresh: families.clone(),
            families,
            unfinished: session.families.clone(),
            ..Self::default()
        }
    }

    pub fn advertised(&self) -> usize {
        self.advertised.len()
    }

    pub fn refresh(&mut self, family: AfiSafi) {
        if self.families.contains(&family) {
            self.refresh.insert(family);
        }
    }

    pub fn note(&mut self, destination: Destination, exists: bool) {
        if !self.families.contains(&destination.afi_safi()) {
            return;
        }
        if exists || self.advertised.contains(&destination) {
            self.pending.insert(destination);
        } else {
            self.pending.remove(&destination);
        }
    }

    pub fn note_memberships(&mut self) {
        self.have_memberships_changed = self.families.contains(&AfiSafi::ROUTE_TARGET);
    }

    pub fn write(&mut self, router: &Router, stream: &mut Vec<u8>) {
        // First, since the neighbour may hold its routes back until it has them all (RFC 4684 section 6).
        self.write_memberships(router, stream);
        self.write_routes(&router.exports, stream);
        if self.pending.is_empty() && self.refresh.is_empty() {
            for family in std::mem::take(&mut self.unfinished) {
                put_end_of_rib(stream, family);
            }
        }
    }

    fn write_memberships(&mut self, router: &Router, stream: &mut Vec<u8>) {
        let wants_all = self.refresh.remove(&AfiSafi::ROUTE_TARGET);
        let have_changed = std::mem::take(&mut self.have_memberships_changed);
        if !wants_all && !have_changed {
            return;
        }
        let old = std::mem::replace(&mut self.memberships, router.memberships());
        let is_news = |membership: &Membership| wants_all || !old.contains(membership);
        let announced: Vec<_> = self.memberships.iter().copied().filter(is_news).collect();
        let withdrawn: Vec<_> = old.difference(&self.memberships).copied().collect();
        put_memberships(stream, Some(router.identity.address), &announced);
        put_memberships(stream, None, &withdrawn);
        if self.unfinished.remove(&AfiSafi::ROUTE_TARGET) {
            put_end_of_rib(stream, AfiSafi::ROUTE_TARGET);
        }
    }

    fn write_routes(&mut self, exports: &Exports, stream: &mut Vec<u8>) {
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
