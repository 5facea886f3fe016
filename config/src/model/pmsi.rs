//! The provider tunnels of ietf-mvpn.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Context;
use super::acl::Acl;
use super::tree_settings::TreeSettings;
use crate::load::leaf::{Address, OneOf};
use crate::load::reader::Reader;
use crate::{Family, is_source_specific};

const MAX_TUNNELS: u16 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TunnelType {
    IngressReplication,
    PimSsm,
    PimSm,
    BidirPim,
    MldpP2mp,
    MldpMp2mp,
    RsvpTeP2mp,
    Bier,
    /// A selective one that only tracks its leaves, and carries nothing.
    NoTunnelPresent,
}

impl TunnelType {
    pub const ALL: [Self; 9] = [
        Self::IngressReplication,
        Self::PimSsm,
        Self::PimSm,
        Self::BidirPim,
        Self::MldpP2mp,
        Self::MldpMp2mp,
        Self::RsvpTeP2mp,
        Self::Bier,
        Self::NoTunnelPresent,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::IngressReplication => "ingress-replication",
            Self::PimSsm => "pim-ssm",
            Self::PimSm => "pim-sm",
            Self::BidirPim => "bidir-pim",
            Self::MldpP2mp => "mldp-p2mp",
            Self::MldpMp2mp => "mldp-mp2mp",
            Self::RsvpTeP2mp => "rsvp-te-p2mp",
            Self::Bier => "bier",
            Self::NoTunnelPresent => "no-tunnel-present",
        }
    }

    pub fn is_pim(self) -> bool {
        matches!(self, Self::PimSsm | Self::PimSm | Self::BidirPim)
    }

    /// Whether a selective tunnel is of no use unless its root knows the leaves.
    pub fn needs_leaves(self) -> bool {
        matches!(
            self,
            Self::IngressReplication | Self::RsvpTeP2mp | Self::Bier | Self::NoTunnelPresent
        )
    }

    /// Whether it is joined without knowing who sends.
    pub fn is_any_source(self) -> bool {
        matches!(self, Self::PimSm | Self::BidirPim)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InclusiveTunnel {
    pub kind: TunnelType,
    /// That of a PIM tree.
    pub group: Option<IpAddr>,
    pub tree: TreeSettings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SelectiveTunnels {
    /// From announcing a tunnel to using it.
    pub delay: Duration,
    /// How long a flow must be slow before it switches back.
    pub hold_down: Duration,
    pub limit: u16,
    /// The first that selects a flow applies.
    pub items: Vec<SelectiveItem>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SelectiveItem {
    pub kind: TunnelType,
    /// The groups of PIM trees.
    pub pool: Option<IpNet>,
    pub tree: TreeSettings,
    pub threshold_kbps: u32,
    pub limit: u16,
    pub wildcard: Wildcard,
    pub tracking: Tracking,
    pub groups: Option<IpNet>,
    pub sources: Option<IpNet>,
    pub acl: Option<Arc<Acl>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wildcard {
    SourceGroup,
    StarStar,
    StarGroup,
    SourceStar,
}

/// What the leaves of a tunnel are to say of themselves (RFC 8534).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tracking {
    Off,
    PerTunnel,
    PerFlow,
}

const WILDCARDS: [(&str, Wildcard); 4] = [
    ("source-group", Wildcard::SourceGroup),
    ("star-star", Wildcard::StarStar),
    ("star-group", Wildcard::StarGroup),
    ("source-star", Wildcard::SourceStar),
];

const TRACKING_MODES: [(&str, Tracking); 3] = [
    ("no-leaf-info-required", Tracking::Off),
    ("leaf-info-required", Tracking::PerTunnel),
    ("leaf-info-required-per-flow", Tracking::PerFlow),
];

/// Reads `tunnel-type`, and refuses the state that every tunnel has.
fn read_type(tunnel: &mut Reader<'_>, family: Family) -> Option<TunnelType> {
    tunnel.read_only(&["tunnel-role", "ssm-group-addr", "sm-group-addr", "bidir-group-addr"]);
    tunnel.read_only(&[
        "mldp-root-addr",
        "mldp-lsp-id",
        "p2mp-id",
        "tunnel-id",
        "extend-tunnel-id",
    ]);
    tunnel.read_only(&["sub-domain-id", "bitstring-length", "bfir-id", "upstream-vpn-label"]);
    tunnel.read_only(&[family.pick("mvpn-pmsi-ipv4-ref-sg-entries", "mvpn-pmsi-ipv6-ref-sg-entries")]);
    tunnel.leaf("tunnel-type", OneOf(&TunnelType::ALL.map(|kind| (kind.name(), kind))))
}

/// A provider group, which a tunnel has exactly if it is of the type `owner`.
fn read_group(
    tunnel: &mut Reader<'_>,
    leaf: &'static str,
    owner: TunnelType,
    kind: Option<TunnelType>,
    core: Option<Family>,
) -> Option<IpAddr> {
    let name = owner.name();
    let group = tunnel.leaf(leaf, Address::Group(core));
    match (group, kind == Some(owner)) {
        (None, true) => tunnel.conflict("tunnel-type", format!("`{name}` needs `{leaf}`")),
        (Some(_), false) => tunnel.conflict(leaf, format!("`{leaf}` needs `tunnel-type: {name}`")),
        (Some(group), true) if Family::is_link_local_group(group) => {
            tunnel.conflict(leaf, "a provider group cannot be link-local");
        }
        (Some(group), true) if owner.is_any_source() && is_source_specific(&[], group) => {
            tunnel.warn(
                leaf,
                "routers ignore any-source joins in the SSM range; use `pim-ssm`, or another group",
            );
        }
        _ => {}
    }
    group
}

/// An address without a length stands for itself alone.
fn read_length(reader: &mut Reader<'_>, leaf: &'static str, address: Option<IpAddr>, shortest: u8) -> Option<IpNet> {
    let host = address.map(IpNet::from);
    let length = reader.leaf(leaf, shortest..=host.map_or(128, |host| host.max_prefix_len()));
    let Some(length) = length else {
        return host;
    };
    let Some(address) = address else {
        reader.conflict(leaf, "a mask length needs its address");
        return None;
    };
    let prefix = IpNet::new(address, length).ok()?;
    Some(prefix.trunc())
}

impl InclusiveTunnel {
    pub(super) fn read(
        multicast: &mut Reader<'_>,
        family: Family,
        core: Option<Family>,
        context: &Context,
    ) -> Option<Self> {
        let container = family.pick("mvpn-ipmsi-tunnel-ipv4", "mvpn-ipmsi-tunnel-ipv6");
        multicast.container(container, |tunnel| Self::read_leaves(tunnel, family, core, context))?
    }

    fn read_leaves(tunnel: &mut Reader<'_>, family: Family, core: Option<Family>, context: &Context) -> Option<Self> {
        let kind = read_type(tunnel, family).filter(|&kind| kind != TunnelType::NoTunnelPresent);
        let tree = TreeSettings::read_inclusive(tunnel, kind, core, &context.mpls);
        let ssm = read_group(tunnel, "ssm-default-group-addr", TunnelType::PimSsm, kind, core);
        let sm = read_group(tunnel, "sm-default-group-addr", TunnelType::PimSm, kind, core);
        let bidir = read_group(tunnel, "bidir-default-group-addr", TunnelType::BidirPim, kind, core);
        Some(Self {
            kind: kind?,
            group: ssm.or(sm).or(bidir),
            tree,
        })
    }
}

impl Default for SelectiveTunnels {
    fn default() -> Self {
        Self {
            delay: Duration::from_secs(5),
            hold_down: Duration::from_secs(60),
            limit: MAX_TUNNELS,
            items: Vec::new(),
        }
    }
}

impl SelectiveTunnels {
    pub(super) fn read(
        multicast: &mut Reader<'_>,
        family: Family,
        core: Option<Family>,
        has_inclusive: bool,
        context: &Context,
    ) -> Self {
        let container = family.pick("mvpn-spmsi-tunnels-ipv4", "mvpn-spmsi-tunnels-ipv6");
        let tunnels = multicast.container(container, |tunnels| {
            Self::read_leaves(tunnels, family, core, has_inclusive, context)
        });
        tunnels.unwrap_or_default()
    }

    fn read_leaves(
        tunnels: &mut Reader<'_>,
        family: Family,
        core: Option<Family>,
        has_inclusive: bool,
        context: &Context,
    ) -> Self {
        let default = Self::default();
        let delay = tunnels.seconds("switch-delay-time", 3..=60);
        let hold_down = tunnels.seconds("switch-back-holddown-time", 0..=512);
        let limit = tunnels.leaf("tunnel-limit", 1..=MAX_TUNNELS);
        let list = family.pick("mvpn-spmsi-tunnel-ipv4", "mvpn-spmsi-tunnel-ipv6");
        let items = tunnels.list(list, &["tunnel-type"], |entry| {
            let item = SelectiveItem::read(entry, family, core, context)?;
            if item.threshold_kbps > 0 && !has_inclusive {
                entry.conflict(
                    "switch-threshold",
                    "a threshold needs an inclusive tunnel for the slower flows",
                );
            }
            Some(item)
        });
        Self {
            delay: delay.unwrap_or(default.delay),
            hold_down: hold_down.unwrap_or(default.hold_down),
            limit: limit.unwrap_or(default.limit),
            items,
        }
    }
}

/// The provider groups that selective tunnels are taken from.
fn read_pool(entry: &mut Reader<'_>, kind: Option<TunnelType>, core: Option<Family>) -> Option<IpNet> {
    let ssm = read_group(entry, "ssm-group-pool-addr", TunnelType::PimSsm, kind, core);
    let sm = read_group(entry, "sm-group-pool-addr", TunnelType::PimSm, kind, core);
    let ssm_pool = read_length(entry, "ssm-group-pool-masklength", ssm, 8);
    let sm_pool = read_length(entry, "sm-group-pool-masklength", sm, 8);
    let bidir = read_group(entry, "bidir-group-pool-addr", TunnelType::BidirPim, kind, core);
    let bidir_pool = read_length(entry, "bidir-group-pool-masklength", bidir, 8);
    let pool = ssm_pool.or(sm_pool).or(bidir_pool)?;
    if Family::is_link_local_group(pool.addr()) {
        entry.conflict("", "the group pool takes in link-local groups; make its mask longer");
    }
    Some(pool)
}

impl SelectiveItem {
    /// One that selects every flow at once.
    pub fn new(kind: TunnelType, pool: Option<IpNet>) -> Self {
        Self {
            kind,
            pool,
            tree: TreeSettings::default(),
            threshold_kbps: 0,
            limit: MAX_TUNNELS,
            wildcard: Wildcard::SourceGroup,
            tracking: if kind.needs_leaves() {
                Tracking::PerTunnel
            } else {
                Tracking::Off
            },
            groups: None,
            sources: None,
            acl: None,
        }
    }

    pub fn selects(&self, source: IpAddr, group: IpAddr) -> bool {
        self.groups.is_none_or(|groups| groups.contains(&group))
            && self.sources.is_none_or(|sources| sources.contains(&source))
            && self.acl.as_ref().is_none_or(|acl| acl.permits(source, group))
    }

    fn read(entry: &mut Reader<'_>, family: Family, core: Option<Family>, context: &Context) -> Option<Self> {
        entry.demand("tunnel-type");
        let kind = read_type(entry, family);
        let pool = read_pool(entry, kind, core);
        // Without a type, the other leaves are still read for their faults.
        let default = Self::new(kind.unwrap_or(TunnelType::PimSsm), pool);

        let group_leaf = family.pick("ipv4-group-addr", "ipv6-group-addr");
        // The model spells the second name so.
        let group_length_leaf = family.pick("ipv4-group-masklength", "ipv6-groupmasklength");
        let source_leaf = family.pick("ipv4-source-addr", "ipv6-source-addr");
        let source_length_leaf = family.pick("ipv4-source-masklength", "ipv6-source-masklength");
        let acl_leaf = family.pick("group-acl-ipv4", "group-acl-ipv6");

        let group = entry.leaf(group_leaf, Address::Group(Some(family)));
        let source = entry.leaf(source_leaf, Address::Own(Some(family)));
        let threshold_kbps = entry.leaf("switch-threshold", 0..=4_194_304u32);
        let limit = entry.leaf("per-item-tunnel-limit", 1..=1024u16);
        let wildcard = entry.leaf("switch-wildcard-mode", OneOf(&WILDCARDS));
        let tracking = entry.leaf("explicit-tracking-mode", OneOf(&TRACKING_MODES));
        let item = Self {
            threshold_kbps: threshold_kbps.unwrap_or(default.threshold_kbps),
            limit: limit.unwrap_or(default.limit),
            wildcard: wildcard.unwrap_or(default.wildcard),
            tracking: tracking.unwrap_or(default.tracking),
            groups: read_length(entry, group_length_leaf, group, family.pick(4, 8)),
            sources: read_length(entry, source_length_leaf, source, 0),
            acl: context.acls.reference(entry, acl_leaf, Some(family)),
            tree: TreeSettings::read_selective(entry, kind, &context.mpls),
            ..default
        };
        if item.acl.is_some() && group.or(source).is_some() {
            entry.conflict(acl_leaf, "select flows by addresses or by an ACL, not by both");
        }
        if kind?.needs_leaves() && item.tracking == Tracking::Off {
            entry.conflict(
                "explicit-tracking-mode",
                "the root of such a tunnel has to know its leaves",
            );
        }
        Some(item)
    }
}
