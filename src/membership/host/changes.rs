//! State-change reports, with their retransmission and merging (section 5.1).

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use crate::membership::{Few, Filter, FilterMode};
use crate::wire::gmp::{Record, RecordKind};

/// Past this many changed sources, a group's whole state is reported instead.
const MAX_CHANGED_SOURCES: usize = 4096;
/// Past this many groups, changes are neither paced nor retransmitted, so that they cannot pile up.
const MAX_GROUPS: usize = 1 << 18;

#[derive(Debug, Default)]
pub(super) struct Changes {
    pending: BTreeMap<IpAddr, Change>,
    /// The groups to report now, with first transmissions ahead of repeats.
    fresh: VecDeque<IpAddr>,
    repeats: Vec<IpAddr>,
}

/// The transmissions that are left for the filter mode and for each source.
#[derive(Debug, Default)]
struct Change {
    mode: u8,
    sources: Few<(IpAddr, u8)>,
    fresh: bool,
}

impl Changes {
    /// Table 3, merged with what is pending.
    pub fn note(&mut self, group: IpAddr, old: &Filter, new: &Filter, robustness: u8) {
        let change = self.pending.entry(group).or_default();
        let differing = &(&old.sources - &new.sources) + &(&new.sources - &old.sources);
        if old.mode != new.mode || change.sources.len() + differing.len() > MAX_CHANGED_SOURCES {
            (change.mode, change.sources) = (robustness, Few::new());
        } else {
            let earlier = change
                .sources
                .iter()
                .copied()
                .filter(|&(source, _)| !differing.contains(source));
            change.sources = earlier
                .chain(differing.iter().map(|source| (source, robustness)))
                .collect();
        }
        if !std::mem::replace(&mut change.fresh, true) {
            self.fresh.push_back(group);
        }
    }

    /// The retransmission timer has fired.
    pub fn repeat_all(&mut self) {
        self.repeats = self
            .pending
            .iter()
            .rev()
            .filter(|(_, change)| !change.fresh)
            .map(|(&group, _)| group)
            .collect();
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

    /// Table 4. Counts as one transmission.
    pub fn transmit(&mut self, group: IpAddr, current: &Filter) -> Vec<Record> {
        let overloaded = self.is_overloaded();
        let Some(change) = self.pending.get_mut(&group) else {
            return Vec::new();
        };
        let record = |kind, sources| Record { kind, group, sources };
        let records = if change.mode > 0 {
            change.mode -= 1;
            let kind = if current.mode == FilterMode::Include {
                RecordKind::ToInclude
            } else {
                RecordKind::ToExclude
            };
            vec![record(kind, current.sources.to_vec())]
        } else {
            let (allow, block) = change
                .sources
                .iter()
                .map(|&(source, _)| source)
                .partition(|&s| current.admits(s));
            let both = [record(RecordKind::Allow, allow), record(RecordKind::Block, block)];
            both.into_iter().filter(|record| !record.sources.is_empty()).collect()
        };
        let repeated = change.sources.iter().filter(|&&(_, left)| left > 1);
        change.sources = repeated.map(|&(source, left)| (source, left - 1)).collect();
        change.fresh = false;
        if overloaded || (change.mode == 0 && change.sources.is_empty()) {
            self.pending.remove(&group);
        }
        records
    }
}
