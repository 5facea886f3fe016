//! From a router's state to its status.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::bidir::rpa_rpf;
use super::bootstrap::Election;
use super::downstream::Downstream;
use super::election::{DfElection, State};
use super::macros::{SharedView, SourceView};
use super::mrib::Rpf;
use super::state::{Group, Tree};
use super::status::*;
use super::step::source_rpf;
use super::{Interface, Mrib, Register, Router, UnicastRoute};

fn way(address: IpAddr, rpf: Rpf, neighbor: Option<IpAddr>, is_source: bool) -> Way {
    match (rpf.route, rpf.interface, neighbor) {
        (None, ..) => Way::NoRoute,
        (Some(UnicastRoute::Local), ..) => Way::Local,
        (_, Interface::Link(link), _) if rpf.is_connected && is_source => Way::Connected(link),
        (_, Interface::Link(link), Some(neighbor)) => Way::Neighbor(link, neighbor),
        (Some(UnicastRoute::Via(hop)), Interface::Link(link), None) => {
            Way::NoNeighbor(link, hop.gateway.or(rpf.is_connected.then_some(address)))
        }
        (Some(UnicastRoute::Via(hop)), ..) => Way::WithoutPim(hop.link),
    }
}

fn way_to_rpa(rpa: IpAddr, rpf: Rpf) -> Way {
    match way(rpa, rpf, rpf.neighbor.map(|df| df.address), true) {
        Way::NoNeighbor(link, _) => Way::NoDf(link),
        way => way,
    }
}

impl ElectionStatus {
    fn new((&rpa, election): (&IpAddr, &DfElection)) -> Self {
        let state = match election.state {
            State::Offer => "offer",
            State::Lose => "lose",
            State::Win => "win",
            State::Backoff { .. } => "backoff",
        };
        Self {
            rpa,
            state: state.to_owned(),
            df: election.df(),
        }
    }
}

impl TreeRow {
    fn new(group: IpAddr, shared: SharedView<'_>, tree: &Tree, way: Way, outputs: BTreeSet<Interface>) -> Self {
        let output = |interface: Interface| {
            let state = interface
                .link()
                .map(|link| tree.downstream.of(link))
                .unwrap_or_default();
            Output {
                interface,
                expiry: state.expiry(),
                is_prune_pending: matches!(state, Downstream::PrunePending { .. }),
            }
        };
        let lost = tree
            .asserts
            .iter()
            .filter_map(|(link, state)| Some((link, state.lost_to()?.address)));
        Self {
            group,
            source: None,
            is_source_specific: shared.setting.is_source_specific,
            is_bidirectional: shared.setting.is_bidirectional,
            rp: shared.setting.rp,
            since: tree.since,
            way,
            is_joined: tree.upstream.is_joined(),
            input: shared.setting.rp_interface(),
            outputs: outputs.into_iter().map(output).collect(),
            lost_asserts: lost.collect(),
            spt_bit: false,
            keepalive: None,
            register: Register::NoInfo,
            rpt_prunes: Vec::new(),
            is_pruned_from_rpt: false,
        }
    }

    fn of_shared(group: IpAddr, view: SharedView<'_>) -> Self {
        let neighbor = view.rpf_neighbor().map(|neighbor| neighbor.address);
        let root = view.setting.rp.zip(view.setting.rp_rpf);
        let way = match root {
            Some((rpa, rpf)) if view.setting.is_bidirectional => way_to_rpa(rpa, rpf),
            Some((rp, rpf)) => way(rp, rpf, neighbor, false),
            None => Way::NoRp,
        };
        let outputs = view.interfaces().filter(|&interface| view.immediate_olist(interface));
        Self::new(group, view, &view.state.tree, way, outputs.collect())
    }

    fn of_source(group: IpAddr, view: SourceView<'_>) -> Self {
        let state = view.state;
        let neighbor = view.rpf_neighbor().map(|neighbor| neighbor.address);
        let is_output = |&interface: &_| view.inherited_olist(interface) && Some(interface) != state.input;
        let outputs = view.interfaces().filter(is_output).collect();
        let way = way(view.address, view.rpf, neighbor, true);
        let pruned = state.rpt_downstream.iter().filter(|(_, state)| state.is_pruned());
        Self {
            source: Some(view.address),
            input: state.input,
            spt_bit: state.spt_bit,
            keepalive: state.keepalive,
            register: state.register,
            rpt_prunes: pruned.map(|(link, _)| link).collect(),
            is_pruned_from_rpt: view.shared.state.tree.upstream.neighbor().is_some() && view.is_pruned_periodically(),
            ..Self::new(group, view.shared, &state.tree, way, outputs)
        }
    }
}

impl Router {
    pub fn status(&self, mrib: &dyn Mrib) -> RouterStatus {
        let zones = self.rp_set.zones.iter().map(|(&scope, zone)| ZoneStatus {
            scope,
            hash_mask_len: zone.hash_mask_len,
            bsr: match &zone.election {
                Election::AcceptAny { .. } => None,
                Election::AcceptPreferred(bsr) => Some(BsrStatus {
                    address: bsr.address,
                    priority: bsr.priority,
                    since: bsr.since,
                }),
            },
        });
        RouterStatus {
            links: self.link_statuses(),
            zones: zones.collect(),
            mappings: self.mappings(mrib),
            groups: self.groups.len(),
            sources: self.source_count,
            statistics: self.outbox.statistics.clone(),
        }
    }

    fn link_statuses(&self) -> Vec<LinkStatus> {
        let mut statuses = Vec::new();
        for (&id, link) in &self.links {
            let neighbors = link.neighbors.iter().map(|(&address, neighbor)| NeighborStatus {
                address,
                hello: neighbor.hello.clone(),
                since: neighbor.since,
                expiry: neighbor.expiry,
            });
            statuses.push(LinkStatus {
                id,
                name: link.settings.name.clone(),
                address: link.address(),
                secondary_addresses: link.hello(0).secondary_addresses,
                is_passive: link.settings.passive,
                other_dr: link.other_dr,
                generation_id: link.generation_id,
                next_hello: link.speaks().then_some(link.hello_at),
                neighbors: neighbors.collect(),
                elections: link.elections.iter().map(ElectionStatus::new).collect(),
            });
        }
        statuses
    }

    fn mappings(&self, mrib: &dyn Mrib) -> Vec<RpMapping> {
        let mapping = |groups, rp, is_bidirectional, learnt| {
            let rpf = Rpf::towards(rp, mrib, &self.links);
            let way = if is_bidirectional {
                way_to_rpa(rp, rpa_rpf(rp, mrib, &self.links))
            } else {
                way(rp, rpf, rpf.neighbor.map(|neighbor| neighbor.address), false)
            };
            RpMapping {
                groups,
                rp,
                way,
                is_bidirectional,
                learnt,
            }
        };
        let all_groups = self.family().pick(
            IpNet::new_assert([224, 0, 0, 0].into(), 4),
            IpNet::new_assert([0xff00, 0, 0, 0, 0, 0, 0, 0].into(), 8),
        );
        let mut mappings = Vec::new();
        for rp in &self.settings.static_rps {
            let Some(policy) = &rp.groups else {
                mappings.push(mapping(all_groups, rp.address, rp.is_bidirectional, None));
                continue;
            };
            let accepted = policy.entries.iter().filter(|entry| entry.accept);
            for entry in accepted.filter(|entry| entry.family.is_none_or(|family| family == self.family())) {
                mappings.push(mapping(
                    entry.destination.unwrap_or(all_groups),
                    rp.address,
                    rp.is_bidirectional,
                    None,
                ));
            }
        }
        for zone in self.rp_set.zones.values() {
            let bsr = match &zone.election {
                Election::AcceptAny { .. } => None,
                Election::AcceptPreferred(bsr) => Some(bsr.address),
            };
            for (&groups, range) in zone.ranges.iter().filter(|(_, range)| !range.is_bidirectional) {
                for known in &range.mappings {
                    let learnt = Learnt {
                        bsr,
                        priority: known.priority,
                        since: known.since,
                        expiry: known.expiry,
                    };
                    mappings.push(mapping(groups, known.rp, false, Some(learnt)));
                }
            }
        }
        mappings
    }

    /// By group and then source, with (*,G) first.
    pub fn trees_after<'a>(
        &'a self,
        after: Option<(IpAddr, Option<IpAddr>)>,
        mrib: &'a dyn Mrib,
    ) -> impl Iterator<Item = TreeRow> {
        let first_group = after.map_or(self.family().unspecified(), |(group, _)| group);
        let groups = self.groups.range(first_group..);
        groups.flat_map(move |(&address, group)| self.trees_of(address, group, after, mrib))
    }

    fn trees_of<'a>(
        &'a self,
        address: IpAddr,
        group: &'a Group,
        after: Option<(IpAddr, Option<IpAddr>)>,
        mrib: &'a dyn Mrib,
    ) -> impl Iterator<Item = TreeRow> {
        let shared = SharedView {
            setting: self.setting(address, mrib),
            state: &group.shared,
        };
        let is_due = move |source| Some((address, source)) > after;
        let has_source_trees = !shared.setting.is_bidirectional;
        let has_shared = is_due(None) && !group.shared.tree.is_idle();
        let sources = group
            .sources
            .iter()
            .filter(move |&(&source, _)| has_source_trees && is_due(Some(source)));
        let rows = sources.map(move |(&source, state)| {
            let view = SourceView {
                shared,
                address: source,
                rpf: source_rpf(&shared.setting, mrib, source, state),
                state,
            };
            TreeRow::of_source(address, view)
        });
        has_shared
            .then(|| TreeRow::of_shared(address, shared))
            .into_iter()
            .chain(rows)
    }
}
