//! The merge of all tunnels' memberships (section 5.3.3.4). It counts, so that a change costs the same with any
//! number of tunnels.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::membership::{Filter, FilterMode};

#[derive(Debug, Default)]
pub(super) struct Merge {
    /// Under `None`, `named` counts the tunnels that want every source.
    counts: BTreeMap<(IpAddr, Option<IpAddr>), Counts>,
    changed: BTreeSet<IpAddr>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Counts {
    named: u32,
    blocked: u32,
}

/// The most sources in one group's merge. It bounds the work that one report can cause.
pub const MAX_GROUP_SOURCES: usize = 1 << 10;
/// Half of them are kept for addresses with no more than this, so that one cannot lock the others out of a group.
const MODEST_SHARE: u32 = 16;

impl Merge {
    /// One tunnel's filter for the group went from `old` to `new`.
    pub fn replace(&mut self, group: IpAddr, old: &Filter, new: &Filter) {
        self.count(group, new, 1);
        self.count(group, old, -1);
        self.changed.insert(group);
    }

    /// Adds `step` to each count that the filter has a part in.
    fn count(&mut self, group: IpAddr, filter: &Filter, step: i32) {
        match filter.mode {
            FilterMode::Include => {
                for source in filter.sources.iter() {
                    self.adjust(group, Some(source), step, 0);
                }
            }
            FilterMode::Exclude => {
                for source in filter.sources.iter() {
                    self.adjust(group, Some(source), 0, step);
                }
                self.adjust(group, None, step, 0);
            }
        }
    }

    fn adjust(&mut self, group: IpAddr, source: Option<IpAddr>, named: i32, blocked: i32) {
        let counts = self.counts.entry((group, source)).or_default();
        counts.named = counts.named.saturating_add_signed(named);
        counts.blocked = counts.blocked.saturating_add_signed(blocked);
        if *counts == Counts::default() {
            self.counts.remove(&(group, source));
        }
    }

    fn sources(&self, group: IpAddr) -> impl Iterator<Item = (IpAddr, Counts)> {
        self.counts
            .range((group, None)..)
            .take_while(move |&(&(counted_group, _), _)| counted_group == group)
            .filter_map(|(&(_, source), &counts)| Some((source?, counts)))
    }

    /// `own` is how many channels the asking address would have in the group.
    pub fn has_room_for(&self, group: IpAddr, filter: &Filter, own: u32) -> bool {
        let room = if own <= MODEST_SHARE {
            MAX_GROUP_SOURCES
        } else {
            MAX_GROUP_SOURCES / 2
        };
        let new = filter
            .sources
            .iter()
            .filter(|&source| !self.counts.contains_key(&(group, Some(source))))
            .count();
        new == 0 || self.sources(group).count() + new <= room
    }

    pub fn filter(&self, group: IpAddr) -> Filter {
        let Some(any_source) = self.counts.get(&(group, None)) else {
            return Filter::include(self.sources(group).map(|(source, _)| source).collect());
        };
        // No tunnel names it, and each that wants every source blocks it.
        let is_unwanted = |counts: Counts| counts.named == 0 && counts.blocked == any_source.named;
        let unwanted = self
            .sources(group)
            .filter(|&(_, counts)| is_unwanted(counts))
            .map(|(source, _)| source);
        Filter::exclude(unwanted.collect())
    }

    /// Takes the place of `old`, all of whose groups then count as changed.
    pub fn take_over_from(&mut self, old: Self) {
        self.changed.extend(old.counts.into_keys().map(|(group, _)| group));
        self.changed.extend(old.changed);
    }

    /// Each group that may have changed, with its filter.
    pub fn take_changes(&mut self) -> Vec<(IpAddr, Filter)> {
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(|group| (group, self.filter(group)))
            .collect()
    }
}
