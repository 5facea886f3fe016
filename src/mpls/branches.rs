//! From the ways in which flows are labelled to the frames that each packet becomes.

use std::collections::{BTreeMap, BTreeSet};

use super::{Mpls, NextHop, Underlay};
use crate::tunnel::{Branch, Branches, Imposition};
use crate::wire::bgp::Bfr;
use crate::wire::mpls::{Lsp, stack};

#[derive(Default)]
struct Use {
    references: usize,
    /// The BFERs that it has no way to.
    missed: Vec<Bfr>,
}

#[derive(Default)]
pub(super) struct Impositions {
    uses: BTreeMap<Imposition, Use>,
    stale: BTreeSet<Imposition>,
    table: Branches,
}

impl Impositions {
    pub fn acquire(&mut self, imposition: &Imposition) {
        let usage = self.uses.entry(imposition.clone()).or_default();
        usage.references += 1;
        if usage.references == 1 {
            self.stale.insert(imposition.clone());
        }
    }

    pub fn release(&mut self, imposition: &Imposition) {
        let Some(usage) = self.uses.get_mut(imposition) else {
            return;
        };
        usage.references -= 1;
        if usage.references == 0 {
            self.uses.remove(imposition);
            self.stale.insert(imposition.clone());
        }
    }

    pub fn mark(&mut self, lsp: Lsp) {
        let [first, last] = [None, Some(u32::MAX)].map(|upstream_label| Imposition::Lsp { lsp, upstream_label });
        let impositions = self.uses.range(first..=last);
        self.stale.extend(impositions.map(|(imposition, _)| imposition.clone()));
    }

    pub fn mark_all(&mut self) {
        self.stale.extend(self.uses.keys().cloned());
    }

    pub fn missed_bfers(&self) -> BTreeSet<Bfr> {
        self.uses.values().flat_map(|usage| &usage.missed).copied().collect()
    }
}

impl Mpls {
    /// Returns the table if it has changed.
    pub(super) fn update_branches(&mut self, underlay: &dyn Underlay) -> Option<Branches> {
        let mut has_changed = false;
        while let Some(imposition) = self.impositions.stale.pop_first() {
            if !self.impositions.uses.contains_key(&imposition) {
                has_changed |= self.impositions.table.remove_mut(&imposition);
                continue;
            }
            let mut missed = Vec::new();
            let copies = match &imposition {
                &Imposition::Lsp { lsp, upstream_label } => {
                    let labelled = self.next_labels(lsp).into_iter();
                    labelled
                        .map(|(hop, label)| (hop, stack(label, upstream_label)))
                        .collect()
                }
                Imposition::Bier(bier) => self.bier.copies(bier, underlay, &mut missed),
            };
            let resolve = |(hop, header)| self.branch(hop, header, underlay);
            let branches: Vec<_> = copies.into_iter().filter_map(resolve).collect();
            if let Some(usage) = self.impositions.uses.get_mut(&imposition) {
                usage.missed = missed;
            }
            if self.impositions.table.get(&imposition) != Some(&branches) {
                self.impositions.table.insert_mut(imposition, branches);
                has_changed = true;
            }
        }
        has_changed.then(|| self.impositions.table.clone())
    }

    /// The neighbours that get what we send on an LSP, each with its label.
    pub(super) fn next_labels(&self, lsp: Lsp) -> BTreeSet<(NextHop, u32)> {
        match lsp {
            Lsp::Mldp(fec) => self.ldp.next_labels(fec),
            Lsp::Rsvp(session) => self.rsvp.next_labels(session),
        }
    }

    fn branch(&self, hop: NextHop, header: Vec<u8>, underlay: &dyn Underlay) -> Option<Branch> {
        let link = self.links.values().find(|link| link.index == hop.link)?;
        Some(Branch {
            link: hop.link,
            next_hop: underlay.hardware_address(hop)?,
            mtu: link.mtu.saturating_sub(header.len() as u16),
            header,
        })
    }
}
