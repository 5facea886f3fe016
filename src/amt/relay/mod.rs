//! The relay (section 5.3).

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
use std::time::Duration;

use mcastd_config::{self as config, Family, Marking, Version};
use serde::{Deserialize, Serialize};

use self::rate::Rates;
pub use self::saved::SavedRelay;
use self::secret::Secret;
pub use self::statistics::{Reason, Refusals, Statistics};
use self::tunnels::Tunnels;
use super::{Entropy, inner_address};
use crate::membership::{Few, Filter};
use crate::time::Time;
use crate::tunnel::Replication;
use crate::wire::amt::{Dialect, Kind, Message, Proof};
use crate::wire::gmp::{self, Packet, Query};
use crate::wire::ip::is_sender;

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
            groups: tunnel
                .groups()
                .iter()
                .map(|(group, listener)| (*group, listener.filter()))
                .collect(),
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
    pub fn handle(&mut self, now: Time, ends: Ends, bytes: &[u8], route_mtu: RouteMtu<'_>) -> Few<Vec<u8>> {
        let mut answers = Few::new();
        let Some(message) = self.screen(ends, bytes) else {
            return answers;
        };
        if !self.admits(ends) {
            self.refuse(now, Reason::GatewayPolicy, ends.gateway, None);
            return answers;
        }
        let (interval, grace) = (self.settings.secret_rotation, self.settings.query_interval * 2);
        self.revision += u64::from(self.secret.rotate(now, interval, grace, self.entropy));
        match message {
            Message::Discovery { nonce } => answers.extend(self.on_discovery(now, ends, nonce)),
            Message::Request { nonce, family, dialect } => {
                // The Linux gateway has just dropped our Query for IGMP, because of its G flag.
                if dialect == Dialect::Linux {
                    answers.extend(self.on_request(now, ends.gateway, nonce, Family::Ipv4, dialect));
                }
                answers.extend(self.on_request(now, ends.gateway, nonce, family, dialect));
                if let Some(tunnel) = self.tunnels.get_mut(ends.gateway) {
                    (tunnel.requests, tunnel.queries) = (tunnel.requests + 1, tunnel.queries + answers.len() as u64);
                }
            }
            Message::Update { proof, packet } => self.on_update(now, ends, proof, packet, route_mtu),
            Message::Teardown { proof, gateway } if self.is_authentic(gateway, proof) => self.tunnels.close(gateway),
            Message::Teardown { .. } => self.statistics.error.invalid_mac += 1,
            _ => {}
        }
        answers
    }

    /// Section 5.3.3.2.
    fn on_discovery(&mut self, now: Time, ends: Ends, nonce: u32) -> Option<Vec<u8>> {
        if !self.may_answer(now, ends.gateway) {
            return None;
        }
        let address = self.settings.address(Family::of(ends.local))?;
        let relay = address.advertised.or(address.local).unwrap_or(ends.local);
        self.statistics.sent.relay_advertisement += 1;
        Some(Message::Advertisement { nonce, relay }.encode())
    }

    /// Counts a message, and lets it pass if it is whole, for a relay, and sent to the right address.
    fn screen<'a>(&mut self, ends: Ends, bytes: &'a [u8]) -> Option<Message<'a>> {
        let Statistics { received, error, .. } = &mut self.statistics;
        let family = Family::of(ends.local);
        let address = self
            .settings
            .address(family)
            .filter(|_| is_sender(ends.local) && ends.gateway.port() != 0)?;
        let mut is_ours = address.local.is_none_or(|local| local == ends.local);
        let (count, incomplete, misaddressed) = match Kind::of(bytes) {
            Some(Kind::Discovery) => {
                is_ours |= address
                    .anycast_prefix
                    .is_some_and(|prefix| prefix.contains(&ends.local));
                let incomplete = &mut error.incomplete_relay_discovery_messages;
                (
                    &mut received.relay_discovery,
                    incomplete,
                    Some(&mut error.invalid_relay_discovery_address),
                )
            }
            Some(Kind::Request) => {
                let incomplete = &mut error.incomplete_membership_request_messages;
                (
                    &mut received.request,
                    incomplete,
                    Some(&mut error.invalid_membership_request_address),
                )
            }
            Some(Kind::Update) => {
                let incomplete = &mut error.incomplete_membership_update_messages;
                (
                    &mut received.membership_update,
                    incomplete,
                    Some(&mut error.invalid_membership_update_address),
                )
            }
            Some(Kind::Teardown) => (&mut received.teardown, &mut error.incomplete_packet, None),
            _ => {
                *if bytes.is_empty() {
                    &mut error.incomplete_packet
                } else {
                    &mut error.unexpected_type
                } += 1;
                return None;
            }
        };
        *count += 1;
        let message = Message::decode(family, bytes).inspect_err(|_| *incomplete += 1).ok()?;
        misaddressed
            .filter(|_| !is_ours)
            .map(|misaddressed| *misaddressed += 1)
            .is_none()
            .then_some(message)
    }

    fn admits(&self, ends: Ends) -> bool {
        self.settings
            .gateway_policy
            .as_ref()
            .is_none_or(|acl| acl.permits(ends.gateway.ip(), ends.local))
    }

    fn may_answer(&mut self, now: Time, gateway: SocketAddr) -> bool {
        let allowed = self.rate.allows_answer(
            now,
            gateway.ip(),
            self.tunnels.get(gateway).is_some(),
            &self.settings.limits,
        );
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
        dialect: Dialect,
    ) -> Option<Vec<u8>> {
        if !self.may_answer(now, gateway) {
            return None;
        }
        self.statistics.sent.membership_query += 1;
        let turned_away = self
            .reason_to_turn_away(gateway)
            .filter(|_| self.tunnels.get(gateway).is_none());
        // A gateway that heeds the L flag sends no Update that could be counted.
        turned_away
            .into_iter()
            .for_each(|reason| self.refuse(now, reason, gateway, None));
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
        let packet = &Packet::new(
            inner_address(family, 1),
            Marking::default().dscp,
            gmp::Message::Query(query),
        )
        .encode();
        let (proof, full) = (self.secret.prove(gateway, nonce), turned_away.is_some());
        // VLC and Linux take a Query only without the gateway's address.
        let gateway = (dialect == Dialect::Standard).then_some(gateway);
        Some(
            Message::Query {
                proof,
                full,
                packet,
                gateway,
            }
            .encode(),
        )
    }

    fn is_authentic(&self, gateway: SocketAddr, proof: Proof) -> bool {
        let kept = self.tunnels.get(gateway).filter(|_| self.settings.keep_verified_mac);
        self.secret.verifies(gateway, proof) || kept.is_some_and(|tunnel| secret::same(tunnel.proof, proof))
    }

    fn refuse(&mut self, now: Time, reason: Reason, last_gateway: SocketAddr, last_group: Option<IpAddr>) {
        let count = self.statistics.refusals.get(&reason).map_or(0, |earlier| earlier.count) + 1;
        self.statistics.refusals.insert(
            reason,
            Refusals {
                count,
                last_gateway,
                last_group,
                last_at: now,
            },
        );
        if !self.fresh_refusals.contains(&reason) {
            self.fresh_refusals.push(reason);
        }
    }
}
