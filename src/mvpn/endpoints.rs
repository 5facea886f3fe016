//! From one of our P-tunnels to the endpoints that get a copy of each packet.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcastd_config::{Family, Signaling, Tracking};

use super::imported::Leaf;
use super::vrf::{FIRST_LABEL, Vrf};
use crate::membership::SourceSet;
use crate::proxy::Channel;
use crate::tunnel::{DefaultTunnel, EmulatedLan, Header, ProviderTunnelId, Target, Targets};
use crate::wire::bgp::{Pmsi, SelectiveRoute, Selector, Tunnel};
use crate::wire::encapsulation::{MPLS_PORT, gre_header, mpls_header, overhead};
use crate::wire::pim::all_pim_routers;

/// The port that stands for GRE in the data path's table.
const GRE: u16 = 0;

type Endpoint = (SocketAddr, Target);

fn endpoint(vrf: &Vrf, address: IpAddr, port: u16, header: [u8; 4]) -> Endpoint {
    let overhead = overhead(Family::of(address), port == GRE);
    let target = Target {
        local: vrf.address(),
        header: Header::new(header),
        mtu: vrf.setup.core_mtu.saturating_sub(overhead),
        blocked: SourceSet::default(),
        meter: None,
    };
    (SocketAddr::new(address, port), target)
}

fn of_group(vrf: &Vrf, group: IpAddr) -> Targets {
    [endpoint(vrf, group, GRE, gre_header(vrf.settings().family))].into()
}

/// Where a PE asks to get its copy by ingress replication, if we can send there.
pub(super) fn of_leaf(vrf: &Vrf, pmsi: Option<Pmsi>) -> Option<Endpoint> {
    let pmsi = pmsi?;
    let Tunnel::IngressReplication { endpoint: address } = pmsi.tunnel else {
        return None;
    };
    if pmsi.label < FIRST_LABEL || !vrf.is_core_address(address) {
        return None;
    }
    Some(endpoint(vrf, address, MPLS_PORT, mpls_header(pmsi.label)))
}

/// Shared trees and PIM itself send before any flow is bound to a tunnel.
pub(super) fn default_tunnel(vrf: &Vrf) -> Option<Arc<DefaultTunnel>> {
    let settings = vrf.settings();
    if settings.signaling == Signaling::SptOnly || !vrf.sends_on_inclusive() || vrf.setup.is_quarantined {
        return None;
    }
    let control = Channel {
        group: all_pim_routers(settings.family),
        source: settings.address_on_tunnel(vrf.address()),
    };
    Some(Arc::new(DefaultTunnel {
        targets: inclusive(vrf),
        boundary: vrf.is_sender().then(|| settings.boundary.clone()),
        control: (settings.signaling == Signaling::Pim).then_some(control),
    }))
}

pub(super) fn emulated_lan(vrf: &Vrf) -> Option<Arc<EmulatedLan>> {
    let settings = vrf.settings();
    if settings.signaling != Signaling::Pim || !vrf.is_attached {
        return None;
    }
    let group = if vrf.has_mdt_joins() {
        settings.inclusive?.group
    } else {
        None
    };
    Some(Arc::new(EmulatedLan {
        boundary: settings.boundary.clone(),
        default_mdt: group.map(ProviderTunnelId::Group),
    }))
}

/// Section 9.1.2.
pub(super) fn inclusive(vrf: &Vrf) -> Targets {
    if let Some(group) = vrf.settings().inclusive.and_then(|tunnel| tunnel.group) {
        return of_group(vrf, group);
    }
    let mut leaves: Vec<_> = vrf
        .routes
        .members()
        .filter_map(|member| of_leaf(vrf, member.pmsi))
        .collect();
    leaves.dedup();
    leaves.into()
}

/// With a `flow`, it leaves out those who track flows and have not asked for this one (RFC 8534 section 6).
pub(super) fn selective(vrf: &Vrf, selector: Selector, pmsi: Pmsi, flow: Option<Channel>) -> Targets {
    if let Some(group) = pmsi.tunnel.group() {
        return of_group(vrf, group);
    }
    let route = vrf.own_route(selector);
    let leaves = vrf.routes.leaves(route);
    match flow {
        Some(flow) => leaves
            .filter_map(|leaf| of_leaf_for_flow(vrf, route, &leaf, flow))
            .collect(),
        None => leaves.filter_map(|leaf| of_leaf(vrf, leaf.pmsi)).collect(),
    }
}

fn of_leaf_for_flow(vrf: &Vrf, route: SelectiveRoute, leaf: &Leaf, flow: Channel) -> Option<Endpoint> {
    if leaf.pmsi?.tracking != Tracking::PerFlow {
        return of_leaf(vrf, leaf.pmsi);
    }
    let for_flow = vrf.routes.flow_leaf(route, flow, leaf.origin)?;
    of_leaf(vrf, for_flow.pmsi).or_else(|| of_leaf(vrf, leaf.pmsi))
}
