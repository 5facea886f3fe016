//! What we have joined and pruned at the RPF neighbour (sections 4.5.4 to 4.5.7).

use super::NeighborId;
use crate::time::{Time, earliest};

/// Of (*,G) or of (S,G).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Upstream {
    #[default]
    NotJoined,
    /// Without a target at the root of the tree, and while there is no RPF neighbour.
    Joined(Option<Target>),
}

/// RPF', and the Join Timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub neighbor: NeighborId,
    pub join_at: Time,
}

/// Each time is when the RFC's timer value, from now, ends.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// It is true, and this is RPF' with t_periodic. So this also stands for a change of RPF' that is not due to an Assert.
    JoinDesired(Option<Target>),
    JoinNotDesired,
    TimerExpires {
        t_periodic: Time,
    },
    SeeJoin {
        t_joinsuppress: Time,
    },
    /// Any Prune that the RFC's table lists.
    SeePrune {
        t_override: Time,
    },
    GenIdChanges {
        t_override: Time,
    },
    /// The new RPF' with t_override.
    AssertChangesRpf(Target),
}

/// To whom.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Send {
    pub join: Option<NeighborId>,
    pub prune: Option<NeighborId>,
}

fn neighbor_of(target: Option<Target>) -> Option<NeighborId> {
    target.map(|target| target.neighbor)
}

impl Upstream {
    /// Figures 5 and 6.
    pub fn on(&mut self, event: Event) -> Send {
        use Event::{AssertChangesRpf, GenIdChanges, JoinDesired, JoinNotDesired, SeeJoin, SeePrune, TimerExpires};
        use Upstream::{Joined, NotJoined};
        let with_timer = |target, join_at| Joined(Some(Target { join_at, ..target }));
        let (state, join, prune) = match (*self, event) {
            (NotJoined, JoinDesired(new)) => (Joined(new), new, None),
            (Joined(old), JoinNotDesired) => (NotJoined, None, old),
            (Joined(old), JoinDesired(new)) if neighbor_of(old) != neighbor_of(new) => (Joined(new), new, old),
            (Joined(Some(target)), TimerExpires { t_periodic }) => (with_timer(target, t_periodic), Some(target), None),
            (Joined(Some(target)), SeeJoin { t_joinsuppress }) => {
                (with_timer(target, target.join_at.max(t_joinsuppress)), None, None)
            }
            (Joined(Some(target)), SeePrune { t_override } | GenIdChanges { t_override }) => {
                (with_timer(target, target.join_at.min(t_override)), None, None)
            }
            (Joined(old), AssertChangesRpf(new)) => {
                let join_at = old.map_or(new.join_at, |old| old.join_at.min(new.join_at));
                (with_timer(new, join_at), None, None)
            }
            (state, _) => (state, None, None),
        };
        *self = state;
        Send {
            join: neighbor_of(join),
            prune: neighbor_of(prune),
        }
    }

    pub fn is_joined(self) -> bool {
        self != Self::NotJoined
    }

    fn target(self) -> Option<Target> {
        match self {
            Self::NotJoined => None,
            Self::Joined(target) => target,
        }
    }

    pub fn neighbor(self) -> Option<NeighborId> {
        neighbor_of(self.target())
    }

    pub fn deadline(self) -> Option<Time> {
        self.target().map(|target| target.join_at)
    }
}

/// Of (S,G,rpt).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum RptUpstream {
    #[default]
    RptNotJoined,
    Pruned,
    NotPruned {
        override_at: Option<Time>,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum RptEvent {
    PruneDesired,
    /// While the shared tree is joined, so inherited_olist(S,G,rpt) is not empty.
    PruneNotDesired,
    RptJoinNotDesired,
    Timers(Time),
    /// Of (S,G,rpt) or of (S,G).
    SeePrune {
        t_override: Time,
    },
    SeeJoin,
    /// RPF'(S,G,rpt) becomes RPF'(*,G).
    RpfReturns {
        t_override: Time,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RptSend {
    Join,
    Prune,
}

impl RptUpstream {
    /// Figure 7.
    pub fn on(&mut self, event: RptEvent) -> Option<RptSend> {
        use RptEvent::{PruneDesired, PruneNotDesired, RpfReturns, RptJoinNotDesired, SeeJoin, SeePrune, Timers};
        use RptUpstream::{NotPruned, Pruned, RptNotJoined};
        const QUIET: RptUpstream = NotPruned { override_at: None };
        let (state, action) = match (*self, event) {
            (RptNotJoined, PruneDesired) => (Pruned, None),
            (RptNotJoined, PruneNotDesired) => (QUIET, None),
            (Pruned, PruneNotDesired) => (QUIET, Some(RptSend::Join)),
            (NotPruned { .. }, PruneDesired) => (Pruned, Some(RptSend::Prune)),
            (_, RptJoinNotDesired) => (RptNotJoined, None),
            (NotPruned { override_at: Some(at) }, Timers(now)) if at <= now => (QUIET, Some(RptSend::Join)),
            (NotPruned { override_at }, SeePrune { t_override } | RpfReturns { t_override }) => {
                let override_at = earliest([override_at, Some(t_override)]);
                (NotPruned { override_at }, None)
            }
            (NotPruned { .. }, SeeJoin) => (QUIET, None),
            (state, _) => (state, None),
        };
        *self = state;
        action
    }

    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::NotPruned { override_at } => override_at,
            Self::RptNotJoined | Self::Pruned => None,
        }
    }
}
