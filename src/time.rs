//! Time as protocol logic sees it: a number that the caller supplies.

use std::num::NonZeroU64;
use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::sorted::SortedSet;

/// Milliseconds on the monotonic clock. It is never zero, so that a stopped timer takes no extra space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(NonZeroU64);

impl Time {
    pub const START: Self = Self(NonZeroU64::MIN);

    /// How long after `earlier` this is; zero if it is not.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.get().saturating_sub(earlier.0.get()))
    }

    /// The next multiple of `step`, so that timers of little urgency share one wake-up.
    pub fn rounded_up(self, step: Duration) -> Self {
        let step = step.as_millis() as u64;
        let rounded = self.0.get().checked_next_multiple_of(step);
        rounded.and_then(NonZeroU64::new).map_or(self, Self)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let milliseconds = u64::try_from(duration.as_millis()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(milliseconds))
    }
}

pub fn earliest(timers: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    timers.into_iter().flatten().min()
}

/// Stops a timer whose time has come, and says whether it did.
pub fn fired(timer: &mut Option<Time>, now: Time) -> bool {
    timer.take_if(|deadline| *deadline <= now).is_some()
}

/// Keys in the order in which they are due. Each key's owner remembers its deadline.
#[derive(Debug)]
pub struct Deadlines<K>(SortedSet<(Time, K)>);

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self(SortedSet::new())
    }
}

impl<K: Copy + Ord> Deadlines<K> {
    pub fn reschedule(&mut self, key: K, old: Option<Time>, new: Option<Time>) {
        if let Some(old) = old
            && new != Some(old)
        {
            self.0.remove(&(old, key));
        }
        if let Some(new) = new {
            self.0.insert((new, key));
        }
    }

    pub fn next(&self) -> Option<Time> {
        self.0.first().map(|&(deadline, _)| deadline)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        if self.next()? > now {
            return None;
        }
        self.0.pop_first().map(|(_, key)| key)
    }
}
