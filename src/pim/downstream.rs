//! What the routers on one link have joined and pruned (sections 4.5.1 to 4.5.3).

use crate::time::Time;

/// Of (*,G) or of (S,G).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Downstream {
    #[default]
    NoInfo,
    Join {
        expiry: Time,
    },
    PrunePending {
        expiry: Time,
        prune_at: Time,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    ReceiveJoin {
        expiry: Time,
    },
    ReceivePrune {
        prune_at: Time,
    },
    /// Whichever timers have run out by then.
    Timers(Time),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SendPruneEcho;

impl Downstream {
    /// Figures 2 and 3.
    pub fn on(&mut self, event: Event) -> Option<SendPruneEcho> {
        use Downstream::{Join, NoInfo, PrunePending};
        use Event::{ReceiveJoin, ReceivePrune, Timers};
        let (state, action) = match (*self, event) {
            (NoInfo, ReceiveJoin { expiry }) => (Join { expiry }, None),
            (Join { expiry: old } | PrunePending { expiry: old, .. }, ReceiveJoin { expiry }) => {
                let expiry = expiry.max(old);
                (Join { expiry }, None)
            }
            (Join { expiry }, ReceivePrune { prune_at }) => (PrunePending { expiry, prune_at }, None),
            (PrunePending { prune_at, .. }, Timers(now)) if prune_at <= now => (NoInfo, Some(SendPruneEcho)),
            (Join { expiry } | PrunePending { expiry, .. }, Timers(now)) if expiry <= now => (NoInfo, None),
            (state, _) => (state, None),
        };
        *self = state;
        action
    }

    /// Whether the link is in joins(*,G) or joins(S,G).
    pub fn is_joined(self) -> bool {
        self != Self::NoInfo
    }

    pub fn expiry(self) -> Option<Time> {
        match self {
            Self::NoInfo => None,
            Self::Join { expiry } | Self::PrunePending { expiry, .. } => Some(expiry),
        }
    }

    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::PrunePending { expiry, prune_at } => Some(expiry.min(prune_at)),
            _ => self.expiry(),
        }
    }
}

/// Of (S,G,rpt).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum RptDownstream {
    #[default]
    NoInfo,
    Prune {
        expiry: Time,
    },
    PrunePending {
        expiry: Time,
        prune_at: Time,
    },
    PruneTmp {
        expiry: Time,
    },
    PrunePendingTmp {
        expiry: Time,
        prune_at: Time,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum RptEvent {
    ReceiveSharedJoin,
    ReceiveJoin,
    ReceivePrune { expiry: Time, prune_at: Time },
    EndOfMessage,
    Timers(Time),
}

impl RptDownstream {
    /// Figure 4.
    pub fn on(&mut self, event: RptEvent) {
        use RptDownstream::{NoInfo, Prune, PrunePending, PrunePendingTmp, PruneTmp};
        use RptEvent::{EndOfMessage, ReceiveJoin, ReceivePrune, ReceiveSharedJoin, Timers};
        *self = match (*self, event) {
            (NoInfo, ReceivePrune { expiry, prune_at }) => PrunePending { expiry, prune_at },
            (Prune { expiry }, ReceiveSharedJoin) => PruneTmp { expiry },
            (PrunePending { expiry, prune_at }, ReceiveSharedJoin) => PrunePendingTmp { expiry, prune_at },
            (Prune { .. } | PrunePending { .. }, ReceiveJoin) => NoInfo,
            (Prune { expiry: old } | PruneTmp { expiry: old }, ReceivePrune { expiry, .. }) => Prune {
                expiry: expiry.max(old),
            },
            (PrunePendingTmp { expiry: old, prune_at }, ReceivePrune { expiry, .. }) => PrunePending {
                expiry: expiry.max(old),
                prune_at,
            },
            (PruneTmp { .. } | PrunePendingTmp { .. }, EndOfMessage) => NoInfo,
            (PrunePending { expiry, prune_at }, Timers(now)) if prune_at <= now => Prune { expiry },
            (Prune { expiry }, Timers(now)) if expiry <= now => NoInfo,
            (state, _) => state,
        };
    }

    /// Whether the link is in prunes(S,G,rpt).
    pub fn is_pruned(self) -> bool {
        matches!(self, Self::Prune { .. } | Self::PruneTmp { .. })
    }

    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::NoInfo => None,
            Self::Prune { expiry } | Self::PruneTmp { expiry } => Some(expiry),
            Self::PrunePending { prune_at, .. } | Self::PrunePendingTmp { prune_at, .. } => Some(prune_at),
        }
    }
}
