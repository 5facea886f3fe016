//! The tunnel to one relay: discovery (section 5.2.3.4), the membership cycle (5.2.3.5) and Teardown (5.2.3.7).

mod answers;
mod rounds;
mod tunnel;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use mcastd_config::{self as config, Family, Marking, RelayCandidate, Version};
use serde::{Deserialize, Serialize};

use self::tunnel::{Teardown, Tunnel};
use super::{Fault, Outbox, TunnelState};
use crate::amt::{Entropy, inner_address};
use crate::membership::host::{Host, SavedHost};
use crate::membership::{Attachment, Filter};
use crate::time::{Time, earliest};
use crate::wire::amt::Message;
use crate::wire::gmp::Packet;

/// With the tunnel's headers, a report fits the narrowest IPv6 path.
const REPORT_MTU: u32 = 1220;

pub(super) type Sessions = BTreeMap<RelayCandidate, Session>;

pub(super) struct Session {
    candidate: RelayCandidate,
    phase: Phase,
    /// When the phase's timer ends.
    wake_at: Time,
    /// It stays through a new discovery, so that a stream which still flows is not cut.
    tunnel: Option<Tunnel>,
    /// The host side of IGMP and of MLD inside the tunnel.
    hosts: [Host; 2],
    /// The groups with a channel that has chosen this relay. The hosts also have those of a session with the same peer.
    asked_for: BTreeSet<IpAddr>,
    /// Whether a viewer would be better off if it answered.
    is_awaited: bool,
    /// Messages without an answer, over all rounds.
    unanswered: u32,
    /// The tries of this round that bounced.
    bounced_tries: u32,
    /// The cycles in a row whose Updates bounced.
    bounced_cycles: u32,
    queried_at: Time,
    /// Whether the last Requests included one for MLD.
    asked_for_mld: bool,
    /// Whether this relay answers only a Request for IGMP, as that of Linux does.
    needs_igmp_request: bool,
    teardown: Option<Teardown>,
    fault: Option<Fault>,
    /// Whether a round has failed since [`Session::take_failure`].
    has_new_failure: bool,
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

/// Part of the restart state's format, which has it as an array.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedSession(RelayCandidate, Tunnel, [SavedHost; 2]);

impl Session {
    pub fn new(now: Time, candidate: RelayCandidate, entropy: Entropy) -> Self {
        let mut random = fastrand::Rng::with_seed(new_nonce(entropy).into());
        Self {
            candidate,
            phase: Phase::Resting,
            wake_at: now,
            tunnel: None,
            hosts: Family::BOTH.map(|family| Host::new(family, Version::V3, None, random.u64(..))),
            asked_for: BTreeSet::new(),
            is_awaited: false,
            unanswered: 0,
            bounced_tries: 0,
            bounced_cycles: 0,
            queried_at: now,
            asked_for_mld: false,
            needs_igmp_request: false,
            teardown: None,
            fault: None,
            has_new_failure: false,
            entropy,
            random,
        }
    }

    /// Goes on with an earlier tunnel, and starts a cycle at once.
    pub fn resume(now: Time, saved: SavedSession, port: u16, entropy: Entropy) -> Self {
        let SavedSession(candidate, tunnel, saved_hosts) = saved;
        let mut session = Self::new(now, candidate, entropy);
        session.attach(tunnel);
        for (host, saved_host) in session.hosts.iter_mut().zip(saved_hosts) {
            host.restore(now, saved_host);
        }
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
        let tunnel = self.tunnel?;
        let hosts = self.hosts.each_ref().map(Host::save);
        Some(SavedSession(self.candidate, tunnel, hosts))
    }

    pub fn candidate(&self) -> RelayCandidate {
        self.candidate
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
            (Phase::Requesting { relay, .. }, _) => relay,
            (Phase::Up { .. }, Some(tunnel)) => tunnel.relay,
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
        if !self.has_new_failure {
            return None;
        }
        self.has_new_failure = false;
        self.fault
    }

    pub fn group_count(&self) -> usize {
        self.hosts.iter().map(|host| host.groups().len()).sum()
    }

    pub fn is_reporting(&self) -> bool {
        self.hosts.iter().any(Host::is_reporting)
    }

    pub fn has_unsent_change(&self) -> bool {
        self.hosts.iter().any(Host::has_unsent_change)
    }

    fn wants(&self, family: Family) -> bool {
        !self.hosts[family as usize].groups().is_empty()
    }

    pub fn set_filter(&mut self, now: Time, group: IpAddr, filter: Filter) {
        let family = Family::of(group);
        let was_idle = self.group_count() == 0;
        let is_first = !self.wants(family) && !filter.is_empty();
        self.hosts[family as usize].set_filter(now, group, filter);
        if is_first && was_idle {
            // The relay may have forgotten an idle gateway's MAC, or be back from an outage.
            self.retry_now(now);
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
        let is_newly_awaited = is_awaited && !self.is_awaited;
        self.is_awaited = is_awaited;
        if is_newly_awaited && self.fault.is_some() {
            self.retry_now(now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        if self.has_new_failure {
            // The gateway has to hear of it at once.
            return Some(Time::START);
        }
        let reports = earliest(self.hosts.iter().map(Host::deadline));
        let teardown = self.teardown.as_ref().map(Teardown::deadline);
        earliest([Some(self.wake_at), reports, teardown])
    }

    pub fn advance(&mut self, now: Time, settings: &config::Gateway, outbox: &mut Outbox) {
        self.send_updates(now, outbox);
        if let Some(teardown) = &mut self.teardown {
            teardown.advance(now, outbox);
            if teardown.is_done() {
                self.teardown = None;
            }
        }
        if self.wake_at <= now {
            self.on_timer(now, settings, outbox);
        }
    }

    fn send_updates(&mut self, now: Time, outbox: &mut Outbox) {
        let Some(tunnel) = self.tunnel else { return };
        for (host, family) in self.hosts.iter_mut().zip(Family::BOTH) {
            let proof = tunnel.proofs[family as usize];
            for report in host.advance(now) {
                let packet = Packet::new(inner_address(family, 2), Marking::default().dscp, report).encode();
                outbox.send(tunnel.relay, Message::Update { proof, packet: &packet });
            }
        }
    }

    /// Section 5.2.3.8. The leaves go first, for a relay that knows no Teardown.
    pub fn close(&mut self, outbox: &mut Outbox) {
        if let Some(tunnel) = self.tunnel.take() {
            tunnel.send_teardown(outbox);
        }
    }
}

/// Never zero (section 5.2.3.4.5).
fn new_nonce(entropy: Entropy) -> u32 {
    let mut bytes = [0; 4];
    entropy(&mut bytes);
    u32::from_be_bytes(bytes).max(1)
}
