//! The Route Distinguisher and the P-multicast groups by which other PEs tell a VPN's routes and packets.

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{RouteDistinguisher, Vpn, groups_overlap};
use serde::{Deserialize, Serialize};

use super::bindings::LINGER;
use super::data_mdts::MDT_DATA_TIMEOUT;
use crate::time::Time;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct VpnIdentifiers {
    pub name: String,
    rd: Option<RouteDistinguisher>,
    provider_groups: Vec<IpNet>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    common_lsps: Vec<(IpAddr, u32)>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_mdt_joins: bool,
}

impl VpnIdentifiers {
    pub fn of(vpn: &Vpn) -> Self {
        Self {
            name: vpn.name.clone(),
            rd: vpn.rd,
            provider_groups: vpn.exclusive_groups(),
            common_lsps: vpn.common_lsps(),
            has_mdt_joins: vpn.families.iter().any(|family| family.discovery.has_mdt_joins()),
        }
    }

    /// For those that are released now. Nothing withdraws an MDT Join, so other PEs keep it until it times out.
    pub fn in_use_until(&self, now: Time, in_bgp_until: Time) -> Time {
        if self.has_mdt_joins {
            in_bgp_until.max(now + MDT_DATA_TIMEOUT + LINGER)
        } else {
            in_bgp_until
        }
    }

    /// Whether they include a provider group, an LSP or the RD that another VPN had.
    pub fn takes_over(&self, old: &Self) -> bool {
        let has_its_rd = old.rd.is_some() && old.rd == self.rd;
        let has_its_lsp = self.common_lsps.iter().any(|lsp| old.common_lsps.contains(lsp));
        old.name != self.name
            && (has_its_rd || has_its_lsp || groups_overlap(&self.provider_groups, &old.provider_groups))
    }
}
