//! From one of our P-tunnels to the endpoints that get a copy of each packet.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcastd_config::{Family, LoadBalancing, Signaling, Tracking, TreeSettings, stable_hash};

use super::imported::Leaf;
use super::trees::in_band_pmsi;
use super::vrf::Vrf;
use crate::membership::SourceSet;
use crate::proxy::Channel;
use crate::tunnel::{
    BierImposition, DefaultTunnel, EmulatedLan, Endpoints, Header, Imposition, ProviderTunnelId, Target, Targets,
};
use crate::wire::bgp::{Bfr, Pmsi, Selector, Tunnel};
use crate::wire::bier::ENTROPY_MASK;
use crate::wire::encapsulation::{MPLS_PORT, gre_header, labelled_gre_header, overhead};
use crate::wire::mpls::{FIRST_LABEL, stack_entry};
use crate::wire::pim::all_pim_routers;

/// The port that stands for GRE in the data path's table.
const GRE: u16 = 0;

type Endpoint = (SocketAddr, Target);

fn endpoint(vrf: &Vrf, address: IpAddr, port: u16, header: Header) -> Endpoint {
    let overhead = overhead(Family::of(address), port == GRE) + header.as_bytes().len() as u16;
    let target = Target {
        local: vrf.address(),
        header,
        mtu: vrf.setup.core_mtu.saturating_sub(overhead),
        blocked: SourceSet::default(),
        meter: None,
    };
    (SocketAddr::new(address, port), target)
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
    Some(endpoint(
        vrf,
        address,
        MPLS_PORT,
        Header::new(stack_entry(pmsi.label, true)),
    ))
}

/// Shared trees and PIM itself send before any flow is bound to a tunnel.
pub(super) fn default_tunnel(vrf: &Vrf) -> Option<Arc<DefaultTunnel>> {
    let settings = vrf.settings();
    if !settings.signaling.has_shared_trees() || !vrf.sends_on_inclusive() || vrf.setup.is_quarantined {
        return None;
    }
    let control = Channel {
        group: all_pim_routers(settings.family),
        source: settings.address_on_tunnel(vrf.address()),
    };
    Some(Arc::new(DefaultTunnel {
        endpoints: inclusive(vrf),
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
pub(super) fn inclusive(vrf: &Vrf) -> Endpoints {
    let members = || {
        vrf.routes
            .members()
            .map(|member| (member.origin, member.pmsi))
            .collect()
    };
    match (vrf.inclusive_pmsi(), vrf.settings().inclusive) {
        (Some(pmsi), Some(tunnel)) => of_tunnel(vrf, pmsi, tunnel.tree, members),
        _ => Endpoints::Addressed(Targets::default()),
    }
}

/// With a `flow`, it leaves out those who track flows and have not asked for this one (RFC 8534 section 6).
pub(super) fn selective(vrf: &Vrf, selector: Selector, pmsi: Pmsi, flow: Option<Channel>) -> Endpoints {
    let route = vrf.own_route(selector);
    let answer = |leaf: Leaf| match (flow, leaf.pmsi) {
        (Some(flow), Some(general)) if general.tracking == Tracking::PerFlow => {
            let for_flow = vrf.routes.flow_leaf(route, flow, leaf.origin)?.pmsi;
            let names_endpoint =
                |own: &Pmsi| of_leaf(vrf, Some(*own)).is_some() || matches!(own.tunnel, Tunnel::Bier(_));
            Some((leaf.origin, for_flow.filter(names_endpoint).or(leaf.pmsi)))
        }
        _ => Some((leaf.origin, leaf.pmsi)),
    };
    let leaves = || vrf.routes.leaves(route).filter_map(answer).collect();
    of_tunnel(vrf, pmsi, vrf.selective_tree(pmsi.tunnel.kind()), leaves)
}

pub(super) fn in_band(vrf: &Vrf, channel: Channel) -> Endpoints {
    let pmsi = in_band_pmsi(vrf.address(), vrf.setup.rd, channel);
    of_tunnel(vrf, pmsi, TreeSettings::default(), Vec::new)
}

/// `leaves` gives each PE with the attribute of its route, for the tunnels that have to know them.
fn of_tunnel(
    vrf: &Vrf,
    pmsi: Pmsi,
    tree: TreeSettings,
    leaves: impl FnOnce() -> Vec<(IpAddr, Option<Pmsi>)>,
) -> Endpoints {
    let upstream_label = (pmsi.label != 0).then_some(pmsi.label);
    match pmsi.tunnel {
        Tunnel::Pim { group, .. } | Tunnel::Bidir { group, .. } => {
            let header = match upstream_label {
                Some(label) => Header::new(labelled_gre_header(label)),
                None => Header::new(gre_header(vrf.settings().family)),
            };
            Endpoints::Addressed([endpoint(vrf, group, GRE, header)].into())
        }
        Tunnel::IngressReplication { .. } => {
            let mut targets: Vec<_> = leaves()
                .into_iter()
                .filter_map(|(_, pmsi)| of_leaf(vrf, pmsi))
                .collect();
            targets.dedup();
            Endpoints::Addressed(targets.into())
        }
        Tunnel::Lsp(lsp) => Endpoints::Labelled(Arc::new(Imposition::Lsp { lsp, upstream_label })),
        Tunnel::Bier(bfir) => {
            let bfers = leaves().into_iter().map(|(pe, pmsi)| bfer(bfir.sub_domain, pe, pmsi));
            Endpoints::Labelled(Arc::new(Imposition::Bier(BierImposition {
                bfir,
                length: tree.bitstring_length,
                upstream_label: pmsi.label,
                entropy: 0,
                bfers: bfers.collect(),
            })))
        }
        Tunnel::NoInformation | Tunnel::Other(_) => Endpoints::Addressed(Targets::default()),
    }
}

/// RFC 8556 section 4.1. A PE that does not give its BFR-id may have announced one with its address.
fn bfer(sub_domain: u8, prefix: IpAddr, pmsi: Option<Pmsi>) -> Bfr {
    match pmsi.map(|pmsi| pmsi.tunnel) {
        Some(Tunnel::Bier(bfer)) if bfer.sub_domain == sub_domain => bfer,
        _ => Bfr {
            sub_domain,
            id: 0,
            prefix,
        },
    }
}

/// Gives a flow in a BIER tunnel the entropy that `ecmp-load-balance-mode` asks for.
pub(super) fn balanced(vrf: &Vrf, endpoints: Endpoints, channel: Channel) -> Endpoints {
    let LoadBalancing { by_source, by_group } = vrf.settings().load_balancing;
    let Endpoints::Labelled(imposition) = &endpoints else {
        return endpoints;
    };
    let (Imposition::Bier(bier), true) = (&**imposition, by_source || by_group) else {
        return endpoints;
    };
    let key = [by_source.then_some(channel.source), by_group.then_some(channel.group)];
    let hash = stable_hash(format!("{key:?}").as_bytes());
    // The lowest bits of that hash are its weakest, and they pick the path.
    let entropy = (hash ^ hash >> 16) & ENTROPY_MASK;
    Endpoints::Labelled(Arc::new(Imposition::Bier(BierImposition {
        entropy,
        ..bier.clone()
    })))
}
