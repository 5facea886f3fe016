//! The gateway of one pseudo-interface (section 5.2).
//!
//! Local memberships make channels, each channel takes a relay of its source's selection, and each relay has a session.

mod backoff;
mod channel;
mod groups;
mod local;
mod saved;
mod selection;
mod session;
mod status;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::{self as config, Boundary, Family, RelayCandidate};

use self::channel::{Channel, Key};
use self::local::LocalLink;
pub use self::saved::SavedGateway;
pub use self::selection::{MAX_CANDIDATES, Resolution};
use self::selection::{Selection, Sessions};
use self::session::Session;
pub use self::status::{Counters, Fault, PathStatus, TunnelState};
use super::Entropy;
use crate::time::{Time, earliest};
use crate::tunnel::Admission;
use crate::wire::amt::Message;

/// Sources that are looked up in DNS. Further ones go to the configured relay, if there is one.
pub const MAX_SOURCES: usize = 1 << 10;
/// RFC 8777 section 3.2.2 allows 10 queries in 100 ms, and a look-up may need several.
const LOOKUP_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Send(SocketAddr, Vec<u8>),
    /// Writes a packet to the tun device.
    Deliver(Vec<u8>),
    /// To be answered with [`Gateway::on_resolution`].
    Resolve(IpAddr),
    Publish,
    /// A tunnel came up, or with a fault failed to.
    Tell(SocketAddr, Option<Fault>),
}

#[derive(Default)]
struct Outbox {
    actions: Vec<Action>,
    counters: Counters,
}

impl Outbox {
    fn send(&mut self, to: SocketAddr, message: Message<'_>) {
        *match message {
            Message::Discovery { .. } => &mut self.counters.discoveries,
            Message::Request { .. } => &mut self.counters.requests,
            Message::Teardown { .. } => &mut self.counters.teardowns,
            _ => &mut self.counters.updates,
        } += 1;
        self.actions.push(Action::Send(to, message.encode()));
    }
}

pub struct Gateway {
    settings: config::Gateway,
    /// What the proxy's upstream on this device does not let cross; local programs are held to it too.
    boundary: Boundary,
    local: LocalLink,
    selections: BTreeMap<Key, Selection>,
    sessions: Sessions,
    /// Each session's relay when the groups were last settled.
    tunnels: BTreeMap<RelayCandidate, SocketAddr>,
    groups: BTreeMap<IpAddr, Vec<Channel>>,
    unsettled: BTreeSet<IpAddr>,
    check_at: Option<Time>,
    advanced_at: Time,
    admission: Admission,
    next_lookup: Time,
    stopping: bool,
    outbox: Outbox,
    entropy: Entropy,
    random: fastrand::Rng,
}

impl Gateway {
    pub fn new(now: Time, settings: config::Gateway, boundary: Boundary, entropy: Entropy) -> Self {
        let mut seed = [0; 8];
        entropy(&mut seed);
        Self {
            local: LocalLink::new(now, &settings.name),
            selections: BTreeMap::from([(None, Selection::new(&settings.relays))]),
            settings,
            boundary,
            sessions: BTreeMap::new(),
            tunnels: BTreeMap::new(),
            groups: BTreeMap::new(),
            unsettled: BTreeSet::new(),
            check_at: None,
            advanced_at: now,
            admission: Admission::default(),
            next_lookup: now,
            stopping: false,
            outbox: Outbox::default(),
            entropy,
            random: fastrand::Rng::with_seed(u64::from_ne_bytes(seed)),
        }
    }

    pub fn settings(&self) -> &config::Gateway {
        &self.settings
    }

    pub fn boundary(&self) -> &Boundary {
        &self.boundary
    }

    pub fn counters(&self) -> Counters {
        self.outbox.counters
    }

    /// The data path's table, to be fetched at [`Action::Publish`].
    pub fn admission(&self) -> Admission {
        self.admission.clone()
    }

    /// The channels of each selection that is in use.
    fn channels_by_selection(&self) -> BTreeMap<Key, Vec<&Channel>> {
        let in_use = self
            .selections
            .iter()
            .filter(|(_, selection)| self.is_in_use(selection));
        let mut by_selection: BTreeMap<_, _> = in_use.map(|(&key, _)| (key, Vec::new())).collect();
        for channel in self.groups.values().flatten() {
            by_selection.entry(channel.key).or_default().push(channel);
        }
        by_selection
    }

    /// The relay that a selection is known by: one that delivers, if any does.
    fn relay_in_use(&self, key: Key, channels: &[&Channel]) -> Option<RelayCandidate> {
        let flowing = channels.iter().find_map(|channel| channel.flowing_from());
        flowing
            .or(channels.iter().find_map(|channel| channel.serving()))
            .or(self.selections.get(&key)?.preferred())
    }

    pub fn paths(&self) -> Vec<PathStatus> {
        let crowded = self.selections.len() > MAX_SOURCES && self.longest_unused().is_none();
        let unserved = if crowded {
            Fault::TooManySources
        } else {
            Fault::NoRelayConfigured
        };
        let path = |(source, channels): (Key, Vec<&Channel>)| {
            let (selection, relay) = (self.selections.get(&source)?, self.relay_in_use(source, &channels));
            let session = relay.and_then(|relay| self.sessions.get(&relay));
            let is_silent = !channels.is_empty() && channels.iter().all(|channel| channel.is_silent());
            let fault = match session {
                Some(session) if session.fault().is_some() || !is_silent => session.fault(),
                Some(session) => Some(if session.relay_is_full() {
                    Fault::RelayFull
                } else {
                    Fault::NoData
                }),
                None => selection
                    .fault
                    .or((source.is_none() && relay.is_none()).then_some(unserved)),
            };
            Some(PathStatus {
                source,
                peer: session.map(|session| session.peer(self.settings.relay_port)),
                state: session.map_or(TunnelState::Initial, Session::state),
                fault,
                mapping: session.and_then(Session::mapping),
                groups: selection.users,
                packets: selection.packets + channels.iter().map(|channel| channel.uncounted_packets()).sum::<u64>(),
            })
        };
        self.channels_by_selection().into_iter().filter_map(path).collect()
    }

    fn longest_unused(&self) -> Option<Key> {
        let unused = self
            .selections
            .iter()
            .filter_map(|(&key, selection)| Some((selection.unused_since?, key)));
        unused.min().map(|(_, key)| key)
    }

    /// Without DRIAD the tunnel is kept up while idle, so that a join is served at once.
    fn is_in_use(&self, selection: &Selection) -> bool {
        selection.users > 0 || !(self.settings.driad || self.stopping)
    }

    /// Takes IGMP or MLD that a local host sent into the device.
    pub fn on_local_packet(&mut self, now: Time, packet: &[u8]) {
        self.local.handle(now, packet);
    }

    /// Takes any datagram from the network that the data path did not deliver as data.
    pub fn on_datagram(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) {
        let Self {
            sessions,
            settings,
            outbox,
            ..
        } = self;
        let taken = Message::decode(Family::of(from.ip()), bytes).ok().filter(|&message| {
            sessions.values_mut().any(|session| {
                let was_up = session.state() == TunnelState::Up;
                let taken = session.handle(now, from, message, settings, outbox);
                outbox
                    .actions
                    .extend((!was_up && session.state() == TunnelState::Up).then_some(Action::Tell(from, None)));
                taken
            })
        });
        *match taken {
            Some(Message::Advertisement { .. }) => &mut outbox.counters.advertisements,
            Some(_) => &mut outbox.counters.queries,
            None => &mut outbox.counters.ignored,
        } += 1;
    }

    pub fn on_unreachable(&mut self, now: Time, peer: SocketAddr) {
        let sessions = self
            .sessions
            .values_mut()
            .filter(|session| session.peer(self.settings.relay_port) == peer);
        sessions.for_each(|session| session.on_unreachable(now, &self.settings));
    }

    /// The kernel has no route to the peer. One of DNS's addresses may be of a family that the box lacks, and is given
    /// up at once (RFC 6724 rule 1).
    pub fn on_unroutable(&mut self, now: Time, peer: SocketAddr) {
        for (relay, session) in &mut self.sessions {
            if session.peer(self.settings.relay_port) != peer {
                continue;
            }
            if self.settings.relays.contains(relay) || session.relay().is_some() {
                session.on_unreachable(now, &self.settings);
            } else {
                session.give_up(now, Fault::Unreachable);
            }
        }
    }

    /// A link or address has changed, and perhaps with it the way to the relay (RFC 8777 section 3.3.2).
    pub fn on_network_change(&mut self, now: Time) {
        self.sessions.values_mut().for_each(|session| session.hurry(now));
    }

    /// The relays behind a route that has changed may see us at another address now. `None` stands for any route.
    pub fn on_route_change(&mut self, now: Time, destination: Option<IpNet>) {
        for session in self.sessions.values_mut() {
            if destination.is_none_or(|prefix| prefix.contains(&session.peer(self.settings.relay_port).ip())) {
                session.on_route_change(now);
            }
        }
    }

    pub fn on_resolution(&mut self, now: Time, source: IpAddr, resolution: Resolution) {
        if let Some(selection) = self.selections.get_mut(&Some(source)) {
            selection.resolved(now, resolution, &self.settings.relays, &mut self.random);
            self.reconsider(&BTreeSet::from([Some(source)]));
        }
    }

    /// Leaves everything. The messages for that go on while [`Gateway::is_closing`].
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Ends the tunnels without waiting for the leaves to be repeated.
    pub fn tear_down(&mut self) {
        std::mem::take(&mut self.sessions)
            .values_mut()
            .for_each(|session| session.close(&mut self.outbox));
    }

    pub fn is_closing(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        let lookup = earliest(self.selections.values().map(Selection::next_lookup)).map(|at| at.max(self.next_lookup));
        let selections = self
            .selections
            .values()
            .map(|selection| selection.deadline(self.advanced_at));
        let own = [lookup, self.local.deadline(), self.check_at];
        earliest(
            selections
                .chain(self.sessions.values().map(Session::deadline))
                .chain(own),
        )
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.advanced_at = now;
        let (changed, queries) = self.local.advance(now);
        self.outbox.actions.extend(queries.into_iter().map(Action::Deliver));
        let groups = if self.stopping {
            self.groups.keys().copied().collect()
        } else {
            changed
        };
        let has_made_room = self.follow_memberships(now, groups);
        self.check_traffic(now);
        self.follow_sessions(now);
        if has_made_room {
            self.repeat_unserved_joins();
        }
        // The second pass sends the first message to a relay that takes the place of one that failed in the first.
        for _ in 0..2 {
            self.sessions
                .values_mut()
                .for_each(|session| session.advance(now, &self.settings, &mut self.outbox));
            self.follow_sessions(now);
        }
        let due = self
            .selections
            .iter_mut()
            .filter(|(_, selection)| selection.next_lookup().is_some_and(|at| at <= now));
        let due = due.min_by_key(|(_, selection)| selection.resolve_at);
        if let Some((&Some(source), selection)) = due.filter(|_| self.next_lookup <= now) {
            (selection.resolve_at, self.next_lookup) = (None, now + LOOKUP_PAUSE);
            self.outbox.actions.push(Action::Resolve(source));
        }
        std::mem::take(&mut self.outbox.actions)
    }

    fn open_session(&mut self, now: Time, relay: RelayCandidate) -> &mut Session {
        self.sessions
            .entry(relay)
            .or_insert_with(|| Session::new(now, relay, self.entropy))
    }

    /// Ranks the relays by how their sessions fare, moves the channels along, and opens and closes sessions to match.
    fn follow_sessions(&mut self, now: Time) {
        for (candidate, session) in &mut self.sessions {
            if let Some(fault) = session.take_failure() {
                let relay = SocketAddr::new(candidate.address, self.settings.relay_port);
                self.outbox.actions.push(Action::Tell(relay, Some(fault)));
            }
        }
        let mut reranked = BTreeSet::new();
        for (&key, selection) in self
            .selections
            .iter_mut()
            .filter(|(key, it)| key.is_none() || it.users > 0)
        {
            if selection.observe(now, &self.sessions) {
                reranked.insert(key);
            }
        }
        self.reconsider(&reranked);
        let tunnels: BTreeMap<_, _> = self
            .sessions
            .iter()
            .filter_map(|(&relay, it)| Some((relay, it.relay()?)))
            .collect();
        if tunnels != self.tunnels {
            self.tunnels = tunnels;
            self.unsettled.extend(self.groups.keys());
        }
        self.settle(now);
        let contacts = self.contacts(now);
        for (&relay, &is_awaited) in &contacts {
            self.open_session(now, relay).set_awaited(now, is_awaited);
        }
        self.close_sessions(&contacts);
    }

    /// The relays that the selections want to hear from, each with whether a viewer is waiting for that.
    fn contacts(&self, now: Time) -> BTreeMap<RelayCandidate, bool> {
        let mut contacts = BTreeMap::new();
        for selection in self.selections.values().filter(|selection| self.is_in_use(selection)) {
            for relay in selection.contacts(now) {
                *contacts.entry(relay).or_default() |= selection.users > 0;
            }
        }
        contacts
    }

    /// Ends the sessions that are of no more use, once they have left their groups.
    fn close_sessions(&mut self, contacts: &BTreeMap<RelayCandidate, bool>) {
        let is_needed = |relay: &RelayCandidate, session: &Session| contacts.contains_key(relay) || session.is_asked();
        let needed = self
            .sessions
            .iter()
            .filter(|(relay, session)| is_needed(relay, session));
        let peers: BTreeSet<_> = needed.filter_map(|(_, session)| session.relay()).collect();
        // Another session speaks for the same tunnel, which a Teardown would end.
        let is_shared = |session: &Session| session.relay().is_some_and(|peer| peers.contains(&peer));
        let is_done = |session: &Session| !session.is_reporting() || (is_shared(session) && !session.has_news());
        for (_, mut session) in self
            .sessions
            .extract_if(.., |relay, it| !is_needed(relay, it) && is_done(it))
        {
            if !is_shared(&session) {
                session.close(&mut self.outbox);
            }
        }
    }
}
