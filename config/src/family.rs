//! What differs between IPv4 and IPv6, so that everything else is written once.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

const LINK_LOCAL_SCOPE: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub fn pick<T>(self, ipv4: T, ipv6: T) -> T {
        match self {
            Self::Ipv4 => ipv4,
            Self::Ipv6 => ipv6,
        }
    }

    pub fn unspecified(self) -> IpAddr {
        self.pick(Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into())
    }

    /// The length of an address in bytes.
    pub fn address_len(self) -> usize {
        self.pick(4, 16)
    }

    /// The family's name in the YANG models.
    pub fn name(self) -> &'static str {
        self.pick("ipv4", "ipv6")
    }

    pub fn protocol(self) -> &'static str {
        self.pick("IGMP", "MLD")
    }

    /// Whether a group is confined to its link: 224.0.0.0/24, or IPv6 scopes 0 to 2.
    pub fn is_link_local_group(group: IpAddr) -> bool {
        match group {
            IpAddr::V4(group) => group.octets()[..3] == [224, 0, 0],
            IpAddr::V6(group) => group.is_multicast() && multicast_scope(group) <= LINK_LOCAL_SCOPE,
        }
    }
}

/// RFC 4291 section 2.7.
fn multicast_scope(group: Ipv6Addr) -> u8 {
    group.octets()[1] & 0x0f
}

/// Whether a group is in the SSM ranges. Where `ranges` has none of its family, those that IANA assigned apply.
pub fn is_source_specific(ranges: &[IpNet], group: IpAddr) -> bool {
    let family = Family::of(group);
    if ranges.iter().any(|range| Family::of(range.addr()) == family) {
        ranges.iter().any(|range| range.contains(&group))
    } else {
        is_in_assigned_ssm_range(group)
    }
}

/// 232.0.0.0/8 and ff3x::/32 (RFC 4607 section 1).
fn is_in_assigned_ssm_range(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.pick("IPv4", "IPv6"))
    }
}

/// A protocol generation, numbered as IGMP does. MLDv1 is `V2` and MLDv2 is `V3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Version {
    V1 = 1,
    V2 = 2,
    V3 = 3,
}

impl Version {
    /// The version number in the family's own protocol.
    pub fn number(self, family: Family) -> u8 {
        self as u8 - family.pick(0, 1)
    }

    pub(crate) fn from_number(family: Family, number: u8) -> Self {
        match number + family.pick(0, 1) {
            1 => Self::V1,
            2 => Self::V2,
            _ => Self::V3,
        }
    }

    /// For example `MLDv2`.
    pub fn label(self, family: Family) -> String {
        format!("{}v{}", family.protocol(), self.number(family))
    }
}
