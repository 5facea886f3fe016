//! The tunnel to one relay: discovery (section 5.2.3.4), the membership cycle (5.2.3.5) and Teardown (5.2.3.7).

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcastd_config::{self as config, Family, Marking, RelayCandidate, Version};
use serde::{Deserialize, Serialize};

use super::backoff::{self, LONGEST_WAIT, LONGEST_WAIT_WITH_VIEWER};
use super::{Fault, Outbox, TunnelState};
use crate::amt::{Entropy, inner_address};
use crate::membership::host::{Host, SavedHost};
use crate::membership::{Attachment, Filter};
use crate::time::{Time, earliest};
use crate::wire::amt::{Dialect, Message, Proof};
use crate::wire::gmp::{self, Packet, Query};
use crate::wire::ip::is_sender;

/// With the tunnel's headers, a report fits the narrowest IPv6 path.
const REPORT_MTU: u32 = 1220;
/// While Updates bounce or routes change, a new cycle starts no sooner than this after the last.
const CYCLE_PAUSE: Duration = Duration::from_secs(1);
/// The same while channels are silent, of which there may be many.
const SILENCE_PAUSE: Duration = Duration::from_secs(3);
const TEARDOWN_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Session {
    candidate: RelayCandidate,
    phase: Phase,
    /// When the phase's timer ends.
    wake_at: Time,
    /// It stays through a new discovery, so that a stream which still flows is not cut.
    tunnel: Option<Tunnel>,
    hosts: [Host; 2],
    /// The groups with a channel that has chosen this relay. The hosts also have those of a session with the same peer.
    asked_for: BTreeSet<IpAddr>,
    /// Whether a viewer would be better off if it answered.
    is_awaited: bool,
    /// Messages without an answer, over all rounds.
    unanswered: u32,
    unreachable: u32,
    /// The cycles in a row whose Updates bounced.
    bounced_cycles: u32,
    queried_at: Time,
    /// Whether the last Requests included one for MLD.
    asked_for_mld: bool,
    /// Whether this relay answers only a Request for IGMP, as that of Linux does.
    needs_igmp_request: bool,
    teardown: Option<Teardown>,
    fault: Option<Fault>,
    failed: bool,
    entropy: Entropy,
    random: fastrand::Rng,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Before the first round, and between two.
    Resting,
    Discovering {
        nonce: u32,
        retries: u32,
    },
    Requesting {
        relay: SocketAddr,
        nonce: u32,
        retries: u32,
    },
    /// A Query for the other family may still come, with the same nonce.
    Up {
        awaited: Option<Family>,
    },
}

/// Part of the restart state's format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Tunnel {
    relay: SocketAddr,
    /// For IGMP and for MLD. Both have the newest nonce, since a Linux relay honours no other.
    proofs: [Proof; 2],
    /// Our address as the relay sees it.
    mapping: Option<SocketAddr>,
    robustness: u8,
    /// Differs whenever the relay has to hear every join anew.
    run: u64,
    full: bool,
}

pub(super) type SavedSession = (RelayCandidate, Tunnel, [SavedHost; 2]);

struct Teardown {
    tunnel: Tunnel,
    left: u8,
    at: Time,
}

impl Session {
    pub fn new(now: Time, candidate: RelayCandidate, entropy: Entropy) -> Self {
        let mut random = fastrand::Rng::with_seed(nonce(entropy).into());
        Self {
            candidate,
            phase: Phase::Resting,
            wake_at: now,
            tunnel: None,
            hosts: Family::BOTH.map(|family| Host::new(family, Version::V3, None, random.u64(..))),
            asked_for: BTreeSet::new(),
            is_awaited: false,
            unanswered: 0,
            unreachable: 0,
            bounced_cycles: 0,
            queried_at: now,
            asked_for_mld: false,
            needs_igmp_request: false,
            teardown: None,
            fault: None,
            failed: false,
            entropy,
            random,
        }
    }

    /// Goes on with an earlier tunnel, and starts a cycle at once.
    pub fn resume(now: Time, (candidate, tunnel, hosts): SavedSession, port: u16, entropy: Entropy) -> Self {
        let mut session = Self::new(now, candidate, entropy);
        session.attach(tunnel);
        session
            .hosts
            .iter_mut()
            .zip(hosts)
            .for_each(|(host, saved)| host.restore(now, saved));
        if tunnel.relay.port() == port {
            session.phase = Phase::Up { awaited: None };
        }
        session
    }

    fn attach(&mut self, tunnel: Tunnel) {
        for (host, family) in self.hosts.iter_mut().zip(Family::BOTH) {
            let address = inner_address(family, 2);
            host.set_link(Some(Attachment::new(address, REPORT_MTU, tunnel.run)));
        }
        self.tunnel = Some(Tunnel {
            robustness: tunnel.robustness.max(1),
            ..tunnel
        });
    }

    pub fn save(&self) -> Option<SavedSession> {
        Some((self.candidate, self.tunnel?, self.hosts.each_ref().map(Host::save)))
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.hosts.iter().flat_map(|host| host.groups().keys().copied())
    }

    /// Whether the relay has set the L flag, which does not end a tunnel that it has.
    pub fn relay_is_full(&self) -> bool {
        self.tunnel.is_some_and(|tunnel| tunnel.full)
    }

    pub fn state(&self) -> TunnelState {
        match self.phase {
            Phase::Resting => TunnelState::Initial,
            Phase::Discovering { .. } => TunnelState::Discovering,
            // A routine refresh is no change of state.
            Phase::Requesting { retries: 0, .. } if self.tunnel.is_some() && self.unanswered == 0 => TunnelState::Up,
            Phase::Requesting { .. } => TunnelState::Requesting,
            Phase::Up { .. } => TunnelState::Up,
        }
    }

    /// The relay that data is taken from.
    pub fn relay(&self) -> Option<SocketAddr> {
        self.tunnel.map(|tunnel| tunnel.relay)
    }

    /// Whom we are talking to.
    pub fn peer(&self, port: u16) -> SocketAddr {
        match (self.phase, self.tunnel) {
            (Phase::Requesting { relay, .. }, _) | (Phase::Up { .. }, Some(Tunnel { relay, .. })) => relay,
            _ => SocketAddr::new(self.candidate.address, port),
        }
    }

    pub fn mapping(&self) -> Option<SocketAddr> {
        self.tunnel?.mapping
    }

    /// Why the last round failed, until one succeeds.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// The fault, once for each round that fails.
    pub fn take_failure(&mut self) -> Option<Fault> {
        std::mem::take(&mut self.failed).then_some(self.fault)?
    }

    pub fn group_count(&self) -> usize {
        self.hosts.iter().map(|host| host.groups().len()).sum()
    }

    pub fn is_reporting(&self) -> bool {
        self.hosts.iter().any(Host::is_reporting)
    }

    pub fn has_news(&self) -> bool {
        self.hosts.iter().any(Host::has_news)
    }

    fn wants(&self, family: Family) -> bool {
        !self.hosts[family as usize].groups().is_empty()
    }

    pub fn set_filter(&mut self, now: Time, group: IpAddr, filter: Filter) {
        let (family, was_idle) = (Family::of(group), self.group_count() == 0);
        let is_first = !self.wants(family) && !filter.is_empty();
        self.hosts[family as usize].set_filter(now, group, filter);
        if is_first && was_idle {
            // The relay may have forgotten an idle gateway's MAC, or be back from an outage.
            self.hurry(now);
        } else if is_first && matches!(self.phase, Phase::Up { .. }) {
            // The relay has yet to query in this family.
            self.wake_at = now;
        }
    }

    pub fn has_group(&self, group: IpAddr) -> bool {
        self.hosts[Family::of(group) as usize].groups().contains_key(&group)
    }

    pub fn repeat_join(&mut self, group: IpAddr) {
        self.hosts[Family::of(group) as usize].announce_group(group);
    }

    pub fn set_asked_for(&mut self, group: IpAddr, is_asked: bool) {
        if is_asked {
            self.asked_for.insert(group);
        } else {
            self.asked_for.remove(&group);
        }
    }

    pub fn is_asked(&self) -> bool {
        !self.asked_for.is_empty()
    }

    pub fn set_awaited(&mut self, now: Time, is_awaited: bool) {
        if !std::mem::replace(&mut self.is_awaited, is_awaited) && is_awaited && self.fault.is_some() {
            self.hurry(now);
        }
    }

    pub fn on_route_change(&mut self, now: Time) {
        if self.state() == TunnelState::Up {
            self.wake_at = self.wake_at.min(now.max(self.queried_at + CYCLE_PAUSE));
        } else {
            self.wake_at = self.wake_at.min(now + CYCLE_PAUSE);
        }
    }

    /// Something suggests that the relay, or the way to it, has changed: tries now.
    pub fn hurry(&mut self, now: Time) {
        if self.unanswered > 1 || matches!(self.phase, Phase::Resting | Phase::Up { .. }) {
            (self.wake_at, self.unanswered) = (now, self.unanswered.min(1));
        }
    }

    /// No data comes. A new cycle mends a restarted relay or a changed NAT mapping.
    pub fn on_silence(&mut self, now: Time) {
        if matches!(self.phase, Phase::Up { .. }) {
            self.wake_at = self.wake_at.min(now.max(self.queried_at + SILENCE_PAUSE));
        }
    }

    /// Section 5.2.3.9.
    pub fn on_unreachable(&mut self, now: Time, settings: &config::Gateway) {
        if matches!(self.phase, Phase::Up { .. }) {
            // Many Updates may bounce in one cycle, and count as one try.
            let next_cycle = now.max(self.queried_at + CYCLE_PAUSE);
            if self.wake_at > next_cycle {
                self.bounced_cycles = if next_cycle > now { self.bounced_cycles + 1 } else { 1 };
                self.wake_at = next_cycle;
            }
            if self.bounced_cycles > settings.unreachable_retries {
                self.bounced_cycles = 0;
                self.fail(now, Fault::Unreachable);
            }
        } else if self.phase != Phase::Resting {
            // Both families' Requests bounce, and count as one try.
            self.unreachable = self.unreachable.max(self.retries() + 1);
            if self.unreachable > settings.unreachable_retries {
                self.fail(now, Fault::Unreachable);
            }
        }
    }

    fn retries(&self) -> u32 {
        if let Phase::Discovering { retries, .. } | Phase::Requesting { retries, .. } = self.phase {
            retries
        } else {
            0
        }
    }

    fn wait(&mut self, now: Time, initial: Duration) {
        let longest = if self.is_awaited || self.group_count() > 0 {
            LONGEST_WAIT_WITH_VIEWER
        } else {
            LONGEST_WAIT
        };
        self.wake_at = now + backoff::timeout(&mut self.random, initial, self.unanswered, longest);
    }

    /// Ends the round, unless it has ended.
    pub fn give_up(&mut self, now: Time, fault: Fault) {
        if self.phase != Phase::Resting {
            self.fail(now, fault);
        }
    }

    /// Ends a round. The next one starts after a pause, so the gateway never gives up for good.
    fn fail(&mut self, now: Time, fault: Fault) {
        (self.phase, self.fault, self.failed, self.unreachable) = (Phase::Resting, Some(fault), true, 0);
        self.unanswered = self.unanswered.saturating_add(1);
        self.wait(now, Duration::from_secs(1));
    }

    pub fn deadline(&self) -> Option<Time> {
        let untold_failure = self.failed.then_some(Time::START);
        let own = [
            Some(self.wake_at),
            untold_failure,
            self.teardown.as_ref().map(|teardown| teardown.at),
        ];
        earliest(self.hosts.iter().map(Host::deadline).chain(own))
    }

    pub fn advance(&mut self, now: Time, settings: &config::Gateway, outbox: &mut Outbox) {
        if let Some(tunnel) = self.tunnel {
            for (host, family) in self.hosts.iter_mut().zip(Family::BOTH) {
                for report in host.advance(now) {
                    let packet = &Packet::new(inner_address(family, 2), Marking::default().dscp, report).encode();
                    outbox.send(
                        tunnel.relay,
                        Message::Update {
                            proof: tunnel.proofs[family as usize],
                            packet,
                        },
                    );
                }
            }
        }
        if let Some(teardown) = self.teardown.take_if(|teardown| teardown.at <= now) {
            send_teardown(&teardown.tunnel, outbox);
            let next = Teardown {
                left: teardown.left - 1,
                at: now + TEARDOWN_INTERVAL,
                ..teardown
            };
            self.teardown = Some(next).filter(|next| next.left > 0);
        }
        if self.wake_at <= now {
            self.on_timer(now, settings, outbox);
        }
    }

    fn on_timer(&mut self, now: Time, settings: &config::Gateway, outbox: &mut Outbox) {
        let peer = self.peer(settings.relay_port);
        if matches!(self.phase, Phase::Discovering { .. } | Phase::Requesting { .. }) {
            self.unanswered = self.unanswered.saturating_add(1);
        }
        self.phase = match self.phase {
            Phase::Resting if self.candidate.discover => Phase::Discovering {
                nonce: nonce(self.entropy),
                retries: 0,
            },
            Phase::Resting | Phase::Up { .. } => Phase::Requesting {
                relay: peer,
                nonce: nonce(self.entropy),
                retries: 0,
            },
            Phase::Discovering { nonce, retries } if retries < settings.discovery.count => Phase::Discovering {
                nonce,
                retries: retries + 1,
            },
            Phase::Requesting { relay, nonce, retries } if retries < settings.request.count => Phase::Requesting {
                relay,
                nonce,
                retries: retries + 1,
            },
            Phase::Discovering { .. } => return self.give_up_round(now, Fault::NoAdvertisement),
            Phase::Requesting { .. } => return self.give_up_round(now, Fault::NoQuery),
        };
        self.transmit(now, settings, outbox);
    }

    /// The last retransmission has already been waited for, so the next round needs no pause.
    fn give_up_round(&mut self, now: Time, fault: Fault) {
        self.fail(now, fault);
        self.wake_at = now;
    }

    fn transmit(&mut self, now: Time, settings: &config::Gateway, outbox: &mut Outbox) {
        let peer = self.peer(settings.relay_port);
        match self.phase {
            Phase::Discovering { nonce, .. } => {
                outbox.send(peer, Message::Discovery { nonce });
                self.wait(now, settings.discovery.initial_timeout);
            }
            Phase::Requesting { nonce, .. } => {
                let mld = self.wants(Family::Ipv6);
                self.asked_for_mld = mld;
                let igmp = !mld || self.wants(Family::Ipv4) || self.needs_igmp_request || self.unanswered > 0;
                for (family, _) in Family::BOTH.into_iter().zip([igmp, mld]).filter(|&(_, asked)| asked) {
                    outbox.send(
                        peer,
                        Message::Request {
                            nonce,
                            family,
                            dialect: Dialect::Standard,
                        },
                    );
                }
                self.wait(now, settings.request.initial_timeout);
            }
            Phase::Resting | Phase::Up { .. } => {}
        }
    }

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
        match (message, self.phase) {
            (Message::Advertisement { nonce: echoed, relay }, Phase::Discovering { nonce: sent, .. }) => {
                let relay = SocketAddr::new(relay, settings.relay_port);
                // A Linux relay answers from its own address, whichever was asked.
                let valid = echoed == sent && (from == peer || from == relay) && is_sender(relay.ip());
                if valid {
                    (self.phase, self.unreachable) = (
                        Phase::Requesting {
                            relay,
                            nonce: nonce(self.entropy),
                            retries: 0,
                        },
                        0,
                    );
                    self.transmit(now, settings, outbox);
                }
                valid
            }
            (
                Message::Query {
                    proof,
                    full,
                    packet,
                    gateway,
                },
                phase,
            ) if from == peer => {
                let Some((family, query)) = general_query(packet) else {
                    return false;
                };
                let expected = match (phase, self.tunnel) {
                    (Phase::Requesting { nonce, .. }, _) => proof.nonce == nonce,
                    (Phase::Up { awaited }, Some(tunnel)) => {
                        awaited == Some(family) && proof.nonce == tunnel.proofs[0].nonce
                    }
                    _ => false,
                };
                if expected {
                    let tunnel = Tunnel {
                        relay: from,
                        proofs: [proof; 2],
                        mapping: gateway,
                        robustness: 0,
                        run: 0,
                        full,
                    };
                    self.on_query(now, tunnel, family, &query);
                }
                expected
            }
            _ => false,
        }
    }

    /// Section 5.2.3.5.4. amtrelayd queries in one family whatever was asked, so either will do.
    fn on_query(&mut self, now: Time, mut tunnel: Tunnel, family: Family, query: &Query) {
        let moved = |old: &Tunnel| old.mapping.zip(tunnel.mapping).is_some_and(|(old, new)| old != new);
        let stale = self.tunnel.take_if(|old| old.relay != tunnel.relay || moved(old));
        if let Some(stale) = stale.filter(|stale| stale.mapping.is_some() && self.group_count() > 0) {
            self.teardown = Some(Teardown {
                left: stale.robustness,
                at: now,
                tunnel: stale,
            });
        }
        if tunnel.full && (self.tunnel.is_none() || self.group_count() == 0) {
            self.tunnel = None;
            self.hosts.iter_mut().for_each(|host| host.set_link(None));
            return self.fail(now, Fault::RelayFull);
        }
        let other = family.pick(Family::Ipv6, Family::Ipv4);
        let is_first = matches!(self.phase, Phase::Requesting { .. });
        if let Some(known) = self.tunnel.filter(|_| !is_first) {
            tunnel.proofs[other as usize] = known.proofs[other as usize];
        }
        self.needs_igmp_request = family == Family::Ipv4 && is_first && self.wants(Family::Ipv6);
        tunnel.run = self
            .tunnel
            .filter(|_| self.unanswered == 0)
            .map_or_else(|| self.random.u64(..), |known| known.run);
        self.hosts.iter_mut().for_each(|host| host.answer_at_once(query));
        let timers = self.hosts[0].timers();
        self.attach(Tunnel {
            robustness: timers.robustness,
            ..tunnel
        });
        (self.phase, self.wake_at) = (
            Phase::Up {
                awaited: is_first.then_some(other),
            },
            now + timers.query_interval,
        );
        (self.unanswered, self.unreachable, self.fault, self.queried_at) = (0, 0, None, now);
        if self.wants(Family::Ipv6) && !self.asked_for_mld {
            self.wake_at = now;
        }
    }

    /// Section 5.2.3.8. The leaves go first, for a relay that knows no Teardown.
    pub fn close(&mut self, outbox: &mut Outbox) {
        if let Some(tunnel) = self.tunnel.take() {
            send_teardown(&tunnel, outbox);
        }
    }
}

fn send_teardown(tunnel: &Tunnel, outbox: &mut Outbox) {
    if let Some(gateway) = tunnel.mapping {
        outbox.send(
            tunnel.relay,
            Message::Teardown {
                proof: tunnel.proofs[0],
                gateway,
            },
        );
    }
}

fn general_query(packet: &[u8]) -> Option<(Family, Query)> {
    match Packet::decode(packet).ok()? {
        Packet {
            header,
            message: gmp::Message::Query(query),
        } if query.version == Version::V3 && query.group.is_none() => Some((header.family(), query)),
        _ => None,
    }
}

/// Never zero (section 5.2.3.4.5).
fn nonce(entropy: Entropy) -> u32 {
    let mut bytes = [0; 4];
    entropy(&mut bytes);
    u32::from_ne_bytes(bytes).max(1)
}
