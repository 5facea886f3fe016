//! ietf-network-instance and ietf-bgp-l3vpn: the VPNs.

use std::net::IpAddr;

use ipnet::IpNet;

use super::amt::Gateway;
use super::bgp::Bgp;
use super::interfaces::Role;
use super::pim::Pim;
use super::pmsi::InclusiveTunnel;
use super::signaling::Signaling;
use super::vpn_family::VpnFamily;
use super::vpn_name::{Distinguisher, RouteDistinguisher};
use super::{Config, Context};
use crate::Family;
use crate::load::leaf::{ANY_TEXT, Boolean, LeafType};
use crate::load::name::{DeviceName, InterfaceName};
use crate::load::reader::Reader;

const MAX_VPNS: usize = 1024;

/// A network instance in which multicast runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vpn {
    /// Also that of its VRF device.
    pub name: String,
    pub device: String,
    /// `None` to have one assigned.
    pub rd: Option<RouteDistinguisher>,
    pub families: Vec<VpnFamily>,
}

/// FNV-1a. What is derived from a name has to be the same in every process and release.
pub fn stable_hash(bytes: &[u8]) -> u32 {
    const OFFSET_BASIS: u32 = 0x811c_9dc5;
    const PRIME: u32 = 0x0100_0193;
    let mut hash = OFFSET_BASIS;
    for &byte in bytes {
        hash = (hash ^ u32::from(byte)).wrapping_mul(PRIME);
    }
    hash
}

/// Whether any group is in a range of both.
pub fn groups_overlap(one: &[IpNet], other: &[IpNet]) -> bool {
    one.iter().any(|ours| {
        other
            .iter()
            .any(|theirs| theirs.contains(ours) || ours.contains(theirs))
    })
}

impl Vpn {
    /// The groups that its tunnels may be sent to.
    pub fn provider_groups(&self) -> impl Iterator<Item = IpNet> {
        self.families.iter().flat_map(|family| family.provider_groups(true))
    }

    /// Those of them in which no label tells its packets from another VPN's.
    pub fn exclusive_groups(&self) -> Vec<IpNet> {
        let groups = self.families.iter().flat_map(|family| family.provider_groups(false));
        groups.collect()
    }

    /// The roots and identifiers of the MP2MP LSPs that it has in common with other PEs.
    pub fn common_lsps(&self) -> Vec<(IpAddr, u32)> {
        self.inclusive_tunnels()
            .filter_map(|tunnel| tunnel.tree.common_lsp)
            .collect()
    }

    fn inclusive_tunnels(&self) -> impl Iterator<Item = InclusiveTunnel> {
        self.families.iter().filter_map(|family| family.inclusive)
    }

    /// Whether both name one shared tunnel, and describe it differently.
    fn disagrees_with(&self, other: &Self) -> bool {
        let mut shared = self.inclusive_tunnels().filter(|ours| ours.tree.shared.is_some());
        shared.any(|ours| {
            other
                .inclusive_tunnels()
                .any(|theirs| theirs.tree.shared == ours.tree.shared && theirs != ours)
        })
    }

    pub fn shares_groups_with(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|vpn| Vec::from_iter(vpn.provider_groups()));
        groups_overlap(&self.exclusive_groups(), &theirs) || groups_overlap(&ours, &other.exclusive_groups())
    }

    pub(super) fn read_all(root: &mut Reader<'_>, context: &mut Context, config: &Config) -> Vec<Self> {
        let mut vpns = Vec::new();
        root.container("ietf-network-instance:network-instances", |instances| {
            instances.each_entry("network-instance", &["name"], |entry| {
                let Some(vpn) = Self::read_instance(entry, context, config.bgp.as_ref(), &vpns) else {
                    return;
                };
                vpn.claim_device(entry, context, &config.amt.gateways);
                vpn.check_pim(entry, &config.pim);
                if vpns.len() < MAX_VPNS {
                    vpns.push(vpn);
                } else {
                    entry.conflict("name", format!("at most {MAX_VPNS} VPNs are allowed"));
                }
            });
        });
        vpns
    }

    /// `None` for an instance that is disabled or runs no multicast.
    fn read_instance(
        entry: &mut Reader<'_>,
        context: &mut Context,
        bgp: Option<&Bgp>,
        others: &[Self],
    ) -> Option<Self> {
        let name = entry.mandatory("name", InterfaceName).unwrap_or_default();
        context.instances.insert(name.clone());
        entry.leaf("description", ANY_TEXT);
        entry.unsupported(
            &["vrf-root", "vsi-root", "vv-root"],
            "list the VRF's interfaces under /routing",
        );
        let enabled = entry.leaf("enabled", Boolean).unwrap_or(true);
        let vpn = entry.container("ietf-bgp-l3vpn:l3vpn", |l3vpn| {
            Self::read(l3vpn, name, context, bgp, others)
        })?;
        if enabled { vpn } else { None }
    }

    fn check_pim(&self, entry: &Reader<'_>, pim: &[Pim]) {
        for settings in &self.families {
            let of_family = pim.iter().filter(|pim| pim.family == settings.family);
            let links: Vec<_> = of_family.flat_map(|pim| &pim.interfaces).collect();
            if settings.signaling != Signaling::Pim && links.iter().any(|link| link.name == self.device) {
                entry.conflict("name", format!("PIM on `{}` needs `signaling-mode: pim`", self.device));
            }
            if matches!(settings.signaling, Signaling::RptSpt { .. }) && links.is_empty() {
                entry.warn(
                    "name",
                    "with `rpt-spt`, any-source groups need PIM on a link of the site, and an RP",
                );
            }
        }
    }

    fn claim_device(&self, entry: &Reader<'_>, context: &mut Context, gateways: &[Gateway]) {
        for settings in &self.families {
            context
                .interfaces
                .claim(entry, "name", &self.device, settings.family, Role::VpnDevice, true);
        }
        if gateways.iter().any(|gateway| gateway.name == self.device) {
            entry.conflict("name", format!("`{}` is already an AMT gateway's device", self.device));
        }
    }

    fn read(
        l3vpn: &mut Reader<'_>,
        name: String,
        context: &Context,
        bgp: Option<&Bgp>,
        others: &[Self],
    ) -> Option<Self> {
        if !cfg!(feature = "mvpn") {
            l3vpn.not_built("mvpn");
            return None;
        }
        l3vpn.read_only(&["auto-rd", "mcastd:status"]);
        let rd = l3vpn.leaf("rd", Distinguisher);
        let device = l3vpn
            .leaf("mcastd:interface", DeviceName)
            .unwrap_or_else(|| default_device(&name));
        let core = bgp.map(|bgp| Family::of(bgp.identity.address));
        let mut families = Vec::new();
        for family in Family::BOTH {
            let settings = l3vpn.container(family.name(), |body| VpnFamily::read(body, family, core, context));
            if let Some(settings) = settings.flatten() {
                families.push(settings);
            }
        }

        if families.is_empty() {
            l3vpn.warn("", "multicast runs in neither family, so these settings have no effect");
            return None;
        }
        if rd.is_none() {
            l3vpn.conflict("", "a multicast VPN needs an `rd`, which may be `auto-assigned`");
        }
        match bgp {
            None => l3vpn.conflict("", "a multicast VPN needs /routing/control-plane-protocols/bgp"),
            Some(bgp) if bgp.neighbors.is_empty() => {
                l3vpn.warn("", "no other PE is found until `bgp` has a `neighbor`");
            }
            Some(_) => {}
        }
        let vpn = Self {
            name,
            device,
            rd: rd.flatten(),
            families,
        };
        vpn.check_distinct(l3vpn, others);
        if bgp.is_some_and(|bgp| vpn.common_lsps().iter().any(|&(root, _)| root == bgp.identity.address)) {
            l3vpn.warn(
                "",
                "this PE passes nothing on between the other PEs of its LSP; make a P router the `mp2mp-root`",
            );
        }
        Some(vpn)
    }

    fn check_distinct(&self, l3vpn: &Reader<'_>, others: &[Self]) {
        if let Some(other) = others.iter().find(|other| other.rd.is_some() && other.rd == self.rd) {
            l3vpn.conflict("rd", format!("`{}` has this route distinguisher too", other.name));
        }
        if let Some(other) = others.iter().find(|other| other.device == self.device) {
            l3vpn.conflict(
                "mcastd:interface",
                format!("`{}` has the device `{}` too", other.name, self.device),
            );
        }
        if let Some(other) = others.iter().find(|other| other.shares_groups_with(self)) {
            let name = &other.name;
            l3vpn.conflict(
                "",
                format!("`{name}` has some of the same provider groups, and only they tell VPNs apart"),
            );
        }
        let lsps = self.common_lsps();
        let has_our_lsp = |other: &&Self| other.common_lsps().iter().any(|lsp| lsps.contains(lsp));
        if let Some(other) = others.iter().find(has_our_lsp) {
            l3vpn.conflict(
                "",
                format!("`{}` has this `mp2mp-root` and `mp2mp-lsp-id` too", other.name),
            );
        }
        if let Some(other) = others.iter().chain([self]).find(|other| self.disagrees_with(other)) {
            l3vpn.conflict(
                "",
                format!("`{}` has other settings for this `shared-tunnel`", other.name),
            );
        }
    }
}

/// Named after the VPN, or after its hash if that would be no legal name.
fn default_device(vpn: &str) -> String {
    match DeviceName.read(&format!("mvpn-{vpn}")) {
        Some((name, _)) => name,
        None => format!("mvpn-{:08x}", stable_hash(vpn.as_bytes())),
    }
}
