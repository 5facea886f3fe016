//! The ingress LSR. Each S2L sub-LSP has a Path message and a sub-group of its own (RFC 4875 section 10.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{ExplicitHop, Template};
use serde::{Deserialize, Serialize};

use super::{Node, lifetime};
use crate::mpls::{Effects, NextHop, SubLspFailure, Underlay};
use crate::time::{Deadlines, Time, earliest};
use crate::wire::ip::is_link_local;
use crate::wire::mpls::{FIRST_LABEL, LAST_LABEL, Lsp, Session};
use crate::wire::rsvp::{Descriptor, ErrorSpec, Kind, Message, Sender, SessionAttribute, SubGroup, TokenBucket};

/// A leaf stays for this long after it is pruned, so that no PathTear overtakes its last packets.
const LINGER: Duration = Duration::from_secs(3);
/// For a Path that is not answered. It doubles, up to the refresh interval.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const USUAL_MTU: u16 = 1500;

/// One leaf of a tunnel of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubLsp {
    pub session: Session,
    pub leaf: IpAddr,
    /// Its place among the templates.
    pub template: Option<usize>,
}

type Key = (Session, IpAddr);

#[derive(Clone, Serialize, Deserialize)]
struct Tunnel {
    lsp_id: u16,
    template: Option<usize>,
    /// By their sub-groups.
    leaves: BTreeMap<u16, IpAddr>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Reservation {
    label: u32,
    expires_at: Time,
}

#[derive(Clone, Serialize, Deserialize)]
struct Branch {
    references: usize,
    sub_group: u16,
    /// Where its last Path went.
    hop: Option<NextHop>,
    reservation: Option<Reservation>,
    error: Option<ErrorSpec>,
    send_at: Option<Time>,
    retry: Duration,
    retire_at: Option<Time>,
}

impl Branch {
    fn deadline(&self) -> Option<Time> {
        let expiry = self.reservation.map(|reservation| reservation.expires_at);
        earliest([self.send_at, self.retire_at, expiry])
    }

    fn lose_reservation(&mut self, now: Time) {
        if self.reservation.take().is_some() {
            self.send_at = Some(now + self.retry);
        }
    }

    fn has_failed(&self) -> bool {
        self.references > 0 && self.reservation.is_none()
    }
}

pub(super) type SavedHeads = Vec<SavedHead>;

#[derive(Serialize, Deserialize)]
pub(super) struct SavedHead {
    session: Session,
    tunnel: Tunnel,
    branches: Vec<(IpAddr, Branch)>,
}

pub(super) struct Heads {
    tunnels: BTreeMap<Session, Tunnel>,
    branches: BTreeMap<Key, Branch>,
    deadlines: Deadlines<Key>,
    /// The tunnels whose labels may have changed.
    changed: BTreeSet<Session>,
    /// For LSP IDs and sub-groups. Some routers tell tunnels apart by these alone.
    last_id: u16,
    pub may_have_other_routes: bool,
}

impl Heads {
    pub fn new(last_id: u16) -> Self {
        Self {
            tunnels: BTreeMap::new(),
            branches: BTreeMap::new(),
            deadlines: Deadlines::default(),
            changed: BTreeSet::new(),
            last_id,
            may_have_other_routes: false,
        }
    }

    /// Keeps its deadline and the tunnel's labels up to date.
    fn edit(&mut self, key: Key, change: impl FnOnce(&mut Branch)) {
        let Some(branch) = self.branches.get_mut(&key) else {
            return;
        };
        let label = |branch: &Branch| branch.reservation.map(|reservation| reservation.label);
        let old_deadline = branch.deadline();
        let old_label = label(branch);
        change(branch);
        self.deadlines.reschedule(key, old_deadline, branch.deadline());
        if label(branch) != old_label {
            self.changed.insert(key.0);
        }
    }

    fn keys(&self) -> Vec<Key> {
        self.branches.keys().copied().collect()
    }

    fn branches_of(&self, session: Session) -> impl Iterator<Item = (IpAddr, &Branch)> {
        let leaves = self
            .tunnels
            .get(&session)
            .into_iter()
            .flat_map(|tunnel| tunnel.leaves.values());
        leaves.filter_map(move |&leaf| Some((leaf, self.branches.get(&(session, leaf))?)))
    }

    pub fn graft(
        &mut self,
        now: Time,
        SubLsp {
            session,
            leaf,
            template,
        }: SubLsp,
    ) {
        if !self.branches.contains_key(&(session, leaf)) {
            self.add(now, session, leaf, template);
        }
        self.edit((session, leaf), |branch| {
            branch.references += 1;
            branch.retire_at = None;
        });
        if let Some(tunnel) = self.tunnels.get_mut(&session)
            && std::mem::replace(&mut tunnel.template, template) != template
        {
            for leaf in Vec::from_iter(tunnel.leaves.values().copied()) {
                self.edit((session, leaf), |branch| branch.send_at = Some(now));
            }
        }
    }

    /// A tunnel has room for 65,535 leaves.
    fn add(&mut self, now: Time, session: Session, leaf: IpAddr, template: Option<usize>) {
        self.last_id = self.last_id % u16::MAX + 1;
        let tunnel = self.tunnels.entry(session).or_insert(Tunnel {
            lsp_id: self.last_id,
            template,
            leaves: BTreeMap::new(),
        });
        let mut ids = (self.last_id..=u16::MAX).chain(1..self.last_id);
        let Some(sub_group) = ids.find(|id| !tunnel.leaves.contains_key(id)) else {
            return;
        };
        tunnel.leaves.insert(sub_group, leaf);
        let branch = Branch {
            references: 0,
            sub_group,
            hop: None,
            reservation: None,
            error: None,
            send_at: Some(now),
            retry: FIRST_RETRY,
            retire_at: None,
        };
        self.deadlines.reschedule((session, leaf), None, branch.deadline());
        self.branches.insert((session, leaf), branch);
    }

    pub fn prune(&mut self, now: Time, SubLsp { session, leaf, .. }: SubLsp) {
        self.edit((session, leaf), |branch| {
            branch.references = branch.references.saturating_sub(1);
            if branch.references == 0 {
                branch.retire_at = Some(now + LINGER);
            }
        });
    }

    pub fn refresh_all(&mut self, now: Time) {
        for key in self.keys() {
            self.edit(key, |branch| branch.send_at = Some(now));
        }
    }

    pub fn tear_on(&mut self, is_gone: &dyn Fn(u32) -> bool, node: &mut Node) {
        for key in self.keys() {
            if self.branches[&key].hop.is_some_and(|hop| is_gone(hop.link)) {
                self.tear(key, node);
            }
        }
    }

    /// A Resv, a ResvTear or a PathErr.
    pub fn on_answer(&mut self, now: Time, link: u32, message: &Message, node: &mut Node) {
        node.counters.errors_received += u64::from(message.kind == Kind::PathErr);
        for descriptor in &message.descriptors {
            let Some(key) = self.answered(link, message.session, descriptor, node.address) else {
                node.counters.foreign += 1;
                continue;
            };
            match (message.kind, descriptor.label, message.error) {
                (Kind::Resv, Some(label @ FIRST_LABEL..=LAST_LABEL), _) => self.edit(key, |branch| {
                    let expires_at = now + lifetime(message);
                    if branch.reservation.replace(Reservation { label, expires_at }).is_none() {
                        branch.send_at = Some(node.next_refresh(now));
                    }
                    branch.error = None;
                    branch.retry = FIRST_RETRY;
                }),
                // Penultimate hop popping would leave nothing to tell the tunnel by.
                (Kind::Resv, ..) => self.edit(key, |branch| {
                    let refusal = |hop: NextHop| ErrorSpec::routing_problem(hop.address, ErrorSpec::UNACCEPTABLE_LABEL);
                    branch.error = branch.hop.map(refusal);
                }),
                // RFC 4875 section 11.3.
                (Kind::PathErr, _, Some(error)) if error.has_removed_state => self.edit(key, |branch| {
                    branch.error = Some(error);
                    branch.lose_reservation(now);
                }),
                // Any other changes no state (RFC 2205 section 3.1.7).
                (Kind::PathErr, _, Some(error)) if !error.is_notice() => {
                    self.edit(key, |branch| branch.error = Some(error));
                }
                (Kind::ResvTear, ..) => self.edit(key, |branch| branch.lose_reservation(now)),
                _ => {}
            }
        }
    }

    /// The sub-LSP that a descriptor is about, if its Path went out of this link.
    fn answered(&self, link: u32, session: Session, descriptor: &Descriptor, address: IpAddr) -> Option<Key> {
        let tunnel = self.tunnels.get(&session)?;
        let key = (session, *tunnel.leaves.get(&descriptor.sub_group.id)?);
        let lsp_id = tunnel.lsp_id;
        let is_ours = descriptor.sender == Sender { address, lsp_id } && descriptor.sub_group.originator == address;
        (is_ours && self.branches.get(&key)?.hop?.link == link).then_some(key)
    }

    pub fn next_labels(&self, session: Session) -> BTreeSet<(NextHop, u32)> {
        let branches = self.branches_of(session);
        branches
            .filter_map(|(_, branch)| Some((branch.hop?, branch.reservation?.label)))
            .collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    pub fn advance(&mut self, node: &mut Node, effects: &mut Effects<'_>) {
        let now = effects.now;
        if std::mem::take(&mut self.may_have_other_routes) {
            for key in self.keys() {
                if self.route(key, node, effects.underlay) != self.branches[&key].hop {
                    self.edit(key, |branch| branch.send_at = Some(now));
                }
            }
        }
        while let Some(key) = self.deadlines.pop_due(now) {
            self.on_deadline(key, node, effects);
        }
        effects
            .changed
            .extend(std::mem::take(&mut self.changed).into_iter().map(Lsp::Rsvp));
    }

    fn on_deadline(&mut self, key: Key, node: &mut Node, effects: &Effects<'_>) {
        let now = effects.now;
        let Some(branch) = self.branches.get(&key) else { return };
        if branch.retire_at.is_some_and(|at| at <= now) {
            self.tear(key, node);
            return self.remove(key);
        }
        let hop = self.route(key, node, effects.underlay);
        if hop != branch.hop {
            self.tear(key, node);
        }
        self.edit(key, |branch| {
            branch.hop = hop;
            branch.reservation.take_if(|reservation| reservation.expires_at <= now);
            branch.send_at = match (hop, branch.reservation) {
                (None, _) => None,
                (Some(_), Some(_)) => Some(node.next_refresh(now)),
                (Some(_), None) => {
                    let pause = branch.retry.min(node.refresh_interval);
                    branch.retry = 2 * pause;
                    Some(now + pause)
                }
            };
        });
        self.send(Kind::Path, key, node);
    }

    /// RFC 4875 section 7.2.2.
    fn tear(&mut self, key: Key, node: &mut Node) {
        self.send(Kind::PathTear, key, node);
        self.edit(key, |branch| {
            branch.hop = None;
            branch.reservation = None;
            branch.error = None;
            branch.retry = FIRST_RETRY;
        });
    }

    fn remove(&mut self, key @ (session, _): Key) {
        let Some(branch) = self.branches.remove(&key) else {
            return;
        };
        self.deadlines.reschedule(key, branch.deadline(), None);
        if let Some(tunnel) = self.tunnels.get_mut(&session) {
            tunnel.leaves.remove(&branch.sub_group);
            if tunnel.leaves.is_empty() {
                self.tunnels.remove(&session);
            }
        }
    }

    fn template<'a>(&self, session: Session, node: &'a Node) -> &'a Template {
        static DEFAULT: Template = Template::DEFAULT;
        let place = self.tunnels.get(&session).and_then(|tunnel| tunnel.template);
        place.and_then(|place| node.templates.get(place)).unwrap_or(&DEFAULT)
    }

    /// The template's hops to the leaf, and the leaf.
    fn explicit_route(&self, (session, leaf): Key, node: &Node) -> Vec<ExplicitHop> {
        let path = self.template(session, node).paths.iter().find(|path| path.leaf == leaf);
        let mut hops = path.map(|path| path.hops.clone()).unwrap_or_default();
        if hops.last().is_none_or(|last| last.address != leaf) {
            hops.push(ExplicitHop {
                address: leaf,
                is_loose: true,
            });
        }
        hops
    }

    /// Of equal paths it keeps its own, or takes one of the tunnel's, so that sub-LSPs do not part and merge again.
    /// Without any, a reservation stands until it times out, since the neighbour may not notice a short outage.
    fn route(&self, key: Key, node: &Node, underlay: &dyn Underlay) -> Option<NextHop> {
        let first = self.explicit_route(key, node).first()?.address;
        let branch = self.branches.get(&key)?;
        let mut hops = underlay.next_hops(first);
        hops.retain(|hop| node.links.contains_key(&hop.link));
        match hops[..] {
            [] => branch.reservation.and(branch.hop),
            [only] => Some(only),
            [any, ..] => {
                let of_tunnel = self.branches_of(key.0).filter_map(|(_, other)| other.hop);
                let mut used = branch.hop.into_iter().chain(of_tunnel);
                Some(used.find(|hop| hops.contains(hop)).unwrap_or(any))
            }
        }
    }

    /// A Path or a PathTear, if the sub-LSP has a next hop.
    fn send(&self, kind: Kind, key @ (session, leaf): Key, node: &mut Node) {
        let (
            Some(tunnel),
            Some(&Branch {
                hop: Some(hop),
                sub_group,
                ..
            }),
        ) = (self.tunnels.get(&session), self.branches.get(&key))
        else {
            return;
        };
        let descriptor = Descriptor {
            sender: Sender {
                address: node.address,
                lsp_id: tunnel.lsp_id,
            },
            sub_group: SubGroup {
                originator: node.address,
                id: sub_group,
            },
            label: None,
            leaves: vec![leaf],
        };
        let template = self.template(session, node);
        let mut message = Message::new(
            kind,
            session,
            TokenBucket::new(template.bandwidth_kbps, USUAL_MTU),
            descriptor,
        );
        message.hop = node.hop_on(hop.link, hop.link);
        if kind == Kind::Path {
            message.refresh_period = node.refresh_period();
            message.explicit_route = with_first_hop(hop, self.explicit_route(key, node));
            message.is_shared_explicit = true;
            message.attribute = Some(SessionAttribute {
                setup_priority: template.setup_priority,
                hold_priority: template.hold_priority,
                name: format!("mvpn-{}-{}", session.p2mp_id, session.tunnel_id).into_bytes(),
            });
        }
        node.send(hop, Some(leaf), &message);
    }

    pub fn count(&self) -> usize {
        self.branches.len()
    }

    pub fn has_failure(&self, session: Session) -> bool {
        self.branches_of(session).any(|(_, branch)| branch.has_failed())
    }

    pub fn failures(&self) -> impl Iterator<Item = SubLspFailure> {
        let failed = self.branches.iter().filter(|(_, branch)| branch.has_failed());
        failed.map(|(&(session, leaf), branch)| SubLspFailure {
            session,
            leaf,
            has_route: branch.hop.is_some(),
            error: branch.error,
        })
    }

    pub fn save(&self) -> SavedHeads {
        let save = |(&session, tunnel): (&Session, &Tunnel)| SavedHead {
            session,
            tunnel: tunnel.clone(),
            branches: self
                .branches_of(session)
                .map(|(leaf, branch)| (leaf, branch.clone()))
                .collect(),
        };
        self.tunnels.iter().map(save).collect()
    }

    /// Those that are not grafted again are torn down.
    pub fn resume(&mut self, now: Time, saved: SavedHeads) {
        for SavedHead {
            session,
            tunnel,
            branches,
        } in saved
        {
            self.tunnels.insert(session, tunnel);
            for (leaf, mut branch) in branches {
                branch.references = 0;
                branch.retire_at = Some(now + LINGER);
                self.deadlines.reschedule((session, leaf), None, branch.deadline());
                self.branches.insert((session, leaf), branch);
            }
        }
    }
}

/// The first subobject has to name the router that gets the Path (RFC 3209 section 4.3.4.1).
fn with_first_hop(hop: NextHop, mut route: Vec<ExplicitHop>) -> Vec<ExplicitHop> {
    let is_named = route
        .first()
        .is_some_and(|first| !first.is_loose || first.address == hop.address);
    // No subobject can name such a neighbour, and without any the Path follows the routes.
    if !is_named && is_link_local(hop.address) && route.len() == 1 {
        return Vec::new();
    }
    if !is_named && !is_link_local(hop.address) {
        let first = ExplicitHop {
            address: hop.address,
            is_loose: false,
        };
        route.insert(0, first);
    }
    route
}
