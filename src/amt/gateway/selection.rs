//! The relays of one source (RFC 8777 section 3), or of all that have none of their own, and how they rank.

use std::collections::BTreeMap;
use std::time::Duration;

use mcastd_config::{Family, RelayCandidate};

use super::backoff::{self, LONGEST_WAIT, LONGEST_WAIT_WITH_VIEWER};
use super::session::Session;
use super::{Fault, TunnelState};
use crate::time::{Time, earliest};

/// RFC 8777 section 3.3.5.
const FULL_HOLD_DOWN: Duration = Duration::from_secs(600);
/// The Connection Attempt Delay of RFC 8305, after which a relay of the other family joins the race.
const HEAD_START: Duration = Duration::from_millis(250);
const TTL_RANGE: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(86400)];
pub const MAX_CANDIDATES: usize = 16;

pub(super) type Sessions = BTreeMap<RelayCandidate, Session>;

/// What DNS said of a source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// Each relay with its precedence. None at all means that no relay is to be used.
    Relays(Vec<(u8, RelayCandidate)>, Duration),
    /// The same, but a name's addresses in these families could not be had.
    SomeRelays(Vec<(u8, RelayCandidate)>, Duration, Vec<Family>),
    NoRecord(Option<Duration>),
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

fn in_order(relays: &[RelayCandidate]) -> Vec<(u8, RelayCandidate)> {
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
        self.unused_since.take_if(|since| now.since(*since) < FULL_HOLD_DOWN);
        self.unused_since.is_none()
    }

    pub fn next_lookup(&self) -> Option<Time> {
        self.resolve_at.filter(|_| self.users > 0)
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
        let rank = |relay| {
            let usable = self.find(relay).filter(|candidate| !candidate.has_failed());
            usable.map_or(u16::MAX, |candidate| candidate.precedence.into())
        };
        rank(one) < rank(other)
    }

    /// The best that has not failed. Among equals it is one that answers, and else the one that has delivered.
    fn best(&self) -> Option<&Candidate> {
        let rank = |it: &&Candidate| {
            (
                it.has_failed(),
                it.precedence,
                it.health != Health::Answers,
                self.proven != Some(it.relay),
            )
        };
        self.candidates.iter().min_by_key(rank)
    }

    pub fn preferred(&self) -> Option<RelayCandidate> {
        self.best().map(|candidate| candidate.relay)
    }

    /// The relays to talk to: the preferred one, and those that may take its place by answering.
    pub fn contacts(&self, now: Time) -> Vec<RelayCandidate> {
        let Some(best) = self.best() else { return Vec::new() };
        let is_worth_asking = |candidate: &&Candidate| match candidate.health {
            Health::Failed { retry_at } => {
                best.has_failed() || (candidate.precedence < best.precedence && retry_at <= now)
            }
            _ => candidate.relay == best.relay,
        };
        let mut contacts: Vec<_> = self
            .candidates
            .iter()
            .filter(is_worth_asking)
            .map(|it| it.relay)
            .collect();
        if self.race_at.is_some_and(|at| at <= now) {
            contacts.extend(self.rival(best));
        }
        contacts
    }

    fn rival(&self, best: &Candidate) -> Option<RelayCandidate> {
        let is_rival = |it: &&Candidate| {
            it.precedence == best.precedence
                && !it.has_failed()
                && it.relay.address.is_ipv4() != best.relay.address.is_ipv4()
        };
        self.candidates.iter().find(is_rival).map(|candidate| candidate.relay)
    }

    /// When [`Selection::contacts`] will next grow.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        let retries = self.candidates.iter().map(|candidate| match candidate.health {
            Health::Failed { retry_at } => Some(retry_at),
            _ => None,
        });
        earliest(retries.chain([self.race_at]).map(|at| at.filter(|&at| at > now)))
    }

    /// Notes how the relays' sessions fare. Returns whether the ranking may have changed.
    pub fn observe(&mut self, now: Time, sessions: &Sessions) -> bool {
        let mut changed = false;
        for candidate in &mut self.candidates {
            let session = sessions.get(&candidate.relay);
            let health = match (session.and_then(Session::fault), candidate.health) {
                (Some(Fault::RelayFull), Health::Failed { retry_at }) if retry_at > now => continue,
                (Some(Fault::RelayFull), _) => Health::Failed {
                    retry_at: now + FULL_HOLD_DOWN,
                },
                (Some(_), _) => Health::Failed { retry_at: Time::START },
                (None, _) if session.is_some_and(|session| session.state() == TunnelState::Up) => Health::Answers,
                (None, Health::Answers) if session.is_none() => Health::Unknown,
                (None, _) => continue,
            };
            changed |= std::mem::replace(&mut candidate.health, health) != health;
        }
        let may_race = self
            .best()
            .is_some_and(|best| best.health == Health::Unknown && self.rival(best).is_some());
        self.race_at = may_race.then(|| self.race_at.unwrap_or(now + HEAD_START));
        changed
    }

    pub fn resolved(
        &mut self,
        now: Time,
        resolution: Resolution,
        fallback: &[RelayCandidate],
        random: &mut fastrand::Rng,
    ) {
        let retry = backoff::timeout(random, TTL_RANGE[0], self.resolve_failures, LONGEST_WAIT_WITH_VIEWER);
        self.resolve_failures = self.resolve_failures.saturating_add(1);
        let known = |families: &[Family]| -> Vec<_> {
            let of_families = self
                .candidates
                .iter()
                .filter(|it| families.contains(&Family::of(it.relay.address)));
            of_families
                .map(|candidate| (candidate.precedence, candidate.relay))
                .collect()
        };
        let (mut relays, ttl, fault) = match resolution {
            Resolution::Relays(relays, ttl) => (relays, ttl, Fault::DnsForbids),
            Resolution::SomeRelays(relays, ttl, in_doubt) => {
                ([relays, known(&in_doubt)].concat(), ttl, Fault::DnsFailure)
            }
            Resolution::NoRecord(ttl) => (
                in_order(fallback),
                ttl.unwrap_or(retry).min(LONGEST_WAIT),
                Fault::NoDnsRecord,
            ),
            Resolution::Failed if self.candidates.is_empty() => (in_order(fallback), retry, Fault::DnsFailure),
            Resolution::Failed => (known(&Family::BOTH), retry, Fault::DnsFailure),
        };
        if fault == Fault::DnsForbids {
            self.resolve_failures = 0;
        }
        self.resolve_at = Some(now + ttl.clamp(TTL_RANGE[0], TTL_RANGE[1]));
        self.fault = relays.is_empty().then_some(fault);
        // At random within one precedence, but a new answer is no reason to change (RFC 8777 section 3.3.3).
        random.shuffle(&mut relays);
        let place = |relay| {
            self.candidates
                .iter()
                .position(|known| known.relay == relay)
                .unwrap_or(usize::MAX)
        };
        relays.sort_by_key(|&(precedence, relay)| (precedence, place(relay)));
        self.set_candidates(relays);
    }

    fn set_candidates(&mut self, relays: Vec<(u8, RelayCandidate)>) {
        let mut candidates = Vec::<Candidate>::new();
        for (precedence, relay) in relays {
            if candidates.len() < MAX_CANDIDATES && candidates.iter().all(|earlier| earlier.relay != relay) {
                let health = self.find(relay).map_or(Health::Unknown, |known| known.health);
                candidates.push(Candidate {
                    relay,
                    precedence,
                    health,
                });
            }
        }
        self.candidates = candidates;
    }
}
