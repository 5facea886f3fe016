//! Leaf and root operation of P2MP and MP2MP LSPs. Section numbers are those of RFC 6388.

use std::collections::{BTreeMap, BTreeSet};

use mcastd_config::stable_hash;

use super::Ldp;
use crate::mpls::{Effects, NextHop, TreeFault, Underlay};
use crate::wire::ldp::{FecElement, LabelKind, LabelMessage, LdpId, Message, StatusCode};
use crate::wire::mpls::{Direction, FIRST_LABEL, Fec, Lsp, TransitSource};

/// Of the trees that neighbours have joined at us.
const MAX_ROOTED: usize = 1 << 17;
/// Of all those together.
const MAX_BRANCHES: usize = 1 << 18;

#[derive(Clone, Copy)]
struct Upstream {
    peer: LdpId,
    hop: NextHop,
    label: u32,
    /// The peer's, for what we send on an MP2MP LSP.
    upstream_label: Option<u32>,
}

struct Leaf {
    references: usize,
    upstream: Result<Upstream, TreeFault>,
}

#[derive(Clone, Copy)]
struct Downstream {
    label: u32,
    /// Ours, for what it sends on an MP2MP LSP.
    upstream_label: Option<u32>,
}

#[derive(Default)]
pub(super) struct Trees {
    leaves: BTreeMap<Fec, Leaf>,
    rooted: BTreeMap<Fec, BTreeMap<LdpId, Downstream>>,
    branches: usize,
    stale: BTreeSet<Fec>,
    unused_labels: Vec<u32>,
    in_band_changes: BTreeSet<Fec>,
}

impl Trees {
    pub fn mark_leaves(&mut self) {
        self.stale.extend(self.leaves.keys());
    }

    pub fn mark_all(&mut self) {
        self.mark_leaves();
        self.stale.extend(self.rooted.keys());
    }

    pub fn has_in_band_changes(&self) -> bool {
        !self.in_band_changes.is_empty()
    }

    fn mark_root(&mut self, fec: Fec) {
        self.stale.insert(fec);
        if !fec.is_mp2mp && fec.opaque.transit_source().is_some() {
            self.in_band_changes.insert(fec);
        }
    }

    /// Returns false if there is no room for it.
    fn add_branch(&mut self, fec: Fec, peer: LdpId, label: u32) -> bool {
        if let Some(known) = self.rooted.get_mut(&fec).and_then(|peers| peers.get_mut(&peer)) {
            known.label = label;
        } else if self.branches < MAX_BRANCHES && (self.rooted.len() < MAX_ROOTED || self.rooted.contains_key(&fec)) {
            let upstream_label = None;
            self.rooted
                .entry(fec)
                .or_default()
                .insert(peer, Downstream { label, upstream_label });
            self.branches += 1;
        } else {
            return false;
        }
        self.mark_root(fec);
        true
    }

    /// With a `label`, only the mapping that has it.
    fn withdraw(&mut self, fec: Fec, direction: Direction, peer: LdpId, label: Option<u32>) {
        let is_meant = |given: u32| label.is_none_or(|label| label == given);
        match direction {
            Direction::Upstream => {
                if let Some(upstream) = self.upstream_at(fec, peer) {
                    upstream.upstream_label.take_if(|given| is_meant(*given));
                    self.stale.insert(fec);
                }
            }
            Direction::Downstream => {
                let Some(peers) = self.rooted.get_mut(&fec) else { return };
                let Some(branch) = peers.get(&peer).copied().filter(|branch| is_meant(branch.label)) else {
                    return;
                };
                peers.remove(&peer);
                if peers.is_empty() {
                    self.rooted.remove(&fec);
                }
                self.branches -= 1;
                self.unused_labels.extend(branch.upstream_label);
                self.mark_root(fec);
            }
        }
    }

    fn withdraw_all(&mut self, peer: LdpId, label: Option<u32>) {
        for fec in Vec::from_iter(self.rooted.keys().copied()) {
            self.withdraw(fec, Direction::Downstream, peer, label);
        }
        for fec in Vec::from_iter(self.leaves.keys().copied()) {
            self.withdraw(fec, Direction::Upstream, peer, label);
        }
    }

    fn upstream_at(&mut self, fec: Fec, peer: LdpId) -> Option<&mut Upstream> {
        let upstream = self.leaves.get_mut(&fec)?.upstream.as_mut().ok();
        upstream.filter(|upstream| upstream.peer == peer)
    }

    /// Its session has ended, and every label with it.
    pub fn forget(&mut self, peer: LdpId) {
        self.withdraw_all(peer, None);
        for leaf in self.leaves.values_mut() {
            if let Ok(upstream) = leaf.upstream
                && upstream.peer == peer
            {
                self.unused_labels.push(upstream.label);
                leaf.upstream = Err(TreeFault::NoSession);
            }
        }
    }

    /// For each peer, the trees in which it is upstream and those in which it is downstream.
    pub fn counts(&self) -> BTreeMap<LdpId, [usize; 2]> {
        let mut counts: BTreeMap<_, [usize; 2]> = BTreeMap::new();
        for upstream in self.leaves.values().filter_map(|leaf| leaf.upstream.ok()) {
            counts.entry(upstream.peer).or_default()[0] += 1;
        }
        for &peer in self.rooted.values().flat_map(BTreeMap::keys) {
            counts.entry(peer).or_default()[1] += 1;
        }
        counts
    }
}

impl Ldp {
    pub(in crate::mpls) fn join(&mut self, fec: Fec) {
        let leaf = self.trees.leaves.entry(fec).or_insert(Leaf {
            references: 0,
            upstream: Err(TreeFault::NoRoute),
        });
        leaf.references += 1;
        self.trees.stale.insert(fec);
    }

    pub(in crate::mpls) fn leave(&mut self, fec: Fec) {
        if let Some(leaf) = self.trees.leaves.get_mut(&fec) {
            leaf.references -= 1;
            self.trees.stale.insert(fec);
        }
    }

    pub(in crate::mpls) fn on_underlay_change(&mut self) {
        self.trees.mark_leaves();
    }

    /// The flows that neighbours have joined or left by in-band signalling, each with whether it is joined now.
    pub fn take_in_band_changes(&mut self) -> Vec<(TransitSource, bool)> {
        let changes = std::mem::take(&mut self.trees.in_band_changes).into_iter();
        let with_state = |fec: Fec| Some((fec.opaque.transit_source()?, self.trees.rooted.contains_key(&fec)));
        changes.filter_map(with_state).collect()
    }

    /// Makes all that are joined count as changed.
    pub fn repeat_in_band_joins(&mut self) {
        for fec in Vec::from_iter(self.trees.rooted.keys().copied()) {
            self.trees.mark_root(fec);
        }
    }

    pub(in crate::mpls) fn fault(&self, fec: Fec) -> Option<TreeFault> {
        if fec.root == self.root {
            return None;
        }
        self.trees.leaves.get(&fec)?.upstream.err()
    }

    pub(in crate::mpls) fn next_labels(&self, fec: Fec) -> BTreeSet<(NextHop, u32)> {
        let mut labels = BTreeSet::new();
        if let Some(downstreams) = self.trees.rooted.get(&fec) {
            for (id, downstream) in downstreams {
                if let Some(hop) = self.peers.get(id).and_then(|peer| peer.first_hop(&self.running)) {
                    labels.insert((hop, downstream.label));
                }
            }
        }
        if let Some(Leaf {
            upstream: Ok(upstream), ..
        }) = self.trees.leaves.get(&fec)
            && let Some(label) = upstream.upstream_label
        {
            labels.insert((upstream.hop, label));
        }
        labels
    }

    fn send(&mut self, peer: LdpId, message: &Message) {
        if let Some(session) = self.peers.get_mut(&peer).and_then(|peer| peer.session.as_mut()) {
            session.send(message);
        }
    }

    fn send_label(&mut self, peer: LdpId, kind: LabelKind, fec: Fec, direction: Direction, label: u32) {
        let message = LabelMessage {
            kind,
            element: FecElement::Multipoint(fec, direction),
            label: Some(label),
        };
        self.send(peer, &Message::Label(message));
    }

    pub(super) fn on_label_message(&mut self, peer: LdpId, message: LabelMessage) {
        match (message.kind, &message.element, message.label) {
            (LabelKind::Mapping, &FecElement::Multipoint(fec, direction), Some(label)) => {
                self.on_mapping(peer, fec, direction, label);
            }
            (LabelKind::Withdraw, element, label) => {
                match *element {
                    FecElement::Multipoint(fec, direction) => self.trees.withdraw(fec, direction, peer, label),
                    FecElement::Wildcard => self.trees.withdraw_all(peer, label),
                    FecElement::Other(_) => {}
                }
                let kind = LabelKind::Release;
                self.send(peer, &Message::Label(LabelMessage { kind, ..message }));
            }
            (LabelKind::Request, ..) => self.send(peer, &Message::Notification(StatusCode::NO_ROUTE.into())),
            // The labels of prefixes are of no use to us, and ours stay until we withdraw them.
            _ => {}
        }
    }

    fn on_mapping(&mut self, peer: LdpId, fec: Fec, direction: Direction, label: u32) {
        // Penultimate hop popping would leave nothing to tell the tree by.
        if label < FIRST_LABEL {
            self.counters.malformed += 1;
        } else if direction == Direction::Upstream {
            if let Some(upstream) = self.trees.upstream_at(fec, peer) {
                upstream.upstream_label = Some(label);
                self.trees.stale.insert(fec);
            }
        } else if fec.root != self.root {
            self.counters.transit_requests += 1;
        } else if !self.trees.add_branch(fec, peer, label) {
            self.counters.over_limit += 1;
        }
    }

    pub(super) fn advance_trees(&mut self, effects: &mut Effects<'_>) {
        for label in self.trees.unused_labels.drain(..) {
            effects.labels.free(label);
        }
        while let Some(fec) = self.trees.stale.pop_first() {
            effects.changed.insert(Lsp::Mldp(fec));
            self.review_leaf(fec, effects);
            if fec.is_mp2mp {
                self.give_upstream_labels(fec, effects);
            }
        }
    }

    /// Section 3.3.1.6.1.
    fn give_upstream_labels(&mut self, fec: Fec, effects: &mut Effects<'_>) {
        let Some(downstreams) = self.trees.rooted.get_mut(&fec) else {
            return;
        };
        let mut given = Vec::new();
        for (&peer, downstream) in downstreams {
            if downstream.upstream_label.is_none() {
                downstream.upstream_label = effects.labels.allocate(Lsp::Mldp(fec));
                given.push((peer, downstream.upstream_label));
            }
        }
        for (peer, label) in given {
            match label {
                Some(label) => self.send_label(peer, LabelKind::Mapping, fec, Direction::Upstream, label),
                None => self.counters.over_limit += 1,
            }
        }
    }

    /// Section 2.4.1.1. Among equal paths, the present one stays, and a new one is picked by the opaque value.
    fn upstream_lsr(
        &self,
        fec: Fec,
        present: Option<LdpId>,
        underlay: &dyn Underlay,
    ) -> Result<(LdpId, NextHop), TreeFault> {
        let mut fault = TreeFault::NoRoute;
        let mut candidates = Vec::new();
        for hop in underlay
            .next_hops(fec.root)
            .into_iter()
            .filter(|hop| self.links.contains_key(&hop.link))
        {
            let peer = self.peers.iter().find(|(_, peer)| peer.is(hop));
            match peer.and_then(|(&id, peer)| Some((id, peer.operational()?.capabilities))) {
                Some((id, capabilities)) if capabilities.allow(fec) => candidates.push((id, hop)),
                Some(_) => fault = TreeFault::NoCapability,
                None => fault = TreeFault::NoSession,
            }
        }
        if let Some(&kept) = candidates.iter().find(|&&(id, _)| Some(id) == present) {
            return Ok(kept);
        }
        let place = (stable_hash(fec.opaque.as_bytes()) as usize).checked_rem(candidates.len());
        place.map(|place| candidates[place]).ok_or(fault)
    }

    /// Sections 2.4.1.3, 2.4.2.1 and 2.4.3. The old label goes before the new one comes, so nothing is doubled.
    fn review_leaf(&mut self, fec: Fec, effects: &mut Effects<'_>) {
        let Some(Leaf { references, upstream }) = self.trees.leaves.remove(&fec) else {
            return;
        };
        let old = upstream.ok();
        let wanted = if references > 0 && fec.root != self.root {
            self.upstream_lsr(fec, old.map(|old| old.peer), effects.underlay)
        } else {
            Err(TreeFault::NoRoute)
        };
        let upstream = match (old, wanted) {
            (Some(old), Ok((peer, hop))) if old.peer == peer => Ok(Upstream { hop, ..old }),
            // Routes converge before LDP does, and through a leaf nothing can loop.
            (Some(old), Err(TreeFault::NoSession)) if self.running.contains(&old.hop.link) => Ok(old),
            _ => {
                if let Some(old) = old {
                    self.leave_upstream(fec, old, effects);
                }
                wanted.and_then(|(peer, hop)| self.join_upstream(fec, peer, hop, effects))
            }
        };
        if references > 0 {
            self.trees.leaves.insert(fec, Leaf { references, upstream });
        }
    }

    fn join_upstream(
        &mut self,
        fec: Fec,
        peer: LdpId,
        hop: NextHop,
        effects: &mut Effects<'_>,
    ) -> Result<Upstream, TreeFault> {
        let Some(label) = effects.labels.allocate(Lsp::Mldp(fec)) else {
            self.counters.over_limit += 1;
            return Err(TreeFault::NoLabel);
        };
        self.send_label(peer, LabelKind::Mapping, fec, Direction::Downstream, label);
        Ok(Upstream {
            peer,
            hop,
            label,
            upstream_label: None,
        })
    }

    /// Section 3.3.2.1.
    fn leave_upstream(&mut self, fec: Fec, upstream: Upstream, effects: &mut Effects<'_>) {
        effects.labels.free(upstream.label);
        self.send_label(
            upstream.peer,
            LabelKind::Withdraw,
            fec,
            Direction::Downstream,
            upstream.label,
        );
        if let Some(label) = upstream.upstream_label {
            self.send_label(upstream.peer, LabelKind::Release, fec, Direction::Upstream, label);
        }
    }
}
