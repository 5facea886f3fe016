//! The provider tunnels of ietf-mvpn.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::acl::{Acl, Acls};
use super::vpn::read_implemented;
use crate::load::leaf::{Address, OneOf};
use crate::load::reader::Reader;
use crate::{Family, is_source_specific};

pub(super) const LATER: &str = "mcastd has no BIDIR, mLDP, RSVP-TE or BIER tunnels";
const MAX_TUNNELS: u16 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TunnelType {
    IngressReplication,
    PimSsm,
    PimSm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InclusiveTunnel {
    pub kind: TunnelType,
    /// `None` for ingress replication.
    pub group: Option<IpAddr>,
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
    /// `None` for ingress replication.
    pub pool: Option<IpNet>,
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

/// Reads `tunnel-type`, and refuses the state that every tunnel has.
fn read_type(tunnel: &mut Reader<'_>, family: Family, absent: &[&'static str]) -> Option<TunnelType> {
    tunnel.read_only(&["tunnel-role", "ssm-group-addr", "sm-group-addr"]);
    tunnel.read_only(&[family.pick("mvpn-pmsi-ipv4-ref-sg-entries", "mvpn-pmsi-ipv6-ref-sg-entries")]);
    tunnel.unsupported(&["rsvp-te-p2mp-template"], LATER);
    let implemented = [&["ingress-replication", "pim-ssm", "pim-sm"], absent].concat();
    let mut others = vec![
        "rsvp-te-p2mp",
        "mldp-p2mp",
        "bidir-pim",
        "mldp-mp2mp",
        "bier",
        "no-tunnel-present",
    ];
    others.retain(|name| !absent.contains(name));
    match read_implemented(tunnel, "tunnel-type", &implemented, &others)? {
        "ingress-replication" => Some(TunnelType::IngressReplication),
        "pim-ssm" => Some(TunnelType::PimSsm),
        "pim-sm" => Some(TunnelType::PimSm),
        _ => None,
    }
}

/// A provider group, which a tunnel has exactly if it is of the type `owner`.
fn read_group(
    tunnel: &mut Reader<'_>,
    leaf: &'static str,
    (owner, name): (TunnelType, &str),
    kind: Option<TunnelType>,
    core: Option<Family>,
) -> Option<IpAddr> {
    let group = tunnel.leaf(leaf, Address::Group(core));
    match (group, kind == Some(owner)) {
        (None, true) => tunnel.conflict("tunnel-type", format!("`{name}` needs `{leaf}`")),
        (Some(_), false) => tunnel.conflict(leaf, format!("`{leaf}` needs `tunnel-type: {name}`")),
        (Some(group), true) if Family::is_link_local_group(group) => {
            tunnel.conflict(leaf, "a provider group cannot be link-local");
        }
        (Some(group), true) if owner == TunnelType::PimSm && is_source_specific(&[], group) => {
            tunnel.warn(
                leaf,
                "routers ignore any-source joins in the SSM range; use `pim-ssm`, or another group",
            );
        }
        _ => {}
    }
    group
}

const SSM: (TunnelType, &str) = (TunnelType::PimSsm, "pim-ssm");
const SM: (TunnelType, &str) = (TunnelType::PimSm, "pim-sm");

/// An address without a length stands for itself alone.
fn read_length(reader: &mut Reader<'_>, leaf: &'static str, address: Option<IpAddr>, shortest: u8) -> Option<IpNet> {
    let host = address.map(IpNet::from);
    let length = reader.leaf(leaf, shortest..=host.map_or(128, |host| host.max_prefix_len()));
    if length.is_some() && address.is_none() {
        reader.conflict(leaf, "a mask length needs its address");
    }
    length.map_or(host, |length| Some(IpNet::new(address?, length).ok()?.trunc()))
}

impl InclusiveTunnel {
    pub(super) fn read(multicast: &mut Reader<'_>, family: Family, core: Option<Family>) -> Option<Self> {
        let read = |tunnel: &mut Reader<'_>| {
            tunnel.unsupported(
                &[
                    "bidir-default-group-addr",
                    "inclusive-sub-domain-id",
                    "inclusive-bitstring-length",
                ],
                LATER,
            );
            let kind = read_type(tunnel, family, &["no-tunnel-present"]);
            let ssm = read_group(tunnel, "ssm-default-group-addr", SSM, kind, core);
            let sm = read_group(tunnel, "sm-default-group-addr", SM, kind, core);
            Some(Self {
                kind: kind?,
                group: ssm.or(sm),
            })
        };
        multicast
            .container(family.pick("mvpn-ipmsi-tunnel-ipv4", "mvpn-ipmsi-tunnel-ipv6"), read)
            .flatten()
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
        acls: &Acls,
    ) -> Self {
        let default = Self::default();
        let read = |tunnels: &mut Reader<'_>| Self {
            delay: tunnels
                .leaf("switch-delay-time", 3..=60u64)
                .map_or(default.delay, Duration::from_secs),
            hold_down: tunnels
                .leaf("switch-back-holddown-time", 0..=512u64)
                .map_or(default.hold_down, Duration::from_secs),
            limit: tunnels.leaf("tunnel-limit", 1..=MAX_TUNNELS).unwrap_or(default.limit),
            items: tunnels.list(
                family.pick("mvpn-spmsi-tunnel-ipv4", "mvpn-spmsi-tunnel-ipv6"),
                &["tunnel-type"],
                |entry| {
                    let item = SelectiveItem::read(entry, family, core, acls)?;
                    if item.threshold_kbps > 0 && !has_inclusive {
                        entry.conflict(
                            "switch-threshold",
                            "a threshold needs an inclusive tunnel for the slower flows",
                        );
                    }
                    Some(item)
                },
            ),
        };
        multicast
            .container(family.pick("mvpn-spmsi-tunnels-ipv4", "mvpn-spmsi-tunnels-ipv6"), read)
            .unwrap_or_default()
    }
}

impl SelectiveItem {
    /// One that selects every flow at once.
    pub fn new(kind: TunnelType, pool: Option<IpNet>) -> Self {
        Self {
            kind,
            pool,
            threshold_kbps: 0,
            limit: MAX_TUNNELS,
            wildcard: Wildcard::SourceGroup,
            tracking: if kind == TunnelType::IngressReplication {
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

    fn read(entry: &mut Reader<'_>, family: Family, core: Option<Family>, acls: &Acls) -> Option<Self> {
        entry.unsupported(&["bidir-group-pool-addr", "bidir-group-pool-masklength"], LATER);
        entry.unsupported(&["selective-sub-domain-id", "selective-bitstring-length"], LATER);
        entry.demand("tunnel-type");
        let kind = read_type(entry, family, &[]);
        let ssm = read_group(entry, "ssm-group-pool-addr", SSM, kind, core);
        let sm = read_group(entry, "sm-group-pool-addr", SM, kind, core);
        let pool = read_length(entry, "ssm-group-pool-masklength", ssm, 8).or(read_length(
            entry,
            "sm-group-pool-masklength",
            sm,
            8,
        ));
        if pool.is_some_and(|pool| Family::is_link_local_group(pool.addr())) {
            entry.conflict("", "the group pool takes in link-local groups; make its mask longer");
        }
        let default = Self::new(kind.unwrap_or(TunnelType::PimSsm), pool);
        let group = entry.leaf(
            family.pick("ipv4-group-addr", "ipv6-group-addr"),
            Address::Group(Some(family)),
        );
        let source = entry.leaf(
            family.pick("ipv4-source-addr", "ipv6-source-addr"),
            Address::Own(Some(family)),
        );
        let acl_leaf = family.pick("group-acl-ipv4", "group-acl-ipv6");
        let wildcards = [
            ("source-group", Wildcard::SourceGroup),
            ("star-star", Wildcard::StarStar),
            ("star-group", Wildcard::StarGroup),
            ("source-star", Wildcard::SourceStar),
        ];
        let trackings = [
            ("no-leaf-info-required", Tracking::Off),
            ("leaf-info-required", Tracking::PerTunnel),
            ("leaf-info-required-per-flow", Tracking::PerFlow),
        ];
        let this = Self {
            threshold_kbps: entry
                .leaf("switch-threshold", 0..=4_194_304u32)
                .unwrap_or(default.threshold_kbps),
            limit: entry
                .leaf("per-item-tunnel-limit", 1..=1024u16)
                .unwrap_or(default.limit),
            wildcard: entry
                .leaf("switch-wildcard-mode", OneOf(&wildcards))
                .unwrap_or(default.wildcard),
            tracking: entry
                .leaf("explicit-tracking-mode", OneOf(&trackings))
                .unwrap_or(default.tracking),
            // The model spells the second name so.
            groups: read_length(
                entry,
                family.pick("ipv4-group-masklength", "ipv6-groupmasklength"),
                group,
                family.pick(4, 8),
            ),
            sources: read_length(
                entry,
                family.pick("ipv4-source-masklength", "ipv6-source-masklength"),
                source,
                0,
            ),
            acl: acls.reference(entry, acl_leaf, Some(family)),
            ..default
        };
        if this.acl.is_some() && group.or(source).is_some() {
            entry.conflict(acl_leaf, "select flows by addresses or by an ACL, not by both");
        }
        if kind? == TunnelType::IngressReplication && this.tracking == Tracking::Off {
            entry.conflict(
                "explicit-tracking-mode",
                "ingress replication has to know its leaves (RFC 7988 section 3)",
            );
        }
        Some(this)
    }
}
