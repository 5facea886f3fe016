//! The provider edge's dealings with the protocols that build labelled trees.

use std::collections::BTreeMap;

use mcastd_config::{self as config, Family, Signaling};

use super::ProviderEdge;
use super::resources::Resource;
use crate::mpls::Mpls;
use crate::proxy::Channel;
use crate::time::Time;
use crate::wire::bgp::{Attributes, Destination, Nlri};
use crate::wire::mpls::TransitSource;

impl ProviderEdge {
    pub fn mpls(&self) -> &Mpls {
        &self.resources.mpls
    }

    /// It has to advance after each [`ProviderEdge::advance`].
    pub fn mpls_mut(&mut self) -> &mut Mpls {
        &mut self.resources.mpls
    }

    /// To be called after [`ProviderEdge::configure`].
    pub fn configure_mpls(&mut self, now: Time, settings: &config::Mpls) {
        let address = self.speaker.identity().address;
        self.resources.mpls.configure(now, address, settings);
        self.set_up_instances();

        // RFC 9793 section 4.
        let attributes = Attributes {
            bier: self.resources.mpls.bier.own_tlvs(),
            ..Attributes::new(address, [])
        };
        let mut routes = Vec::new();
        if !attributes.bier.is_empty() {
            let destination = Destination(Family::of(address), Nlri::BfrPrefix(address));
            routes.push(Resource::Route(destination, attributes.into()));
        }
        self.resources.exchange(now, &self.bfr_routes, &routes);
        self.bfr_routes = routes;
    }

    /// The RD says which VRF a join is for (RFC 7246 section 2).
    pub(super) fn take_in_band_joins(&mut self) {
        let changes = self.resources.mpls.ldp.take_in_band_changes();
        if changes.is_empty() {
            return;
        }
        let mut instances = BTreeMap::new();
        for (&family, instance) in self.vpns.values_mut().flat_map(|vpn| &mut vpn.instances) {
            instances.insert((instance.vrf.setup.rd, family), instance);
        }
        for (TransitSource { rd, group, source }, is_joined) in changes {
            if let Some(instance) = instances.get_mut(&(rd, Family::of(group)))
                && instance.vrf.settings().signaling == Signaling::MldpInBand
            {
                instance.sending.set_in_band(Channel { group, source }, is_joined);
            }
        }
    }
}
