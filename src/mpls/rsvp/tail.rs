//! The egress LSR. It answers any Path for the PE, since that may come before the tunnel's A-D route.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Node, lifetime};
use crate::mpls::labels::Labels;
use crate::mpls::{Effects, NextHop};
use crate::time::{Deadlines, Time};
use crate::wire::mpls::{Lsp, Session};
use crate::wire::rsvp::{Descriptor, ErrorSpec, Hop, Kind, Message, Sender, SubGroup, TokenBucket};

const MAX_PATH_STATES: usize = 1 << 16;
/// Of one LSP. A router splits a Path only to fit its leaves in, and we are one leaf.
const MAX_SUB_GROUPS: usize = 16;
/// A head has two LSPs while it reroutes.
const MAX_SHARERS: usize = 4;

type Key = (Session, Sender, SubGroup);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PathState {
    link: u32,
    previous_hop: Hop,
    /// Our address in it.
    leaf: IpAddr,
    traffic: TokenBucket,
    is_shared_explicit: bool,
    records_route: bool,
    expires_at: Time,
    refresh_at: Time,
}

impl PathState {
    fn deadline(&self) -> Time {
        self.expires_at.min(self.refresh_at)
    }

    fn next_hop(&self) -> NextHop {
        NextHop {
            link: self.link,
            address: self.previous_hop.address,
        }
    }
}

/// All sub-groups of an LSP have one label (RFC 4875 section 6.1).
#[derive(Default)]
struct Tail {
    label: Option<u32>,
    paths: BTreeMap<SubGroup, PathState>,
}

pub(super) type SavedTails = Vec<(Key, u32, PathState)>;

#[derive(Default)]
pub(super) struct Tails {
    tunnels: BTreeMap<Session, BTreeMap<Sender, Tail>>,
    count: usize,
    deadlines: Deadlines<Key>,
    unused_labels: Vec<u32>,
}

fn key_of(message: &Message) -> Option<(Key, &Descriptor)> {
    let descriptor = message.descriptors.first()?;
    Some(((message.session, descriptor.sender, descriptor.sub_group), descriptor))
}

fn message_about(kind: Kind, (session, sender, sub_group): Key, traffic: TokenBucket, leaves: Vec<IpAddr>) -> Message {
    let descriptor = Descriptor {
        sender,
        sub_group,
        label: None,
        leaves,
    };
    Message::new(kind, session, traffic, descriptor)
}

/// Answers a Path with a Routing Problem about some of its leaves.
fn refuse(key: Key, path: &PathState, leaves: Vec<IpAddr>, problem: u16, node: &mut Node) {
    let mut message = message_about(Kind::PathErr, key, path.traffic, leaves);
    message.error = Some(ErrorSpec::routing_problem(node.address, problem));
    node.send(path.next_hop(), None, &message);
}

/// A Resv with its label, or a ResvTear without.
fn reservation(key: Key, path: &PathState, label: Option<u32>, node: &Node) -> Message {
    let kind = if label.is_some() { Kind::Resv } else { Kind::ResvTear };
    let mut message = message_about(kind, key, path.traffic, vec![path.leaf]);
    message.hop = node.hop_on(path.link, path.previous_hop.handle);
    message.is_shared_explicit = path.is_shared_explicit;
    if kind == Kind::Resv {
        message.refresh_period = node.refresh_period();
        message.descriptors[0].label = label;
        if path.records_route {
            message.recorded_route.push(node.address_on(path.link));
        }
    }
    message
}

impl Tails {
    /// The other LSPs of the tunnel that share a path's reservation (RFC 3209 section 4.6.4).
    fn sharers(&self, (session, own, _): Key, path: &PathState) -> Vec<Descriptor> {
        let Some(tails) = self.tunnels.get(&session) else {
            return Vec::new();
        };
        if !path.is_shared_explicit {
            return Vec::new();
        }
        let others = tails.iter().filter(|&(&sender, _)| sender != own);
        let describe = |(&sender, tail): (&Sender, &Tail)| {
            let (&sub_group, shared) = tail
                .paths
                .iter()
                .find(|(_, other)| other.next_hop() == path.next_hop())?;
            Some(Descriptor {
                sender,
                sub_group,
                label: Some(tail.label?),
                leaves: vec![shared.leaf],
            })
        };
        others.take(MAX_SHARERS).filter_map(describe).collect()
    }

    fn tail(&mut self, (session, sender, _): Key) -> Option<&mut Tail> {
        self.tunnels.get_mut(&session)?.get_mut(&sender)
    }

    fn all(&self) -> Vec<(Key, Option<u32>, PathState)> {
        let mut all = Vec::new();
        for (&session, tails) in &self.tunnels {
            for (&sender, tail) in tails {
                for (&sub_group, path) in &tail.paths {
                    all.push(((session, sender, sub_group), tail.label, path.clone()));
                }
            }
        }
        all
    }

    fn insert(&mut self, key @ (session, sender, sub_group): Key, path: PathState) -> &mut Tail {
        let tail = self.tunnels.entry(session).or_default().entry(sender).or_default();
        let deadline = path.deadline();
        let old = tail.paths.insert(sub_group, path);
        self.count += usize::from(old.is_none());
        self.deadlines
            .reschedule(key, old.map(|old| old.deadline()), Some(deadline));
        tail
    }

    fn remove(&mut self, key @ (session, sender, sub_group): Key) {
        let Some(tails) = self.tunnels.get_mut(&session) else {
            return;
        };
        let Some(tail) = tails.get_mut(&sender) else { return };
        let Some(path) = tail.paths.remove(&sub_group) else {
            return;
        };
        self.count -= 1;
        self.deadlines.reschedule(key, Some(path.deadline()), None);
        if tail.paths.is_empty() {
            self.unused_labels.extend(tail.label);
            tails.remove(&sender);
        }
        if tails.is_empty() {
            self.tunnels.remove(&session);
        }
    }

    fn has_room_for(&mut self, key: Key) -> bool {
        let has_room = self.count < MAX_PATH_STATES;
        match self.tail(key) {
            Some(tail) => tail.paths.contains_key(&key.2) || (has_room && tail.paths.len() < MAX_SUB_GROUPS),
            None => has_room,
        }
    }

    /// Each is answered at once, so that a head which repeats its Path need not wait for our refresh.
    pub fn on_path(&mut self, now: Time, link: u32, message: &Message, node: &mut Node) {
        let (Some((key, descriptor)), Some(previous_hop)) = (key_of(message), message.hop) else {
            return;
        };
        let (ours, others): (Vec<_>, Vec<_>) = descriptor.leaves.iter().partition(|&&leaf| node.owns(leaf));
        let path = PathState {
            link,
            previous_hop,
            leaf: ours.first().copied().unwrap_or(node.address),
            traffic: message.traffic,
            is_shared_explicit: message.is_shared_explicit,
            records_route: !message.recorded_route.is_empty(),
            expires_at: now + lifetime(message),
            refresh_at: now,
        };
        if !others.is_empty() {
            node.counters.transit_requests += 1;
            refuse(key, &path, others, ErrorSpec::NO_ROUTE, node);
        }
        if ours.is_empty() {
            // RFC 4875 section 7.2.1.
            self.on_path_tear(link, message);
        } else if self.has_room_for(key) {
            self.insert(key, path);
        } else {
            node.counters.over_limit += 1;
            refuse(key, &path, ours, ErrorSpec::LABEL_ALLOCATION_FAILURE, node);
        }
    }

    /// One that comes the way that the Path has left is ignored (RFC 2205 section 3.1.5).
    pub fn on_path_tear(&mut self, link: u32, message: &Message) {
        let (Some((key, _)), Some(hop)) = (key_of(message), message.hop) else {
            return;
        };
        let address = hop.address;
        let path = self.tail(key).and_then(|tail| tail.paths.get(&key.2));
        if path.is_some_and(|path| path.next_hop() == NextHop { link, address }) {
            self.remove(key);
        }
    }

    pub fn refresh_all(&mut self, now: Time) {
        for (key, _, path) in self.all() {
            self.insert(
                key,
                PathState {
                    refresh_at: now,
                    ..path
                },
            );
        }
    }

    pub fn tear_on(&mut self, is_gone: &dyn Fn(u32) -> bool, node: &mut Node) {
        for (key, _, path) in self.all().into_iter().filter(|(.., path)| is_gone(path.link)) {
            node.send(path.next_hop(), None, &reservation(key, &path, None, node));
            self.remove(key);
        }
    }

    pub fn has(&self, session: Session) -> bool {
        self.tunnels.contains_key(&session)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    pub fn advance(&mut self, node: &mut Node, effects: &mut Effects<'_>) {
        while let Some(key) = self.deadlines.pop_due(effects.now) {
            self.on_deadline(key, node, effects);
        }
        for label in self.unused_labels.drain(..) {
            effects.labels.free(label);
        }
    }

    fn on_deadline(&mut self, key @ (session, _, sub_group): Key, node: &mut Node, effects: &mut Effects<'_>) {
        let Some(tail) = self.tail(key) else { return };
        let Some(path) = tail.paths.get(&sub_group).cloned() else {
            return;
        };
        if path.expires_at <= effects.now {
            return self.remove(key);
        }
        tail.label = tail.label.or_else(|| effects.labels.allocate(Lsp::Rsvp(session)));
        if tail.label.is_none() {
            node.counters.over_limit += 1;
            refuse(key, &path, vec![path.leaf], ErrorSpec::LABEL_ALLOCATION_FAILURE, node);
            return self.remove(key);
        }
        let mut message = reservation(key, &path, tail.label, node);
        message.descriptors.extend(self.sharers(key, &path));
        node.send(path.next_hop(), None, &message);
        let refresh_at = node.next_refresh(effects.now);
        self.insert(key, PathState { refresh_at, ..path });
    }

    pub fn save(&self) -> SavedTails {
        let all = self.all().into_iter();
        all.filter_map(|(key, label, path)| Some((key, label?, path))).collect()
    }

    pub fn resume(&mut self, now: Time, saved: SavedTails, labels: &mut Labels) {
        for (key, label, path) in saved {
            labels.assign(label, Lsp::Rsvp(key.0));
            self.insert(
                key,
                PathState {
                    refresh_at: now,
                    ..path
                },
            )
            .label = Some(label);
        }
    }
}
