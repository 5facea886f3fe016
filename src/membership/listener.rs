//! What one host has said of one group. This is the state of explicit tracking (RFC 6636 section 3).

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Few, Filter, SourceSet};
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::RecordKind;

/// A TO_IN of more sources than this may be split over several reports (section 4.2.17).
const LONG_LIST: usize = 64;

/// Each source has its own timer, so that a lost leave is forgotten although the host keeps reporting other sources.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listener {
    /// Runs while the host wants every source but `blocked`.
    any_source_until: Option<Time>,
    blocked: SourceSet,
    named: Few<(IpAddr, Time)>,
}

impl Listener {
    pub fn apply(&mut self, kind: RecordKind, sources: &SourceSet, until: Time) {
        let kind = if self.may_be_part_of_list(kind, sources) {
            RecordKind::Allow
        } else {
            kind
        };
        let others = self
            .named
            .iter()
            .copied()
            .filter(|&(source, _)| !sources.contains(source));
        let renewed = sources.iter().map(|source| (source, until));
        match kind {
            // IS_IN adds, as it may answer a source-specific query, or be one part of a long list.
            RecordKind::IsInclude | RecordKind::Allow => {
                self.named = others.chain(renewed).collect();
                self.blocked = &self.blocked - sources;
            }
            RecordKind::Block => {
                self.named = others.collect();
                if self.any_source_until.is_some() {
                    self.blocked = &self.blocked + sources;
                }
            }
            RecordKind::ToInclude => {
                *self = Self {
                    named: renewed.collect(),
                    ..Self::default()
                };
            }
            RecordKind::IsExclude | RecordKind::ToExclude => {
                *self = Self {
                    any_source_until: Some(until),
                    blocked: sources.clone(),
                    named: Few::new(),
                };
            }
        }
    }

    /// Whether the record may be one of several that a long TO_IN was split into, and so must not replace the others.
    fn may_be_part_of_list(&self, kind: RecordKind, sources: &SourceSet) -> bool {
        let has_long_list = self.any_source_until.is_none() && self.named.len() >= LONG_LIST;
        kind == RecordKind::ToInclude && !sources.is_empty() && has_long_list
    }

    /// The host has until `limit` to confirm that it wants any source, if `group` is set, and each of `sources`.
    pub fn lower_timers(&mut self, group: bool, sources: &SourceSet, limit: Time) {
        if group {
            self.any_source_until = self.any_source_until.map(|until| until.min(limit));
        }
        for (source, until) in &mut self.named {
            if sources.contains(*source) {
                *until = limit.min(*until);
            }
        }
    }

    /// Returns whether anything timed out.
    pub fn expire(&mut self, now: Time) -> bool {
        if self.deadline().is_none_or(|deadline| deadline > now) {
            return false;
        }
        self.named = self.named().filter(|&(_, until)| until > now).collect();
        if fired(&mut self.any_source_until, now) {
            self.blocked = SourceSet::default();
        }
        true
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.any_source_until, self.named().map(|(_, until)| until).min()])
    }

    pub fn any_source_until(&self) -> Option<Time> {
        self.any_source_until
    }

    /// The sources that the host asked for by name, and when each ends.
    pub fn named(&self) -> impl Iterator<Item = (IpAddr, Time)> {
        self.named.iter().copied()
    }

    pub fn filter(&self) -> Filter {
        match self.any_source_until {
            Some(_) => Filter::exclude(self.blocked.clone()),
            None => Filter::include(self.named().map(|(source, _)| source).collect()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.any_source_until.is_none() && self.named.is_empty()
    }

    /// The number of addresses that it takes to remember this host.
    pub fn weight(&self) -> usize {
        1 + self.blocked.len() + self.named.len()
    }
}
