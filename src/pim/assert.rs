//! Which of the routers on a link forwards to it (section 4.6).

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Time;
use crate::wire::pim;

pub(super) const ASSERT_TIME: Duration = Duration::from_secs(180);
const ASSERT_OVERRIDE_INTERVAL: Duration = Duration::from_secs(3);
pub(super) const INFINITE_PREFERENCE: u32 = u32::MAX >> 1;

/// Section 4.6.3. Part of the restart state's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Metric {
    pub rpt_bit: bool,
    pub preference: u32,
    pub metric: u32,
    pub address: IpAddr,
}

impl Metric {
    pub fn infinite(address: IpAddr) -> Self {
        Self {
            rpt_bit: true,
            preference: INFINITE_PREFERENCE,
            metric: u32::MAX,
            address,
        }
    }

    pub fn of(assert: &pim::Assert, sender: IpAddr) -> Self {
        Self {
            rpt_bit: assert.rpt_bit,
            preference: assert.preference,
            metric: assert.metric,
            address: sender,
        }
    }

    pub fn message(self, group: IpAddr, source: Option<IpAddr>) -> pim::Assert {
        pim::Assert {
            group,
            source,
            rpt_bit: self.rpt_bit,
            preference: self.preference,
            metric: self.metric,
        }
    }

    fn is_infinite(self) -> bool {
        self == Self::infinite(self.address)
    }

    pub fn is_better_than(self, other: Self) -> bool {
        let rank = |of: Self| (of.rpt_bit, of.preference, of.metric, Reverse(of.address));
        !self.is_infinite() && rank(self) < rank(other)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Assert {
    #[default]
    NoInfo,
    Winner {
        timer: Time,
    },
    Loser {
        winner: Metric,
        timer: Time,
    },
}

/// The macros that the tables use, for one tree on one link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stance {
    /// Whether the tree is (*,G), rather than (S,G).
    pub is_shared: bool,
    pub could_assert: bool,
    pub tracking_desired: bool,
    pub my_metric: Metric,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Receive(Metric),
    DataArrives,
    /// The timer may have expired, or the stance have changed.
    Review,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Send {
    Assert,
    AssertCancel,
}

impl Assert {
    /// Figures 8 and 9, but for the rows of [`Assert::forget_winner`].
    pub fn on(&mut self, now: Time, event: Event, stance: Stance) -> Option<Send> {
        use Assert::{Loser, NoInfo, Winner};
        use Event::{DataArrives, Receive, Review};
        let Stance {
            is_shared,
            could_assert,
            tracking_desired,
            my_metric,
        } = stance;
        let is_inferior = |theirs| my_metric.is_better_than(theirs);
        let is_acceptable = |theirs: Metric| theirs.is_better_than(my_metric) && theirs.rpt_bit == is_shared;
        let concerns_tree = |theirs: Metric| theirs.rpt_bit || !is_shared;
        let timer = now + (ASSERT_TIME - ASSERT_OVERRIDE_INTERVAL);
        let win = (Winner { timer }, Some(Send::Assert));
        let timer = now + ASSERT_TIME;
        let lose_to = |winner| (Loser { winner, timer }, None);
        let forget = (NoInfo, None);

        let (state, action) = match (*self, event) {
            (NoInfo, Receive(theirs)) if could_assert && is_inferior(theirs) && concerns_tree(theirs) => win,
            (NoInfo, DataArrives) if could_assert => win,
            (NoInfo, Receive(theirs)) if tracking_desired && is_acceptable(theirs) => lose_to(theirs),

            (Winner { .. }, Review) if !could_assert => (NoInfo, Some(Send::AssertCancel)),
            (Winner { timer }, Review) if timer <= now => win,
            (Winner { .. }, Receive(theirs)) if is_inferior(theirs) => win,
            (Winner { .. }, Receive(theirs)) if theirs.is_better_than(my_metric) && concerns_tree(theirs) => {
                lose_to(theirs)
            }
            // Section 4.2 has it said again, since the other router has evidently not heard it.
            (Winner { .. }, DataArrives) if could_assert => win,

            (Loser { winner, .. }, Receive(theirs)) if theirs.is_better_than(winner) && concerns_tree(theirs) => {
                lose_to(theirs)
            }
            (Loser { winner, .. }, Receive(theirs)) if theirs.address != winner.address => (*self, None),
            (Loser { .. }, Receive(theirs)) if is_acceptable(theirs) => lose_to(theirs),
            (Loser { .. }, Receive(theirs)) if is_inferior(theirs) || theirs.is_infinite() => forget,
            (Loser { timer, .. }, Review) if timer <= now => forget,
            (Loser { .. }, Review) if !tracking_desired => forget,
            (Loser { winner, .. }, Review) if my_metric.is_better_than(winner) => forget,

            (state, _) => (state, None),
        };
        *self = state;
        action
    }

    /// The winner's GenID changes or its NLT expires, the link stops being the RPF interface, or a Join for us arrives.
    pub fn forget_winner(&mut self) {
        if self.lost_to().is_some() {
            *self = Self::NoInfo;
        }
    }

    pub fn is_winner(self) -> bool {
        matches!(self, Self::Winner { .. })
    }

    pub fn lost_to(self) -> Option<Metric> {
        match self {
            Self::Loser { winner, .. } => Some(winner),
            Self::NoInfo | Self::Winner { .. } => None,
        }
    }

    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::NoInfo => None,
            Self::Winner { timer } | Self::Loser { timer, .. } => Some(timer),
        }
    }
}
