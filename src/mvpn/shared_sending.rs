//! The shared C-trees that other PEs have joined here (section 11.3.1.2), and the sources pruned off them (13.2.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use mcastd_config::Signaling;

use super::vrf::Vrf;
use crate::membership::Filter;
use crate::proxy::Channel;
use crate::time::{Deadlines, Time, earliest};

#[derive(Default)]
struct ServedTree {
    /// The sources that come to the leaves from their own PEs, each with when we stop sending it.
    prunes: BTreeMap<IpAddr, Time>,
    membership: Filter,
    next_prune: Option<Time>,
}

#[derive(Default)]
pub(super) struct ServedTrees {
    trees: BTreeMap<IpAddr, ServedTree>,
    timers: Deadlines<IpAddr>,
    pub stale: BTreeSet<IpAddr>,
}

fn is_served(vrf: &Vrf, group: IpAddr) -> bool {
    let may_cross = !vrf.settings().boundary.stops(group) && !vrf.is_source_specific(group);
    vrf.is_sender() && may_cross && vrf.routes.joined_rps(group).any(|rp| vrf.owns(rp))
}

impl ServedTrees {
    pub fn mark_all(&mut self, vrf: &Vrf) {
        self.stale
            .extend(self.trees.keys().copied().chain(vrf.routes.shared_groups()));
    }

    pub fn mark_if_served(&mut self, group: IpAddr) {
        if self.trees.contains_key(&group) {
            self.stale.insert(group);
        }
    }

    /// What the tree asks of the site.
    pub fn membership(&self, group: IpAddr) -> Filter {
        self.trees
            .get(&group)
            .map(|tree| tree.membership.clone())
            .unwrap_or_default()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    /// `we_join` says whether we originate a Source Tree Join. Returns the groups whose membership may have changed.
    pub fn advance(&mut self, now: Time, vrf: &Vrf, we_join: &dyn Fn(Channel) -> bool) -> BTreeSet<IpAddr> {
        while let Some(group) = self.timers.pop_due(now) {
            self.stale.insert(group);
        }
        let groups = std::mem::take(&mut self.stale);
        for &group in &groups {
            let old = self.trees.remove(&group).unwrap_or_default();
            self.timers.reschedule(group, old.next_prune, None);
            let Signaling::RptSpt { prune_delay } = vrf.settings().signaling else {
                continue;
            };
            if !is_served(vrf, group) {
                continue;
            }
            let active = vrf.routes.active_from(Channel::first_of(group));
            let prune_at = |source| old.prunes.get(&source).copied().unwrap_or(now + prune_delay);
            let prunes: BTreeMap<_, _> = active
                .filter(|&channel| !we_join(channel) && vrf.routes.announcer(channel).is_some())
                .map(|channel| (channel.source, prune_at(channel.source)))
                .collect();
            let pruned = prunes.iter().filter(|&(_, &at)| at <= now).map(|(&source, _)| source);
            let tree = ServedTree {
                membership: Filter::exclude(pruned.collect()),
                next_prune: earliest(prunes.values().map(|&at| (at > now).then_some(at))),
                prunes,
            };
            self.timers.reschedule(group, None, tree.next_prune);
            self.trees.insert(group, tree);
        }
        groups
    }
}
