//! What a router reports, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::bidir::rpa_rpf;
use super::bootstrap::Election;
use super::downstream::Downstream;
use super::election::{DfElection, State};
use super::macros::{SharedView, SourceView};
use super::mrib::Rpf;
use super::state::{Group, Tree};
use super::step::source_rpf;
use super::{Interface, LinkId, Mrib, Register, Router, UnicastRoute};
use crate::time::Time;
use crate::wire::DecodeError;
use crate::wire::pim::{Candidate, Hello, Kind};

/// Why a message, or a part of one, was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// It is not from or to an address that its type allows.
    WrongAddress,
    /// Its sender has said no Hello.
    NotANeighbor,
    NeighborLimit,
    StateLimit,
    /// A Join(*,G) names another RP than ours, or we know none.
    OtherRp,
    AnySourceInSsmRange,
    /// A Register came for a group whose RP we are not, at that address.
    NotTheRp,
    StopNotFromRp,
    /// The route to the bootstrap router leads to no neighbour.
    NoWayToBsr,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Refusals {
    pub count: u64,
    pub last_at: Time,
    /// The sender of the last one. At the state limit, its source or group.
    pub last_from: IpAddr,
    /// The settings have changed since, or that sender has done better.
    pub is_overcome: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    pub sent: BTreeMap<Kind, u64>,
    pub received: BTreeMap<Kind, u64>,
    /// Of those received.
    pub errors: BTreeMap<Kind, u64>,
    pub checksum_errors: u64,
    pub format_errors: u64,
    pub refusals: BTreeMap<Reason, Refusals>,
}

impl Statistics {
    pub(super) fn count_sent(&mut self, kind: Kind) {
        *self.sent.entry(kind).or_default() += 1;
    }

    pub(super) fn count_received(&mut self, kind: Kind, is_accepted: bool) {
        *self.received.entry(kind).or_default() += 1;
        *self.errors.entry(kind).or_default() += u64::from(!is_accepted);
    }

    pub(super) fn count_damaged(&mut self, error: DecodeError) {
        match error {
            DecodeError::Checksum => self.checksum_errors += 1,
            DecodeError::TooShort | DecodeError::Malformed | DecodeError::Foreign => self.format_errors += 1,
        }
    }

    pub(super) fn refuse(&mut self, now: Time, reason: Reason, from: IpAddr) {
        let count = self.refusals.get(&reason).map_or(0, |old| old.count) + 1;
        let refusals = Refusals {
            count,
            last_at: now,
            last_from: from,
            is_overcome: false,
        };
        self.refusals.insert(reason, refusals);
    }

    /// The sender has been heard without the fault.
    pub(super) fn overcome(&mut self, reason: Reason, sender: IpAddr) {
        if let Some(refusals) = self.refusals.get_mut(&reason) {
            refusals.is_overcome |= refusals.last_from == sender;
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouterStatus {
    pub links: Vec<LinkStatus>,
    pub zones: Vec<ZoneStatus>,
    /// The static ones of this table first.
    pub mappings: Vec<RpMapping>,
    pub groups: usize,
    pub sources: usize,
    pub statistics: Statistics,
}

/// One that runs.
#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub id: LinkId,
    pub name: String,
    /// Unspecified if it has none, and so cannot speak.
    pub address: IpAddr,
    pub secondary_addresses: Vec<IpAddr>,
    pub is_passive: bool,
    /// `None` while we are the DR.
    pub other_dr: Option<IpAddr>,
    pub generation_id: u32,
    pub next_hello: Option<Time>,
    pub neighbors: Vec<NeighborStatus>,
    pub elections: Vec<ElectionStatus>,
}

/// That of the Designated Forwarder for one RPA.
#[derive(Debug, Serialize, Deserialize)]
pub struct ElectionStatus {
    pub rpa: IpAddr,
    /// As ietf-pim-bidir ends its name.
    pub state: String,
    pub df: Option<Candidate>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighborStatus {
    pub address: IpAddr,
    pub hello: Hello,
    pub since: Time,
    /// It is years away for a holdtime that never ends.
    pub expiry: Time,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ZoneStatus {
    /// `None` for the global zone.
    pub scope: Option<IpNet>,
    pub hash_mask_len: u8,
    /// `None` in the state Accept Any.
    pub bsr: Option<BsrStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BsrStatus {
    pub address: IpAddr,
    pub priority: u8,
    pub since: Time,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RpMapping {
    pub groups: IpNet,
    pub rp: IpAddr,
    pub way: Way,
    pub is_bidirectional: bool,
    /// `None` for a static RP.
    pub learnt: Option<Learnt>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Learnt {
    pub bsr: Option<IpAddr>,
    pub priority: u8,
    pub since: Time,
    pub expiry: Time,
}

/// Where the kernel's routes lead for the root of a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Way {
    /// A shared tree without an RP.
    NoRp,
    NoRoute,
    /// The address is ours.
    Local,
    /// Out of this link, on which PIM does not run.
    WithoutPim(LinkId),
    /// To a source on the subnet of this link.
    Connected(LinkId),
    /// To this next hop, if the route names one, which has said no Hello.
    NoNeighbor(LinkId, Option<IpAddr>),
    /// Towards an RPA, out of a link on which no router forwards for it.
    NoDf(LinkId),
    /// To RPF'.
    Neighbor(LinkId, IpAddr),
}

/// The state of (*,G) or of (S,G).
#[derive(Debug, Serialize, Deserialize)]
pub struct TreeRow {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
    pub is_source_specific: bool,
    pub is_bidirectional: bool,
    pub rp: Option<IpAddr>,
    pub since: Time,
    pub way: Way,
    /// Whether JoinDesired holds.
    pub is_joined: bool,
    /// Where the data is taken from.
    pub input: Option<Interface>,
    pub outputs: Vec<Output>,
    /// The links on which we have lost an Assert, each with its winner.
    pub lost_asserts: Vec<(LinkId, IpAddr)>,
    // The rest is of (S,G) alone.
    pub spt_bit: bool,
    pub keepalive: Option<Time>,
    pub register: Register,
    /// The links that have pruned the source from the shared tree, and whether we have.
    pub rpt_prunes: Vec<LinkId>,
    pub is_pruned_from_rpt: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Output {
    pub interface: Interface,
    /// That of its Join. `None` if it has members, or is inherited from (*,G).
    pub expiry: Option<Time>,
    pub is_prune_pending: bool,
}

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
