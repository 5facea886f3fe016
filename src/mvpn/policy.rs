//! What the BGP speaker is to make of the routes of multicast VPNs.

use crate::bgp::ImportPolicy;
use crate::wire::bgp::{Attributes, Destination, Nlri, Update};

pub(super) const IMPORT_POLICY: ImportPolicy = ImportPolicy { accepts, irregularity };

/// A prefix without VRF Route Import leads to no PE (RFC 6513 section 5.1.2), and most of SAFI 128 are such.
fn accepts(Destination(_, nlri): Destination, attributes: &Attributes) -> bool {
    match nlri {
        Nlri::Prefix { .. } => attributes.route_import.is_some(),
        Nlri::BfrPrefix(_) => !attributes.bier.is_empty(),
        _ => true,
    }
}

fn irregularity(update: &Update) -> Option<&'static str> {
    update
        .has_odd_flags
        .then_some("a wildcard route has the flag LIR-pF without LIR")
}
