//! The relay (section 5.3).

mod merge;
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
use std::time::Duration;

use mcastd_config::{self as config, Family, Marking, Version};
use serde::{Deserialize, Serialize};

use self::rate::Rates;
pub use self::saved::SavedRelay;
use self::secret::Secret;
pub use self::statistics::{Reason, Refusals, Statistics};
use self::tunnels::Tunnels;
use super::{Bounce, Entropy, inner_address};
use crate::membership::Filter;
use crate::time::Time;
use crate::tunnel::Replication;
use crate::wire::amt::{Kind, Message, Proof};
use crate::wire::gmp::{self, Packet, Query};
use crate::wire::ip::is_sender;

/// RFC 1191 section 6.3.
const PATH_MTU_LIFETIME: Duration = Duration::from_secs(600);
/// Destination Unreachable messages further apart than this are no sequence.
const UNREACHABLE_GAP: Duration = Duration::from_secs(5);

/// Where a datagram came from, and the address that it was sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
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
    rate: Rates,
    tunnels: Tunnels,
    statistics: Statistics,
    revision: u64,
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
            settings,
            entropy,
            secret: Secret::new(now, entropy),
            rate: Rates::new(u64::from_ne_bytes(salt)),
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
            groups: tunnel.groups().iter().map(|(group, listener)| (*group, listener.filter())).collect(),
        })
    }

    /// The groups whose merge may have changed since the last call.
    pub fn take_subscriptions(&mut self) -> Vec<(IpAddr, Filter)> {
        self.tunnels.merge.take_changes()
    }

    /// The data path's table, if it has changed since the last call.
    pub fn take_replication(&mut self) -> Option<Replication> {
        self.revision += u64::from(self.tunnels.unpublished);
        std::mem::take(&mut self.tunnels.unpublished).then(|| self.tunnels.replication.clone())
    }

    /// Differs once the secret, or a table that was taken, has changed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The latest refusal for each reason that has had one since the last call.
    pub fn take_refusals(&mut self) -> Vec<(Reason, Refusals)> {
        self.fresh_refusals.drain(..).map(|reason| (reason, self.statistics.refusals[&reason])).collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.tunnels.deadline()
    }

    pub fn advance(&mut self, now: Time) {
        self.statistics.error.gateways_timed_out += self.tunnels.expire(now);
    }

    /// Takes a datagram from the network. Returns the answer, which is to be sent back between the same ends.
    pub fn handle(&mut self, now: Time, ends: Ends, bytes: &[u8], route_mtu: RouteMtu<'_>) -> Option<Vec<u8>> {
        let message = self.screen(ends, bytes)?;
        if !self.admits(ends) {
            self.refuse(now, Reason::GatewayPolicy, ends.gateway, None);
            return None;
        }
        let (interval, grace) = (self.settings.secret_rotation, self.settings.query_interval * 2);
        self.revision += u64::from(self.secret.rotate(now, interval, grace, self.entropy));
        match message {
            Message::Discovery { nonce } if self.may_answer(now, ends.gateway) => {
                let address = self.settings.address(Family::of(ends.local))?;
                let relay = address.advertised.or(address.local).unwrap_or(ends.local);
                self.statistics.sent.relay_advertisement += 1;
                return Some(Message::Advertisement { nonce, relay }.encode());
            }
            Message::Request { nonce, family, padded } => {
                return self.on_request(now, ends.gateway, nonce, family, padded);
            }
            Message::Update { proof, packet } => self.on_update(now, ends, proof, packet, route_mtu),
            Message::Teardown { proof, gateway } if self.is_authentic(gateway, proof) => self.tunnels.close(gateway),
            Message::Teardown { .. } => self.statistics.error.invalid_mac += 1,
            _ => {}
        }
        None
    }

    /// Counts a message, and lets it pass if it is whole, for a relay, and sent to the right address.
    fn screen<'a>(&mut self, ends: Ends, bytes: &'a [u8]) -> Option<Message<'a>> {
        let Statistics { received, error, .. } = &mut self.statistics;
        let family = Family::of(ends.local);
        let address = self.settings.address(family).filter(|_| is_sender(ends.local) && ends.gateway.port() != 0)?;
        let mut is_ours = address.local.is_none_or(|local| local == ends.local);
        let (count, incomplete, misaddressed) = match Kind::of(bytes) {
            Some(Kind::Discovery) => {
                is_ours |= address.anycast_prefix.is_some_and(|prefix| prefix.contains(&ends.local));
                let incomplete = &mut error.incomplete_relay_discovery_messages;
                (&mut received.relay_discovery, incomplete, Some(&mut error.invalid_relay_discovery_address))
            }
            Some(Kind::Request) => {
                let incomplete = &mut error.incomplete_membership_request_messages;
                (&mut received.request, incomplete, Some(&mut error.invalid_membership_request_address))
            }
            Some(Kind::Update) => {
                let incomplete = &mut error.incomplete_membership_update_messages;
                (&mut received.membership_update, incomplete, Some(&mut error.invalid_membership_update_address))
            }
            Some(Kind::Teardown) => (&mut received.teardown, &mut error.incomplete_packet, None),
            _ => {
                *if bytes.is_empty() { &mut error.incomplete_packet } else { &mut error.unexpected_type } += 1;
                return None;
            }
        };
        *count += 1;
        let message = Message::decode(family, bytes).inspect_err(|_| *incomplete += 1).ok()?;
        misaddressed.filter(|_| !is_ours).map(|misaddressed| *misaddressed += 1).is_none().then_some(message)
    }

    fn admits(&self, ends: Ends) -> bool {
        self.settings.gateway_policy.as_ref().is_none_or(|acl| acl.permits(ends.gateway.ip(), ends.local))
    }

    fn may_answer(&mut self, now: Time, gateway: SocketAddr) -> bool {
        let allowed =
            self.rate.allows_answer(now, gateway.ip(), self.tunnels.get(gateway).is_some(), &self.settings.limits);
        if !allowed {
            self.refuse(now, Reason::AnswerRate, gateway, None);
        }
        allowed
    }

    /// Section 5.3.3.3.
    fn on_request(
        &mut self,
        now: Time,
        gateway: SocketAddr,
        nonce: u32,
        family: Family,
        padded: bool,
    ) -> Option<Vec<u8>> {
        let answered = self.may_answer(now, gateway);
        if let Some(tunnel) = self.tunnels.get_mut(gateway) {
            (tunnel.requests, tunnel.queries) = (tunnel.requests + 1, tunnel.queries + u64::from(answered));
        }
        if !answered {
            return None;
        }
        self.statistics.sent.membership_query += 1;
        let turned_away = self.reason_to_turn_away(gateway).filter(|_| self.tunnels.get(gateway).is_none());
        // A gateway that heeds the L flag sends no Update that could be counted.
        turned_away.into_iter().for_each(|reason| self.refuse(now, reason, gateway, None));
        let query = Query {
            version: Version::V3,
            group: None,
            // A code of 1.
            max_response: Duration::from_millis(family.pick(100, 1)),
            suppress: false,
            robustness: self.settings.robustness,
            interval: self.settings.query_interval,
            sources: Vec::new(),
        };
        let packet =
            &Packet::new(inner_address(family, 1), Marking::default().dscp, gmp::Message::Query(query)).encode();
        // VLC pads its Request, and takes a Query only without the gateway's address.
        let (proof, full) = (self.secret.prove(gateway, nonce), turned_away.is_some());
        Some(Message::Query { proof, full, packet, gateway: (!padded).then_some(gateway) }.encode())
    }

    fn is_authentic(&self, gateway: SocketAddr, proof: Proof) -> bool {
        let kept = self.tunnels.get(gateway).filter(|_| self.settings.keep_verified_mac);
        self.secret.verifies(gateway, proof) || kept.is_some_and(|tunnel| secret::same(tunnel.proof, proof))
    }

    fn refuse(&mut self, now: Time, reason: Reason, last_gateway: SocketAddr, last_group: Option<IpAddr>) {
        let count = self.statistics.refusals.get(&reason).map_or(0, |earlier| earlier.count) + 1;
        self.statistics.refusals.insert(reason, Refusals { count, last_gateway, last_group, last_at: now });
        if !self.fresh_refusals.contains(&reason) {
            self.fresh_refusals.push(reason);
        }
    }

    /// Section 5.3.3.6.1. The route's MTU may stem from ICMP too, so the minimum applies to it.
    fn initial_path_mtu(&self, gateway: SocketAddr, route_mtu: RouteMtu<'_>) -> u16 {
        let route = route_mtu(gateway).map_or(u16::MAX, |mtu| mtu.max(self.settings.minimum_path_mtu));
        route.min(self.settings.path_mtu.unwrap_or(u16::MAX))
    }

    /// Sections 5.3.3.6.1 and 5.3.3.6.4.
    pub fn on_bounce(&mut self, now: Time, gateway: SocketAddr, bounce: Bounce) {
        // When our own link is too narrow for an IPv4 packet, the kernel names no port.
        if gateway.port() == 0 && matches!(bounce, Bounce::TooBig { local: true, .. }) {
            let ports = SocketAddr::new(gateway.ip(), 1)..=SocketAddr::new(gateway.ip(), u16::MAX);
            for gateway in self.tunnels.all().range(ports).map(|(&gateway, _)| gateway).collect::<Vec<_>>() {
                self.on_bounce(now, gateway, bounce);
            }
        }
        let Some(tunnel) = self.tunnels.get_mut(gateway) else { return };
        match bounce {
            Bounce::TooBig { mtu, local } if local || self.settings.path_mtu_discovery => {
                let floor = if local { 0 } else { self.settings.minimum_path_mtu };
                let (mtu, address) = (u16::try_from(mtu).unwrap_or(u16::MAX).max(floor), tunnel.local);
                if mtu < tunnel.path_mtu {
                    tunnel.path_mtu_until = Some(now + PATH_MTU_LIFETIME);
                    self.tunnels.set_path(gateway, address, mtu);
                }
            }
            Bounce::Unreachable if self.settings.unreachable_limit > 0 => {
                let sequence = tunnel.unreachable.filter(|&(_, last)| now.since(last) <= UNREACHABLE_GAP);
                let count = sequence.map_or(1, |(count, _)| count.saturating_add(1));
                tunnel.unreachable = Some((count, now));
                if count >= self.settings.unreachable_limit {
                    self.tunnels.close(gateway);
                    self.refuse(now, Reason::Unreachable, gateway, None);
                }
            }
            _ => {}
        }
    }
}
