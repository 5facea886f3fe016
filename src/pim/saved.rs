//! What carries the trees across a restart. It is part of the restart state's format.
//!
//! Timers are not kept, since a refresh is not worth a write. Each starts again, and what nobody confirms then expires.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::assert::{ASSERT_TIME, Assert, Metric};
use super::bootstrap::SavedZone;
use super::downstream::{Downstream, RptDownstream};
use super::election::State;
use super::state::{Flow, Source, Tree};
use super::{Interface, KEEPALIVE_PERIOD, LinkId, Links, Mrib, Register, Router, hold};
use crate::time::Time;
use crate::wire::pim::{Bootstrap, Candidate, Hello};

/// The least that a saved Join or Prune lasts: J/P_HoldTime by default.
const HOLDTIME: u16 = 210;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedRouter {
    links: Vec<SavedLink>,
    bootstrap: Vec<Bootstrap>,
    zones: Vec<SavedZone>,
    trees: Vec<SavedTree>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedLink {
    id: LinkId,
    address: IpAddr,
    /// It stays, since no state is lost. Some routers drop their trees when it changes.
    generation_id: u32,
    neighbors: Vec<(IpAddr, Hello)>,
    /// By RPA, of the elections that are over.
    #[serde(default)]
    dfs: Vec<(IpAddr, Candidate)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedTree {
    group: IpAddr,
    /// Each with its Expiry Timer.
    joins: Vec<(LinkId, Time)>,
    /// Each with its winner, unless we are that.
    asserts: Vec<(LinkId, Option<Metric>)>,
    /// `None` for (*,G).
    source: Option<SavedSource>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedSource {
    address: IpAddr,
    rpt_prunes: Vec<LinkId>,
    register: Register,
    spt_bit: bool,
    is_alive: bool,
    flow: Flow,
    is_register_stopped: Option<bool>,
    /// Only BIDIR needs it, where no route says where a source comes from.
    #[serde(default)]
    arrives_on: Option<Interface>,
}

impl SavedTree {
    fn new(group: IpAddr, tree: &Tree, source: Option<SavedSource>) -> Self {
        let joins = tree.downstream.iter().filter_map(|(link, state)| match *state {
            Downstream::Join { expiry } => Some((link, expiry)),
            Downstream::PrunePending { .. } => Some((link, state.deadline()?)),
            Downstream::NoInfo => None,
        });
        Self {
            group,
            joins: joins.collect(),
            asserts: tree
                .asserts
                .iter()
                .map(|(link, state)| (link, state.lost_to()))
                .collect(),
            source,
        }
    }

    fn restore(&self, now: Time, links: &Links, tree: &mut Tree) {
        for &(link, expiry) in self.joins.iter().filter(|(link, _)| links.contains_key(link)) {
            let expiry = expiry.max(hold(now, HOLDTIME));
            tree.downstream.edit(link, |state| *state = Downstream::Join { expiry });
        }
        for &(link, winner) in self.asserts.iter().filter(|(link, _)| links.contains_key(link)) {
            let timer = now + ASSERT_TIME;
            let restored = winner.map_or(Assert::Winner { timer: now }, |winner| Assert::Loser { winner, timer });
            tree.asserts.edit(link, |state| *state = restored);
        }
    }
}

impl SavedSource {
    fn new(address: IpAddr, source: &Source) -> Self {
        let pruned = source.rpt_downstream.iter().filter(|(_, state)| state.is_pruned());
        Self {
            address,
            rpt_prunes: pruned.map(|(link, _)| link).collect(),
            register: source.register,
            spt_bit: source.spt_bit,
            is_alive: source.keepalive.is_some(),
            flow: source.flow,
            is_register_stopped: source.is_register_stopped,
            arrives_on: source.arrives_on,
        }
    }

    fn restore(&self, now: Time, links: &Links, source: &mut Source) {
        let expiry = hold(now, HOLDTIME);
        for &link in self.rpt_prunes.iter().filter(|link| links.contains_key(link)) {
            source
                .rpt_downstream
                .edit(link, |state| *state = RptDownstream::Prune { expiry });
        }
        source.register = self.register;
        source.spt_bit = self.spt_bit;
        source.flow = self.flow;
        source.keepalive = self.is_alive.then_some(now + KEEPALIVE_PERIOD);
        source.is_register_stopped = self.is_register_stopped;
    }
}

impl Router {
    pub fn save(&self) -> SavedRouter {
        let mut saved = SavedRouter {
            bootstrap: self.rp_set.stored_messages(false),
            zones: self.rp_set.save(),
            ..SavedRouter::default()
        };
        for (&id, link) in &self.links {
            let neighbors = link.neighbors.iter();
            let dfs = link
                .elections
                .iter()
                .filter(|(_, election)| election.state != State::Offer);
            saved.links.push(SavedLink {
                dfs: dfs.filter_map(|(&rpa, election)| Some((rpa, election.df()?))).collect(),
                id,
                address: link.address(),
                generation_id: link.generation_id,
                neighbors: neighbors
                    .map(|(&address, known)| (address, known.hello.clone()))
                    .collect(),
            });
        }
        for (&address, group) in &self.groups {
            if !group.shared.tree.is_idle() {
                saved.trees.push(SavedTree::new(address, &group.shared.tree, None));
            }
            for (&source, state) in &group.sources {
                let source = SavedSource::new(source, state);
                saved.trees.push(SavedTree::new(address, &state.tree, Some(source)));
            }
        }
        saved
    }

    /// The links have to be set. Members have to follow before the next advance, and [`Router::forget_flows`] later.
    pub fn restore(&mut self, now: Time, saved: SavedRouter, mrib: &dyn Mrib) {
        self.follow_rpas(now, mrib);
        for saved in saved.links {
            let Some(link) = self.links.get_mut(&saved.id) else {
                continue;
            };
            if link.address() != saved.address || !link.speaks() {
                continue;
            }
            link.generation_id = saved.generation_id;
            link.hello_at = now;
            for (address, hello) in saved.neighbors {
                // It was within the limit before.
                let _ = link.on_hello(now, address, hello);
            }
            link.other_dr = link.better_dr(None);
            for (rpa, df) in saved.dfs {
                if let Some(election) = link.elections.get_mut(&rpa) {
                    election.resume(df);
                }
            }
            self.repeat_elections(now, saved.id);
        }
        self.rp_set.restore(now, saved.zones);
        for fragment in &saved.bootstrap {
            self.rp_set.accept(now, fragment);
        }
        for saved in saved.trees {
            self.change_group(now, saved.group, mrib, |step, group| {
                let links = step.setting.links;
                let Some(source) = &saved.source else {
                    return saved.restore(now, links, &mut group.shared.tree);
                };
                if let Some(subject) = step.provide_source(group, source.address) {
                    saved.restore(now, links, &mut subject.state.tree);
                    source.restore(now, links, subject.state);
                    if subject.shared.setting.is_bidirectional {
                        subject.state.arrives_on = source.arrives_on;
                    }
                }
            });
        }
    }
}
