//! ietf-network-instance, ietf-bgp-l3vpn and the instance settings of ietf-mvpn.

use std::collections::BTreeSet;

use ipnet::IpNet;
use serde_json::Value;

use super::Context;
use super::amt::Gateway;
use super::bgp::Bgp;
use super::pmsi::{InclusiveTunnel, LATER, SelectiveTunnels};
use super::port::Boundary;
use super::vpn_name::{Distinguisher, RouteDistinguisher, RouteTarget, Target};
use crate::Family;
use crate::load::leaf::{ANY_TEXT, Boolean, LeafType, OneOf};
use crate::load::name::{DeviceName, InterfaceName};
use crate::load::reader::Reader;

const MAX_VPNS: usize = 1024;
/// For each list, so that a route with all of them fits in one BGP message.
const MAX_TARGETS: usize = 128;
const MULTICAST: &str = "ietf-mvpn:multicast";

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VpnFamily {
    pub family: Family,
    /// Of auto-discovery routes.
    pub targets: Targets,
    /// Of the routes to sources (RFC 6514 section 10).
    pub prefix_targets: Targets,
    pub is_sender: bool,
    /// Whether flows are spread over the PEs of a source, rather than all taken from the highest.
    pub hashed_upstream: bool,
    /// The most flows that the site may join, and the most sources that it may announce.
    pub max_flows: u32,
    pub boundary: Boundary,
    pub ssm_ranges: Vec<IpNet>,
    pub inclusive: Option<InclusiveTunnel>,
    pub selective: SelectiveTunnels,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Targets {
    pub import: BTreeSet<RouteTarget>,
    pub export: BTreeSet<RouteTarget>,
}

impl Targets {
    fn from_entries(reader: &Reader<'_>, list: &'static str, entries: Vec<(RouteTarget, [bool; 2])>) -> Self {
        if entries.len() > MAX_TARGETS {
            reader.conflict(list, format!("at most {MAX_TARGETS} route targets are allowed"));
        }
        let [import, export] = [0, 1].map(|way| entries.iter().filter(|it| it.1[way]).map(|it| it.0).collect());
        Self { import, export }
    }
}

/// FNV-1a. What is derived from a name has to be the same in every process and release.
pub fn stable_hash(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0x811c_9dc5, |hash, &byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    })
}

impl Vpn {
    /// The groups that its tunnels may be sent to.
    pub fn provider_groups(&self) -> impl Iterator<Item = IpNet> {
        self.families.iter().flat_map(|family| {
            let pools = family.selective.items.iter().filter_map(|item| item.pool);
            pools.chain(family.inclusive.and_then(|tunnel| tunnel.group).map(IpNet::from))
        })
    }

    pub fn shares_groups_with(&self, other: &Self) -> bool {
        self.provider_groups().any(|ours| {
            other
                .provider_groups()
                .any(|it| it.contains(&ours) || ours.contains(&it))
        })
    }

    pub(super) fn read_all(
        root: &mut Reader<'_>,
        context: &mut Context,
        bgp: Option<&Bgp>,
        gateways: &[Gateway],
    ) -> Vec<Self> {
        let mut vpns = Vec::<Self>::new();
        root.list_in(
            "ietf-network-instance:network-instances",
            "network-instance",
            &["name"],
            |entry| {
                let name = entry.mandatory("name", InterfaceName).unwrap_or_default();
                context.instances.insert(name.clone());
                entry.leaf("description", ANY_TEXT);
                entry.unsupported(
                    &["vrf-root", "vsi-root", "vv-root"],
                    "list the VRF's interfaces under /routing",
                );
                let enabled = entry.leaf("enabled", Boolean).unwrap_or(true);
                let read = |l3vpn: &mut Reader<'_>| Self::read(l3vpn, name, context, bgp, &vpns);
                let vpn = entry
                    .container("ietf-bgp-l3vpn:l3vpn", read)
                    .flatten()
                    .filter(|_| enabled)?;
                for family in &vpn.families {
                    context
                        .interfaces
                        .claim(entry, "name", (&vpn.device, family.family), "a VPN's device", true);
                }
                if gateways.iter().any(|gateway| gateway.name == vpn.device) {
                    entry.conflict("name", format!("`{}` is already an AMT gateway's device", vpn.device));
                }
                if vpns.len() == MAX_VPNS {
                    entry.conflict("name", format!("at most {MAX_VPNS} VPNs are allowed"));
                    return None;
                }
                vpns.push(vpn);
                Some(())
            },
        );
        vpns
    }

    fn read(
        l3vpn: &mut Reader<'_>,
        name: String,
        context: &Context,
        bgp: Option<&Bgp>,
        others: &[Self],
    ) -> Option<Self> {
        l3vpn.read_only(&["auto-rd", "mcastd:status"]);
        let rd = l3vpn.leaf("rd", Distinguisher);
        let device = l3vpn
            .leaf("mcastd:interface", DeviceName)
            .unwrap_or_else(|| default_device(&name));
        let core = bgp.map(|bgp| Family::of(bgp.identity.address));
        let read = |family: Family| l3vpn.container(family.name(), |body| read_family(body, family, core, context));
        let families: Vec<_> = Family::BOTH.map(read).into_iter().flatten().flatten().collect();
        let this = Self {
            name,
            device,
            rd: rd.flatten(),
            families,
        };
        if this.families.is_empty() {
            l3vpn.warn("", "multicast runs in neither family, so these settings have no effect");
            return None;
        }
        if rd.is_none() {
            l3vpn.conflict("", "a multicast VPN needs an `rd`, which may be `auto-assigned`");
        }
        match bgp {
            None => l3vpn.conflict("", "a multicast VPN needs /routing/control-plane-protocols/bgp"),
            Some(bgp) if bgp.neighbors.is_empty() => {
                l3vpn.warn("", "no other PE is found until `bgp` has a `neighbor`")
            }
            Some(_) => {}
        }
        if let Some(other) = others.iter().find(|other| other.rd.is_some() && other.rd == this.rd) {
            l3vpn.conflict("rd", format!("`{}` has this route distinguisher too", other.name));
        }
        if let Some(other) = others.iter().find(|other| other.device == this.device) {
            l3vpn.conflict(
                "mcastd:interface",
                format!("`{}` has the device `{}` too", other.name, this.device),
            );
        }
        if let Some(other) = others.iter().find(|other| other.shares_groups_with(&this)) {
            let name = &other.name;
            l3vpn.conflict(
                "",
                format!("`{name}` has some of the same provider groups, and only they tell VPNs apart"),
            );
        }
        Some(this)
    }
}

fn default_device(vpn: &str) -> String {
    let plain = DeviceName.read(&format!("mvpn-{vpn}"));
    plain.map_or_else(|| format!("mvpn-{:08x}", stable_hash(vpn.as_bytes())), |(name, _)| name)
}

fn read_family(body: &mut Reader<'_>, family: Family, core: Option<Family>, context: &Context) -> Option<VpnFamily> {
    let unicast = body.container("unicast", |unicast| {
        let unrouted = [
            "import-from-global",
            "export-to-global",
            "routing-table-limit",
            "tunnel-params",
        ];
        unicast.unsupported(&unrouted, "mcastd does no unicast routing");
        unicast.container("vpn-targets", |targets| {
            targets.unsupported(&["route-policy"], "list the route targets instead");
            let ways = [
                ("import", [true, false]),
                ("export", [false, true]),
                ("both", [true, true]),
            ];
            let entries = targets.list("vpn-target", &["route-target"], |entry| {
                entry
                    .mandatory("route-target", Target::Typed)
                    .zip(entry.mandatory("route-target-type", OneOf(&ways)))
            });
            Targets::from_entries(targets, "vpn-target", entries)
        })
    });
    let unicast = unicast.flatten().unwrap_or_default();
    body.container(MULTICAST, |multicast| {
        VpnFamily::read(multicast, family, &unicast, core, context)
    })
    .flatten()
}

/// An enumeration whose other values are read, so that they can be refused by name, but never suggested.
struct PartlyImplemented<'a> {
    implemented: &'a [&'static str],
    others: &'a [&'static str],
}

impl LeafType for PartlyImplemented<'_> {
    type Value = &'static str;

    fn read(&self, text: &str) -> Option<(&'static str, Value)> {
        self.implemented
            .iter()
            .chain(self.others)
            .find(|&&name| name == text)
            .map(|&name| (name, name.into()))
    }

    fn expected(&self) -> String {
        self.implemented.join(" or ")
    }
}

/// Returns the value's name.
pub(super) fn read_implemented(
    reader: &mut Reader<'_>,
    leaf: &'static str,
    implemented: &[&'static str],
    others: &[&'static str],
) -> Option<&'static str> {
    let value = reader.leaf(leaf, PartlyImplemented { implemented, others })?;
    if others.contains(&value) {
        reader.refuse_value(
            leaf,
            format!("`{value}` is not supported: use {}", implemented.join(" or ")),
        );
    }
    Some(value)
}

impl VpnFamily {
    fn read(
        multicast: &mut Reader<'_>,
        family: Family,
        unicast: &Targets,
        core: Option<Family>,
        context: &Context,
    ) -> Option<Self> {
        multicast.read_only(&["mcastd:status"]);
        multicast.unsupported(&["ecmp-load-balance-mode"], LATER);
        let signaling = read_implemented(multicast, "signaling-mode", &["bgp", "none"], &["pim", "mldp-in-band"]);
        let discovery = read_implemented(multicast, "auto-discovery-mode", &["bgp", "none"], &["pim"]);
        read_implemented(multicast, "mvpn-type", &["ng-mvpn"], &["rosen-mvpn"]);
        read_implemented(multicast, "rpt-spt-mode", &["spt-only"], &["rpt-spt"]);
        let ways = [
            ("import-extcommunity", [true, false]),
            ("export-extcommunity", [false, true]),
        ];
        let own = multicast.list_in(
            "mvpn-route-targets",
            "mvpn-route-target",
            &["mvpn-rt-type", "mvpn-rt-value"],
            |it| {
                let ways = it.mandatory("mvpn-rt-type", OneOf(&ways));
                it.mandatory("mvpn-rt-value", Target::Short).zip(ways)
            },
        );
        let own = Targets::from_entries(multicast, "mvpn-route-targets", own);
        let or_unicast = |own: &BTreeSet<_>, unicast| BTreeSet::clone(if own.is_empty() { unicast } else { own });
        let selections = OneOf(&[("highest-address", false), ("hash", true)]);
        let inclusive = InclusiveTunnel::read(multicast, family, core);
        let this = Self {
            family,
            targets: Targets {
                import: or_unicast(&own.import, &unicast.import),
                export: or_unicast(&own.export, &unicast.export),
            },
            prefix_targets: Targets {
                import: &own.import | &unicast.import,
                export: &own.export | &unicast.export,
            },
            is_sender: multicast.leaf("is-sender-site", Boolean).unwrap_or(false),
            hashed_upstream: multicast.leaf("mcastd:upstream-selection", selections).unwrap_or(false),
            max_flows: multicast.leaf("mcastd:max-flows", 1..=u32::MAX).unwrap_or(1 << 14),
            boundary: Boundary::read_site(multicast, Some(family)),
            ssm_ranges: super::port::read_ssm_ranges(multicast, Some(family)),
            selective: SelectiveTunnels::read(multicast, family, core, inclusive.is_some(), &context.acls),
            inclusive,
        };
        if (signaling == Some("bgp")) != (discovery == Some("bgp")) {
            multicast.conflict(
                "",
                "`signaling-mode` and `auto-discovery-mode` must both be `bgp`, or both `none`",
            );
        }
        if signaling != Some("bgp") {
            multicast.warn(
                "",
                "nothing runs here until `signaling-mode` and `auto-discovery-mode` are `bgp`",
            );
            return None;
        }
        if this.targets.import.is_empty() || this.targets.export.is_empty() {
            multicast.warn(
                "",
                "no other PE is found without a route target to import and one to export",
            );
        }
        if this.is_sender && this.inclusive.is_none() && this.selective.items.is_empty() {
            multicast.warn(
                "is-sender-site",
                "nothing can be sent without an inclusive or a selective tunnel",
            );
        }
        Some(this)
    }
}
