//! The labels that we give to our neighbours.

use std::ops::RangeInclusive;

use crate::tunnel::{Disposition, Dispositions};
use crate::wire::mpls::{LAST_LABEL, Lsp};

/// Those below are left to the kernel, and to the daemons that program it. BIER's come first.
pub const LOWEST_LABEL: u32 = 1 << 19;
const OF_LSPS: RangeInclusive<u32> = (LOWEST_LABEL + (1 << 16))..=LAST_LABEL;
/// Half of the range, so that a free label is never far.
const MAX_LABELS: usize = 229_376;

pub(super) struct Labels {
    table: Dispositions,
    /// They are taken in turn from a random one on, so that what is still sent with an old label finds it unused.
    next: u32,
    has_changed: bool,
}

impl Labels {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        Self {
            table: Dispositions::default(),
            next: random.u32(OF_LSPS),
            has_changed: false,
        }
    }

    pub fn allocate(&mut self, lsp: Lsp) -> Option<u32> {
        if self.table.0.size() >= MAX_LABELS {
            return None;
        }
        let mut candidates = (self.next..=LAST_LABEL).chain(OF_LSPS);
        let label = candidates.find(|label| !self.table.0.contains_key(label))?;
        self.next = label + 1;
        self.assign(label, lsp);
        Some(label)
    }

    pub fn assign(&mut self, label: u32, lsp: Lsp) {
        self.table.0.insert_mut(label, Disposition::Lsp(lsp));
        self.has_changed = true;
    }

    pub fn free(&mut self, label: u32) {
        self.has_changed |= self.table.0.remove_mut(&label);
    }

    pub fn set_bier(&mut self, dispositions: Vec<(u32, Disposition)>) {
        let old: Vec<_> = self
            .table
            .0
            .range(..*OF_LSPS.start())
            .map(|(&label, _)| label)
            .collect();
        for label in old {
            self.free(label);
        }
        for (label, disposition) in dispositions {
            self.table.0.insert_mut(label, disposition);
            self.has_changed = true;
        }
    }

    pub fn take_changed(&mut self) -> Option<Dispositions> {
        std::mem::take(&mut self.has_changed).then(|| self.table.clone())
    }
}
