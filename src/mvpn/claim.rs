//! What other PEs tell a VPN's packets by.

use ipnet::IpNet;
use mcastd_config::{RouteDistinguisher, Vpn, groups_overlap};
use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Claim {
    pub name: String,
    rd: Option<RouteDistinguisher>,
    provider_groups: Vec<IpNet>,
}

impl Claim {
    pub fn of(vpn: &Vpn) -> Self {
        Self {
            name: vpn.name.clone(),
            rd: vpn.rd,
            provider_groups: vpn.provider_groups().collect(),
        }
    }

    /// Whether it has a provider group or the RD that another VPN had.
    pub fn takes_over(&self, old: &Self) -> bool {
        let has_its_rd = old.rd.is_some() && old.rd == self.rd;
        old.name != self.name && (has_its_rd || groups_overlap(&self.provider_groups, &old.provider_groups))
    }
}
