//! An iBGP speaker (RFC 4271). It passes no route on: it announces ours, and keeps what its neighbours announce.
//!
//! It does not know what the routes mean. Its user says which are worth keeping, with an [`ImportPolicy`] and with
//! the route targets that it imports.

mod adj_rib_out;
mod connection;
mod peer;
mod saved;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use mcastd_config::{BgpIdentity, Neighbor};
use serde::{Deserialize, Serialize};

use self::peer::Peer;
pub use self::saved::{SAVE_INTERVAL, SavedSpeaker};
use crate::time::{Time, earliest};
use crate::wire::bgp::{
    AfiSafi, Attributes, Destination, GracefulRestart, Membership, Nlri, Notification, Target, Update,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId {
    pub neighbor: IpAddr,
    serial: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// To be answered with [`Speaker::on_connected`] or [`Speaker::on_closed`].
    Connect(ConnectionId),
    /// With the last bytes to write.
    Close(ConnectionId, Vec<u8>),
    Tell(IpAddr, Notice),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Established,
    /// An established session ended, for this reason.
    Lost(String),
    /// One side refused the other's OPEN, for this reason.
    Refused(String),
    /// A route is used, although it is not as it should be.
    Irregular(&'static str),
    /// The routes of this message were taken as withdrawn.
    Malformed {
        attribute: &'static str,
        message: Vec<u8>,
    },
}

/// Section 8.2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Idle,
    Active,
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

/// yang/mcastd.yang describes each under the same name.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Counters {
    pub sessions_established: u64,
    pub updates_received: u64,
    pub malformed_updates: u64,
    pub discarded_routes: u64,
    #[serde(default)]
    pub foreign_routes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NeighborStatus {
    pub address: IpAddr,
    pub state: State,
    /// When it last became established, or ceased to be.
    pub since: Time,
    pub session: Option<SessionParameters>,
    pub routes_received: usize,
    pub routes_advertised: usize,
    #[serde(default)]
    pub stale_routes: usize,
    /// Some of those of the routes that no VPN imports.
    #[serde(default)]
    pub foreign_targets: Vec<Target>,
    /// It has passed on a route of another speaker.
    #[serde(default)]
    pub is_reflector: bool,
    pub counters: Counters,
    pub last_error: Option<String>,
}

/// What the two OPEN messages settled.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionParameters {
    pub router_id: Ipv4Addr,
    pub hold_time: u16,
    pub four_octet_as: bool,
    pub families: BTreeSet<AfiSafi>,
    /// Those of them in which it cannot read our next hop.
    #[serde(default)]
    pub withheld: BTreeSet<AfiSafi>,
    #[serde(default)]
    pub route_refresh: bool,
    /// The neighbour's.
    pub graceful_restart: Option<GracefulRestart>,
}

/// A route, and the neighbour that it came from.
pub type Path = (Destination, IpAddr);
pub type Exports = BTreeMap<Destination, Arc<Attributes>>;

#[derive(Debug)]
pub struct Change {
    pub path: Path,
    pub old: Option<Arc<Attributes>>,
    pub new: Option<Arc<Attributes>>,
}

/// What the speaker's user makes of the neighbours' UPDATE messages.
#[derive(Clone, Copy)]
pub struct ImportPolicy {
    /// A route that is not accepted is taken as withdrawn, and does not count towards `max-prefixes`.
    pub accepts: fn(Destination, &Attributes) -> bool,
    /// What the operator is to be told of a message, as a [`Notice::Irregular`].
    pub irregularity: fn(&Update) -> Option<&'static str>,
}

/// What all neighbours share.
struct Router {
    identity: BgpIdentity,
    policy: ImportPolicy,
    import_targets: BTreeSet<Target>,
    exempt_targets: BTreeSet<Target>,
    /// Whether what we forward can outlast this process.
    preserves_forwarding: bool,
    /// The Adj-RIBs-In, without the routes that have none of the `import_targets`.
    received: BTreeMap<Path, Arc<Attributes>>,
    exports: Exports,
    changes: Vec<Change>,
    actions: Vec<Action>,
    serial: u64,
    random: fastrand::Rng,
}

impl Router {
    fn tell(&mut self, neighbor: IpAddr, notice: Notice) {
        self.actions.push(Action::Tell(neighbor, notice));
    }

    fn accepts(&self, destination: Destination, attributes: &Attributes) -> bool {
        let is_exempt = |target| self.exempt_targets.contains(target);
        (self.policy.accepts)(destination, attributes) || attributes.targets.iter().any(is_exempt)
    }

    fn imports(&self, Destination(_, nlri): Destination, attributes: &Attributes) -> bool {
        if let Nlri::BfrPrefix(_) = nlri {
            return true;
        }
        if let Some(target) = nlri.implied_target() {
            return self.import_targets.contains(&target);
        }
        attributes
            .targets
            .iter()
            .any(|target| self.import_targets.contains(target))
    }

    fn memberships(&self) -> BTreeSet<Membership> {
        let origin_as = self.identity.as_number;
        let membership = |target: &Target| match *target {
            Target::Plain(target) => Membership::Target { origin_as, target },
            // RFC 4684 has no room for it.
            Target::Ipv6(..) => Membership::Default,
        };
        self.import_targets.iter().map(membership).collect()
    }
}

pub struct Speaker {
    peers: BTreeMap<IpAddr, Peer>,
    router: Router,
}

impl Speaker {
    pub fn new(identity: BgpIdentity, policy: ImportPolicy, seed: u64) -> Self {
        let router = Router {
            identity,
            policy,
            import_targets: BTreeSet::new(),
            exempt_targets: BTreeSet::new(),
            preserves_forwarding: false,
            received: BTreeMap::new(),
            exports: Exports::new(),
            changes: Vec::new(),
            actions: Vec::new(),
            serial: 0,
            random: fastrand::Rng::with_seed(seed),
        };
        Self {
            peers: BTreeMap::new(),
            router,
        }
    }

    pub fn identity(&self) -> BgpIdentity {
        self.router.identity
    }

    /// A session is restarted only for a setting that its connection depends on.
    pub fn configure(&mut self, now: Time, identity: BgpIdentity, neighbors: &[Neighbor]) {
        let same_identity = self.router.identity == identity;
        self.router.identity = identity;
        let mut old = std::mem::take(&mut self.peers);
        for settings in neighbors {
            let mut peer = old
                .remove(&settings.address)
                .unwrap_or_else(|| Peer::new(now, settings.clone()));
            peer.reconfigure(now, settings.clone(), same_identity, &mut self.router);
            self.peers.insert(settings.address, peer);
        }
        for peer in old.values_mut() {
            peer.reset(now, &Notification::DECONFIGURED, &mut self.router);
        }
    }

    /// From their next sessions on, neighbours are asked to keep our routes while we restart.
    pub fn preserve_forwarding(&mut self) {
        self.router.preserves_forwarding = true;
    }

    /// How long a speaker that we have lost touch with may go by our routes.
    pub fn memory(&self) -> Duration {
        self.peers.values().map(Peer::memory).max().unwrap_or_default()
    }

    pub fn has_stale_routes(&self) -> bool {
        self.peers.values().any(Peer::has_stale_routes)
    }

    /// Whether we go by the routes of a neighbour that cannot hear ours.
    pub fn is_unheard(&self) -> bool {
        self.peers.values().any(Peer::is_unheard)
    }

    /// Only routes with one of these are kept. Those that were dropped for want of a new one are asked for again.
    pub fn set_import_targets(&mut self, now: Time, targets: BTreeSet<Target>) {
        if targets == self.router.import_targets {
            return;
        }
        let has_new_target = !targets.is_subset(&self.router.import_targets);
        self.router.import_targets = targets;
        let mut foreign = Vec::new();
        for (&path, attributes) in &self.router.received {
            if !self.router.imports(path.0, attributes) {
                foreign.push((path, Arc::clone(attributes)));
            }
        }
        for peer in self.peers.values_mut() {
            peer.on_import_targets(now, has_new_target, &mut self.router);
        }
        for ((destination, neighbor), attributes) in foreign {
            if let Some(peer) = self.peers.get_mut(&neighbor) {
                peer.drop_foreign(destination, &attributes, &mut self.router);
            }
        }
    }

    /// Routes with these targets are accepted whatever the policy says. A new one has the neighbours asked again.
    pub fn set_exempt_targets(&mut self, now: Time, targets: BTreeSet<Target>) {
        let has_new_target = !targets.is_subset(&self.router.exempt_targets);
        self.router.exempt_targets = targets;
        if has_new_target {
            for peer in self.peers.values_mut() {
                peer.ask_for_discarded_routes(now, &mut self.router);
            }
        }
    }

    /// Before a restart. The sessions that are left have to end without a NOTIFICATION.
    pub fn hand_over(&mut self, now: Time) {
        for peer in self.peers.values_mut() {
            peer.hand_over(now, &mut self.router);
        }
    }

    pub fn stop(&mut self, now: Time) {
        for peer in self.peers.values_mut() {
            peer.reset(now, &Notification::SHUTDOWN, &mut self.router);
        }
        self.peers.clear();
    }

    pub fn neighbor(&self, address: IpAddr) -> Option<&Neighbor> {
        self.peers.get(&address).map(Peer::settings)
    }

    pub fn neighbors(&self) -> Vec<NeighborStatus> {
        self.peers.values().map(Peer::status).collect()
    }

    pub fn received(&self) -> &BTreeMap<Path, Arc<Attributes>> {
        &self.router.received
    }

    pub fn exports(&self) -> &Exports {
        &self.router.exports
    }

    /// Announces a route of ours, or with `None` withdraws it.
    pub fn export(&mut self, destination: Destination, attributes: Option<Arc<Attributes>>) {
        let old = match &attributes {
            Some(attributes) => self.router.exports.insert(destination, Arc::clone(attributes)),
            None => self.router.exports.remove(&destination),
        };
        if old != attributes {
            for peer in self.peers.values_mut() {
                peer.note_export(destination, attributes.is_some());
            }
        }
    }

    /// Returns `None` if the connection is to be closed at once.
    pub fn on_accepted(&mut self, now: Time, from: IpAddr) -> Option<ConnectionId> {
        self.peers.get_mut(&from)?.on_accepted(now, &mut self.router)
    }

    pub fn on_connected(&mut self, now: Time, id: ConnectionId) {
        if let Some(peer) = self.peers.get_mut(&id.neighbor) {
            peer.on_connected(now, id, &self.router);
        }
    }

    /// The connection failed or was closed, for this reason.
    pub fn on_closed(&mut self, now: Time, id: ConnectionId, reason: String) {
        if let Some(peer) = self.peers.get_mut(&id.neighbor) {
            peer.on_closed(now, id, reason, &mut self.router);
        }
    }

    pub fn on_bytes(&mut self, now: Time, id: ConnectionId, bytes: &[u8]) {
        if let Some(peer) = self.peers.get_mut(&id.neighbor) {
            peer.on_bytes(now, id, bytes, &mut self.router);
        }
    }

    /// The next bytes to write, if any. To be called only once the last are written, so that a slow neighbour gets
    /// each route's latest state and nothing piles up for it.
    pub fn output(&mut self, id: ConnectionId) -> Vec<u8> {
        match self.peers.get_mut(&id.neighbor) {
            Some(peer) => peer.output(id, &self.router),
            None => Vec::new(),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.peers.values().map(Peer::deadline))
    }

    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        for peer in self.peers.values_mut() {
            peer.advance(now, &mut self.router);
        }
        std::mem::take(&mut self.router.actions)
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.router.changes)
    }
}
