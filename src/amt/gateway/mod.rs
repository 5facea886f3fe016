//! The gateway of one pseudo-interface (section 5.2).
//!
//! Local memberships make channels, each channel takes a relay of its source's selection, and each relay has a session.

mod backoff;
mod channel;
mod contacts;
mod groups;
mod local;
mod outbox;
mod paths;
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

use self::channel::Channel;
use self::local::LocalLink;
pub use self::outbox::Action;
use self::outbox::Outbox;
pub use self::saved::SavedGateway;
pub use self::selection::{MAX_CANDIDATES, RankedRelay, Resolution};
use self::selection::{Selection, SelectionKey};
use self::session::{Session, Sessions};
pub use self::status::{Counters, Fault, PathStatus, TunnelState};
use super::Entropy;
use crate::time::{Time, earliest};
use crate::tunnel::Admission;
use crate::wire::amt::Message;

/// Sources that are looked up in DNS. Further ones go to the configured relay, if there is one.
pub const MAX_SOURCES: usize = 1 << 10;
/// RFC 8777 section 3.2.2 allows 10 queries in 100 ms, and a look-up may need several.
const LOOKUP_PAUSE: Duration = Duration::from_millis(50);

pub struct Gateway {
    settings: config::Gateway,
    /// What the proxy's upstream on this device does not let cross; local programs are held to it too.
    boundary: Boundary,
    local: LocalLink,
    selections: BTreeMap<SelectionKey, Selection>,
    sessions: Sessions,
    /// Each session's relay when the groups were last settled.
    tunnels: BTreeMap<RelayCandidate, SocketAddr>,
    groups: BTreeMap<IpAddr, Vec<Channel>>,
    /// The groups whose changes have yet to reach the sessions and the data path.
    unsettled: BTreeSet<IpAddr>,
    /// When the channels' packet counters are read next.
    check_at: Option<Time>,
    advanced_at: Time,
    admission: Admission,
    /// No look-up in DNS starts before this.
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
            random: fastrand::Rng::with_seed(u64::from_be_bytes(seed)),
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

    fn longest_unused(&self) -> Option<SelectionKey> {
        let (_, key) = self
            .selections
            .iter()
            .filter_map(|(&key, selection)| Some((selection.unused_since?, key)))
            .min()?;
        Some(key)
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
        let Ok(message) = Message::decode(Family::of(from.ip()), bytes) else {
            self.outbox.counters.ignored += 1;
            return;
        };
        if !self.offer_to_sessions(now, from, message) {
            self.outbox.counters.ignored += 1;
        } else if matches!(message, Message::Advertisement { .. }) {
            self.outbox.counters.advertisements += 1;
        } else {
            self.outbox.counters.queries += 1;
        }
    }

    /// Returns whether a session was waiting for the message.
    fn offer_to_sessions(&mut self, now: Time, from: SocketAddr, message: Message<'_>) -> bool {
        for session in self.sessions.values_mut() {
            let was_up = session.state() == TunnelState::Up;
            let is_taken = session.handle(now, from, message, &self.settings, &mut self.outbox);
            if !was_up && session.state() == TunnelState::Up {
                self.outbox.actions.push(Action::TunnelUp(from));
            }
            if is_taken {
                return true;
            }
        }
        false
    }

    pub fn on_unreachable(&mut self, now: Time, peer: SocketAddr) {
        for session in self.sessions.values_mut() {
            if session.peer(self.settings.relay_port) == peer {
                session.on_unreachable(now, &self.settings);
            }
        }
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
        for session in self.sessions.values_mut() {
            session.retry_now(now);
        }
    }

    /// The relays behind a route that has changed may see us at another address now. `None` stands for any route.
    pub fn on_route_change(&mut self, now: Time, destination: Option<IpNet>) {
        for session in self.sessions.values_mut() {
            let relay = session.peer(self.settings.relay_port).ip();
            if destination.is_none_or(|prefix| prefix.contains(&relay)) {
                session.on_route_change(now);
            }
        }
    }

    pub fn on_resolution(&mut self, now: Time, source: IpAddr, resolution: Resolution) {
        if let Some(selection) = self.selections.get_mut(&Some(source)) {
            selection.on_resolution(now, resolution, &self.settings.relays, &mut self.random);
            self.reconsider(&BTreeSet::from([Some(source)]));
        }
    }

    /// Leaves everything. The messages for that go on while [`Gateway::is_closing`].
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Ends the tunnels without waiting for the leaves to be repeated.
    pub fn tear_down(&mut self) {
        for mut session in std::mem::take(&mut self.sessions).into_values() {
            session.close(&mut self.outbox);
        }
    }

    pub fn is_closing(&self) -> bool {
        !self.sessions.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        let lookup_due = earliest(self.selections.values().map(Selection::next_lookup));
        let lookup = lookup_due.map(|due| due.max(self.next_lookup));
        let selections = earliest(
            self.selections
                .values()
                .map(|selection| selection.deadline(self.advanced_at)),
        );
        let sessions = earliest(self.sessions.values().map(Session::deadline));
        earliest([lookup, selections, sessions, self.local.deadline(), self.check_at])
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.advanced_at = now;
        let changed = self.local.advance(now, &mut self.outbox);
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
            for session in self.sessions.values_mut() {
                session.advance(now, &self.settings, &mut self.outbox);
            }
            self.follow_sessions(now);
        }
        self.start_lookup(now);
        std::mem::take(&mut self.outbox.actions)
    }

    /// Asks DNS about the source that has been due the longest.
    fn start_lookup(&mut self, now: Time) {
        if now < self.next_lookup {
            return;
        }
        let longest_due = self
            .selections
            .iter_mut()
            .filter(|(_, selection)| selection.next_lookup().is_some_and(|at| at <= now))
            .min_by_key(|(_, selection)| selection.resolve_at);
        let Some((&Some(source), selection)) = longest_due else {
            return;
        };
        selection.resolve_at = None;
        self.next_lookup = now + LOOKUP_PAUSE;
        self.outbox.actions.push(Action::Resolve(source));
    }
}
