//! One address family of a VPN: its route targets, and the instance settings of ietf-mvpn.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::pmsi::{InclusiveTunnel, SelectiveItem, SelectiveTunnels, TunnelType};
use super::port::{Boundary, read_ssm_ranges};
use super::signaling::{self, Discovery, Signaling};
use super::vpn_name::{RouteTarget, Target};
use super::{Context, NO_UNICAST_ROUTING};
use crate::Family;
use crate::load::leaf::{Boolean, OneOf};
use crate::load::reader::Reader;

/// For each list, so that a route with all of them fits in one BGP message.
const MAX_TARGETS: usize = 128;
const MULTICAST: &str = "ietf-mvpn:multicast";
const LOAD_BALANCING: &str = "ecmp-load-balance-mode";
const DEFAULT_MAX_FLOWS: u32 = 16_384;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VpnFamily {
    pub family: Family,
    pub signaling: Signaling,
    pub discovery: Discovery,
    /// Of auto-discovery routes.
    pub targets: Targets,
    /// Of the routes to sources (RFC 6514 section 10).
    pub prefix_targets: Targets,
    pub is_sender: bool,
    /// Whether flows are spread over the PEs of a source, rather than all taken from the highest.
    pub hashed_upstream: bool,
    /// Whether a prefix without VRF Route Import leads to its next hop.
    pub next_hop_is_upstream: bool,
    pub load_balancing: LoadBalancing,
    /// The most flows that the site may join, and the most sources that it may announce.
    pub max_flows: u32,
    pub boundary: Boundary,
    pub ssm_ranges: Vec<IpNet>,
    pub inclusive: Option<InclusiveTunnel>,
    pub selective: SelectiveTunnels,
}

/// What of a flow decides its way among BIER's equal paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LoadBalancing {
    pub by_source: bool,
    pub by_group: bool,
}

impl LoadBalancing {
    fn read(multicast: &mut Reader<'_>) -> Self {
        let modes = [
            ("none", (false, false)),
            ("source", (true, false)),
            ("group", (false, true)),
            ("source-group", (true, true)),
        ];
        let (by_source, by_group) = multicast.leaf(LOAD_BALANCING, OneOf(&modes)).unwrap_or_default();
        Self { by_source, by_group }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Targets {
    pub import: BTreeSet<RouteTarget>,
    pub export: BTreeSet<RouteTarget>,
}

#[derive(Clone, Copy)]
enum Direction {
    Import,
    Export,
    Both,
}

impl Targets {
    fn from_entries(reader: &Reader<'_>, list: &'static str, entries: Vec<(RouteTarget, Direction)>) -> Self {
        if entries.len() > MAX_TARGETS {
            reader.conflict(list, format!("at most {MAX_TARGETS} route targets are allowed"));
        }
        let mut targets = Self::default();
        for (target, direction) in entries {
            if matches!(direction, Direction::Import | Direction::Both) {
                targets.import.insert(target);
            }
            if matches!(direction, Direction::Export | Direction::Both) {
                targets.export.insert(target);
            }
        }
        targets
    }

    fn read_unicast(unicast: &mut Reader<'_>) -> Self {
        let unrouted = [
            "import-from-global",
            "export-to-global",
            "routing-table-limit",
            "tunnel-params",
        ];
        unicast.unsupported(&unrouted, NO_UNICAST_ROUTING);
        unicast
            .container("vpn-targets", Self::read_vpn_targets)
            .unwrap_or_default()
    }

    fn read_vpn_targets(targets: &mut Reader<'_>) -> Self {
        targets.unsupported(&["route-policy"], "list the route targets instead");
        let directions = [
            ("import", Direction::Import),
            ("export", Direction::Export),
            ("both", Direction::Both),
        ];
        let entries = targets.list("vpn-target", &["route-target"], |entry| {
            let target = entry.mandatory("route-target", Target::Typed);
            let direction = entry.mandatory("route-target-type", OneOf(&directions));
            Some((target?, direction?))
        });
        Self::from_entries(targets, "vpn-target", entries)
    }

    fn read_multicast(multicast: &mut Reader<'_>) -> Self {
        let directions = [
            ("import-extcommunity", Direction::Import),
            ("export-extcommunity", Direction::Export),
        ];
        let keys = ["mvpn-rt-type", "mvpn-rt-value"];
        let entries = multicast.list_in("mvpn-route-targets", "mvpn-route-target", &keys, |entry| {
            let direction = entry.mandatory("mvpn-rt-type", OneOf(&directions));
            let target = entry.mandatory("mvpn-rt-value", Target::Short);
            Some((target?, direction?))
        });
        Self::from_entries(multicast, "mvpn-route-targets", entries)
    }

    /// Takes from `fallback` for a direction in which there is no target.
    fn or(&self, fallback: &Self) -> Self {
        let mut targets = self.clone();
        if targets.import.is_empty() {
            targets.import.clone_from(&fallback.import);
        }
        if targets.export.is_empty() {
            targets.export.clone_from(&fallback.export);
        }
        targets
    }

    fn union(&self, other: &Self) -> Self {
        Self {
            import: &self.import | &other.import,
            export: &self.export | &other.export,
        }
    }
}

impl VpnFamily {
    /// What a PE with this address sends PIM from, inside the VPN (RFC 6516 section 4).
    pub fn address_on_tunnel(&self, pe: IpAddr) -> IpAddr {
        match pe {
            IpAddr::V4(address) if self.family == Family::Ipv6 => address.to_ipv6_mapped().into(),
            address => address,
        }
    }

    /// Those of its inclusive tunnel are left out if that is shared, unless `with_shared`.
    pub(super) fn provider_groups(&self, with_shared: bool) -> Vec<IpNet> {
        let mut groups: Vec<_> = self.selective.items.iter().filter_map(|item| item.pool).collect();
        if let Some(tunnel) = self.inclusive
            && (with_shared || tunnel.tree.shared.is_none())
            && let Some(group) = tunnel.group
        {
            groups.push(IpNet::from(group));
        }
        groups
    }

    pub(super) fn has_tunnel_of(&self, kind: TunnelType) -> bool {
        self.inclusive.is_some_and(|tunnel| tunnel.kind == kind)
            || self.selective.items.iter().any(|item| item.kind == kind)
    }

    /// `core` is the family of the provider's network. `None` comes back if no multicast runs here.
    pub(super) fn read(body: &mut Reader<'_>, family: Family, core: Option<Family>, context: &Context) -> Option<Self> {
        let unicast = body.container("unicast", Targets::read_unicast).unwrap_or_default();
        body.container(MULTICAST, |multicast| {
            Self::read_multicast(multicast, family, &unicast, core, context)
        })?
    }

    fn read_multicast(
        multicast: &mut Reader<'_>,
        family: Family,
        unicast: &Targets,
        core: Option<Family>,
        context: &Context,
    ) -> Option<Self> {
        multicast.read_only(&["mcastd:status"]);
        let modes = signaling::read(multicast);
        let (signaling, discovery) = modes.unwrap_or((Signaling::SptOnly, Discovery::McastVpn));
        let own = Targets::read_multicast(multicast);
        let selections = OneOf(&[("highest-address", false), ("hash", true)]);
        let inclusive = InclusiveTunnel::read(multicast, family, core, context);
        let needs_route_import = multicast.leaf("mcastd:require-route-import", Boolean);
        let settings = Self {
            family,
            signaling,
            discovery,
            targets: own.or(unicast),
            prefix_targets: own.union(unicast),
            is_sender: multicast.leaf("is-sender-site", Boolean).unwrap_or(false),
            hashed_upstream: multicast.leaf("mcastd:upstream-selection", selections).unwrap_or(false),
            next_hop_is_upstream: !needs_route_import
                .unwrap_or(!matches!(signaling, Signaling::Pim | Signaling::MldpInBand)),
            load_balancing: LoadBalancing::read(multicast),
            max_flows: multicast
                .leaf("mcastd:max-flows", 1..=u32::MAX)
                .unwrap_or(DEFAULT_MAX_FLOWS),
            boundary: Boundary::read_site(multicast, Some(family)),
            ssm_ranges: read_ssm_ranges(multicast, Some(family)),
            selective: SelectiveTunnels::read(multicast, family, core, inclusive.is_some(), context),
            inclusive,
        };
        // Even where nothing runs, the leaves are read for their faults.
        modes?;
        settings.check_signaling(multicast, core, context.mpls.ldp.is_some());
        settings.check(multicast);
        Some(settings)
    }

    fn check(&self, multicast: &Reader<'_>) {
        if self.targets.import.is_empty() || self.targets.export.is_empty() {
            multicast.warn(
                "",
                "no other PE is found without a route target to import and one to export",
            );
        }
        if self.load_balancing != LoadBalancing::default() && !self.has_tunnel_of(TunnelType::Bier) {
            multicast.warn(LOAD_BALANCING, "this is only for `bier` tunnels");
        }
        let carries_flows = |item: &SelectiveItem| item.kind != TunnelType::NoTunnelPresent;
        let has_tunnel = self.inclusive.is_some() || self.selective.items.iter().any(carries_flows);
        if self.is_sender && !has_tunnel && self.signaling != Signaling::MldpInBand {
            multicast.warn(
                "is-sender-site",
                "nothing can be sent without an inclusive or a selective tunnel",
            );
        }
    }
}
