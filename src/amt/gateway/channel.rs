//! The relay that one channel comes from.
//!
//! A channel changes relay only once the other has delivered it, or its own has failed. So silence (RFC 8777 section
//! 3.3.4.1) puts a second relay on trial and gives up nothing, and a better relay is on trial whenever there is one.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcastd_config::RelayCandidate;

use super::backoff::{self, LONGEST_WAIT_WITH_VIEWER};
use super::selection::{Selection, SelectionKey};
use super::session::Sessions;
use crate::membership::{Filter, SourceSet};
use crate::time::Time;
use crate::tunnel::{Admitted, Meter, Trial};

const SILENCE_TIMEOUT: Duration = Duration::from_secs(4);
const SILENT_HOLD_DOWN: Duration = Duration::from_secs(180);
/// A better relay replaces a working one once data has come from it at this many checks.
const STEADY_CHECKS: u8 = 2;

/// One source of a group, or any.
pub(super) struct Channel {
    pub source: Option<IpAddr>,
    /// The exceptions, where any source is wanted.
    pub blocked: SourceSet,
    pub key: SelectionKey,
    serving: Option<Feed>,
    trial: Option<Feed>,
    /// The relays that were silent on trial, each with the end of its hold-down.
    held_down: Vec<(RelayCandidate, Time)>,
    is_silent: bool,
    /// When the relay is next asked again, unless data comes.
    retry_at: Time,
    retries: u32,
}

/// The channel as one relay sends it.
struct Feed {
    relay: RelayCandidate,
    packets: Meter,
    /// What `packets` read at the last check.
    counted: u64,
    /// When data was last seen, or else when the relay could first have sent any.
    heard_at: Time,
    checks_with_data: u8,
}

impl Feed {
    fn new(now: Time, relay: RelayCandidate) -> Self {
        Self {
            relay,
            packets: Meter::default(),
            counted: 0,
            heard_at: now,
            checks_with_data: 0,
        }
    }

    /// Returns how many packets have come since the last call.
    fn check(&mut self, now: Time, sessions: &Sessions) -> u64 {
        let packets = self.packets.read();
        let new = packets - self.counted;
        self.counted = packets;
        if new > 0 {
            self.heard_at = now;
            self.checks_with_data = self.checks_with_data.saturating_add(1);
        } else if self.peer(sessions).is_none() {
            self.heard_at = now;
            self.checks_with_data = 0;
        } else if self.is_silent(now) {
            self.checks_with_data = 0;
        }
        new
    }

    fn is_flowing(&self) -> bool {
        self.checks_with_data > 0 || self.packets.read() > self.counted
    }

    fn is_silent(&self, now: Time) -> bool {
        now.since(self.heard_at) >= SILENCE_TIMEOUT
    }

    fn peer(&self, sessions: &Sessions) -> Option<SocketAddr> {
        sessions.get(&self.relay)?.relay()
    }

    /// The feed with its peer, if its tunnel is there.
    fn with_peer(&self, sessions: &Sessions) -> Option<(&Self, SocketAddr)> {
        Some((self, self.peer(sessions)?))
    }
}

/// What a check has found.
#[derive(Default)]
pub(super) struct Checked {
    pub packets: u64,
    /// This relay is to be asked again.
    pub silent_relay: Option<RelayCandidate>,
    /// What the data path is told has to change.
    pub changed: bool,
}

impl Channel {
    /// `flowing_from` is the relay that has been delivering it as part of another channel.
    pub fn new(now: Time, source: Option<IpAddr>, key: SelectionKey, flowing_from: Option<RelayCandidate>) -> Self {
        Self {
            source,
            blocked: SourceSet::default(),
            key,
            serving: flowing_from.map(|relay| Feed {
                checks_with_data: 1,
                ..Feed::new(now, relay)
            }),
            trial: None,
            held_down: Vec::new(),
            is_silent: false,
            retry_at: now,
            retries: 0,
        }
    }

    pub fn resume(&mut self, now: Time, relay: Option<RelayCandidate>) {
        self.serving = relay.map(|relay| Feed::new(now, relay));
    }

    pub fn filter(&self) -> Filter {
        match self.source {
            Some(source) => Filter::include(vec![source].into()),
            None => Filter::exclude(self.blocked.clone()),
        }
    }

    pub fn serving(&self) -> Option<RelayCandidate> {
        self.serving.as_ref().map(|feed| feed.relay)
    }

    pub fn flowing_from(&self) -> Option<RelayCandidate> {
        self.flowing_feed().map(|feed| feed.relay)
    }

    fn flowing_feed(&self) -> Option<&Feed> {
        self.serving.as_ref().filter(|feed| feed.is_flowing())
    }

    fn on_trial(&self) -> Option<RelayCandidate> {
        self.trial.as_ref().map(|feed| feed.relay)
    }

    /// The serving relay, and the one on trial.
    pub fn relays(&self) -> [Option<RelayCandidate>; 2] {
        [self.serving(), self.on_trial()]
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    pub fn uncounted_packets(&self) -> u64 {
        self.serving
            .as_ref()
            .map_or(0, |feed| feed.packets.read() - feed.counted)
    }

    pub fn admitted(&self, sessions: &Sessions) -> Option<Admitted> {
        let serving = self.serving.as_ref().and_then(|feed| feed.with_peer(sessions));
        let mut trial = self.trial.as_ref().and_then(|feed| feed.with_peer(sessions));
        let (first, peer) = match serving {
            Some(serving) => serving,
            // Only the relay on trial can deliver.
            None => trial.take()?,
        };
        let fills_in_at = if first.is_flowing() { None } else { Some(first.counted) };
        let trial = trial.map(|(feed, peer)| Trial {
            peer,
            packets: feed.packets.clone(),
            fills_in_at,
        });
        Some(Admitted {
            peer,
            blocked: self.blocked.clone(),
            packets: first.packets.clone(),
            trial: trial.map(Box::new),
        })
    }

    /// Reads the data path's counters. [`Channel::choose`] has to follow.
    pub fn check(&mut self, now: Time, sessions: &Sessions, random: &mut fastrand::Rng) -> Checked {
        if let Some(trial) = &mut self.trial {
            trial.check(now, sessions);
        }
        let Some(serving) = &mut self.serving else {
            return Checked::default();
        };
        let packets = serving.check(now, sessions);
        let was_silent = self.is_silent;
        self.is_silent = serving.is_silent(now);
        let is_time_to_retry = self.is_silent && self.retry_at <= now;
        if packets > 0 {
            self.retries = 0;
            self.retry_at = now;
        } else if is_time_to_retry {
            self.retries = self.retries.saturating_add(1);
            self.retry_at = now + backoff::timeout(random, SILENCE_TIMEOUT, self.retries, 3 * LONGEST_WAIT_WITH_VIEWER);
        }
        Checked {
            packets,
            silent_relay: is_time_to_retry.then_some(serving.relay),
            changed: was_silent != self.is_silent,
        }
    }

    /// Returns whether the relays have changed.
    pub fn choose(&mut self, now: Time, selection: &Selection, sessions: &Sessions) -> bool {
        let was_serving = self.serving();
        let was_on_trial = self.on_trial();
        self.choose_serving(now, selection, sessions);
        self.choose_trial(now, selection);
        if self.serving() != was_serving {
            self.is_silent = false;
        }
        self.serving() != was_serving || self.on_trial() != was_on_trial
    }

    fn choose_serving(&mut self, now: Time, selection: &Selection, sessions: &Sessions) {
        let Some(preferred) = selection.preferred() else {
            if self.flowing_feed().is_none() || selection.forbids_all() {
                self.serving = None;
            }
            return;
        };
        if self.trial_has_succeeded(selection, sessions) {
            std::mem::swap(&mut self.serving, &mut self.trial);
            return;
        }
        if let Some(serving) = &self.serving {
            let is_worth_waiting_for = serving.relay == preferred
                || serving.is_flowing()
                || (selection.is_usable(serving.relay) && serving.peer(sessions).is_some());
            if is_worth_waiting_for {
                return;
            }
        }
        self.serving = if self.on_trial() == Some(preferred) {
            self.trial.take()
        } else {
            Some(Feed::new(now, preferred))
        };
    }

    /// Whether the relay on trial is to take the place of the serving one.
    fn trial_has_succeeded(&self, selection: &Selection, sessions: &Sessions) -> bool {
        let Some(trial) = &self.trial else {
            return false;
        };
        let Some(serving) = self.flowing_feed() else {
            return trial.is_flowing();
        };
        // Two addresses may lead to one relay, whose data then counts for the first.
        let peer = trial.peer(sessions);
        let is_same_relay = peer.is_some() && peer == serving.peer(sessions);
        selection.is_better(trial.relay, serving.relay) && (trial.checks_with_data >= STEADY_CHECKS || is_same_relay)
    }

    fn choose_trial(&mut self, now: Time, selection: &Selection) {
        let Some(serving) = &self.serving else {
            self.trial = None;
            return;
        };
        self.held_down.retain(|&(_, until)| until > now);
        if let Some(trial) = &self.trial {
            if !deserves_trial(now, trial.relay, serving, selection) {
                self.trial = None;
            } else if !trial.is_silent(now) {
                return;
            }
        }
        let silent_relay = self.on_trial();
        let next = selection.usable().find(|&relay| {
            deserves_trial(now, relay, serving, selection) && Some(relay) != silent_relay && !self.is_held_down(relay)
        });
        // Where no other is left, a silent relay stays on trial, which costs nothing.
        let Some(next) = next else { return };
        if let Some(relay) = silent_relay {
            self.held_down.push((relay, now + SILENT_HOLD_DOWN));
        }
        self.trial = Some(Feed::new(now, next));
    }

    fn is_held_down(&self, relay: RelayCandidate) -> bool {
        self.held_down.iter().any(|&(held, _)| held == relay)
    }
}

/// Whether `relay` might do better than the serving one.
fn deserves_trial(now: Time, relay: RelayCandidate, serving: &Feed, selection: &Selection) -> bool {
    if relay == serving.relay || !selection.is_usable(relay) {
        return false;
    }
    // The last channel came from that relay, so this one need not wait to find out the same.
    let has_head_start = !serving.is_flowing() && selection.proven == Some(relay);
    serving.is_silent(now) || has_head_start || selection.is_better(relay, serving.relay)
}
