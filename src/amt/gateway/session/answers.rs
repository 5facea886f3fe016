//! The relay's answers: Relay Advertisement and Membership Query.

use std::net::SocketAddr;

use mcastd_config::{self as config, Family, Version};

use super::tunnel::{Teardown, Tunnel};
use super::{Phase, Session, new_nonce};
use crate::amt::gateway::{Fault, Outbox};
use crate::time::Time;
use crate::wire::amt::{Message, Proof};
use crate::wire::gmp::{self, Packet, Query};
use crate::wire::ip::is_sender;

/// A Membership Query with its inner packet decoded.
struct MembershipQuery {
    relay: SocketAddr,
    proof: Proof,
    /// The L flag.
    full: bool,
    /// Our address as the relay sees it.
    mapping: Option<SocketAddr>,
    /// That of the inner packet.
    family: Family,
    general_query: Query,
}

impl MembershipQuery {
    /// `None` unless the message holds a General Query of IGMPv3 or MLDv2.
    fn decode(relay: SocketAddr, message: Message<'_>) -> Option<Self> {
        let Message::Query {
            proof,
            full,
            packet,
            gateway,
        } = message
        else {
            return None;
        };
        let packet = Packet::decode(packet).ok()?;
        let gmp::Message::Query(query) = packet.message else {
            return None;
        };
        if query.version != Version::V3 || query.group.is_some() {
            return None;
        }
        Some(Self {
            relay,
            proof,
            full,
            mapping: gateway,
            family: packet.header.family(),
            general_query: query,
        })
    }

    /// Whether either end of the tunnel has moved.
    fn replaces(&self, tunnel: &Tunnel) -> bool {
        let has_new_mapping = match (tunnel.mapping, self.mapping) {
            (Some(old), Some(new)) => old != new,
            _ => false,
        };
        tunnel.relay != self.relay || has_new_mapping
    }
}

impl Session {
    /// Returns whether the message was for this session.
    pub fn handle(
        &mut self,
        now: Time,
        from: SocketAddr,
        message: Message<'_>,
        settings: &config::Gateway,
        outbox: &mut Outbox,
    ) -> bool {
        let peer = self.peer(settings.relay_port);
        match message {
            Message::Advertisement { nonce, relay } => {
                let relay = SocketAddr::new(relay, settings.relay_port);
                // A Linux relay answers from its own address, whichever was asked.
                let has_right_sender = from == peer || from == relay;
                if !self.expects_advertisement(nonce) || !has_right_sender || !is_sender(relay.ip()) {
                    return false;
                }
                self.on_advertisement(now, relay, settings, outbox);
                true
            }
            Message::Query { .. } if from == peer => {
                let Some(query) = MembershipQuery::decode(from, message) else {
                    return false;
                };
                if !self.expects_query(&query) {
                    return false;
                }
                self.on_query(now, &query);
                true
            }
            _ => false,
        }
    }

    fn expects_advertisement(&self, echoed_nonce: u32) -> bool {
        matches!(self.phase, Phase::Discovering { nonce, .. } if nonce == echoed_nonce)
    }

    fn on_advertisement(&mut self, now: Time, relay: SocketAddr, settings: &config::Gateway, outbox: &mut Outbox) {
        self.phase = Phase::Requesting {
            relay,
            nonce: new_nonce(self.entropy),
            retries: 0,
        };
        self.bounced_tries = 0;
        self.transmit(now, settings, outbox);
    }

    fn expects_query(&self, query: &MembershipQuery) -> bool {
        match (self.phase, self.tunnel) {
            (Phase::Requesting { nonce, .. }, _) => query.proof.nonce == nonce,
            (Phase::Up { awaited }, Some(tunnel)) => {
                awaited == Some(query.family) && query.proof.nonce == tunnel.proofs[0].nonce
            }
            _ => false,
        }
    }

    /// Section 5.2.3.5.4. amtrelayd queries in one family whatever was asked, so either will do.
    fn on_query(&mut self, now: Time, query: &MembershipQuery) {
        self.drop_replaced_tunnel(now, query);
        if query.full && (self.tunnel.is_none() || self.group_count() == 0) {
            self.on_turned_away(now);
            return;
        }

        let is_first_of_cycle = matches!(self.phase, Phase::Requesting { .. });
        let other_family = query.family.pick(Family::Ipv6, Family::Ipv4);
        let mut proofs = [query.proof; 2];
        if !is_first_of_cycle && let Some(known) = self.tunnel {
            proofs[other_family as usize] = known.proofs[other_family as usize];
        }
        // A relay that has missed a message may have lost our joins too.
        let run = match self.tunnel {
            Some(known) if self.unanswered == 0 => known.run,
            _ => self.random.u64(..),
        };
        for host in &mut self.hosts {
            host.answer_at_once(&query.general_query);
        }
        let timers = self.hosts[0].timers();
        self.attach(Tunnel {
            relay: query.relay,
            proofs,
            mapping: query.mapping,
            robustness: timers.robustness,
            run,
            full: query.full,
        });

        let wants_mld = self.wants(Family::Ipv6);
        self.needs_igmp_request = query.family == Family::Ipv4 && is_first_of_cycle && wants_mld;
        self.phase = Phase::Up {
            awaited: is_first_of_cycle.then_some(other_family),
        };
        self.wake_at = if wants_mld && !self.asked_for_mld {
            now
        } else {
            now + timers.query_interval
        };
        self.unanswered = 0;
        self.bounced_tries = 0;
        self.fault = None;
        self.queried_at = now;
    }

    /// A tunnel that carries groups is torn down too, or the relay would go on sending them.
    fn drop_replaced_tunnel(&mut self, now: Time, query: &MembershipQuery) {
        let Some(replaced) = self.tunnel.take_if(|tunnel| query.replaces(tunnel)) else {
            return;
        };
        if replaced.mapping.is_some() && self.group_count() > 0 {
            self.teardown = Some(Teardown::new(now, replaced));
        }
    }

    fn on_turned_away(&mut self, now: Time) {
        self.tunnel = None;
        for host in &mut self.hosts {
            host.set_link(None);
        }
        self.fail(now, Fault::RelayFull);
    }
}
