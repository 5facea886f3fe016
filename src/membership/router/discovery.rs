//! Multicast Router Discovery (RFC 4286), whose section numbers these are.
//!
//! It keeps a router that does not query known to snooping switches, and tells routers of one another.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Forwarding, Version};

use super::{Event, Router};
use crate::time::{Time, earliest};
use crate::wire::mrd::Message;

/// Section 3.1.3.
const MAX_INITIAL_INTERVAL: Duration = Duration::from_secs(2);
const MAX_INITIAL_ADVERTISEMENTS: u8 = 3;
/// Section 3.1.6 allows ten messages a second.
pub(super) const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// When the next Advertisement is due.
#[derive(Debug, Default)]
pub(super) struct Schedule {
    next: Option<Time>,
    initial_left: u8,
}

/// The first multiple of `period` after `now`, delayed by up to `jitter`.
///
/// The clock counts from boot, so routers differ, while all interfaces of one share a wake-up.
fn next_slot(now: Time, period: Duration, jitter: Duration) -> Time {
    let slot = (now + Duration::from_millis(1)).rounded_up(period);
    let mut random = fastrand::Rng::with_seed(slot.since(Time::START).as_millis() as u64);
    slot + Duration::from_millis(random.u64(0..=jitter.as_millis() as u64))
}

/// The AdvertisementJitter of section 3.1.2.
fn jitter(interval: Duration) -> Duration {
    interval / 40
}

/// Section 3.1.5.
fn neighbour_dead_interval(interval: Duration) -> Duration {
    (interval + jitter(interval)) * 3
}

impl Schedule {
    pub fn starting(now: Time) -> Self {
        Self {
            next: Some(now),
            initial_left: MAX_INITIAL_ADVERTISEMENTS,
        }
    }

    /// An Advertisement has been sent.
    fn plan_next(&mut self, now: Time, interval: Duration) {
        self.initial_left = self.initial_left.saturating_sub(1);
        let next = if self.initial_left > 0 {
            next_slot(now + SHORTEST_PAUSE, MAX_INITIAL_INTERVAL / 2, MAX_INITIAL_INTERVAL / 4)
        } else {
            next_slot(now, interval, jitter(interval))
        };
        self.next = Some(next);
    }

    /// Well within section 6's two seconds, since a router that has just started waits for it.
    fn plan_answer(&mut self, now: Time) {
        let answer_at = next_slot(now + SHORTEST_PAUSE, SHORTEST_PAUSE / 2, SHORTEST_PAUSE / 2);
        self.next = earliest([self.next, Some(answer_at)]);
    }
}

impl Router {
    /// `None` while we do not advertise.
    fn advertisement_interval(&self) -> Option<Duration> {
        if self.link.is_none() || self.settings.forwarding == Forwarding::Never {
            return None;
        }
        self.settings.mrd_interval
    }

    pub(super) fn advertisement_deadline(&self) -> Option<Time> {
        self.advertisement_interval().and(self.advertisements.next)
    }

    pub(super) fn send_discovery(&mut self, message: Message) {
        if self.advertisement_interval().is_some() {
            self.events.push(Event::SendDiscovery(message));
        }
    }

    /// Section 3.4.
    pub(super) fn advertise(&mut self, now: Time) {
        let Some(interval) = self.advertisement_interval() else {
            return;
        };
        let timers = self.timers();
        self.send_discovery(Message::Advertisement {
            interval: interval.as_secs() as u8,
            query_interval: timers.query_interval.as_secs() as u16,
            robustness: if self.settings.version == Version::V1 {
                0
            } else {
                timers.robustness.into()
            },
        });
        self.advertisements.plan_next(now, interval);
    }

    pub fn on_discovery(&mut self, now: Time, sender: IpAddr, message: Message) {
        let Some(link) = &self.link else { return };
        match message {
            Message::Solicitation => self.advertisements.plan_answer(now),
            // It was reflected.
            _ if link.is_own(sender) => {}
            Message::Advertisement { interval, .. } => {
                if self.neighbours.is_being_introduced(sender) {
                    self.on_introduction(now);
                }
                let interval = Duration::from_secs(interval.into());
                self.neighbours
                    .on_advertisement(sender, now + neighbour_dead_interval(interval));
            }
            Message::Termination => {
                self.neighbours.on_termination(now, sender);
                self.on_resignation(now, sender);
            }
        }
    }

    /// Section 5.3: the interface is about to be given up.
    pub fn farewell(&mut self) {
        self.send_discovery(Message::Termination);
    }
}
