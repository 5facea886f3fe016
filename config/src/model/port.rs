//! The augments that upstream and downstream interfaces share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::Family;
use crate::load::leaf::{Boolean, Prefix};
use crate::load::reader::Reader;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortSettings {
    pub marking: Marking,
    /// If not empty, data is accepted only from these prefixes and the interface's own subnets.
    pub accepted_sources: Vec<IpNet>,
    /// Data leaves through the interface only if it arrived with a higher TTL.
    pub ttl_threshold: u8,
    pub boundary: Boundary,
}

/// How the IGMP and MLD messages that we send are marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marking {
    pub dscp: u8,
    /// The socket priority, which a VLAN's egress map turns into its priority bits.
    pub priority: u8,
}

impl Default for Marking {
    /// Network control, which is the precedence that RFC 9776 section 4 asks for.
    fn default() -> Self {
        Self { dscp: 48, priority: 7 }
    }
}

/// Groups that do not cross an interface, in either direction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Boundary(pub Vec<IpNet>);

/// The prefix of the groups with these flags and this scope.
fn ipv6_groups(flags: u16, scope: u16) -> IpNet {
    let first = Ipv6Addr::new(0xff00 | (flags << 4) | scope, 0, 0, 0, 0, 0, 0, 0);
    IpNet::new_assert(first.into(), 16)
}

impl Boundary {
    /// IPv4 service discovery, and the IPv6 scopes up to site-local with any flags (RFC 4291 section 2.7).
    pub fn site() -> Self {
        let mut prefixes = vec![IpNet::new_assert(Ipv4Addr::new(239, 255, 255, 0).into(), 24)];
        for flags in 0..16 {
            for scope in 3..=5 {
                prefixes.push(ipv6_groups(flags, scope));
            }
        }
        Self(prefixes)
    }

    /// Link-local groups cross no boundary, not even an empty one.
    pub fn stops(&self, group: IpAddr) -> bool {
        Family::is_link_local_group(group) || self.0.iter().any(|prefix| prefix.contains(&group))
    }

    pub(super) fn read_site(reader: &mut Reader<'_>, family: Option<Family>) -> Self {
        let mut boundary = Self(reader.leaf_list("mcastd:boundary", Prefix::Groups(family)));
        if reader.leaf("mcastd:default-boundary", Boolean).unwrap_or(true) {
            boundary.0.extend(Self::site().0);
        }
        boundary
    }
}

impl Default for PortSettings {
    fn default() -> Self {
        Self {
            marking: Marking::default(),
            accepted_sources: vec![],
            ttl_threshold: 1,
            boundary: Boundary::default(),
        }
    }
}

impl PortSettings {
    pub(super) fn read(entry: &mut Reader<'_>, family: Family, boundary: Boundary) -> Self {
        let default = Self::default();
        entry.warn_if_empty("mcastd:accepted-source", "every source");
        let ttl_threshold = match family {
            Family::Ipv4 => entry.leaf("mcastd:ttl-threshold", 1..=254u8),
            Family::Ipv6 => {
                entry.unsupported(&["mcastd:ttl-threshold"], "Linux has no threshold for IPv6");
                None
            }
        };
        let dscp = entry.leaf("mcastd:dscp", 0..=63u8);
        let priority = entry.leaf("mcastd:packet-priority", 0..=7u8);
        Self {
            marking: Marking {
                dscp: dscp.unwrap_or(default.marking.dscp),
                priority: priority.unwrap_or(default.marking.priority),
            },
            accepted_sources: entry.leaf_list("mcastd:accepted-source", Prefix::Sources(Some(family))),
            ttl_threshold: ttl_threshold.unwrap_or(default.ttl_threshold),
            boundary,
        }
    }
}

pub(super) fn read_ssm_ranges(reader: &mut Reader<'_>, family: Option<Family>) -> Vec<IpNet> {
    reader.warn_if_empty("mcastd:ssm-range", "all of 232.0.0.0/8 and ff3x::/32, and not none");
    reader.leaf_list("mcastd:ssm-range", Prefix::Groups(family))
}
