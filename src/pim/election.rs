//! The election of a link's Designated Forwarder for one RPA. Section numbers are those of RFC 5015.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use super::assert::INFINITE_PREFERENCE;
use crate::time::Time;
use crate::wire::pim::{Candidate, Cost, Subtype};

pub(super) const OFFER_PERIOD: Duration = Duration::from_millis(100);
pub(super) const BACKOFF_PERIOD: Duration = Duration::from_secs(1);
const ROBUSTNESS: u8 = 3;

/// That of a router without a path to the RPA, or with one through this link.
pub(super) const INFINITE: Cost = Cost {
    preference: INFINITE_PREFERENCE,
    metric: u32::MAX,
};

fn has_path(candidate: Candidate) -> bool {
    candidate.cost.preference < INFINITE.preference
}

fn is_better(one: Candidate, other: Candidate) -> bool {
    let rank = |candidate: Candidate| (candidate.cost.min(INFINITE), Reverse(candidate.address));
    rank(one) < rank(other)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Offer,
    Lose,
    Win,
    Backoff { best: Candidate },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Receive(Candidate, Subtype),
    /// Our address or our cost, whether or not it has changed.
    Own(Candidate),
    DfFails,
    Timers,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct DfElection {
    pub state: State,
    pub own: Candidate,
    /// The acting DF, if that is another router.
    pub other_df: Option<Candidate>,
    /// DFT.
    pub timer: Option<Time>,
    /// MC.
    pub count: u8,
}

impl DfElection {
    /// `op_low` is when a timer that is set to OPlow now would expire, here and below.
    pub fn start(own: Candidate, op_low: Time) -> Self {
        Self {
            state: State::Offer,
            own,
            other_df: None,
            timer: Some(op_low),
            count: 0,
        }
    }

    pub fn i_am_df(&self) -> bool {
        matches!(self.state, State::Win | State::Backoff { .. })
    }

    pub fn df(&self) -> Option<Candidate> {
        if self.i_am_df() { Some(self.own) } else { self.other_df }
    }

    pub fn df_address(&self) -> Option<IpAddr> {
        self.df().map(|df| df.address)
    }

    /// Takes up the outcome that the last process knew.
    pub fn resume(&mut self, df: Candidate) {
        if df.address == self.own.address {
            self.own = df;
            self.win();
        } else {
            self.lose_to(Some(df));
        }
    }

    fn offer(&mut self, timer: Time) {
        self.state = State::Offer;
        self.timer = Some(timer);
        self.count = 0;
    }

    /// DFT ?= OPlow, and MC = 0.
    fn hasten(&mut self, op_low: Time) {
        self.offer(self.timer.map_or(op_low, |timer| timer.min(op_low)));
    }

    fn win(&mut self) {
        self.state = State::Win;
        self.other_df = None;
        self.timer = None;
    }

    fn lose_to(&mut self, df: Option<Candidate>) {
        self.state = State::Lose;
        self.other_df = df;
        self.timer = None;
    }

    /// Figure 3. Returns what is to be sent.
    pub fn on(&mut self, now: Time, op_low: Time, event: Event) -> Option<Subtype> {
        match event {
            Event::Receive(sender, Subtype::Offer) => return self.on_offer(now, op_low, sender),
            Event::Receive(sender, message) => self.on_claim(now, op_low, sender, message),
            Event::Own(own) => self.on_own(op_low, own),
            Event::DfFails => {
                self.other_df = None;
                if self.state == State::Lose {
                    self.offer(op_low);
                }
            }
            Event::Timers if self.timer.is_some_and(|timer| timer <= now) => return self.on_expiry(op_low),
            Event::Timers => {}
        }
        None
    }

    fn on_offer(&mut self, now: Time, op_low: Time, sender: Candidate) -> Option<Subtype> {
        self.other_df.take_if(|df| df.address == sender.address);
        // By the table, two routers without a path would answer each other for ever.
        if !has_path(sender) && !has_path(self.own) {
            return None;
        }
        match (self.state, is_better(sender, self.own)) {
            (State::Offer | State::Lose, true) => self.offer(now + OFFER_PERIOD * ROBUSTNESS.into()),
            (State::Win | State::Backoff { .. }, true) => {
                self.state = State::Backoff { best: sender };
                self.timer = Some(now + BACKOFF_PERIOD);
                return Some(Subtype::Backoff(sender, BACKOFF_PERIOD.as_millis() as u16));
            }
            (State::Offer, false) => self.hasten(op_low),
            (State::Lose, false) => self.offer(op_low),
            (State::Win, false) => return Some(Subtype::Winner),
            (State::Backoff { .. }, false) => {
                self.win();
                return Some(Subtype::Winner);
            }
        }
        None
    }

    /// A Winner, Backoff or Pass.
    fn on_claim(&mut self, now: Time, op_low: Time, sender: Candidate, message: Subtype) {
        let (target, df, backoff) = match message {
            Subtype::Backoff(target, interval) => (target, sender, Some(Duration::from_millis(interval.into()))),
            Subtype::Pass(target) => (target, target, None),
            Subtype::Offer | Subtype::Winner => (sender, sender, None),
        };
        let is_for_us = target.address == self.own.address;
        let is_better = !is_for_us && is_better(target, self.own);
        match (self.state, backoff) {
            (State::Offer, Some(interval)) if is_for_us || is_better => self.offer(op_low.max(now) + interval),
            (State::Offer, None) if is_for_us && has_path(self.own) => self.win(),
            _ if is_better => self.lose_to(Some(df)),
            (State::Offer, _) if !is_for_us => {
                self.other_df = Some(df);
                self.hasten(op_low);
            }
            _ => {
                self.other_df = Some(if is_for_us { sender } else { df });
                self.offer(op_low);
            }
        }
    }

    fn on_own(&mut self, op_low: Time, own: Candidate) {
        let old = std::mem::replace(&mut self.own, own);
        if old == own {
            return;
        }
        let is_worse = is_better(old, own);
        match self.state {
            _ if old.address != own.address => self.offer(op_low),
            State::Offer if is_worse => self.hasten(op_low),
            State::Lose if has_path(own) && self.other_df.is_none_or(|df| is_better(own, df)) => self.offer(op_low),
            State::Win | State::Backoff { .. } if !has_path(own) => self.offer(op_low),
            State::Win if is_worse => {
                self.timer = Some(op_low);
                self.count = 0;
            }
            State::Backoff { best } if is_better(own, best) => self.win(),
            _ => {}
        }
    }

    fn on_expiry(&mut self, op_low: Time) -> Option<Subtype> {
        match self.state {
            State::Offer | State::Win if self.count < ROBUSTNESS => {
                self.timer = Some(op_low);
                self.count += 1;
                return Some(if self.i_am_df() {
                    Subtype::Winner
                } else {
                    Subtype::Offer
                });
            }
            State::Offer if has_path(self.own) => {
                self.win();
                return Some(Subtype::Winner);
            }
            State::Offer => self.lose_to(None),
            State::Backoff { best } => {
                self.lose_to(Some(best));
                return Some(Subtype::Pass(best));
            }
            State::Win | State::Lose => self.timer = None,
        }
        None
    }
}
