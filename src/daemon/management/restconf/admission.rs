//! Counts the connections of each user, and those that are refused.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use mcastd_config::Escaped;
use tracing::warn;

use crate::daemon::kernel::clock;
use crate::daemon::management::log::{RateLimit, Topic};

const MAX_CONNECTIONS: usize = 128;
const MAX_CONNECTIONS_PER_USER: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("there are {MAX_CONNECTIONS} connections already, or {MAX_CONNECTIONS_PER_USER} of this user")]
pub struct TooManyConnections;

/// A connection counts until it, and all work that it has begun, have dropped this.
pub type Seat = Arc<()>;

#[derive(Default)]
pub struct Admission(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    seats: HashMap<String, Vec<Weak<()>>>,
    refusals: u64,
    log: RateLimit,
}

impl Admission {
    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn admit(&self, user: &str) -> Result<Seat, TooManyConnections> {
        let seats = &mut self.tally().seats;
        for of_user in seats.values_mut() {
            of_user.retain(|seat| seat.strong_count() > 0);
        }
        seats.retain(|_, of_user| !of_user.is_empty());
        let total: usize = seats.values().map(Vec::len).sum();
        if total >= MAX_CONNECTIONS || seats.get(user).is_some_and(|own| own.len() >= MAX_CONNECTIONS_PER_USER) {
            return Err(TooManyConnections);
        }
        let seat = Seat::default();
        seats.entry(user.to_owned()).or_default().push(Arc::downgrade(&seat));
        Ok(seat)
    }

    pub fn note_refusal(&self, peer: SocketAddr, reason: &dyn Display) {
        let mut tally = self.tally();
        tally.refusals += 1;
        if tally.log.allows(clock::now(), Topic::RestconfRefused) {
            warn!(%peer, "RESTCONF refused a connection from {peer}: {}", Escaped(&reason.to_string()));
        }
    }

    pub fn refusals(&self) -> u64 {
        self.tally().refusals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_cannot_take_all_seats_and_a_seat_returns_when_dropped() {
        let admission = Admission::default();
        let take_all = |user: &str| Vec::from_iter(std::iter::from_fn(|| admission.admit(user).ok()));
        let mut seats = ["a", "b", "c", "d", "e"].map(take_all);
        assert_eq!(seats.each_ref().map(Vec::len), [32, 32, 32, 32, 0]);
        seats[0].pop();
        assert_eq!(take_all("e").len(), 1);
    }
}
