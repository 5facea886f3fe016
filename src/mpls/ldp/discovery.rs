//! Basic Discovery (sections 2.4.1 and 3.5.2).

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{self as config, Family};

use super::Ldp;
use super::peer::{Adjacency, Peer};
use crate::mpls::Action;
use crate::time::Time;
use crate::wire::ip::is_sender;
use crate::wire::ldp::{Hello, LdpId, Message, Pdu, StatusCode};

/// What a hold time of 0 stands for.
const DEFAULT_HOLD_TIME: u16 = 15;
/// So that new neighbours cannot have us flood a link.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct HelloTimer {
    pub next: Time,
    last: Option<Time>,
}

impl HelloTimer {
    pub fn new(now: Time) -> Self {
        Self { next: now, last: None }
    }

    fn hurry(&mut self) {
        if let Some(last) = self.last {
            self.next = self.next.min(last + SHORTEST_INTERVAL);
        }
    }
}

fn read_hello(datagram: &[u8]) -> Option<(LdpId, Hello)> {
    let (pdu, _) = Pdu::decode(datagram).ok()??;
    match pdu.messages.first()? {
        Ok(Message::Hello(hello)) => Some((pdu.sender, *hello)),
        _ => None,
    }
}

impl Ldp {
    pub(super) fn is_welcome(&self, transport_address: IpAddr) -> bool {
        let neighbors = &self.settings.neighbors;
        let is_listed = neighbors.is_empty() || neighbors.iter().any(|neighbor| neighbor.address == transport_address);
        let own = self.settings.transport_address;
        is_listed
            && is_sender(transport_address)
            && transport_address != own
            && Family::of(transport_address) == Family::of(own)
    }

    /// A datagram that came to all routers on a link.
    pub fn on_hello(&mut self, now: Time, link: u32, source: IpAddr, datagram: &[u8]) {
        let Some((id, hello)) = read_hello(datagram) else {
            self.counters.malformed += 1;
            return;
        };
        if id.lsr_id == self.settings.lsr_id && self.addresses.contains(&source) {
            return;
        }
        let transport_address = hello.transport_address.unwrap_or(source);
        let is_consistent = self
            .peers
            .get(&id)
            .is_none_or(|peer| peer.transport_address == transport_address);
        let is_acceptable = is_consistent && !hello.is_targeted && id.lsr_id != self.settings.lsr_id;
        if !is_acceptable || !self.is_welcome(transport_address) || !self.links.contains_key(&link) {
            self.counters.refused_hellos += 1;
            return;
        }
        if !self.peers.contains_key(&id) && self.peers.len() >= config::Ldp::MAX_NEIGHBORS {
            self.counters.over_limit += 1;
            return;
        }

        let proposed = if hello.hold_time == 0 {
            DEFAULT_HOLD_TIME
        } else {
            hello.hold_time
        };
        let hold_time = Duration::from_secs(proposed.min(self.settings.hello_hold_time).into());
        let adjacency = Adjacency {
            address: source,
            hold_time,
            expires_at: now + hold_time,
        };
        let new = || Peer::new(now, transport_address, self.settings.transport_address);
        let peer = self.peers.entry(id).or_insert_with(new);
        let old = peer.adjacencies.insert(link, adjacency);
        let is_new = old.is_none_or(|old| old.address != source || old.hold_time != hold_time);
        if is_new && peer.operational().is_some() {
            self.trees.mark_all();
        }
        if (std::mem::take(&mut peer.needs_hello) || is_new)
            && let Some(timer) = self.links.get_mut(&link)
        {
            timer.hurry();
            // It would refuse a connection that comes before our Hello.
            peer.connect_at = peer.connect_at.map(|at| at.max(timer.next));
        }
    }

    pub(super) fn send_hellos(&mut self, now: Time) {
        let own_hold_time = Duration::from_secs(self.settings.hello_hold_time.into());
        for (&link, timer) in self.links.iter_mut().filter(|(_, timer)| timer.next <= now) {
            let adjacencies = self.peers.values().filter_map(|peer| peer.adjacencies.get(&link));
            let hold_time = adjacencies
                .map(|adjacency| adjacency.hold_time)
                .fold(own_hold_time, Duration::min);
            timer.last = Some(now);
            timer.next = now + hold_time / 3;
            let hello = Message::Hello(Hello {
                hold_time: self.settings.hello_hold_time,
                is_targeted: false,
                transport_address: Some(self.settings.transport_address),
            });
            let mut datagram = Vec::new();
            self.serial += 1;
            hello.put(&mut datagram, LdpId::of(self.settings.lsr_id), self.serial as u32);
            self.actions.push(Action::Hello(link, datagram));
        }
    }

    /// Also those on links that are gone. A peer goes with its last one.
    pub(super) fn expire_adjacencies(&mut self, now: Time) {
        let mut lost = Vec::new();
        for (&id, peer) in &mut self.peers {
            let before = peer.adjacencies.len();
            peer.adjacencies
                .retain(|link, adjacency| adjacency.expires_at > now && self.links.contains_key(link));
            if peer.adjacencies.is_empty() {
                lost.push(id);
            } else if peer.adjacencies.len() < before {
                self.trees.mark_all();
            }
        }
        for id in lost {
            self.forget(now, id, StatusCode::HOLD_TIMER_EXPIRED);
        }
    }
}
