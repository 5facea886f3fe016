//! The relay (section 5.3).

mod handshake;
mod merge;
mod path;
mod rate;
mod saved;
mod secret;
mod statistics;
#[cfg(test)]
mod tests;
mod tunnels;
mod update;

use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;

use mcastd_config::{self as config, Family};
use serde::{Deserialize, Serialize};

use self::rate::Rates;
pub use self::saved::SavedRelay;
use self::secret::Secret;
pub use self::statistics::{Reason, Refusals, Statistics};
pub use self::tunnels::TunnelChange;
use self::tunnels::Tunnels;
use super::Entropy;
use crate::membership::{Few, Filter};
use crate::time::Time;
use crate::tunnel::Replication;
use crate::wire::amt::{Kind, Message, Proof};
use crate::wire::ip::is_sender;

/// Where a datagram came from, and the address that it was sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoints {
    pub gateway: SocketAddr,
    pub local: IpAddr,
}

/// Gives the MTU of the route to a gateway.
pub type RouteMtu<'a> = &'a dyn Fn(SocketAddr) -> Option<u16>;

#[derive(Debug, Serialize, Deserialize)]
pub struct TunnelRow {
    pub gateway: SocketAddr,
    pub local: IpAddr,
    pub since: Time,
    pub expires: Option<Time>,
    pub mtu: u16,
    pub requests: u64,
    pub queries: u64,
    pub updates: u64,
    pub groups: Vec<(IpAddr, Filter)>,
}

pub struct Relay {
    settings: config::Relay,
    entropy: Entropy,
    secret: Secret,
    rates: Rates,
    tunnels: Tunnels,
    statistics: Statistics,
    revision: u64,
    /// Where a review of the tunnels' MTUs has got to.
    mtu_review: Option<Bound<SocketAddr>>,
    /// The reasons for which something was refused since this was cleared.
    fresh_refusals: Vec<Reason>,
}

impl Relay {
    pub fn new(now: Time, settings: config::Relay, entropy: Entropy) -> Self {
        let mut salt = [0; 8];
        entropy(&mut salt);
        Self {
            tunnels: Tunnels::new(&settings),
            revision: 0,
            mtu_review: None,
            settings,
            entropy,
            secret: Secret::new(now, entropy),
            rates: Rates::new(u64::from_be_bytes(salt)),
            statistics: Statistics::default(),
            fresh_refusals: Vec::new(),
        }
    }

    pub fn settings(&self) -> &config::Relay {
        &self.settings
    }

    pub fn statistics(&self) -> &Statistics {
        &self.statistics
    }

    pub fn tunnel_count(&self) -> u32 {
        self.tunnels.total().tunnels
    }

    pub fn channel_count(&self) -> u32 {
        self.tunnels.total().channels
    }

    pub fn tunnels_after(&self, gateway: Option<SocketAddr>) -> impl Iterator<Item = TunnelRow> {
        let range = (gateway.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.tunnels.all().range(range).map(|(&gateway, tunnel)| TunnelRow {
            gateway,
            local: tunnel.local,
            since: tunnel.since,
            expires: tunnel.expires(),
            mtu: tunnel.mtu(),
            requests: tunnel.requests,
            queries: tunnel.queries,
            updates: tunnel.updates,
            groups: tunnel.filters(),
        })
    }

    /// The groups whose merge may have changed since the last call.
    pub fn take_subscriptions(&mut self) -> Vec<(IpAddr, Filter)> {
        self.tunnels.merge.take_changes()
    }

    /// The data path's table, if it has changed since the last call.
    pub fn take_replication(&mut self) -> Option<Replication> {
        if !self.tunnels.unpublished {
            return None;
        }
        self.tunnels.unpublished = false;
        self.revision += 1;
        Some(self.tunnels.replication.clone())
    }

    /// Differs once the secret, or a table that was taken, has changed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn gateways(&self) -> impl Iterator<Item = SocketAddr> {
        self.tunnels.all().keys().copied()
    }

    pub fn take_tunnel_changes(&mut self) -> Vec<TunnelChange> {
        std::mem::take(&mut self.tunnels.changes)
    }

    /// The latest refusal for each reason that has had one since the last call.
    pub fn take_refusals(&mut self) -> Vec<(Reason, Refusals)> {
        self.fresh_refusals
            .drain(..)
            .map(|reason| (reason, self.statistics.refusals[&reason]))
            .collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.tunnels.deadline()
    }

    pub fn advance(&mut self, now: Time) {
        self.statistics.error.gateways_timed_out += self.tunnels.expire(now);
    }

    /// Takes a datagram from the network. Returns the answers, which are to be sent back between the same ends.
    pub fn handle(&mut self, now: Time, endpoints: Endpoints, bytes: &[u8], route_mtu: RouteMtu<'_>) -> Few<Vec<u8>> {
        let mut answers = Few::new();
        let Some(message) = self.screen(endpoints, bytes) else {
            return answers;
        };
        if !self.admits(endpoints) {
            self.refuse(now, Reason::GatewayPolicy, endpoints.gateway, None);
            return answers;
        }
        self.rotate_secret(now);
        match message {
            Message::Discovery { nonce } => {
                if let Some(advertisement) = self.on_discovery(now, endpoints, nonce) {
                    answers.push(advertisement);
                }
            }
            Message::Request { nonce, family, dialect } => {
                answers = self.on_request(now, endpoints.gateway, nonce, family, dialect);
            }
            Message::Update { proof, packet } => self.on_update(now, endpoints, proof, packet, route_mtu),
            Message::Teardown { proof, gateway } => self.on_teardown(gateway, proof),
            _ => {}
        }
        answers
    }

    /// Counts a message, and lets it pass if it is whole, for a relay, and sent to the right address.
    fn screen<'a>(&mut self, endpoints: Endpoints, bytes: &'a [u8]) -> Option<Message<'a>> {
        if !is_sender(endpoints.local) || endpoints.gateway.port() == 0 {
            return None;
        }
        let family = Family::of(endpoints.local);
        let address = self.settings.address(family)?;
        if bytes.is_empty() {
            self.statistics.error.incomplete_packet += 1;
            return None;
        }
        let kind = Kind::of(bytes);
        let Some(counters) = kind.and_then(|kind| self.statistics.counters_of(kind)) else {
            self.statistics.error.unexpected_type += 1;
            return None;
        };
        *counters.received += 1;
        let Ok(message) = Message::decode(family, bytes) else {
            *counters.incomplete += 1;
            return None;
        };
        let is_to_local_address = address.local.is_none_or(|local| local == endpoints.local);
        let is_anycast_discovery = kind == Some(Kind::Discovery)
            && address
                .anycast_prefix
                .is_some_and(|prefix| prefix.contains(&endpoints.local));
        if let Some(misaddressed) = counters.misaddressed
            && !is_to_local_address
            && !is_anycast_discovery
        {
            *misaddressed += 1;
            return None;
        }
        Some(message)
    }

    fn admits(&self, endpoints: Endpoints) -> bool {
        self.settings
            .gateway_policy
            .as_ref()
            .is_none_or(|acl| acl.permits(endpoints.gateway.ip(), endpoints.local))
    }

    fn rotate_secret(&mut self, now: Time) {
        let grace = self.settings.query_interval * 2;
        let is_new = self
            .secret
            .rotate(now, self.settings.secret_rotation, grace, self.entropy);
        if is_new {
            self.revision += 1;
        }
    }

    /// Section 5.3.3.5. `gateway` is the one that the message names, wherever it came from.
    fn on_teardown(&mut self, gateway: SocketAddr, proof: Proof) {
        if self.is_authentic(gateway, proof) {
            self.tunnels.close(gateway);
        } else {
            self.statistics.error.invalid_mac += 1;
        }
    }

    fn is_authentic(&self, gateway: SocketAddr, proof: Proof) -> bool {
        if self.secret.verifies(gateway, proof) {
            return true;
        }
        let Some(tunnel) = self.tunnels.get(gateway) else {
            return false;
        };
        self.settings.keep_verified_mac && secret::is_same_proof(tunnel.proof, proof)
    }

    fn refuse(&mut self, now: Time, reason: Reason, gateway: SocketAddr, group: Option<IpAddr>) {
        let earlier = self
            .statistics
            .refusals
            .get(&reason)
            .map_or(0, |refusals| refusals.count);
        let refusals = Refusals {
            count: earlier + 1,
            last_gateway: gateway,
            last_group: group,
            last_at: now,
        };
        self.statistics.refusals.insert(reason, refusals);
        if !self.fresh_refusals.contains(&reason) {
            self.fresh_refusals.push(reason);
        }
    }
}
