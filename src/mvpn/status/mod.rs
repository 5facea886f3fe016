//! The provider edge's state as rows. Each table can be continued after the key of any row.

mod flows;
mod routes;
mod tunnels;

use std::net::IpAddr;
use std::ops::Bound::{self, Excluded, Unbounded};

use mcastd_config::{Discovery, Family, RouteDistinguisher, TunnelType};
use serde::{Deserialize, Serialize};

use super::instance::Instance;
use super::{ProviderEdge, VpnId};
use crate::mpls::TreeFault;
use crate::proxy::Channel;
use crate::wire::bgp::{Attributes, Destination, Pmsi, RouteImport, Selector, Tunnel};

/// Why a flow is not carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FlowFault {
    NoUpstreamPe,
    UnreachablePe,
    NotASenderSite,
    SourceNotHere,
    Boundary,
    NoTunnel,
    NoUsableTunnel,
    MaxFlows,
}

impl FlowFault {
    /// Cause and remedy.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoUpstreamPe => {
                "no PE announces a route to the source; on its PE, check `is-sender-site`, the route targets and the VRF's routes"
            }
            Self::UnreachablePe => {
                "the kernel has no route to any PE that announces the source; check the core's routing, and `mcastd show mvpn` for the PEs"
            }
            Self::NotASenderSite => "this is no sender site, or its VRF is not running; set `is-sender-site: true`",
            Self::SourceNotHere => "the VRF has no route to the source through one of the site's links; add one",
            Self::NoUsableTunnel => {
                "its PE announces no tunnel that we can join; give both PEs the same `tunnel-type`, and its protocol"
            }
            Self::MaxFlows => "the site is at its `max-flows`; raise it, and the other PEs' `max-prefixes` with it",
            Self::Boundary => "the group is inside the boundary; change `boundary` or `default-boundary`",
            Self::NoTunnel => {
                "no tunnel may carry it; add an inclusive tunnel, or widen the selective ones' ranges and limits"
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InstanceStatus {
    pub family: Family,
    pub rd: RouteDistinguisher,
    pub route_import: RouteImport,
    pub is_attached: bool,
    #[serde(default)]
    pub is_sender: bool,
    #[serde(default)]
    pub discovery: Discovery,
    /// Whether any-source groups cross the core on shared trees.
    #[serde(default)]
    pub has_shared_trees: bool,
    /// Whether PEs may send on the inclusive tunnel without being members.
    #[serde(default)]
    pub is_open: bool,
    /// The VRFs on other PEs.
    pub members: usize,
    pub prefixes: usize,
    pub flows_sent: usize,
    pub flows_received: usize,
    pub selective_tunnels: usize,
    /// Those that a limit or the size of a pool holds back.
    pub waiting_tunnels: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Root,
    Leaf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TunnelKey {
    pub role: Role,
    pub is_selective: bool,
    pub root: IpAddr,
    pub selector: Selector,
    pub rd: RouteDistinguisher,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TunnelRow {
    pub key: TunnelKey,
    pub kind: TunnelType,
    pub group: Option<IpAddr>,
    /// Of a tunnel of ours, as far as they are known.
    pub leaves: Vec<IpAddr>,
    /// Announced, and not used yet.
    pub is_pending: bool,
    /// The attribute of a tree that has labels, or that is shared.
    #[serde(default)]
    pub labelled: Option<Pmsi>,
    /// Of a BIER tunnel of ours.
    #[serde(default)]
    pub bitstring_length: Option<u16>,
    #[serde(default)]
    pub fault: Option<TreeFault>,
}

impl TunnelRow {
    /// The name of an LSP, or BIER's sub-domain and BFIR-id.
    pub fn tree(&self) -> Option<String> {
        match self.labelled?.tunnel {
            Tunnel::Lsp(lsp) => Some(lsp.to_string()),
            Tunnel::Bier(bfir) => Some(format!("{}/{}", bfir.sub_domain, bfir.id)),
            _ => None,
        }
    }

    pub fn upstream_label(&self) -> Option<u32> {
        Some(self.labelled?.label).filter(|&label| label != 0)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowRow {
    /// `Root` for a flow that we send.
    pub role: Role,
    pub channel: Channel,
    /// `None` if the source is in our own site, or nowhere.
    pub upstream: Option<IpAddr>,
    /// With the selector, unless it is inclusive.
    pub tunnel: Option<(TunnelType, Option<Selector>)>,
    pub fault: Option<FlowFault>,
    /// Those that came out of the tunnel.
    pub packets: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteRow {
    pub destination: Destination,
    /// `None` for one of ours.
    pub neighbor: Option<IpAddr>,
    pub attributes: Attributes,
    pub imported_by: Vec<VpnId>,
}

/// The range of all that follows a key, or of everything.
fn after<T>(key: Option<T>) -> (Bound<T>, Bound<T>) {
    (key.map_or(Unbounded, Excluded), Unbounded)
}

impl ProviderEdge {
    pub fn instances(&self, id: VpnId) -> Vec<InstanceStatus> {
        Family::BOTH
            .into_iter()
            .filter_map(|family| self.instance(id, family))
            .map(Instance::status)
            .collect()
    }
}

impl Instance {
    fn status(&self) -> InstanceStatus {
        InstanceStatus {
            family: self.vrf.settings().family,
            rd: self.vrf.setup.rd,
            route_import: self.vrf.route_import(),
            is_attached: self.vrf.is_attached,
            is_sender: self.vrf.is_sender(),
            discovery: self.vrf.settings().discovery,
            has_shared_trees: self.vrf.settings().signaling.has_shared_trees(),
            is_open: self.vrf.open_tunnel().is_some() || self.vrf.settings().discovery == Discovery::None,
            members: self.vrf.routes.members().count(),
            prefixes: self.vrf.prefixes.len(),
            flows_sent: self.sending.flows.all().len(),
            flows_received: self.receiving.flows.all().len(),
            selective_tunnels: self.sending.selective.tunnels.len(),
            waiting_tunnels: self.sending.selective.waiting(),
        }
    }
}
