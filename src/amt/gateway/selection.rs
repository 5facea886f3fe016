//! The choice of a relay for one source (RFC 8777 section 3), or for all that have no choice of their own.

use std::time::Duration;

use mcastd_config::RelayCandidate;

use super::Fault;
use super::backoff::{self, LONGEST_WAIT, LONGEST_WAIT_WITH_VIEWER};
use crate::time::{Time, fired};
use crate::tunnel::Meter;

/// RFC 8777 section 3.3.4.1.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(4);
const SILENT_HOLD_DOWN: Duration = Duration::from_secs(180);
/// RFC 8777 section 3.3.5.
const FULL_HOLD_DOWN: Duration = Duration::from_secs(600);
const FAILED_HOLD_DOWN: Duration = Duration::from_secs(60);
/// While every relay is held down, they take turns no faster than this.
const SHORTEST_TURN: Duration = Duration::from_secs(5);
const TRAFFIC_CHECK: Duration = Duration::from_secs(1);
const TTL_RANGE: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(86400)];
pub const MAX_CANDIDATES: usize = 16;

/// What DNS said of a source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// Each relay with its precedence. None at all means that no relay is to be used.
    Relays(Vec<(u8, RelayCandidate)>, Duration),
    /// The same, with some of the names left unresolved.
    SomeRelays(Vec<(u8, RelayCandidate)>, Duration),
    NoRecord(Option<Duration>),
    Failed,
}

pub(super) struct Selection {
    /// Best first.
    candidates: Vec<RelayCandidate>,
    held: Vec<(RelayCandidate, Time)>,
    current: Option<RelayCandidate>,
    since: Time,
    /// Why there is no relay, or no data.
    pub fault: Option<Fault>,
    /// The groups that depend on this choice.
    pub users: usize,
    /// It outlasts its last user, so that changing channel forgets neither hold-downs nor the answer of DNS.
    pub unused_since: Option<Time>,
    pub resolve_at: Option<Time>,
    resolve_failures: u32,
    pub packets: Meter,
    packets_seen: u64,
    check_at: Option<Time>,
    silent_at: Option<Time>,
    silences: u32,
}

impl Selection {
    pub fn new(now: Time, candidates: Vec<RelayCandidate>) -> Self {
        Self {
            current: candidates.first().copied(),
            candidates,
            held: Vec::new(),
            since: now,
            fault: None,
            users: 0,
            unused_since: None,
            resolve_at: None,
            resolve_failures: 0,
            packets: Meter::default(),
            packets_seen: 0,
            check_at: None,
            silent_at: None,
            silences: 0,
        }
    }

    /// `candidates` serve until DNS has answered.
    pub fn awaiting_dns(now: Time, candidates: Vec<RelayCandidate>) -> Self {
        Self { resolve_at: Some(now), ..Self::new(now, candidates) }
    }

    /// Keeps using a relay from before a restart, if it is still a candidate.
    pub fn stay_with(&mut self, candidate: RelayCandidate) {
        self.current = Some(candidate).filter(|it| self.candidates.contains(it)).or(self.current);
    }

    /// Returns false if what it knows is too old to go by.
    pub fn reuse(&mut self, now: Time) -> bool {
        self.unused_since.take_if(|since| now.since(*since) < FULL_HOLD_DOWN);
        self.unused_since.is_none()
    }

    pub fn next_lookup(&self) -> Option<Time> {
        self.resolve_at.filter(|_| self.users > 0)
    }

    pub fn current(&self) -> Option<RelayCandidate> {
        self.current
    }

    pub fn deadline(&self) -> Option<Time> {
        self.check_at
    }

    /// A relay that is still listed stays in use (RFC 8777 section 3.3.3).
    pub fn resolved(
        &mut self,
        now: Time,
        resolution: Resolution,
        fallback: &[RelayCandidate],
        random: &mut fastrand::Rng,
    ) {
        let retry = backoff::timeout(random, TTL_RANGE[0], self.resolve_failures, LONGEST_WAIT_WITH_VIEWER);
        self.resolve_failures = self.resolve_failures.saturating_add(1);
        let in_doubt = self.current.filter(|_| matches!(resolution, Resolution::SomeRelays(..)));
        let (candidates, ttl, fault) = match resolution {
            Resolution::Relays(mut relays, ttl) | Resolution::SomeRelays(mut relays, ttl) => {
                self.resolve_failures = 0;
                random.shuffle(&mut relays);
                relays.sort_by_key(|&(precedence, _)| precedence);
                let listed = self.current.filter(|&current| relays.iter().any(|&(_, relay)| relay == current));
                let mut best: Vec<_> = relays.into_iter().map(|(_, relay)| relay).take(MAX_CANDIDATES).collect();
                best.extend(listed.or(in_doubt).filter(|current| !best.contains(current)));
                (best, ttl, Fault::DnsForbids)
            }
            Resolution::NoRecord(ttl) => {
                (fallback.to_vec(), ttl.unwrap_or(retry).min(LONGEST_WAIT), Fault::NoDnsRecord)
            }
            Resolution::Failed if self.candidates.is_empty() => (fallback.to_vec(), retry, Fault::DnsFailure),
            Resolution::Failed => (self.candidates.clone(), retry, Fault::DnsFailure),
        };
        self.resolve_at = Some(now + ttl.clamp(TTL_RANGE[0], TTL_RANGE[1]));
        self.held.retain(|(held, _)| candidates.contains(held));
        self.candidates = candidates;
        if self.current.is_none_or(|current| !self.candidates.contains(&current)) {
            self.choose(now, self.available(now).or(self.candidates.first().copied()));
            self.fault = self.current.is_none().then_some(fault);
        }
    }

    fn held_until(&self, candidate: RelayCandidate) -> Option<Time> {
        self.held.iter().find(|&&(held, _)| held == candidate).map(|&(_, until)| until)
    }

    fn available(&self, now: Time) -> Option<RelayCandidate> {
        self.candidates.iter().copied().find(|&candidate| self.held_until(candidate).is_none_or(|until| until <= now))
    }

    fn choose(&mut self, now: Time, candidate: Option<RelayCandidate>) {
        if candidate != self.current {
            (self.current, self.since, self.silent_at, self.fault) = (candidate, now, None, None);
        }
    }

    fn hold_current(&mut self, until: Time) {
        self.held.retain(|&(held, _)| Some(held) != self.current);
        self.held.extend(self.current.map(|current| (current, until)));
    }

    /// The current relay's session has failed a round.
    pub fn on_failure(&mut self, now: Time, fault: Fault) {
        self.hold_current(now + if fault == Fault::RelayFull { FULL_HOLD_DOWN } else { FAILED_HOLD_DOWN });
        // The list is in the order of the failures, so its head has rested longest.
        let next_in_turn = self.held.first().map(|&(held, _)| held).filter(|_| now.since(self.since) >= SHORTEST_TURN);
        self.choose(now, self.available(now).or(next_in_turn).or(self.current));
    }

    /// Watches for data while the tunnel is up. Returns true each time that none has come for too long.
    pub fn has_fallen_silent(
        &mut self,
        now: Time,
        tunnel_is_up: bool,
        relay_is_full: bool,
        random: &mut fastrand::Rng,
    ) -> bool {
        if !tunnel_is_up || self.users == 0 {
            (self.check_at, self.silent_at) = (None, None);
            self.fault = self.fault.filter(|&fault| !matches!(fault, Fault::NoData | Fault::RelayFull));
            return false;
        }
        if self.check_at.is_some() && !fired(&mut self.check_at, now) {
            return false;
        }
        self.check_at = Some((now + TRAFFIC_CHECK / 2).rounded_up(TRAFFIC_CHECK));
        let packets = self.packets.read();
        if std::mem::replace(&mut self.packets_seen, packets) != packets {
            (self.silences, self.silent_at, self.fault) = (0, None, None);
        }
        let silent = fired(&mut self.silent_at, now);
        if silent {
            let (fault, hold_down) =
                if relay_is_full { (Fault::RelayFull, FULL_HOLD_DOWN) } else { (Fault::NoData, SILENT_HOLD_DOWN) };
            (self.silences, self.fault) = (self.silences.saturating_add(1), Some(fault));
            self.hold_current(now + hold_down);
            self.choose(now, self.available(now).or(self.current));
        }
        let timeout = backoff::timeout(random, SILENCE_TIMEOUT, self.silences, 3 * LONGEST_WAIT_WITH_VIEWER);
        self.silent_at.get_or_insert(now + timeout);
        silent
    }
}
