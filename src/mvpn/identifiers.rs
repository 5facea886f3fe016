//! The Route Distinguisher and the P-multicast groups by which other PEs tell a VPN's routes and packets.

use ipnet::IpNet;
use mcastd_config::{RouteDistinguisher, Vpn, groups_overlap};
use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct VpnIdentifiers {
    pub name: String,
    rd: Option<RouteDistinguisher>,
    provider_groups: Vec<IpNet>,
}

impl VpnIdentifiers {
    pub fn of(vpn: &Vpn) -> Self {
        Self {
            name: vpn.name.clone(),
            rd: vpn.rd,
            provider_groups: vpn.provider_groups().collect(),
        }
    }

    /// Whether they include a provider group or the RD that another VPN had.
    pub fn takes_over(&self, old: &Self) -> bool {
        let has_its_rd = old.rd.is_some() && old.rd == self.rd;
        old.name != self.name && (has_its_rd || groups_overlap(&self.provider_groups, &old.provider_groups))
    }
}
