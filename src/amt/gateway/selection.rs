//! The relays of one source (RFC 8777 section 3), or of all that have none of their own, and how they rank.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Family, RelayCandidate};

use super::backoff::{self, LONGEST_WAIT, LONGEST_WAIT_WITH_VIEWER};
use super::session::{Session, Sessions};
use super::{Fault, TunnelState};
use crate::time::{Time, earliest};

/// RFC 8777 section 3.3.5.
const FULL_HOLD_DOWN: Duration = Duration::from_secs(600);
/// After this, a relay of the other family joins the race (RFC 8305).
const CONNECTION_ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(86400);
pub const MAX_CANDIDATES: usize = 16;

/// The source whose [`Selection`] applies, or `None` for the configured relays.
pub(super) type SelectionKey = Option<IpAddr>;

/// A relay after its precedence, of which the lower is the better.
pub type RankedRelay = (u8, RelayCandidate);

/// What DNS said of a source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// No relay at all means that none is to be used.
    Relays {
        relays: Vec<RankedRelay>,
        ttl: Duration,
    },
    /// A name's addresses in the families `in_doubt` could not be had.
    SomeRelays {
        relays: Vec<RankedRelay>,
        ttl: Duration,
        in_doubt: Vec<Family>,
    },
    NoRecord {
        ttl: Option<Duration>,
    },
    Failed,
}

#[derive(Clone, Copy)]
struct Candidate {
    relay: RelayCandidate,
    /// Lower is better.
    precedence: u8,
    health: Health,
}

/// In the order of merit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    Answers,
    Unknown,
    Failed { retry_at: Time },
}

impl Candidate {
    fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    fn retry_at(&self) -> Option<Time> {
        match self.health {
            Health::Failed { retry_at } => Some(retry_at),
            Health::Answers | Health::Unknown => None,
        }
    }
}

impl Health {
    /// What becomes of a relay's health, given how its session fares.
    fn updated(self, now: Time, session: Option<&Session>) -> Self {
        let Some(session) = session else {
            return if self == Self::Answers { Self::Unknown } else { self };
        };
        let is_held_down = matches!(self, Self::Failed { retry_at } if retry_at > now);
        match session.fault() {
            Some(Fault::RelayFull) if is_held_down => self,
            Some(Fault::RelayFull) => Self::Failed {
                retry_at: now + FULL_HOLD_DOWN,
            },
            Some(_) => Self::Failed { retry_at: Time::START },
            None if session.state() == TunnelState::Up => Self::Answers,
            None => self,
        }
    }
}

pub(super) struct Selection {
    /// By precedence.
    candidates: Vec<Candidate>,
    /// The relay that last delivered a channel.
    pub proven: Option<RelayCandidate>,
    /// When a relay of the other family is asked too, while the preferred one has yet to answer.
    race_at: Option<Time>,
    /// Why DNS gave no relay.
    pub fault: Option<Fault>,
    /// The groups that depend on these relays.
    pub users: usize,
    /// It outlasts its last user, so that changing channel forgets neither failures nor the answer of DNS.
    pub unused_since: Option<Time>,
    pub resolve_at: Option<Time>,
    resolve_failures: u32,
    pub packets: u64,
}

/// Gives each relay its place in the list as its precedence.
fn in_order(relays: &[RelayCandidate]) -> Vec<RankedRelay> {
    (0..=u8::MAX).zip(relays.iter().copied()).collect()
}

impl Selection {
    /// `relays` has the best first.
    pub fn new(relays: &[RelayCandidate]) -> Self {
        let mut selection = Self {
            candidates: Vec::new(),
            proven: None,
            race_at: None,
            fault: None,
            users: 0,
            unused_since: None,
            resolve_at: None,
            resolve_failures: 0,
            packets: 0,
        };
        selection.set_candidates(in_order(relays));
        selection
    }

    /// `relays` serve until DNS has answered.
    pub fn awaiting_dns(now: Time, relays: &[RelayCandidate]) -> Self {
        Self {
            resolve_at: Some(now),
            ..Self::new(relays)
        }
    }

    /// Returns false if what it knows is too old to go by.
    pub fn reuse(&mut self, now: Time) -> bool {
        if self
            .unused_since
            .is_some_and(|since| now.since(since) >= FULL_HOLD_DOWN)
        {
            return false;
        }
        self.unused_since = None;
        true
    }

    pub fn next_lookup(&self) -> Option<Time> {
        if self.users > 0 { self.resolve_at } else { None }
    }

    /// Whether DNS has said that no relay is to be used.
    pub fn forbids_all(&self) -> bool {
        self.fault == Some(Fault::DnsForbids)
    }

    fn find(&self, relay: RelayCandidate) -> Option<&Candidate> {
        self.candidates.iter().find(|candidate| candidate.relay == relay)
    }

    /// Whether it is listed, and has not failed.
    pub fn is_usable(&self, relay: RelayCandidate) -> bool {
        self.find(relay).is_some_and(|candidate| !candidate.has_failed())
    }

    /// Best first.
    pub fn usable(&self) -> impl Iterator<Item = RelayCandidate> {
        self.candidates
            .iter()
            .filter(|candidate| !candidate.has_failed())
            .map(|candidate| candidate.relay)
    }

    pub fn is_better(&self, one: RelayCandidate, other: RelayCandidate) -> bool {
        self.rank(one) < self.rank(other)
    }

    /// Its precedence. One that is not usable comes after all that are.
    fn rank(&self, relay: RelayCandidate) -> u16 {
        match self.find(relay) {
            Some(candidate) if !candidate.has_failed() => candidate.precedence.into(),
            _ => u16::MAX,
        }
    }

    /// The best that has not failed. Among equals it is one that answers, and else the one that has delivered.
    fn best(&self) -> Option<&Candidate> {
        self.candidates.iter().min_by_key(|candidate| {
            let has_not_answered = candidate.health != Health::Answers;
            let is_unproven = self.proven != Some(candidate.relay);
            (
                candidate.has_failed(),
                candidate.precedence,
                has_not_answered,
                is_unproven,
            )
        })
    }

    pub fn preferred(&self) -> Option<RelayCandidate> {
        self.best().map(|candidate| candidate.relay)
    }

    /// The relays to talk to: the preferred one, and those that may take its place by answering.
    pub fn contacts(&self, now: Time) -> Vec<RelayCandidate> {
        let Some(best) = self.best() else { return Vec::new() };
        let mut contacts = Vec::new();
        for candidate in &self.candidates {
            let is_worth_asking = match candidate.retry_at() {
                Some(retry_at) => best.has_failed() || (candidate.precedence < best.precedence && retry_at <= now),
                None => candidate.relay == best.relay,
            };
            if is_worth_asking {
                contacts.push(candidate.relay);
            }
        }
        if self.race_at.is_some_and(|at| at <= now)
            && let Some(rival) = self.rival(best)
        {
            contacts.push(rival);
        }
        contacts
    }

    /// A relay of the other family that is as good as `best`.
    fn rival(&self, best: &Candidate) -> Option<RelayCandidate> {
        let rival = self.candidates.iter().find(|candidate| {
            candidate.precedence == best.precedence
                && !candidate.has_failed()
                && candidate.relay.address.is_ipv4() != best.relay.address.is_ipv4()
        })?;
        Some(rival.relay)
    }

    /// When [`Selection::contacts`] will next grow.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        let retries = self.candidates.iter().filter_map(Candidate::retry_at);
        let next_retry = retries.filter(|&at| at > now).min();
        let race = self.race_at.filter(|&at| at > now);
        earliest([next_retry, race])
    }

    /// Notes how the relays' sessions fare. Returns whether the ranking may have changed.
    pub fn observe(&mut self, now: Time, sessions: &Sessions) -> bool {
        let mut changed = false;
        for candidate in &mut self.candidates {
            let health = candidate.health.updated(now, sessions.get(&candidate.relay));
            changed |= health != candidate.health;
            candidate.health = health;
        }
        let may_race = self
            .best()
            .is_some_and(|best| best.health == Health::Unknown && self.rival(best).is_some());
        if !may_race {
            self.race_at = None;
        } else if self.race_at.is_none() {
            self.race_at = Some(now + CONNECTION_ATTEMPT_DELAY);
        }
        changed
    }

    /// `fallback` serves where DNS knows nothing of the source.
    pub fn on_resolution(
        &mut self,
        now: Time,
        resolution: Resolution,
        fallback: &[RelayCandidate],
        random: &mut fastrand::Rng,
    ) {
        let retry = backoff::timeout(random, MIN_TTL, self.resolve_failures, LONGEST_WAIT_WITH_VIEWER);
        self.resolve_failures = match resolution {
            Resolution::Relays { .. } => 0,
            _ => self.resolve_failures.saturating_add(1),
        };
        let (mut relays, ttl, fault_if_empty) = match resolution {
            Resolution::Relays { relays, ttl } => (relays, ttl, Fault::DnsForbids),
            Resolution::SomeRelays {
                mut relays,
                ttl,
                in_doubt,
            } => {
                relays.extend(self.known_relays(&in_doubt));
                (relays, ttl, Fault::DnsFailure)
            }
            Resolution::NoRecord { ttl } => {
                let ttl = ttl.unwrap_or(retry).min(LONGEST_WAIT);
                (in_order(fallback), ttl, Fault::NoDnsRecord)
            }
            Resolution::Failed if self.candidates.is_empty() => (in_order(fallback), retry, Fault::DnsFailure),
            Resolution::Failed => (self.known_relays(&Family::BOTH), retry, Fault::DnsFailure),
        };
        self.resolve_at = Some(now + ttl.clamp(MIN_TTL, MAX_TTL));
        self.fault = relays.is_empty().then_some(fault_if_empty);
        // At random within one precedence, but a new answer is no reason to change (RFC 8777 section 3.3.3).
        random.shuffle(&mut relays);
        relays.sort_by_key(|&(precedence, relay)| (precedence, self.place_of(relay)));
        self.set_candidates(relays);
    }

    fn known_relays(&self, families: &[Family]) -> Vec<RankedRelay> {
        self.candidates
            .iter()
            .filter(|candidate| families.contains(&Family::of(candidate.relay.address)))
            .map(|candidate| (candidate.precedence, candidate.relay))
            .collect()
    }

    /// Where a relay is listed. A new one comes after all that are.
    fn place_of(&self, relay: RelayCandidate) -> usize {
        self.candidates
            .iter()
            .position(|known| known.relay == relay)
            .unwrap_or(usize::MAX)
    }

    fn set_candidates(&mut self, relays: Vec<RankedRelay>) {
        let mut candidates = Vec::<Candidate>::new();
        for (precedence, relay) in relays {
            if candidates.len() == MAX_CANDIDATES {
                break;
            }
            if candidates.iter().any(|earlier| earlier.relay == relay) {
                continue;
            }
            let health = self.find(relay).map_or(Health::Unknown, |known| known.health);
            candidates.push(Candidate {
                relay,
                precedence,
                health,
            });
        }
        self.candidates = candidates;
    }
}
