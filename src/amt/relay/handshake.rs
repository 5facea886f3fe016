//! The answers to Relay Discovery and Request, for which the relay keeps no state.

use std::net::SocketAddr;
use std::time::Duration;

use mcastd_config::{Family, Marking, Version};

use super::{Endpoints, Reason, Relay};
use crate::amt::inner_address;
use crate::membership::Few;
use crate::time::Time;
use crate::wire::amt::{Dialect, Message};
use crate::wire::gmp::{self, Packet, Query};

impl Relay {
    /// Section 5.3.3.2.
    pub(super) fn on_discovery(&mut self, now: Time, endpoints: Endpoints, nonce: u32) -> Option<Vec<u8>> {
        if !self.charge_answer(now, endpoints.gateway) {
            return None;
        }
        let address = self.settings.address(Family::of(endpoints.local))?;
        let relay = address.advertised.or(address.local).unwrap_or(endpoints.local);
        self.statistics.sent.relay_advertisement += 1;
        Some(Message::Advertisement { nonce, relay }.encode())
    }

    /// Section 5.3.3.3.
    pub(super) fn on_request(
        &mut self,
        now: Time,
        gateway: SocketAddr,
        nonce: u32,
        family: Family,
        dialect: Dialect,
    ) -> Few<Vec<u8>> {
        let mut queries = Few::new();
        // The Linux gateway has just dropped our Query for IGMP, because of its G flag.
        if dialect == Dialect::Linux && self.charge_answer(now, gateway) {
            queries.push(self.membership_query(now, gateway, nonce, Family::Ipv4, dialect));
        }
        if self.charge_answer(now, gateway) {
            queries.push(self.membership_query(now, gateway, nonce, family, dialect));
        }
        if let Some(tunnel) = self.tunnels.get_mut(gateway) {
            tunnel.requests += 1;
            tunnel.queries += queries.len() as u64;
        }
        queries
    }

    /// Counts one answer against the rate limits. Returns whether it may be sent.
    fn charge_answer(&mut self, now: Time, gateway: SocketAddr) -> bool {
        let has_tunnel = self.tunnels.get(gateway).is_some();
        let is_allowed = self
            .rates
            .charge_answer(now, gateway.ip(), has_tunnel, &self.settings.limits);
        if !is_allowed {
            self.refuse(now, Reason::AnswerRate, gateway, None);
        }
        is_allowed
    }

    fn membership_query(
        &mut self,
        now: Time,
        gateway: SocketAddr,
        nonce: u32,
        family: Family,
        dialect: Dialect,
    ) -> Vec<u8> {
        self.statistics.sent.membership_query += 1;
        let mut full = false;
        if self.tunnels.get(gateway).is_none()
            && let Some(reason) = self.reason_to_turn_away(gateway)
        {
            full = true;
            // A gateway that heeds the L flag sends no Update that could be counted.
            self.refuse(now, reason, gateway, None);
        }
        let packet = self.general_query(family);
        let query = Message::Query {
            proof: self.secret.prove(gateway, nonce),
            full,
            packet: &packet,
            // VLC and Linux take a Query only without the gateway's address.
            gateway: (dialect == Dialect::Standard).then_some(gateway),
        };
        query.encode()
    }

    /// The IP packet inside a Membership Query.
    fn general_query(&self, family: Family) -> Vec<u8> {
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
        let source = inner_address(family, 1);
        Packet::new(source, Marking::default().dscp, gmp::Message::Query(query)).encode()
    }
}
