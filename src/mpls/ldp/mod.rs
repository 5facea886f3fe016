//! An LSR that distributes labels for multipoint LSPs alone. Section numbers are those of RFC 5036.

mod discovery;
mod peer;
mod session;
mod trees;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use mcastd_config as config;

use self::discovery::HelloTimer;
use self::peer::Peer;
pub use self::session::{ConnectionId, State};
use self::session::{Ending, News, Session};
use self::trees::Trees;
use super::{Action, CoreLinks, Effects, LdpCounters, LdpNeighborStatus, LdpStatus, links_named};
use crate::time::{Time, earliest, fired};
use crate::wire::ldp::{LdpId, Message, StatusCode};

pub struct Ldp {
    settings: config::Ldp,
    /// That of our own trees.
    root: IpAddr,
    links: BTreeMap<u32, HelloTimer>,
    /// Those of them that run.
    running: BTreeSet<u32>,
    /// All that a neighbour's routes may have as their next hop.
    addresses: BTreeSet<IpAddr>,
    peers: BTreeMap<LdpId, Peer>,
    trees: Trees,
    actions: Vec<Action>,
    serial: u64,
    counters: LdpCounters,
}

/// The settings of an LSR that does not run.
fn idle(address: IpAddr) -> config::Ldp {
    config::Ldp {
        interfaces: Vec::new(),
        lsr_id: Ipv4Addr::UNSPECIFIED,
        transport_address: address,
        hello_hold_time: 0,
        keepalive_time: 0,
        neighbors: Vec::new(),
    }
}

impl Ldp {
    pub(super) fn new(root: IpAddr) -> Self {
        Self {
            settings: idle(root),
            root,
            links: BTreeMap::new(),
            running: BTreeSet::new(),
            addresses: BTreeSet::new(),
            peers: BTreeMap::new(),
            trees: Trees::default(),
            actions: Vec::new(),
            serial: 0,
            counters: LdpCounters::default(),
        }
    }

    /// A session is restarted only for a setting that it depends on.
    pub(super) fn configure(&mut self, now: Time, root: IpAddr, settings: Option<&config::Ldp>, links: &CoreLinks) {
        let old = std::mem::replace(&mut self.settings, settings.cloned().unwrap_or_else(|| idle(root)));
        let identity = |settings: &config::Ldp| (settings.lsr_id, settings.transport_address, settings.keepalive_time);
        let is_another = std::mem::replace(&mut self.root, root) != root || identity(&old) != identity(&self.settings);
        let peers: Vec<_> = self
            .peers
            .iter()
            .map(|(&id, peer)| (id, peer.transport_address))
            .collect();
        for (id, address) in peers {
            if is_another || !self.is_welcome(address) || old.key_of(address) != self.settings.key_of(address) {
                self.forget(now, id, StatusCode::SHUTDOWN);
            }
        }

        let links = links_named(&self.settings.interfaces, links);
        let running = links.values().filter(|link| link.is_running).map(|link| link.index);
        let were_running = std::mem::replace(&mut self.running, running.collect());
        // The others say Hello at once.
        self.links
            .retain(|index, _| links.contains_key(index) && were_running.contains(index) && old == self.settings);
        if were_running != self.running {
            self.trees.mark_all();
        }
        for &index in links.keys() {
            self.links.entry(index).or_insert_with(|| HelloTimer::new(now));
        }
        let of_links = links.into_values().flat_map(|link| link.addresses);
        self.set_addresses(of_links.chain([root, self.settings.transport_address]).collect());
    }

    /// Section 3.5.5.1.
    fn set_addresses(&mut self, addresses: BTreeSet<IpAddr>) {
        let sessions = self.peers.values_mut().filter_map(|peer| peer.session.as_mut());
        for session in sessions.filter(|session| session.state == State::Operational) {
            session.send_addresses(Message::Address, &(&addresses - &self.addresses));
            session.send_addresses(Message::AddressWithdraw, &(&self.addresses - &addresses));
        }
        self.addresses = addresses;
    }

    fn open_session(&mut self, now: Time, peer: LdpId) -> Option<&mut Session> {
        self.serial += 1;
        let id = ConnectionId {
            peer,
            serial: self.serial,
        };
        let session = Session::new(now, id, LdpId::of(self.settings.lsr_id), self.settings.keepalive_time);
        Some(self.peers.get_mut(&peer)?.session.insert(session))
    }

    fn session(&mut self, id: ConnectionId) -> Option<&mut Session> {
        let session = self.peers.get_mut(&id.peer)?.session.as_mut();
        session.filter(|session| session.id == id)
    }

    fn end_session(&mut self, now: Time, id: LdpId, ending: &Ending) {
        let Some(session) = self.peers.get_mut(&id).and_then(|peer| peer.end_session(now, ending)) else {
            return;
        };
        if session.state == State::Operational {
            self.trees.forget(id);
            self.actions.push(Action::Tell(id, Some(ending.to_string())));
        }
        self.actions.push(Action::Close(session.id, session.outbound));
    }

    fn forget(&mut self, now: Time, id: LdpId, code: StatusCode) {
        self.end_session(now, id, &code.into());
        self.peers.remove(&id);
    }

    /// Whether a Hello has come with this transport address.
    pub fn has_heard(&self, address: IpAddr) -> bool {
        self.peers.values().any(|peer| peer.transport_address == address)
    }

    /// Returns `None` if the connection is to be closed at once.
    pub fn on_accepted(&mut self, now: Time, from: IpAddr) -> Option<ConnectionId> {
        let mut peers = self.peers.iter();
        let Some((&id, _)) = peers.find(|(_, peer)| peer.transport_address == from && !peer.is_active) else {
            self.counters.refused_connections += 1;
            return None;
        };
        self.end_session(now, id, &Ending::Closed("it has connected again".to_owned()));
        let session = self.open_session(now, id)?;
        session.on_connected(false);
        Some(session.id)
    }

    pub fn on_connected(&mut self, id: ConnectionId) {
        if let Some(session) = self.session(id) {
            session.on_connected(true);
        }
    }

    /// The connection failed or was closed, for this reason.
    pub fn on_closed(&mut self, now: Time, id: ConnectionId, reason: String) {
        if self.session(id).is_some() {
            self.end_session(now, id.peer, &Ending::Closed(reason));
        }
    }

    pub fn on_bytes(&mut self, now: Time, id: ConnectionId, bytes: &[u8]) {
        let Some(session) = self.session(id) else { return };
        let mut news = News::default();
        let outcome = session.on_bytes(now, bytes, &mut news);
        self.counters.malformed += news.malformed;
        self.counters.over_limit += news.over_limit;
        if news.is_operational {
            self.on_operational(now, id.peer);
        }
        if news.is_operational || news.has_other_addresses {
            self.trees.mark_leaves();
        }
        for message in news.labels {
            self.on_label_message(id.peer, message);
        }
        if let Err(ending) = outcome {
            self.end_session(now, id.peer, &ending);
        }
    }

    fn on_operational(&mut self, now: Time, id: LdpId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.since = now;
        if let Some(session) = &mut peer.session {
            session.send_addresses(Message::Address, &self.addresses);
        }
        self.actions.push(Action::Tell(id, None));
    }

    /// The next bytes to write, if any.
    pub fn output(&mut self, id: ConnectionId) -> Vec<u8> {
        let outbound = self.session(id).map(|session| std::mem::take(&mut session.outbound));
        outbound.unwrap_or_default()
    }

    pub fn stop(&mut self, now: Time) {
        self.configure(now, self.root, None, &CoreLinks::new());
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let hello = self.links.values().map(|timer| timer.next).min();
        let in_band = self.trees.has_in_band_changes().then_some(Time::START);
        earliest([hello, in_band, earliest(self.peers.values().map(Peer::deadline))])
    }

    pub(super) fn advance(&mut self, effects: &mut Effects<'_>) {
        let now = effects.now;
        self.expire_adjacencies(now);
        self.send_hellos(now);
        for id in Vec::from_iter(self.peers.keys().copied()) {
            self.advance_peer(now, id);
        }
        self.advance_trees(effects);
        effects.actions.append(&mut self.actions);
    }

    fn advance_peer(&mut self, now: Time, id: LdpId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let address = peer.transport_address;
        if let Some(Err(ending)) = peer.session.as_mut().map(|session| session.advance(now)) {
            self.end_session(now, id, &ending);
        } else if fired(&mut peer.connect_at, now)
            && let Some(session) = self.open_session(now, id)
        {
            let action = Action::Connect(session.id, address);
            self.actions.push(action);
        }
    }

    pub(super) fn status(&self, links: &CoreLinks) -> LdpStatus {
        let names = |is_wanted: &dyn Fn(u32) -> bool| {
            let wanted = links.iter().filter(|(_, link)| is_wanted(link.index));
            wanted.map(|(name, _)| name.clone()).collect()
        };
        let has_peer = |link| self.peers.values().any(|peer| peer.adjacencies.contains_key(&link));
        let counts = self.trees.counts();
        let neighbor = |(&id, peer): (&LdpId, &Peer)| {
            let [upstream_trees, downstream_trees] = counts.get(&id).copied().unwrap_or_default();
            LdpNeighborStatus {
                id,
                transport_address: peer.transport_address,
                links: names(&|link| peer.adjacencies.contains_key(&link)),
                state: peer
                    .session
                    .as_ref()
                    .map_or(State::NonExistent, |session| session.state),
                since: peer.since,
                capabilities: peer
                    .operational()
                    .map(|session| session.capabilities)
                    .unwrap_or_default(),
                upstream_trees,
                downstream_trees,
                last_error: peer.last_error.clone(),
            }
        };
        LdpStatus {
            id: LdpId::of(self.settings.lsr_id),
            transport_address: self.settings.transport_address,
            lonely_links: names(&|link| self.links.contains_key(&link) && !has_peer(link)),
            neighbors: self.peers.iter().map(neighbor).collect(),
            counters: self.counters,
        }
    }
}
