//! The gateway of one pseudo-interface (section 5.2).
//!
//! Local memberships are divided among selections, each selection names a relay, and each relay has a session.

mod backoff;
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

use mcastd_config::{self as config, Boundary, Family, RelayCandidate};

use self::local::LocalLink;
pub use self::saved::SavedGateway;
use self::selection::Selection;
pub use self::selection::{MAX_CANDIDATES, Resolution};
use self::session::Session;
pub use self::status::{Counters, Fault, PathStatus, TunnelState};
use super::Entropy;
use crate::membership::{Filter, FilterMode, SourceSet};
use crate::time::{Time, earliest};
use crate::tunnel::{Admission, Admitted};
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

/// A source with a relay of its own, or `None` for the rest.
type Key = Option<IpAddr>;

pub struct Gateway {
    settings: config::Gateway,
    /// What the proxy's upstream on this device does not let cross; local programs are held to it too.
    boundary: Boundary,
    local: LocalLink,
    selections: BTreeMap<Key, Selection>,
    sessions: BTreeMap<RelayCandidate, Session>,
    /// The selections that each group was last divided among.
    divided: BTreeMap<IpAddr, Vec<Key>>,
    /// Each selection's relay when the groups were last divided.
    choices: BTreeMap<Key, (RelayCandidate, Option<SocketAddr>)>,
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
            selections: BTreeMap::from([(None, Selection::new(now, settings.relays.clone()))]),
            settings,
            boundary,
            sessions: BTreeMap::new(),
            divided: BTreeMap::new(),
            choices: BTreeMap::new(),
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

    pub fn paths(&self) -> Vec<PathStatus> {
        let path = |(&source, selection): (&Key, &Selection)| {
            let session = selection.current().and_then(|candidate| self.sessions.get(&candidate));
            let crowded = self.selections.len() > MAX_SOURCES && self.longest_unused().is_none();
            let unserved = if crowded { Fault::TooManySources } else { Fault::NoRelayConfigured };
            let unserved = (source.is_none() && selection.current().is_none()).then_some(unserved);
            PathStatus {
                source,
                peer: session.map(|session| session.peer(self.settings.relay_port)),
                state: session.map_or(TunnelState::Initial, Session::state),
                fault: session.and_then(Session::fault).or(selection.fault).or(unserved),
                mapping: session.and_then(Session::mapping),
                groups: selection.users,
                packets: selection.packets.read(),
            }
        };
        self.selections.iter().filter(|(_, selection)| self.is_in_use(selection)).map(path).collect()
    }

    fn longest_unused(&self) -> Option<Key> {
        let unused = self.selections.iter().filter_map(|(&key, selection)| Some((selection.unused_since?, key)));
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
        let Self { sessions, settings, outbox, .. } = self;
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
        let sessions = self.sessions.values_mut().filter(|session| session.peer(self.settings.relay_port) == peer);
        sessions.for_each(|session| session.on_unreachable(now, &self.settings));
    }

    /// A link or address has changed, and perhaps with it the way to the relay (RFC 8777 section 3.3.2).
    pub fn on_network_change(&mut self, now: Time) {
        self.sessions.values_mut().for_each(|session| session.hurry(now));
    }

    pub fn on_resolution(&mut self, now: Time, source: IpAddr, resolution: Resolution) {
        if let Some(selection) = self.selections.get_mut(&Some(source)) {
            selection.resolved(now, resolution, &self.settings.relays, &mut self.random);
        }
    }

    /// Leaves everything. The messages for that go on while [`Gateway::is_closing`].
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Ends the tunnels without waiting for the leaves to be repeated.
    pub fn tear_down(&mut self) {
        std::mem::take(&mut self.sessions).values_mut().for_each(|session| session.close(&mut self.outbox));
    }

    pub fn is_closing(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        let lookup = earliest(self.selections.values().map(Selection::next_lookup)).map(|at| at.max(self.next_lookup));
        let selections = self.selections.values().map(Selection::deadline);
        earliest(selections.chain(self.sessions.values().map(Session::deadline)).chain([lookup, self.local.deadline()]))
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        let (changed, queries) = self.local.advance(now);
        self.outbox.actions.extend(queries.into_iter().map(Action::Deliver));
        self.divide(now, if self.stopping { self.divided.keys().copied().collect() } else { changed });
        // The second pass sends the first message to a relay that the first one chose.
        for _ in 0..2 {
            self.follow_choices(now);
            self.sessions.values_mut().for_each(|session| session.advance(now, &self.settings, &mut self.outbox));
            self.review_choices(now);
        }
        self.follow_choices(now);
        let due =
            self.selections.iter_mut().filter(|(_, selection)| selection.next_lookup().is_some_and(|at| at <= now));
        let due = due.min_by_key(|(_, selection)| selection.resolve_at);
        if let Some((&Some(source), selection)) = due.filter(|_| self.next_lookup <= now) {
            (selection.resolve_at, self.next_lookup) = (None, now + LOOKUP_PAUSE);
            self.outbox.actions.push(Action::Resolve(source));
        }
        std::mem::take(&mut self.outbox.actions)
    }

    /// Moves selections on from relays that failed or are silent.
    fn review_choices(&mut self, now: Time) {
        for (&candidate, session) in &mut self.sessions {
            let Some(fault) = session.take_failure() else { continue };
            self.outbox
                .actions
                .push(Action::Tell(SocketAddr::new(candidate.address, self.settings.relay_port), Some(fault)));
            let users = self.selections.values_mut().filter(|selection| selection.current() == Some(candidate));
            users.for_each(|selection| selection.on_failure(now, fault));
        }
        for selection in self.selections.values_mut() {
            let session = selection.current().and_then(|candidate| self.sessions.get_mut(&candidate));
            let is_up = session.as_ref().is_some_and(|session| session.state() == TunnelState::Up);
            let is_full = session.as_ref().is_some_and(|session| session.relay_is_full());
            if selection.has_fallen_silent(now, is_up, is_full, &mut self.random) {
                session.into_iter().for_each(|session| session.on_silence(now));
            }
        }
    }

    /// Opens and closes sessions as the selections have chosen, and moves the groups along.
    fn follow_choices(&mut self, now: Time) {
        let chosen = self.selections.iter().filter(|(_, selection)| self.is_in_use(selection));
        let chosen: Vec<_> = chosen.filter_map(|(&key, selection)| Some((key, selection.current()?))).collect();
        let mut choices = BTreeMap::new();
        for (key, candidate) in chosen {
            let session = self.sessions.entry(candidate).or_insert_with(|| Session::new(now, candidate, self.entropy));
            choices.insert(key, (candidate, session.relay()));
        }
        if choices != self.choices {
            let moved = |key: &Key| choices.get(key) != self.choices.get(key);
            let groups =
                self.divided.iter().filter(|(_, keys)| keys.iter().any(moved)).map(|(&group, _)| group).collect();
            self.choices = choices;
            self.divide(now, groups);
        }
        let in_use: BTreeSet<_> = self.choices.values().map(|&(candidate, _)| candidate).collect();
        let relays: Vec<_> = self.choices.values().filter_map(|&(_, relay)| relay).collect();
        // Two addresses may lead to one relay, which then sees one tunnel. A repeated leave would undo the other's join.
        let is_shared = |session: &Session| session.relay().is_some_and(|relay| relays.contains(&relay));
        let is_done = |session: &Session| !session.is_reporting() || (is_shared(session) && !session.has_news());
        for (_, mut session) in self.sessions.extract_if(.., |candidate, it| !in_use.contains(candidate) && is_done(it))
        {
            if !is_shared(&session) {
                session.close(&mut self.outbox);
            }
        }
    }

    fn shares(&mut self, now: Time, group: IpAddr) -> Vec<(Key, Filter)> {
        let filter = self.local.filter(group);
        if filter.is_empty() || self.stopping || self.boundary.stops(group) {
            return Vec::new();
        }
        let (own, rest) = match filter.mode {
            _ if !self.settings.driad => return vec![(None, filter)],
            FilterMode::Include => {
                let own = filter.sources.filtered(|source| self.select_for(now, source));
                (own.clone(), Filter::include(&filter.sources - &own))
            }
            // An any-source join hides who named a source, so those that have a relay keep it.
            FilterMode::Exclude => {
                let known = self.divided.get(&group).into_iter().flatten().flatten().copied();
                let own: SourceSet = known.filter(|&source| filter.admits(source)).collect();
                (own.clone(), Filter::exclude(&filter.sources + &own))
            }
        };
        let shares = own.iter().map(|source| (Some(source), Filter::include(vec![source].into())));
        shares.chain((!rest.is_empty()).then_some((None, rest))).collect()
    }

    /// Returns false if there is no room for one more source.
    fn select_for(&mut self, now: Time, source: IpAddr) -> bool {
        if self.selections.get_mut(&Some(source)).is_some_and(|selection| selection.reuse(now)) {
            return true;
        }
        if self.selections.len() > MAX_SOURCES {
            let Some(unused) = self.longest_unused() else { return false };
            self.selections.remove(&unused);
        }
        self.selections.insert(Some(source), Selection::awaiting_dns(now, Vec::new()));
        true
    }

    /// Tells each session its part of each group, and the data path from whom to take it.
    fn divide(&mut self, now: Time, groups: Vec<IpAddr>) {
        if !groups.is_empty() && !self.outbox.actions.contains(&Action::Publish) {
            self.outbox.actions.push(Action::Publish);
        }
        for group in groups {
            let shares = self.shares(now, group);
            let keys: Vec<_> = shares.iter().map(|&(key, _)| key).collect();
            let old = if keys.is_empty() { self.divided.remove(&group) } else { self.divided.insert(group, keys) };
            self.admission.remove_group(group);
            let mut by_relay = BTreeMap::<RelayCandidate, Filter>::new();
            for (key, filter) in shares {
                let Some(selection) = self.selections.get_mut(&key) else { continue };
                selection.users += 1;
                let Some(&(candidate, relay)) = self.choices.get(&key) else { continue };
                if let Some(peer) = relay {
                    let admitted = |blocked| Admitted { peer, blocked, packets: selection.packets.clone() };
                    match filter.mode {
                        FilterMode::Exclude => self.admission.insert(group, None, admitted(filter.sources.clone())),
                        FilterMode::Include => {
                            filter
                                .sources
                                .iter()
                                .for_each(|it| self.admission.insert(group, Some(it), admitted(SourceSet::default())));
                        }
                    }
                }
                let merged = by_relay.remove(&candidate).unwrap_or_default().merged(filter);
                by_relay.insert(candidate, merged);
            }
            for key in old.into_iter().flatten() {
                let Some(selection) = self.selections.get_mut(&key) else { continue };
                selection.users -= 1;
                selection.unused_since = (selection.users == 0 && key.is_some()).then_some(now);
            }
            for (candidate, session) in &mut self.sessions {
                session.set_filter(now, group, by_relay.remove(candidate).unwrap_or_default());
            }
        }
    }
}
