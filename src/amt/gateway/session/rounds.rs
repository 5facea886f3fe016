//! When Discoveries and Requests are sent, repeated and given up.
//!
//! A round is one such message with its retransmissions. A cycle is a round of Requests over a tunnel that is up.

use std::time::Duration;

use mcastd_config::{self as config, Family};

use super::{Phase, Session, new_nonce};
use crate::amt::gateway::backoff::{self, LONGEST_WAIT, LONGEST_WAIT_WITH_VIEWER};
use crate::amt::gateway::{Fault, Outbox, TunnelState};
use crate::time::Time;
use crate::wire::amt::{Dialect, Message};

/// While Updates bounce or routes change, a new cycle starts no sooner than this after the last.
const CYCLE_PAUSE: Duration = Duration::from_secs(1);
/// The same while channels are silent, of which there may be many.
const SILENCE_PAUSE: Duration = Duration::from_secs(3);
/// Where the back-off between rounds starts.
const ROUND_PAUSE: Duration = Duration::from_secs(1);

impl Session {
    pub fn on_route_change(&mut self, now: Time) {
        if self.state() == TunnelState::Up {
            self.wake_by(self.next_cycle(now, CYCLE_PAUSE));
        } else {
            self.wake_by(now + CYCLE_PAUSE);
        }
    }

    /// Something suggests that the relay, or the way to it, has changed.
    pub fn retry_now(&mut self, now: Time) {
        if self.unanswered > 1 || matches!(self.phase, Phase::Resting | Phase::Up { .. }) {
            self.wake_at = now;
            self.unanswered = self.unanswered.min(1);
        }
    }

    /// No data comes. A new cycle mends a restarted relay or a changed NAT mapping.
    pub fn on_silence(&mut self, now: Time) {
        if matches!(self.phase, Phase::Up { .. }) {
            self.wake_by(self.next_cycle(now, SILENCE_PAUSE));
        }
    }

    /// The first time from now on that leaves `pause` after the last Query.
    fn next_cycle(&self, now: Time, pause: Duration) -> Time {
        now.max(self.queried_at + pause)
    }

    fn wake_by(&mut self, latest: Time) {
        self.wake_at = self.wake_at.min(latest);
    }

    /// Section 5.2.3.9.
    pub fn on_unreachable(&mut self, now: Time, settings: &config::Gateway) {
        match self.phase {
            Phase::Resting => {}
            Phase::Discovering { retries, .. } | Phase::Requesting { retries, .. } => {
                // Both families' Requests bounce, and count as one try.
                self.bounced_tries = self.bounced_tries.max(retries + 1);
                if self.bounced_tries > settings.unreachable_retries {
                    self.fail(now, Fault::Unreachable);
                }
            }
            Phase::Up { .. } => self.on_bounced_update(now, settings),
        }
    }

    fn on_bounced_update(&mut self, now: Time, settings: &config::Gateway) {
        // Many Updates may bounce in one cycle, and count as one try.
        let next_cycle = self.next_cycle(now, CYCLE_PAUSE);
        if self.wake_at > next_cycle {
            let is_in_a_row = next_cycle > now;
            self.bounced_cycles = if is_in_a_row { self.bounced_cycles + 1 } else { 1 };
            self.wake_at = next_cycle;
        }
        if self.bounced_cycles > settings.unreachable_retries {
            self.bounced_cycles = 0;
            self.fail(now, Fault::Unreachable);
        }
    }

    /// Ends the round, unless it has ended.
    pub fn give_up(&mut self, now: Time, fault: Fault) {
        if self.phase != Phase::Resting {
            self.fail(now, fault);
        }
    }

    /// Ends a round. The next one starts after a pause, so the gateway never gives up for good.
    pub(super) fn fail(&mut self, now: Time, fault: Fault) {
        self.end_round(fault);
        self.unanswered = self.unanswered.saturating_add(1);
        self.back_off(now, ROUND_PAUSE);
    }

    /// The last retransmission has already been counted and waited for, so the next round needs no pause.
    fn time_out(&mut self, now: Time, fault: Fault) {
        self.end_round(fault);
        self.wake_at = now;
    }

    fn end_round(&mut self, fault: Fault) {
        self.phase = Phase::Resting;
        self.fault = Some(fault);
        self.has_new_failure = true;
        self.bounced_tries = 0;
    }

    fn back_off(&mut self, now: Time, initial: Duration) {
        let longest = if self.is_awaited || self.group_count() > 0 {
            LONGEST_WAIT_WITH_VIEWER
        } else {
            LONGEST_WAIT
        };
        self.wake_at = now + backoff::timeout(&mut self.random, initial, self.unanswered, longest);
    }

    pub(super) fn on_timer(&mut self, now: Time, settings: &config::Gateway, outbox: &mut Outbox) {
        if matches!(self.phase, Phase::Discovering { .. } | Phase::Requesting { .. }) {
            self.unanswered = self.unanswered.saturating_add(1);
        }
        match &mut self.phase {
            Phase::Resting if self.candidate.discover => {
                self.phase = Phase::Discovering {
                    nonce: new_nonce(self.entropy),
                    retries: 0,
                };
            }
            Phase::Resting | Phase::Up { .. } => {
                self.phase = Phase::Requesting {
                    relay: self.peer(settings.relay_port),
                    nonce: new_nonce(self.entropy),
                    retries: 0,
                };
            }
            Phase::Discovering { retries, .. } if *retries < settings.discovery.count => *retries += 1,
            Phase::Requesting { retries, .. } if *retries < settings.request.count => *retries += 1,
            Phase::Discovering { .. } => return self.time_out(now, Fault::NoAdvertisement),
            Phase::Requesting { .. } => return self.time_out(now, Fault::NoQuery),
        }
        self.transmit(now, settings, outbox);
    }

    /// Sends the message of the phase, and starts the timer for its answer.
    pub(super) fn transmit(&mut self, now: Time, settings: &config::Gateway, outbox: &mut Outbox) {
        let peer = self.peer(settings.relay_port);
        match self.phase {
            Phase::Discovering { nonce, .. } => {
                outbox.send(peer, Message::Discovery { nonce });
                self.back_off(now, settings.discovery.initial_timeout);
            }
            Phase::Requesting { nonce, .. } => {
                let request = |family| Message::Request {
                    nonce,
                    family,
                    dialect: Dialect::Standard,
                };
                let wants_mld = self.wants(Family::Ipv6);
                if !wants_mld || self.wants(Family::Ipv4) || self.needs_igmp_request || self.unanswered > 0 {
                    outbox.send(peer, request(Family::Ipv4));
                }
                if wants_mld {
                    outbox.send(peer, request(Family::Ipv6));
                }
                self.asked_for_mld = wants_mld;
                self.back_off(now, settings.request.initial_timeout);
            }
            Phase::Resting | Phase::Up { .. } => {}
        }
    }
}
