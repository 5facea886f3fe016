//! What the BGP speaker is to make of the routes of multicast VPNs.

use crate::bgp::ImportPolicy;
use crate::wire::bgp::{Attributes, Destination, Nlri, Update};

pub(super) const IMPORT_POLICY: ImportPolicy = ImportPolicy { accepts, irregularity };

/// With PIM signalling, a prefix's next hop will do as its PE.
pub(super) const POLICY_WITH_PIM: ImportPolicy = ImportPolicy {
    accepts: |_, _| true,
    irregularity,
};

/// A prefix without VRF Route Import leads to no PE (RFC 6513 section 5.1.2), and most of SAFI 128 are such.
fn accepts(Destination(_, nlri): Destination, attributes: &Attributes) -> bool {
    match nlri {
        Nlri::Prefix { .. } => attributes.route_import.is_some(),
        _ => true,
    }
}

fn irregularity(update: &Update) -> Option<&'static str> {
    update
        .has_odd_flags
        .then_some("a wildcard route has the flag LIR-pF without LIR")
}
