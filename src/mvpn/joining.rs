//! What it takes to get one C-flow from its upstream PE: a C-multicast route (section 11.1), and the bindings and
//! Leaf A-D routes of the P-tunnel that it comes on (section 12.3).

use std::net::IpAddr;

use mcastd_config::{Signaling, Tracking, TunnelType};

use super::bindings::{Binding, Bindings};
use super::imported::UpstreamPe;
use super::resources::Resource;
use super::trees::in_band_pmsi;
use super::vrf::Vrf;
use crate::proxy::Channel;
use crate::wire::bgp::{Attributes, Join, Nlri, Pmsi, RouteImport, SelectiveRoute, Selector, Tunnel};

/// The PMSI that a C-flow is expected on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ExpectedPmsi {
    Inclusive,
    Selective(SelectiveRoute),
    /// A selective one that we cannot join.
    Unusable,
}

impl ExpectedPmsi {
    pub fn selective_route(self) -> Option<SelectiveRoute> {
        match self {
            Self::Selective(route) => Some(route),
            Self::Inclusive | Self::Unusable => None,
        }
    }
}

/// Adds to `resources` all that lets the flow in from this PE, if that sends it.
pub(super) fn listen(
    vrf: &Vrf,
    channel: Channel,
    upstream: UpstreamPe,
    bindings: &mut Bindings,
    resources: &mut Vec<Resource>,
) -> ExpectedPmsi {
    resources.extend(inclusive_binding(vrf, upstream));
    let pmsi = answer_spmsi_routes(vrf, &vrf.selectors(channel), upstream, bindings, resources);
    // It may use any bidirectional tree that some PE names for the flow (RFC 7582 section 3.2.3.2).
    for route in vrf
        .routes
        .tunnels_of(channel)
        .filter(|route| route.root != upstream.import.pe)
    {
        let Some(pmsi) = vrf.routes.selective(route).and_then(|(_, attributes)| attributes.pmsi) else {
            continue;
        };
        if is_mp2mp(pmsi) {
            if let Some(binding) = vrf.tree_binding(pmsi, route.root, route.rd) {
                resources.push(selective(binding));
            }
        } else if let Tunnel::Bidir { group, .. } = pmsi.tunnel
            && pmsi.label == 0
            && vrf.group_binding(pmsi, route.root, route.rd).is_some()
        {
            resources.push(selective(vrf.shared_binding(group, upstream.import.pe, upstream.rd)));
        }
    }
    pmsi
}

fn is_mp2mp(pmsi: Pmsi) -> bool {
    pmsi.tunnel.kind() == Some(TunnelType::MldpMp2mp)
}

/// A PE's attributes for these selectors, and then that of its inclusive tunnel.
fn attributes_of(vrf: &Vrf, selectors: &[Selector], upstream: UpstreamPe) -> impl Iterator<Item = Pmsi> {
    let root = upstream.import.pe;
    let rd = upstream.rd;
    let of_selector = move |&selector| vrf.routes.selective(SelectiveRoute { root, selector, rd })?.1.pmsi;
    let inclusive = vrf.routes.member(root).and_then(|member| member.pmsi);
    selectors.iter().filter_map(of_selector).chain(inclusive)
}

/// Whether the flow may come from this PE on a tunnel that does not tell who has sent it.
pub(super) fn hides_sender(vrf: &Vrf, channel: Channel, upstream: UpstreamPe) -> bool {
    attributes_of(vrf, &vrf.selectors(channel), upstream).any(is_mp2mp)
}

/// Joins the LSP that names the flow, which stands for a selective tunnel (RFC 7246 section 2).
pub(super) fn join_in_band(
    vrf: &Vrf,
    channel: Channel,
    upstream: UpstreamPe,
    resources: &mut Vec<Resource>,
) -> ExpectedPmsi {
    let root = upstream.import.pe;
    let pmsi = in_band_pmsi(root, upstream.rd, channel);
    let Some(binding) = vrf.tree_binding(pmsi, root, upstream.rd) else {
        return ExpectedPmsi::Unusable;
    };
    resources.push(Resource::Binding(binding));
    ExpectedPmsi::Selective(SelectiveRoute {
        root,
        selector: Selector::exactly(channel.source, channel.group),
        rd: upstream.rd,
    })
}

/// All that a shared tree needs. The channel's source is its RP.
pub(super) fn join_shared_tree(
    vrf: &Vrf,
    tree: Channel,
    upstream: UpstreamPe,
    bindings: &mut Bindings,
) -> Vec<Resource> {
    let mut resources = Vec::from_iter(inclusive_binding(vrf, upstream));
    if vrf.settings().signaling != Signaling::Pim {
        resources.push(c_multicast_route(vrf, Nlri::SharedTreeJoin, tree, upstream));
    }
    let [_, wildcards @ ..] = vrf.selectors(tree);
    answer_spmsi_routes(vrf, &wildcards, upstream, bindings, &mut resources);
    resources
}

/// A PE that only sends need not announce itself (section 9.1.1), so it is let in as the upstream PE.
fn inclusive_binding(vrf: &Vrf, upstream: UpstreamPe) -> Option<Resource> {
    let pe = upstream.import.pe;
    Some(Resource::Binding(vrf.label_binding(
        vrf.inclusive_label()?,
        pe,
        pe,
        upstream.rd,
    )))
}

/// Section 11.1.3.
pub(super) fn c_multicast_route(vrf: &Vrf, kind: fn(Join) -> Nlri, channel: Channel, upstream: UpstreamPe) -> Resource {
    let nlri = kind(Join {
        group: channel.group,
        source: channel.source,
        rd: upstream.rd,
        source_as: upstream.source_as.unwrap_or(vrf.setup.identity.as_number),
    });
    vrf.route(nlri, Attributes::new(vrf.address(), [upstream.import.target()]))
}

/// Answers the match for tracking and the match for reception (RFC 8534 section 3), and returns the latter.
/// The first of the `selectors` is exactly what is wanted.
fn answer_spmsi_routes(
    vrf: &Vrf,
    selectors: &[Selector],
    upstream: UpstreamPe,
    bindings: &mut Bindings,
    resources: &mut Vec<Resource>,
) -> ExpectedPmsi {
    let exact = selectors[0];
    let mut is_tracked = false;
    for &selector in selectors {
        let wanted = SelectiveRoute {
            root: upstream.import.pe,
            selector,
            rd: upstream.rd,
        };
        let Some((route, attributes)) = vrf.routes.selective(wanted) else {
            continue;
        };
        let Some(pmsi) = attributes.pmsi else { continue };
        let parent = attributes.next_hop;
        let has_tunnel = pmsi.tunnel != Tunnel::NoInformation;
        if !has_tunnel && (is_tracked || pmsi.tracking == Tracking::Off) {
            continue;
        }

        let mut way_to_us = None;
        if let Tunnel::IngressReplication { .. } = pmsi.tunnel {
            let Some(leaf_label) = bindings.leaf_label(vrf.settings().family, route) else {
                return ExpectedPmsi::Unusable;
            };
            for sender in [route.root, parent] {
                resources.push(selective(vrf.label_binding(leaf_label, sender, route.root, route.rd)));
            }
            way_to_us = Some((
                leaf_label,
                Tunnel::IngressReplication {
                    endpoint: vrf.address(),
                },
            ));
        } else if has_tunnel {
            let Some(binding) = vrf.tree_binding(pmsi, route.root, route.rd) else {
                return ExpectedPmsi::Unusable;
            };
            resources.push(selective(binding));
        }
        // RFC 8556 sections 2.2.1 and 3. The match for reception is this route, or a later one.
        let mut tunnels = attributes_of(vrf, selectors, upstream).map(|pmsi| pmsi.tunnel);
        if let Some(Tunnel::Bier(bfir)) = tunnels.find(|&tunnel| tunnel != Tunnel::NoInformation) {
            way_to_us = vrf.own_bfr(bfir.sub_domain).map(|bfer| (0, Tunnel::Bier(bfer)));
        }

        let per_flow = pmsi.tracking == Tracking::PerFlow && selector != exact;
        let root_needs_leaves = way_to_us.is_some() || pmsi.tracking != Tracking::Off;
        if root_needs_leaves && (has_tunnel || !per_flow) {
            resources.push(leaf_route(vrf, route, parent, way_to_us, per_flow));
        }
        if per_flow && !is_tracked {
            let key = SelectiveRoute {
                selector: exact,
                ..route
            };
            resources.push(leaf_route(vrf, key, parent, way_to_us, per_flow));
        }

        if has_tunnel {
            return ExpectedPmsi::Selective(route);
        }
        is_tracked = true;
    }
    ExpectedPmsi::Inclusive
}

fn selective(binding: Binding) -> Resource {
    Resource::Binding(Binding {
        is_selective: true,
        ..binding
    })
}

/// Section 9.2.3.4.1, and RFC 7988 section 4.1.1.
fn leaf_route(
    vrf: &Vrf,
    key: SelectiveRoute,
    parent: IpAddr,
    way_to_us: Option<(u32, Tunnel)>,
    per_flow: bool,
) -> Resource {
    let origin = vrf.address();
    let tracking = if per_flow { Tracking::PerFlow } else { Tracking::Off };
    let pmsi = match way_to_us {
        Some((label, tunnel)) => Some(Pmsi {
            tracking,
            label,
            tunnel,
        }),
        None if per_flow => Some(Pmsi {
            tracking,
            label: 0,
            tunnel: Tunnel::NoInformation,
        }),
        None => None,
    };
    let target = RouteImport { pe: parent, number: 0 }.target();
    let attributes = Attributes {
        no_export: true,
        pmsi,
        ..Attributes::new(origin, [target])
    };
    vrf.route(Nlri::Leaf { key, origin }, attributes)
}
