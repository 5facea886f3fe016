//! An interface's counters: those of RFC 8652, and refusals by reason.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::sorted::SortedMap;
use crate::time::Time;
use crate::wire::DecodeError;
use crate::wire::gmp::{Class, Damaged};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Statistics {
    /// Includes the messages under `errors`.
    pub received: MessageCounts,
    pub sent: MessageCounts,
    /// Messages that were dropped whole: damaged, or from an unacceptable sender.
    pub errors: MessageCounts,
    pub checksum_errors: u64,
    pub too_short: u64,
    pub refusals: SortedMap<Reason, RefusalCount>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MessageCounts {
    pub total: u64,
    pub query: u64,
    pub report: u64,
    pub leave: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RefusalCount {
    pub count: u64,
    pub last: Refusal,
    pub last_at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub reason: Reason,
    pub sender: IpAddr,
    pub group: Option<IpAddr>,
}

/// Why a message, a join or a flow was refused. yang/mcastd.yang describes each under the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    NoRouterAlert,
    NotFromThisLink,
    SourceSubnet,
    InvalidAddress,
    GroupPolicy,
    SourcePolicy,
    AnySourceInSsmRange,
    MaxGroups,
    MaxGroupSources,
    GlobalMaxGroups,
    GlobalMaxEntries,
    BuiltInLimit,
    RouteLimit,
}

impl Reason {
    /// The cause and its remedy.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoRouterAlert => "it lacks the Router Alert option; set `require-router-alert: false` to accept it",
            Self::NotFromThisLink => "MLD needs a link-local source and a hop limit of 1; mend the sender",
            Self::SourceSubnet => "the sender is outside the interface's subnets; remove `verify-source-subnet`",
            Self::InvalidAddress => "it names an impossible group or source; mend the sender",
            Self::GroupPolicy => "`group-policy` denies it; add an entry to that ACL",
            Self::SourcePolicy => "`source-policy` denies it; add an entry to that ACL",
            Self::AnySourceInSsmRange => "it names no source in the SSM range; add an `ssm-map` or change `ssm-range`",
            Self::MaxGroups => "the interface is at its limit of groups; raise `max-groups`",
            Self::MaxGroupSources => "the group is at its limit of sources; raise `max-group-sources`",
            Self::GlobalMaxGroups => "the instance is at its limit of groups; raise `global/max-groups`",
            Self::GlobalMaxEntries => "the instance is at its limit of entries; raise `global/max-entries`",
            Self::BuiltInLimit => {
                "a built-in limit is reached; find the host that floods, or set a higher `max-groups`, \
                 `max-group-sources` or `max-entries`"
            }
            Self::RouteLimit => "the interface feeds as many routes as it may; narrow its `accepted-source`",
        }
    }
}

impl MessageCounts {
    pub fn count(&mut self, class: Option<Class>) {
        self.total += 1;
        match class {
            Some(Class::Query) => self.query += 1,
            Some(Class::Report) => self.report += 1,
            Some(Class::Leave) => self.leave += 1,
            None => {}
        }
    }
}

impl std::iter::Sum for MessageCounts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        let mut sum = Self::default();
        for part in counts {
            sum.total += part.total;
            sum.query += part.query;
            sum.report += part.report;
            sum.leave += part.leave;
        }
        sum
    }
}

impl Statistics {
    pub fn count_damaged(&mut self, Damaged { error, class }: Damaged) {
        match error {
            // Unknown types are "silently ignored" (section 4).
            DecodeError::Foreign => return,
            DecodeError::Checksum => self.checksum_errors += 1,
            DecodeError::TooShort => self.too_short += 1,
            DecodeError::Malformed => {}
        }
        self.received.count(class);
        self.errors.count(class);
    }

    pub fn count_refusal(&mut self, now: Time, refusal: Refusal) {
        let count = self.refusals.get(&refusal.reason).map_or(0, |earlier| earlier.count) + 1;
        self.refusals.insert(
            refusal.reason,
            RefusalCount {
                count,
                last: refusal,
                last_at: now,
            },
        );
    }
}
