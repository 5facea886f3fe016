//! Pending answers to queries (section 5.2).

use std::net::IpAddr;

use crate::membership::SourceSet;
use crate::sorted::SortedMap;
use crate::time::{Deadlines, Time, earliest, fired};

/// Past this many queried sources, the whole group is reported instead (section 9.1).
const MAX_SOURCES: usize = 1024;
const MAX_TOTAL_SOURCES: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct Answers {
    /// The Interface Timer.
    general: Option<Time>,
    /// Each Group Timer with its recorded sources.
    specific: SortedMap<IpAddr, (Time, SourceSet)>,
    deadlines: Deadlines<IpAddr>,
    total_sources: usize,
}

impl Answers {
    /// The five rules of section 5.2, for a query that is to be answered `at`.
    pub fn schedule(&mut self, at: Time, group: Option<IpAddr>, queried: SourceSet) {
        // Rule 1: an earlier answer to a General Query says it all.
        if self.general.is_some_and(|general| general < at) {
            return;
        }
        // Rule 2: a General Query.
        let Some(group) = group else {
            self.general = Some(at);
            return;
        };
        let (at, mut sources) = match self.remove(group) {
            // Rule 3: nothing is pending for the group.
            None => (at, queried),
            // Rule 4: one of the two queries is about the whole group.
            Some((pending, recorded)) if queried.is_empty() || recorded.is_empty() => {
                (at.min(pending), SourceSet::default())
            }
            // Rule 5: both are about sources.
            Some((pending, recorded)) => (at.min(pending), &recorded + &queried),
        };
        if sources.len() > MAX_SOURCES || self.total_sources > MAX_TOTAL_SOURCES {
            sources = SourceSet::default();
        }
        self.total_sources += sources.len();
        self.deadlines.reschedule(group, None, Some(at));
        self.specific.insert(group, (at, sources));
    }

    pub fn remove(&mut self, group: IpAddr) -> Option<(Time, SourceSet)> {
        let (at, sources) = self.specific.remove(&group)?;
        self.deadlines.reschedule(group, Some(at), None);
        self.total_sources -= sources.len();
        Some((at, sources))
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.general, self.deadlines.next()])
    }

    pub fn take_general(&mut self, now: Time) -> bool {
        fired(&mut self.general, now)
    }

    pub fn pop_specific(&mut self, now: Time) -> Option<(IpAddr, SourceSet)> {
        let group = self.deadlines.pop_due(now)?;
        let (_, sources) = self.remove(group)?;
        Some((group, sources))
    }
}
