//! A BGP route of any type as one flat record, for tables and the operational tree.

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::RouteDistinguisher;

use crate::wire::bgp::{Join, Nlri, SelectiveRoute, Selector};

/// The fields that the types of route have between them.
#[derive(Default)]
pub struct RouteFields {
    /// Its name in yang/mcastd.yang.
    pub kind: &'static str,
    pub rd: RouteDistinguisher,
    pub selector: Option<Selector>,
    pub prefix: Option<IpNet>,
    pub source_as: Option<u32>,
    pub origin: Option<IpAddr>,
    pub root: Option<IpAddr>,
    pub provider_group: Option<IpAddr>,
}

impl RouteFields {
    pub fn of(nlri: Nlri) -> Self {
        match nlri {
            Nlri::Inclusive { origin, rd } => Self {
                origin: Some(origin),
                ..Self::new("intra-as-i-pmsi", rd)
            },
            Nlri::Mdt { group, origin, rd } => Self {
                provider_group: Some(group.into()),
                origin: Some(origin.into()),
                ..Self::new("mdt", rd)
            },
            Nlri::Selective(SelectiveRoute { root, selector, rd }) => Self {
                selector: Some(selector),
                origin: Some(root),
                ..Self::new("s-pmsi", rd)
            },
            Nlri::Leaf { key, origin } => Self {
                selector: Some(key.selector),
                origin: Some(origin),
                root: Some(key.root),
                ..Self::new("leaf", key.rd)
            },
            Nlri::SourceActive { group, source, rd } => Self {
                selector: Some(Selector::exactly(source, group)),
                ..Self::new("source-active", rd)
            },
            Nlri::SharedTreeJoin(join) => Self::of_join("shared-tree-join", join),
            Nlri::SourceTreeJoin(join) => Self::of_join("source-tree-join", join),
            Nlri::BfrPrefix(address) => Self {
                prefix: Some(address.into()),
                ..Self::new("bfr-prefix", RouteDistinguisher::default())
            },
            Nlri::Prefix { prefix, rd, labelled } => {
                let kind = if labelled { "vpn-unicast" } else { "vpn-multicast" };
                Self {
                    prefix: Some(prefix),
                    ..Self::new(kind, rd)
                }
            }
        }
    }

    fn new(kind: &'static str, rd: RouteDistinguisher) -> Self {
        Self {
            kind,
            rd,
            ..Self::default()
        }
    }

    fn of_join(kind: &'static str, join: Join) -> Self {
        Self {
            selector: Some(Selector::exactly(join.source, join.group)),
            source_as: Some(join.source_as),
            ..Self::new(kind, join.rd)
        }
    }
}
