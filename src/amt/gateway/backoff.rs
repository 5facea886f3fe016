//! Random exponential back-off (section 5.2.3.4.3).

use std::time::Duration;

/// The RFC's recommended maximum.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(120);
/// The maximum while somebody waits for a stream, so that it returns soon after an outage.
pub(super) const LONGEST_WAIT_WITH_VIEWER: Duration = Duration::from_secs(10);

/// A value from `initial` to `initial` × 2^`retries`, and no more than `longest` unless `initial` is.
pub(super) fn timeout(random: &mut fastrand::Rng, initial: Duration, retries: u32, longest: Duration) -> Duration {
    let doubled = initial.saturating_mul(2u32.saturating_pow(retries));
    let upper_bound = doubled.min(longest).max(initial);
    let milliseconds = random.u64(initial.as_millis() as u64..=upper_bound.as_millis() as u64);
    Duration::from_millis(milliseconds)
}
