//! Whether a DR sends a source's packets to the RP (section 4.4.1).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Time;

pub(super) const REGISTER_SUPPRESSION_TIME: Duration = Duration::from_secs(60);
pub(super) const REGISTER_PROBE_TIME: Duration = Duration::from_secs(5);

/// The register tunnel is an output in `Join`. Each time is the Register-Stop Timer. Part of the restart state's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Register {
    #[default]
    NoInfo,
    Join,
    JoinPending(Time),
    Prune(Time),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Timers(Time),
    CouldRegister(bool),
    RegisterStop { probe_at: Time },
    RpChanged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SendNullRegister;

impl Register {
    /// Figure 1.
    pub(super) fn on(&mut self, event: Event) -> Option<SendNullRegister> {
        use Event::{CouldRegister, RegisterStop, RpChanged, Timers};
        use Register::{Join, JoinPending, NoInfo, Prune};
        let (state, action) = match (*self, event) {
            (NoInfo, CouldRegister(true)) => (Join, None),
            (_, CouldRegister(false)) => (NoInfo, None),
            (Join | JoinPending(_), RegisterStop { probe_at }) => (Prune(probe_at), None),
            (JoinPending(_) | Prune(_), RpChanged) => (Join, None),
            (JoinPending(timer), Timers(now)) if timer <= now => (Join, None),
            (Prune(timer), Timers(now)) if timer <= now => {
                (JoinPending(now + REGISTER_PROBE_TIME), Some(SendNullRegister))
            }
            (state, _) => (state, None),
        };
        *self = state;
        action
    }

    pub(super) fn deadline(self) -> Option<Time> {
        match self {
            Self::NoInfo | Self::Join => None,
            Self::JoinPending(timer) | Self::Prune(timer) => Some(timer),
        }
    }
}
