//! Querier election and the schedule of General Queries (sections 6.6.2 and 8).

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::Timers;

use crate::time::Time;
use crate::wire::gmp::Query;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Election {
    /// The link is not running, and no other querier is remembered.
    Idle,
    Querier {
        next_query: Time,
        /// Start-up queries that are still to be sent.
        startup_queries: u8,
        startup_interval: Duration,
    },
    NonQuerier {
        querier: IpAddr,
        /// The Other-Querier-Present Timer.
        until: Time,
        /// Our timers, with the querier's QRV and QQI.
        adopted: Timers,
    },
}

impl Election {
    pub fn starting(now: Time, own: Timers) -> Self {
        Self::Querier {
            next_query: now,
            startup_queries: own.robustness,
            startup_interval: own.query_interval / 4,
        }
    }

    /// After an outage. A switch port may take a moment to forward, so the queries are only seconds apart.
    pub fn returning(now: Time, own: Timers) -> Self {
        let startup_interval = catch_up_interval(own).min(Duration::from_secs(2));
        Self::Querier {
            next_query: now,
            startup_queries: own.robustness + 1,
            startup_interval,
        }
    }

    /// Starts with queries in quick succession, to learn soon which memberships are still wanted.
    pub fn catching_up(now: Time, own: Timers) -> Self {
        Self::Querier {
            next_query: now,
            startup_queries: own.robustness,
            startup_interval: catch_up_interval(own),
        }
    }

    pub fn timers(&self, own: Timers) -> Timers {
        match self {
            Self::NonQuerier { adopted, .. } => *adopted,
            Self::Idle | Self::Querier { .. } => own,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        match *self {
            Self::Idle => None,
            Self::Querier { next_query, .. } => Some(next_query),
            Self::NonQuerier { until, .. } => Some(until),
        }
    }

    /// Returns whether a General Query is to be sent now.
    pub fn advance(&mut self, now: Time, own: Timers) -> bool {
        let (startup_queries, startup_interval) = match *self {
            Self::Querier {
                next_query,
                startup_queries,
                startup_interval,
            } if next_query <= now => (startup_queries.saturating_sub(1), startup_interval),
            Self::NonQuerier { until, .. } if until <= now => (0, Duration::ZERO),
            _ => return false,
        };
        let pause = if startup_queries > 0 {
            startup_interval
        } else {
            own.query_interval
        };
        *self = Self::Querier {
            next_query: now + pause,
            startup_queries,
            startup_interval,
        };
        true
    }

    pub fn lost(now: Time, querier: IpAddr, query: &Query, own: Timers) -> Self {
        let until = now + other_querier_present_interval(query, own);
        Self::NonQuerier {
            querier,
            until,
            adopted: adopted_timers(query, own),
        }
    }

    /// Lowers the Other-Querier-Present Timer.
    pub fn expect_query_by(&mut self, limit: Time) {
        if let Self::NonQuerier { until, .. } = self {
            *until = limit.min(*until);
        }
    }
}

fn adopted_timers(query: &Query, own: Timers) -> Timers {
    let mut timers = own;
    if query.robustness > 0 {
        timers.robustness = query.robustness;
    }
    if !query.interval.is_zero() {
        timers.query_interval = query.interval;
    }
    timers
}

/// Section 8.5.
pub(super) fn other_querier_present_interval(query: &Query, own: Timers) -> Duration {
    missed_queries(adopted_timers(query, own)) + own.query_response_interval / 2
}

/// Whether `other` wins over `own`. Switches query from 0.0.0.0 and forward nothing, so that address never does.
pub(super) fn outranks(other: IpAddr, own: IpAddr) -> bool {
    let key = |address| match address {
        IpAddr::V4(address) => u64::from(address.to_bits()),
        // RFC 9777 section 7.6.2 compares the interface identifiers.
        IpAddr::V6(address) => address.to_bits() as u64,
    };
    !other.is_unspecified() && (own.is_unspecified() || key(other) < key(own))
}

fn catch_up_interval(timers: Timers) -> Duration {
    (timers.query_response_interval / 2).min(timers.query_interval / 4)
}

/// Until the answers to the last query of [`Election::catching_up`] are in, with a second to spare.
pub(super) fn catch_up_time(timers: Timers) -> Duration {
    let until_last_query = catch_up_interval(timers) * (timers.robustness - 1).into();
    until_last_query + timers.query_response_interval + Duration::from_secs(1)
}

fn missed_queries(timers: Timers) -> Duration {
    timers.query_interval * timers.robustness.into()
}

/// Section 8.4.
pub fn group_membership_interval(timers: Timers) -> Duration {
    missed_queries(timers) + timers.query_response_interval * 2
}

/// Section 8.13.
pub(super) fn older_host_present_interval(timers: Timers) -> Duration {
    missed_queries(timers) + timers.query_response_interval
}

/// Section 8.10.
pub(super) fn last_member_query_time(timers: Timers) -> Duration {
    timers.last_member_query_interval * timers.robustness.into()
}
