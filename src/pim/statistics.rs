//! What a router has counted of its messages.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::time::Time;
use crate::wire::DecodeError;
use crate::wire::pim::Kind;

/// Why a message, or a part of one, was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// It is not from or to an address that its type allows.
    WrongAddress,
    /// Its sender has said no Hello.
    NotANeighbor,
    NeighborLimit,
    StateLimit,
    /// A Join(*,G) names another RP than ours, or we know none.
    OtherRp,
    AnySourceInSsmRange,
    /// A Register came for a group whose RP we are not, at that address.
    NotTheRp,
    StopNotFromRp,
    /// The route to the bootstrap router leads to no neighbour.
    NoWayToBsr,
    /// A Bootstrap message has a scope zone or a group range too many.
    RpSetLimit,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Refusals {
    pub count: u64,
    pub last_at: Time,
    /// The sender of the last one. At the state limit, its source or group.
    pub last_from: IpAddr,
    /// The settings have changed since, or that sender has done better.
    pub is_overcome: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    pub sent: BTreeMap<Kind, u64>,
    pub received: BTreeMap<Kind, u64>,
    /// Of those received.
    pub errors: BTreeMap<Kind, u64>,
    pub checksum_errors: u64,
    pub format_errors: u64,
    pub refusals: BTreeMap<Reason, Refusals>,
}

impl Statistics {
    pub(super) fn count_sent(&mut self, kind: Kind) {
        *self.sent.entry(kind).or_default() += 1;
    }

    pub(super) fn count_received(&mut self, kind: Kind, is_accepted: bool) {
        *self.received.entry(kind).or_default() += 1;
        *self.errors.entry(kind).or_default() += u64::from(!is_accepted);
    }

    pub(super) fn count_damaged(&mut self, error: DecodeError) {
        match error {
            DecodeError::Checksum => self.checksum_errors += 1,
            DecodeError::TooShort | DecodeError::Malformed | DecodeError::Foreign => self.format_errors += 1,
        }
    }

    pub(super) fn refuse(&mut self, now: Time, reason: Reason, from: IpAddr) {
        let count = self.refusals.get(&reason).map_or(0, |old| old.count) + 1;
        let refusals = Refusals {
            count,
            last_at: now,
            last_from: from,
            is_overcome: false,
        };
        self.refusals.insert(reason, refusals);
    }

    /// The sender has been heard without the fault.
    pub(super) fn overcome(&mut self, reason: Reason, sender: IpAddr) {
        if let Some(refusals) = self.refusals.get_mut(&reason) {
            refusals.is_overcome |= refusals.last_from == sender;
        }
    }
}
