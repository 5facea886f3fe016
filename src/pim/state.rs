//! The Tree Information Base (section 4.1).

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::assert::Assert;
use super::downstream::{Downstream, RptDownstream};
use super::register::Register;
use super::upstream::{RptUpstream, Upstream};
use super::{Interface, LinkId, NeighborId};
use crate::proxy::Demand;
use crate::sorted::SortedMap;
use crate::time::{Time, earliest};

/// A value for each key. Nearly all have the default, and those take no room.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sparse<K, V>(Vec<(K, V)>);

impl<K, V> Default for Sparse<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Copy + PartialEq, V: Default + PartialEq> Sparse<K, V> {
    pub fn get(&self, key: K) -> Option<&V> {
        self.0.iter().find(|(other, _)| *other == key).map(|(_, value)| value)
    }

    pub fn of(&self, key: K) -> V
    where
        V: Copy,
    {
        self.get(key).copied().unwrap_or_default()
    }

    pub fn edit<T>(&mut self, key: K, change: impl FnOnce(&mut V) -> T) -> T {
        let place = self.0.iter().position(|(other, _)| *other == key);
        let mut value = place.map(|place| self.0.swap_remove(place).1).unwrap_or_default();
        let outcome = change(&mut value);
        if value != V::default() {
            self.0.reserve_exact(1);
            self.0.push((key, value));
        }
        outcome
    }

    /// Goes through those that do not have the default.
    pub fn edit_all(&mut self, mut change: impl FnMut(K, &mut V)) {
        self.0.retain_mut(|(key, value)| {
            change(*key, value);
            *value != V::default()
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> + Clone {
        self.0.iter().map(|(key, value)| (*key, value))
    }

    pub fn keys(&self) -> impl Iterator<Item = K> + Clone {
        self.0.iter().map(|(key, _)| *key)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// What (*,G) and (S,G) state have alike.
#[derive(Debug)]
pub(super) struct Tree {
    pub since: Time,
    pub downstream: Sparse<LinkId, Downstream>,
    pub asserts: Sparse<LinkId, Assert>,
    pub upstream: Upstream,
    // As they were at the last review, to tell what has changed.
    pub rpf_interface: Option<Interface>,
    pub mrib_neighbor: Option<NeighborId>,
    /// As [`super::Action::SetJoined`] has told it.
    pub told_root: Option<IpAddr>,
}

impl Tree {
    fn new(now: Time) -> Self {
        Self {
            since: now,
            downstream: Sparse::default(),
            asserts: Sparse::default(),
            upstream: Upstream::NotJoined,
            rpf_interface: None,
            mrib_neighbor: None,
            told_root: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.downstream.is_empty() && self.asserts.is_empty() && !self.upstream.is_joined()
    }

    fn deadline(&self) -> Option<Time> {
        let downstream = self.downstream.iter().map(|(_, state)| state.deadline());
        let asserts = self.asserts.iter().map(|(_, state)| state.deadline());
        earliest(downstream.chain(asserts).chain([self.upstream.deadline()]))
    }
}

/// Where the kernel has seen a source's packets. Part of the restart state's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Flow {
    None,
    /// On a link with PIM, or out of a Register.
    InDomain,
    /// On an interface without PIM, which the route to the source agrees with. It counts as directly connected.
    Attached,
    /// Out of a VPN's tunnels, whatever the route to the source. Its own site has told the RP.
    FromVpn,
    /// From a program on the box, which sends from its address on this link.
    Own(LinkId),
}

/// (S,G) and (S,G,rpt).
#[derive(Debug)]
pub(super) struct Source {
    pub tree: Tree,
    pub rpt_downstream: Sparse<LinkId, RptDownstream>,
    pub rpt_upstream: RptUpstream,
    pub register: Register,
    pub spt_bit: bool,
    pub keepalive: Option<Time>,
    pub flow: Flow,
    /// The last input on which its packets have been seen.
    pub arrives_on: Option<Interface>,
    /// At the RP, once a Register has come: whether its sender has been told to stop.
    pub is_register_stopped: Option<bool>,
    /// Whether RPF'(S,G,rpt) was another than RPF'(*,G) at the last review.
    pub was_diverted: bool,
    // As the proxy has been told.
    pub input: Option<Interface>,
    pub is_announced: bool,
}

impl Source {
    pub fn new(now: Time) -> Self {
        Self {
            tree: Tree::new(now),
            rpt_downstream: Sparse::default(),
            rpt_upstream: RptUpstream::RptNotJoined,
            register: Register::NoInfo,
            spt_bit: false,
            keepalive: None,
            flow: Flow::None,
            arrives_on: None,
            is_register_stopped: None,
            was_diverted: false,
            input: None,
            is_announced: false,
        }
    }

    pub fn is_idle(&self) -> bool {
        let is_active = self.flow != Flow::None || self.keepalive.is_some();
        let concerns_rpt = !self.rpt_downstream.is_empty() || self.rpt_upstream.deadline().is_some();
        self.tree.is_idle() && !is_active && !concerns_rpt
    }

    fn deadline(&self) -> Option<Time> {
        let prunes = self.rpt_downstream.iter().map(|(_, state)| state.deadline());
        earliest(prunes.chain([
            self.tree.deadline(),
            self.rpt_upstream.deadline(),
            self.register.deadline(),
            self.keepalive,
        ]))
    }
}

/// (*,G), with what hosts want of the group.
#[derive(Debug)]
pub(super) struct Shared {
    pub tree: Tree,
    pub members: Sparse<Interface, Demand>,
    /// RP(G) at the last review.
    pub rp: Option<IpAddr>,
}

#[derive(Debug)]
pub(super) struct Group {
    pub shared: Shared,
    /// Most groups have one, for which a B-tree would take room for eleven.
    pub sources: SortedMap<IpAddr, Box<Source>>,
    /// As the proxy has been told.
    pub outputs: Sparse<Interface, Demand>,
    pub scheduled_at: Option<Time>,
}

impl Group {
    pub fn new(now: Time) -> Self {
        Self {
            shared: Shared {
                tree: Tree::new(now),
                members: Sparse::default(),
                rp: None,
            },
            sources: SortedMap::new(),
            outputs: Sparse::default(),
            scheduled_at: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.shared.tree.is_idle() && self.shared.members.is_empty() && self.sources.is_empty()
    }

    pub fn trees_mut(&mut self) -> impl Iterator<Item = &mut Tree> {
        let of_sources = self.sources.values_mut().map(|source| &mut source.tree);
        std::iter::once(&mut self.shared.tree).chain(of_sources)
    }

    pub fn deadline(&self) -> Option<Time> {
        let of_sources = self.sources.values().map(|source| source.deadline());
        earliest(of_sources.chain([self.shared.tree.deadline()]))
    }
}
