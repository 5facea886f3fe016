//! What a VRF says of itself: that it is there, its prefixes and its active sources.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{Discovery, Family, TunnelType};

use super::resources::Resource;
use super::vrf::Vrf;
use crate::proxy::Channel;
use crate::tunnel::TunnelBindings;
use crate::wire::bgp::{Attributes, Destination, Nlri, Pmsi, Target, Tunnel};

/// Each is bound for every member. Further ones are bound only for the members that name them.
const MAX_BIDIRECTIONAL_TREES: usize = 8;

/// Section 9.1: the bindings of the other members' inclusive tunnels, and our Intra-AS I-PMSI A-D route.
pub(super) fn auto_discovery(vrf: &Vrf) -> Vec<Resource> {
    // No route target keeps the former owner out of a group without A-D routes, or out of a common LSP.
    let has_common_lsp = vrf
        .settings()
        .inclusive
        .is_some_and(|tunnel| tunnel.tree.common_lsp.is_some());
    if !vrf.is_attached || ((vrf.has_mdt_joins() || has_common_lsp) && vrf.setup.is_quarantined) {
        return Vec::new();
    }
    if vrf.settings().discovery == Discovery::None {
        return Vec::new();
    }
    let mut resources = inclusive_bindings(vrf);
    resources.extend(bidirectional_bindings(vrf));
    resources.extend(own_lsp(vrf));
    if vrf.has_mdt_joins() {
        resources.extend(mdt_route(vrf));
        return resources;
    }
    let nlri = Nlri::Inclusive {
        origin: vrf.address(),
        rd: vrf.setup.rd,
    };
    let attributes = Attributes {
        no_export: true,
        ..vrf.discovery_attributes(announced_pmsi(vrf))
    };
    resources.push(vrf.route(nlri, attributes));
    resources
}

/// RFC 6037 section 4.4.1. A PE's RD and group say all, so it has no route target.
fn mdt_route(vrf: &Vrf) -> Option<Resource> {
    let (IpAddr::V4(origin), IpAddr::V4(group)) = (vrf.address(), vrf.default_mdt()?) else {
        return None;
    };
    let rd = vrf.setup.rd;
    let destination = Destination(Family::Ipv4, Nlri::Mdt { group, origin, rd });
    Some(Resource::Route(destination, Attributes::new(origin.into(), []).into()))
}

/// RFC 7582 section 3.2.3: each member may send on any of the VPN's bidirectional trees, and need name none.
fn bidirectional_bindings(vrf: &Vrf) -> Vec<Resource> {
    let own = vrf
        .settings()
        .inclusive
        .filter(|tunnel| tunnel.kind == TunnelType::BidirPim && tunnel.tree.shared.is_none());
    let mut groups = BTreeSet::from_iter(own.and_then(|tunnel| tunnel.group));
    for member in vrf.routes.members() {
        if let Some(pmsi) = member.pmsi
            && let Tunnel::Bidir { group, .. } = pmsi.tunnel
            && pmsi.label == 0
            && vrf.group_binding(pmsi, member.origin, member.rd).is_some()
            && groups.len() < MAX_BIDIRECTIONAL_TREES
        {
            groups.insert(group);
        }
    }
    let mut resources = Vec::new();
    for member in vrf.routes.members().filter(|member| vrf.is_core_address(member.origin)) {
        let bind = |&group| Resource::Binding(vrf.shared_binding(group, member.origin, member.rd));
        resources.extend(groups.iter().map(bind));
    }
    resources
}

/// A PE that does not send has one only if the others need it to reach the PE.
fn announced_pmsi(vrf: &Vrf) -> Option<Pmsi> {
    let is_for_senders = matches!(
        vrf.settings().inclusive?.kind,
        TunnelType::IngressReplication | TunnelType::Bier
    );
    if !is_for_senders && !vrf.sends_on_inclusive() {
        return None;
    }
    vrf.inclusive_pmsi()
}

/// Others may send on our MP2MP LSP too, and RSVP-TE has to signal each member.
fn own_lsp(vrf: &Vrf) -> Vec<Resource> {
    let (Some(tunnel), Some(pmsi)) = (vrf.settings().inclusive, vrf.inclusive_pmsi()) else {
        return Vec::new();
    };
    if tunnel.kind == TunnelType::MldpMp2mp {
        return match vrf.tree_binding(pmsi, vrf.address(), vrf.setup.rd) {
            Some(binding) => vec![Resource::Binding(binding)],
            None => Vec::new(),
        };
    }
    if !vrf.sends_on_inclusive() {
        return Vec::new();
    }
    vrf.sub_lsps(pmsi, tunnel.tree, vrf.routes.members().map(|member| member.origin))
}

fn inclusive_bindings(vrf: &Vrf) -> Vec<Resource> {
    let mut resources = Vec::new();
    if let Some(group) = vrf.open_tunnel().and_then(|tunnel| tunnel.group) {
        let binding = vrf.shared_binding(group, TunnelBindings::ANY_PE, vrf.setup.rd);
        resources.push(Resource::Binding(binding));
    }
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
            && let Some(binding) = vrf.tree_binding(pmsi, member.origin, member.rd)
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
    let connector = match vrf.address() {
        IpAddr::V4(address) if vrf.has_mdt_joins() => Some(address),
        _ => None,
    };
    let attributes = Attributes {
        connector,
        route_import: Some(vrf.route_import()),
        source_as: Some(vrf.setup.identity.as_number),
        ..Attributes::new(vrf.address(), targets)
    };
    Some(vrf.route(nlri, attributes))
}

/// Sections 13.1 and 14.1.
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
