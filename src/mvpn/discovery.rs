//! What a VRF says of itself: that it is there, its prefixes and its active sources.

use ipnet::IpNet;
use mcastd_config::Tracking;

use super::resources::Resource;
use super::vrf::Vrf;
use crate::proxy::Channel;
use crate::wire::bgp::{Attributes, Nlri, Pmsi, Target, Tunnel};

/// Section 9.1: the bindings of the other members' inclusive tunnels, and our Intra-AS I-PMSI A-D route.
pub(super) fn auto_discovery(vrf: &Vrf) -> Vec<Resource> {
    if !vrf.is_attached {
        return Vec::new();
    }
    let mut resources = inclusive_bindings(vrf);
    let nlri = Nlri::Inclusive {
        origin: vrf.address(),
        rd: vrf.setup.rd,
    };
    let attributes = Attributes {
        no_export: true,
        ..vrf.discovery_attributes(inclusive_pmsi(vrf))
    };
    resources.push(vrf.route(nlri, attributes));
    resources
}

/// With ingress replication the attribute says how to send to us, and otherwise what we send on.
fn inclusive_pmsi(vrf: &Vrf) -> Option<Pmsi> {
    let tunnel = vrf.settings().inclusive?;
    let label = vrf.inclusive_label();
    if label.is_none() && !vrf.is_sender() {
        return None;
    }
    Some(Pmsi {
        tracking: Tracking::Off,
        label: label.unwrap_or(0),
        tunnel: vrf.own_tunnel(tunnel.kind, tunnel.group),
    })
}

fn inclusive_bindings(vrf: &Vrf) -> Vec<Resource> {
    let mut resources = Vec::new();
    let label = vrf.inclusive_label();
    if let Some(label) = label {
        // A binding that no other PE matches lets the data path tell an unknown PE from an unknown label.
        let own = vrf.address();
        resources.push(Resource::Binding(vrf.label_binding(label, own, own, vrf.setup.rd)));
    }
    for member in vrf.routes.members() {
        if let Some(label) = label {
            let endpoint = match member.pmsi.map(|pmsi| pmsi.tunnel) {
                Some(Tunnel::IngressReplication { endpoint }) => endpoint,
                _ => member.origin,
            };
            for sender in [member.origin, endpoint] {
                let binding = vrf.label_binding(label, sender, member.origin, member.rd);
                resources.push(Resource::Binding(binding));
            }
        }
        if let Some(pmsi) = member.pmsi
            && let Some(binding) = vrf.group_binding(pmsi, member.origin, member.rd)
        {
            resources.push(Resource::Binding(binding));
        }
    }
    resources
}

/// Sections 7 and 10. Only a sender site has any, as no other may be chosen as the way to a source.
pub(super) fn prefix_route(vrf: &Vrf, prefix: IpNet) -> Option<Resource> {
    if !vrf.is_sender() || !vrf.prefixes.contains(&prefix) {
        return None;
    }
    let nlri = Nlri::Prefix {
        prefix,
        rd: vrf.setup.rd,
        labelled: false,
    };
    let targets = vrf.settings().prefix_targets.export.iter().copied().map(Target::Plain);
    let attributes = Attributes {
        route_import: Some(vrf.route_import()),
        source_as: Some(vrf.setup.identity.as_number),
        ..Attributes::new(vrf.address(), targets)
    };
    Some(vrf.route(nlri, attributes))
}

/// Section 14.1.
pub(super) fn source_active_route(vrf: &Vrf, Channel { group, source }: Channel) -> Option<Resource> {
    if vrf.is_source_specific(group) || vrf.settings().boundary.stops(group) || !vrf.is_sender() {
        return None;
    }
    // A flow from outside our prefixes is one that another PE forwards onto a shared LAN.
    if !vrf.owns(source) {
        return None;
    }
    let nlri = Nlri::SourceActive {
        group,
        source,
        rd: vrf.setup.rd,
    };
    Some(vrf.route(nlri, vrf.discovery_attributes(None)))
}
