//! Addresses by their role, so that a scenario is written once for both families.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use socket2::Domain;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ipv4,
    Ipv6,
}

#[track_caller]
pub fn address(literal: &str) -> IpAddr {
    literal.parse().expect(literal)
}

/// The prefix that holds this address alone.
pub fn only(address: IpAddr) -> String {
    format!("{address}/{}", Family::of(address).pick(32, 128))
}

/// Holds every [`Family::group`].
pub fn numbered_groups(family: Family) -> &'static str {
    family.pick("239.1.0.0/16", "ff0e::1:0/112")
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

    #[track_caller]
    pub fn address(self, ipv4: &str, ipv6: &str) -> IpAddr {
        address(self.pick(ipv4, ipv6))
    }

    pub fn unspecified(self) -> IpAddr {
        self.address("0.0.0.0", "::")
    }

    /// An any-source group.
    pub fn group(self, number: u32) -> IpAddr {
        self.numbered("239.1.0.0", "ff0e::1:0", number)
    }

    /// A group in the source-specific range.
    pub fn ssm_group(self, number: u32) -> IpAddr {
        self.numbered("232.1.0.0", "ff3e::8000:0", number)
    }

    /// A provider's sender. As in the field, it is on none of the router's subnets.
    pub fn source(self, number: u8) -> IpAddr {
        self.numbered("203.0.113.0", "2001:db8:5::", number.into())
    }

    pub(crate) fn numbered(self, ipv4_base: &str, ipv6_base: &str, number: u32) -> IpAddr {
        match self.address(ipv4_base, ipv6_base) {
            IpAddr::V4(base) => Ipv4Addr::from_bits(base.to_bits() + number).into(),
            IpAddr::V6(base) => Ipv6Addr::from_bits(base.to_bits() + u128::from(number)).into(),
        }
    }

    pub fn domain(self) -> Domain {
        self.pick(Domain::IPV4, Domain::IPV6)
    }

    /// As in the names of the models' nodes.
    pub fn name(self) -> &'static str {
        self.pick("ipv4", "ipv6")
    }

    /// `igmp` or `mld`.
    pub fn protocol(self) -> &'static str {
        self.pick("igmp", "mld")
    }
}
