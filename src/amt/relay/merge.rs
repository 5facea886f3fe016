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
        for (filter, step) in [(new, 1), (old, -1)] {
            let excluding = filter.mode == FilterMode::Exclude;
            for source in filter.sources.iter().map(Some).chain(excluding.then_some(None)) {
                let counts = self.counts.entry((group, source)).or_default();
                let count = if excluding && source.is_some() {
                    &mut counts.blocked
                } else {
                    &mut counts.named
                };
                *count = count.saturating_add_signed(step);
                if *counts == Counts::default() {
                    self.counts.remove(&(group, source));
                }
            }
        }
        self.changed.insert(group);
    }

    fn sources(&self, group: IpAddr) -> impl Iterator<Item = (IpAddr, Counts)> {
        let of_group = self
            .counts
            .range((group, None)..)
            .take_while(move |(key, _)| key.0 == group);
        of_group.filter_map(|(&(_, source), &counts)| Some((source?, counts)))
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
        match self.counts.get(&(group, None)) {
            None => Filter::include(self.sources(group).map(|(source, _)| source).collect()),
            Some(any_source) => {
                let unwanted = Counts {
                    named: 0,
                    blocked: any_source.named,
                };
                Filter::exclude(
                    self.sources(group)
                        .filter(|&(_, it)| it == unwanted)
                        .map(|(source, _)| source)
                        .collect(),
                )
            }
        }
    }

    /// Takes the place of `old`, all of whose groups then count as changed.
    pub fn succeed(&mut self, old: Self) {
        self.changed
            .extend(old.counts.into_keys().map(|(group, _)| group).chain(old.changed));
    }

    /// Each group that may have changed, with its filter.
    pub fn take_changes(&mut self) -> Vec<(IpAddr, Filter)> {
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(|group| (group, self.filter(group)))
            .collect()
    }
}
