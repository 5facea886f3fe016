//! The table of BGP routes.

use std::collections::btree_map::Range;
use std::net::IpAddr;

use super::{RouteRow, after};
use crate::mvpn::{ProviderEdge, VpnId, customers_of};
use crate::wire::bgp::{Attributes, Destination};

impl ProviderEdge {
    /// Ours come first.
    pub fn routes_after(&self, last: Option<(Destination, Option<IpAddr>)>) -> impl Iterator<Item = RouteRow> {
        let (own, last_received) = match last {
            None => (self.speaker.exports().range(..), None),
            Some((destination, None)) => (self.speaker.exports().range(after(Some(destination))), None),
            Some((destination, Some(neighbor))) => (Range::default(), Some((destination, neighbor))),
        };
        let received = self.speaker.received().range(after(last_received));

        let own = own.map(|(&destination, attributes)| RouteRow {
            destination,
            neighbor: None,
            attributes: Attributes::clone(attributes),
            imported_by: Vec::new(),
        });
        let received = received.map(|(&(destination, neighbor), attributes)| RouteRow {
            destination,
            neighbor: Some(neighbor),
            attributes: Attributes::clone(attributes),
            imported_by: self.imported_by(destination, neighbor, attributes),
        });
        own.chain(received)
    }

    fn imported_by(&self, destination: Destination, neighbor: IpAddr, attributes: &Attributes) -> Vec<VpnId> {
        let Destination(_, nlri) = destination;
        let has_route = |&id: &VpnId| {
            let mut vrfs = customers_of(destination).filter_map(|family| Some(&self.instance(id, family)?.vrf));
            vrfs.any(|vrf| vrf.key_of(nlri).is_some_and(|key| vrf.routes.contains(key, neighbor)))
        };
        self.importers_of(attributes.targets.iter().chain(&nlri.implied_target()))
            .into_iter()
            .filter(has_route)
            .collect()
    }
}
