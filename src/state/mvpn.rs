//! The state of the BGP speaker and the VPNs.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::DataCounters;
use crate::bgp::NeighborStatus;
use crate::mpls::MplsStatus;
use crate::mvpn::{InstanceStatus, VpnId};

#[derive(Debug, Serialize, Deserialize)]
pub struct MvpnStatus {
    pub router_id: Ipv4Addr,
    /// What does not run, each with its remedy.
    pub faults: Vec<String>,
    pub core_link: Option<String>,
    pub core_groups: usize,
    pub refused_connections: u64,
    pub dropped: CoreCounters,
    pub neighbors: Vec<NeighborStatus>,
    #[serde(default)]
    pub mpls: MplsStatus,
    pub vpns: Vec<VpnStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VpnStatus {
    pub id: VpnId,
    pub name: String,
    pub interface: String,
    /// `None` while it has no VRF.
    pub table: Option<u32>,
    /// Whether the customer's unicast is routed to our neighbours.
    pub reaches_core: bool,
    pub fault: Option<String>,
    pub instances: Vec<InstanceStatus>,
    pub data: DataCounters,
}

/// Packets from the core that belong to no VPN. yang/mcastd.yang describes each counter under the same name.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CoreCounters {
    pub unknown_tunnel: u64,
    pub unknown_pe: u64,
    pub malformed: u64,
}

impl MvpnStatus {
    pub fn vpn_name(&self, id: VpnId) -> &str {
        self.vpns.iter().find(|vpn| vpn.id == id).map_or("?", |vpn| &vpn.name)
    }
}

impl VpnStatus {
    /// Its name in yang/mcastd.yang.
    pub fn condition(&self, instance: &InstanceStatus) -> &'static str {
        if instance.is_attached {
            "up"
        } else if self.fault.is_some() {
            "failed"
        } else if self.table.is_none() {
            "absent"
        } else {
            "down"
        }
    }
}
