//! What it takes to get one C-flow from its upstream PE: a C-multicast route (section 11.1), and the bindings and
//! Leaf A-D routes of the P-tunnel that it comes on (section 12.3).

use std::net::IpAddr;

use mcastd_config::Tracking;

use super::bindings::{Binding, Bindings};
use super::imported::UpstreamPe;
use super::resources::Resource;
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

/// Adds to `resources` all that the flow needs to come from this PE.
pub(super) fn join(
    vrf: &Vrf,
    channel: Channel,
    upstream: UpstreamPe,
    bindings: &mut Bindings,
    resources: &mut Vec<Resource>,
) -> ExpectedPmsi {
    // A PE that only sends need not announce itself (section 9.1.1), so it is let in as the upstream PE.
    if let Some(label) = vrf.inclusive_label() {
        let pe = upstream.import.pe;
        resources.push(Resource::Binding(vrf.label_binding(label, pe, pe, upstream.rd)));
    }
    resources.push(c_multicast_route(vrf, channel, upstream));
    answer_spmsi_routes(vrf, channel, upstream, bindings, resources)
}

/// Section 11.1.3.
fn c_multicast_route(vrf: &Vrf, Channel { group, source }: Channel, upstream: UpstreamPe) -> Resource {
    let nlri = Nlri::SourceTreeJoin(Join {
        group,
        source,
        rd: upstream.rd,
        source_as: upstream.source_as.unwrap_or(vrf.setup.identity.as_number),
    });
    vrf.route(nlri, Attributes::new(vrf.address(), [upstream.import.target()]))
}

/// Answers the match for tracking and the match for reception (RFC 8534 section 3), and returns the latter.
fn answer_spmsi_routes(
    vrf: &Vrf,
    channel: Channel,
    upstream: UpstreamPe,
    bindings: &mut Bindings,
    resources: &mut Vec<Resource>,
) -> ExpectedPmsi {
    let exact = Selector::exactly(channel.source, channel.group);
    let mut is_tracked = false;
    for selector in vrf.selectors(channel) {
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

        let mut label = None;
        if let Tunnel::IngressReplication { .. } = pmsi.tunnel {
            let Some(leaf_label) = bindings.leaf_label(vrf.settings().family, route) else {
                return ExpectedPmsi::Unusable;
            };
            for sender in [route.root, parent] {
                resources.push(selective(vrf.label_binding(leaf_label, sender, route.root, route.rd)));
            }
            label = Some(leaf_label);
        } else if has_tunnel {
            let Some(binding) = vrf.group_binding(pmsi, route.root, route.rd) else {
                return ExpectedPmsi::Unusable;
            };
            resources.push(selective(binding));
        }

        let per_flow = pmsi.tracking == Tracking::PerFlow && selector != exact;
        let root_needs_leaves = label.is_some() || pmsi.tracking != Tracking::Off;
        if root_needs_leaves && (has_tunnel || !per_flow) {
            resources.push(leaf_route(vrf, route, parent, label, per_flow));
        }
        if per_flow && !is_tracked {
            let key = SelectiveRoute {
                selector: exact,
                ..route
            };
            resources.push(leaf_route(vrf, key, parent, label, per_flow));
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
fn leaf_route(vrf: &Vrf, key: SelectiveRoute, parent: IpAddr, label: Option<u32>, per_flow: bool) -> Resource {
    let origin = vrf.address();
    let tracking = if per_flow { Tracking::PerFlow } else { Tracking::Off };
    let pmsi = match label {
        Some(label) => Some(Pmsi {
            tracking,
            label,
            tunnel: Tunnel::IngressReplication { endpoint: origin },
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
