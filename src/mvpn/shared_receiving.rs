//! The shared C-trees that the site wants from other PEs (sections 11.1.1.2 and 13).

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use super::effects::{Effects, Owner};
use super::flows::Flows;
use super::imported::UpstreamPe;
use super::joining::join_shared_tree;
use super::vrf::{Umh, Vrf};
use crate::membership::SourceSet;
use crate::proxy::Channel;
use crate::tunnel::{Admitted, Meter};

/// Each is known by a channel whose source is its RP.
#[derive(Default)]
pub(super) struct SharedTrees {
    /// By group, of the trees that the site's PIM has joined.
    rps: BTreeMap<IpAddr, IpAddr>,
    /// With their upstream PE while they are joined there.
    pub trees: Flows<Option<UpstreamPe>>,
    joined: usize,
    /// What `max-flows` holds back.
    waiting: BTreeSet<Channel>,
}

impl SharedTrees {
    pub fn set_rp(&mut self, group: IpAddr, rp: Option<IpAddr>) {
        match rp {
            Some(rp) => self.rps.insert(group, rp),
            None => self.rps.remove(&group),
        };
        self.mark(group);
    }

    pub fn mark(&mut self, group: IpAddr) {
        self.trees.mark_group(group);
        if let Some(&source) = self.rps.get(&group) {
            self.trees.stale.insert(Channel { group, source });
        }
    }

    pub fn upstream(&self, group: IpAddr) -> Option<UpstreamPe> {
        self.trees.of_group(group).find_map(|(_, upstream)| *upstream)
    }

    /// `is_wanted` says whether the site has any-source members. Returns the groups whose upstream PE has changed.
    pub fn advance(&mut self, vrf: &Vrf, is_wanted: &dyn Fn(IpAddr) -> bool, effects: &mut Effects<'_>) -> Vec<IpAddr> {
        let mut changed = Vec::new();
        while let Some(tree) = self.next_to_decide(vrf) {
            self.waiting.remove(&tree);
            let old = self.trees.remove(tree).flatten();
            self.joined -= usize::from(old.is_some());
            let is_desired = self.rps.get(&tree.group) == Some(&tree.source) && is_wanted(tree.group);
            let new = if is_desired { self.select(vrf, tree) } else { None };
            if is_desired {
                self.trees.insert(tree, new);
            }
            self.joined += usize::from(new.is_some());
            if old.or(new).is_none() {
                continue;
            }
            let bindings = &mut effects.resources.bindings;
            let resources = new.map(|upstream| join_shared_tree(vrf, tree, upstream, bindings));
            effects.hold(Owner::SharedTree(tree), resources.unwrap_or_default());
            self.admit(tree.group, effects);
            if old != new {
                changed.push(tree.group);
            }
        }
        changed
    }

    fn has_room(&self, vrf: &Vrf) -> bool {
        self.joined < vrf.settings().max_flows as usize
    }

    fn next_to_decide(&mut self, vrf: &Vrf) -> Option<Channel> {
        match self.trees.stale.pop_first() {
            None if self.has_room(vrf) => self.waiting.pop_first(),
            stale => stale,
        }
    }

    fn select(&mut self, vrf: &Vrf, tree: Channel) -> Option<UpstreamPe> {
        let settings = vrf.settings();
        let may_cross = settings.signaling.has_shared_trees()
            && !settings.boundary.stops(tree.group)
            && !vrf.is_source_specific(tree.group);
        match vrf.select_umh(tree) {
            Umh::Remote(upstream) if may_cross && self.has_room(vrf) => Some(upstream),
            Umh::Remote(_) if may_cross => {
                self.waiting.insert(tree);
                None
            }
            _ => None,
        }
    }

    fn admit(&self, group: IpAddr, effects: &mut Effects<'_>) {
        let Some(upstream) = self.upstream(group) else {
            return effects.admission().remove_any_source(group);
        };
        let admitted = Admitted {
            peer: SocketAddr::new(upstream.import.pe, 0),
            blocked: SourceSet::default(),
            packets: Meter::default(),
            trial: None,
        };
        effects.admission().insert(group, None, admitted);
    }
}
