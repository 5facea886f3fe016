//! What is wrong with a file, collected while it is read.

use crate::Diagnostic;

#[derive(Default)]
pub(crate) struct Findings {
    /// Faults of a single node.
    pub malformed: Vec<Diagnostic>,
    /// Broken constraints between nodes. They may follow from a malformed node, so they come second.
    pub conflicts: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
}

impl Findings {
    /// The warnings about a valid file, or else the faults to show, in the order of their lines.
    pub fn into_verdict(self) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let mut faults = if self.malformed.is_empty() {
            self.conflicts
        } else {
            self.malformed
        };
        if faults.is_empty() {
            return Ok(self.warnings);
        }
        faults.sort_by_key(|fault| fault.position);
        Err(faults)
    }
}
