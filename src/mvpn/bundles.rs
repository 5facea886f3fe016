//! From one of our tunnels to the far ends that get a copy of each packet.

use std::net::{IpAddr, SocketAddr};

use mcastd_config::{Family, Tracking};

use super::vrf::{FIRST_LABEL, Vrf};
use crate::proxy::Channel;
use crate::tunnel::{Bundle, Header, Target};
use crate::wire::bgp::{Pmsi, Selector, Tunnel};
use crate::wire::encapsulation::{MPLS_PORT, gre_header, mpls_header, overhead};

fn far_end(vrf: &Vrf, address: IpAddr, port: u16, header: [u8; 4]) -> (SocketAddr, Target) {
    let mtu = vrf
        .setup
        .core_mtu
        .saturating_sub(overhead(Family::of(address), port == 0));
    (
        SocketAddr::new(address, port),
        Target {
            local: vrf.address(),
            header: Header::new(header),
            mtu,
            blocked: <_>::default(),
            meter: None,
        },
    )
}

fn to_group(vrf: &Vrf, group: IpAddr) -> Bundle {
    [far_end(vrf, group, 0, gre_header(vrf.settings().family))].into()
}

pub(super) fn to_leaf(vrf: &Vrf, pmsi: Option<Pmsi>) -> Option<(SocketAddr, Target)> {
    let Pmsi {
        label,
        tunnel: Tunnel::IngressReplication { endpoint },
        ..
    } = pmsi?
    else {
        return None;
    };
    (label >= FIRST_LABEL && vrf.is_core_address(endpoint))
        .then(|| far_end(vrf, endpoint, MPLS_PORT, mpls_header(label)))
}

/// Section 9.1.2.
pub(super) fn inclusive(vrf: &Vrf) -> Bundle {
    match vrf.settings().inclusive.and_then(|tunnel| tunnel.group) {
        Some(group) => to_group(vrf, group),
        None => {
            let mut leaves: Vec<_> = vrf
                .routes
                .members_from(None)
                .filter_map(|member| to_leaf(vrf, member.pmsi))
                .collect();
            leaves.dedup();
            leaves.into()
        }
    }
}

/// With a `flow`, it leaves out those who track flows and have not asked for this one (RFC 8534 section 6).
pub(super) fn selective(vrf: &Vrf, selector: Selector, pmsi: Pmsi, flow: Option<Channel>) -> Bundle {
    if let Some(group) = pmsi.tunnel.group() {
        return to_group(vrf, group);
    }
    let route = vrf.own_route(selector);
    let leaf = |(origin, pmsi): (_, Option<Pmsi>)| match flow {
        Some(flow) if pmsi?.tracking == Tracking::PerFlow => {
            to_leaf(vrf, vrf.routes.flow_leaf(route, flow, origin)?.pmsi).or(to_leaf(vrf, pmsi))
        }
        _ => to_leaf(vrf, pmsi),
    };
    vrf.routes.leaves(route).filter_map(leaf).collect()
}
