//! State-change reports, with their retransmission and merging (section 5.1).

use std::collections::VecDeque;
use std::net::IpAddr;

use crate::membership::{Few, Filter, FilterMode};
use crate::sorted::SortedMap;
use crate::wire::gmp::{Record, RecordKind};

/// Past this many changed sources, a group's whole state is reported instead.
const MAX_CHANGED_SOURCES: usize = 4096;
/// Past this many groups, changes are neither paced nor retransmitted, so that they cannot pile up.
const MAX_GROUPS: usize = 1 << 18;

#[derive(Debug, Default)]
pub(super) struct Changes {
    pending: SortedMap<IpAddr, Change>,
    /// The groups to report now, with first transmissions ahead of repeats.
    fresh: VecDeque<IpAddr>,
    repeats: Vec<IpAddr>,
}

/// One group's retransmission state.
#[derive(Debug, Default)]
struct Change {
    /// The transmissions that are left for the filter mode.
    mode_transmissions: u8,
    /// Each changed source, with the transmissions that are left for it.
    sources: Few<(IpAddr, u8)>,
    /// Whether it has not been sent even once.
    fresh: bool,
}

impl Change {
    /// Section 5.1, table 4.
    ///
    /// | Record | Sources included                                                 |
    /// |--------|------------------------------------------------------------------|
    /// | TO_IN  | All in the current state that must be forwarded                  |
    /// | TO_EX  | All in the current state that must be blocked                    |
    /// | ALLOW  | All with retransmission state that must be forwarded             |
    /// | BLOCK  | All with retransmission state that must be blocked               |
    fn records(&self, group: IpAddr, current: &Filter) -> Vec<Record> {
        let record = |kind, sources| Record { kind, group, sources };
        if self.mode_transmissions > 0 {
            let kind = match current.mode {
                FilterMode::Include => RecordKind::ToInclude,
                FilterMode::Exclude => RecordKind::ToExclude,
            };
            return vec![record(kind, current.sources.to_vec())];
        }
        let changed = self.sources.iter().map(|&(source, _)| source);
        let (forwarded, blocked): (Vec<_>, Vec<_>) = changed.partition(|&source| current.admits(source));
        let mut records = Vec::new();
        if !forwarded.is_empty() {
            records.push(record(RecordKind::Allow, forwarded));
        }
        if !blocked.is_empty() {
            records.push(record(RecordKind::Block, blocked));
        }
        records
    }

    fn count_transmission(&mut self) {
        self.mode_transmissions = self.mode_transmissions.saturating_sub(1);
        let repeated = self.sources.iter().filter(|&&(_, left)| left > 1);
        self.sources = repeated.map(|&(source, left)| (source, left - 1)).collect();
        self.fresh = false;
    }

    fn is_done(&self) -> bool {
        self.mode_transmissions == 0 && self.sources.is_empty()
    }
}

impl Changes {
    /// Section 5.1, table 3, merged with what is pending.
    ///
    /// | Old state   | New state   | State-Change Record sent |
    /// |-------------|-------------|--------------------------|
    /// | INCLUDE (A) | INCLUDE (B) | ALLOW (B-A), BLOCK (A-B) |
    /// | EXCLUDE (A) | EXCLUDE (B) | ALLOW (A-B), BLOCK (B-A) |
    /// | INCLUDE (A) | EXCLUDE (B) | TO_EX (B)                |
    /// | EXCLUDE (A) | INCLUDE (B) | TO_IN (B)                |
    ///
    /// This notes only what has changed. The records are made from the state at each transmission.
    pub fn note(&mut self, group: IpAddr, old: &Filter, new: &Filter, robustness: u8) {
        let change = self.pending.entry(group).or_default();
        let removed = &old.sources - &new.sources;
        let added = &new.sources - &old.sources;
        let differing = &removed + &added;
        if old.mode != new.mode || change.sources.len() + differing.len() > MAX_CHANGED_SOURCES {
            change.mode_transmissions = robustness;
            change.sources = Few::new();
        } else {
            let earlier = change
                .sources
                .iter()
                .copied()
                .filter(|&(source, _)| !differing.contains(source));
            let latest = differing.iter().map(|source| (source, robustness));
            change.sources = earlier.chain(latest).collect();
        }
        if !change.fresh {
            change.fresh = true;
            self.fresh.push_back(group);
        }
    }

    /// The retransmission timer has fired.
    pub fn repeat_all(&mut self) {
        let sent_before = self.pending.iter().filter(|(_, change)| !change.fresh);
        self.repeats = sent_before.map(|(&group, _)| group).collect();
        // They are taken from the end.
        self.repeats.reverse();
    }

    /// Keeps only the changes that have never been sent.
    pub fn cancel_repeats(&mut self) {
        self.pending.retain(|_, change| change.fresh);
        self.repeats.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn has_fresh(&self) -> bool {
        !self.fresh.is_empty()
    }

    pub fn has_due(&self) -> bool {
        !self.fresh.is_empty() || !self.repeats.is_empty()
    }

    pub fn is_overloaded(&self) -> bool {
        self.pending.len() > MAX_GROUPS
    }

    pub fn pop_due(&mut self) -> Option<IpAddr> {
        self.fresh.pop_front().or_else(|| self.repeats.pop())
    }

    /// The records of the group's pending change. Counts as one transmission.
    pub fn transmit(&mut self, group: IpAddr, current: &Filter) -> Vec<Record> {
        let overloaded = self.is_overloaded();
        let Some(change) = self.pending.get_mut(&group) else {
            return Vec::new();
        };
        let records = change.records(group, current);
        change.count_transmission();
        if overloaded || change.is_done() {
            self.pending.remove(&group);
        }
        records
    }
}
