//! The narrowest scope of groups that a proxy passes.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Subnets};
use mcastd_config::Family;

/// With IPv6's numbers (RFC 7346 section 2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Realm = 3,
    Admin = 4,
    Site = 5,
    Organization = 8,
    Global = 14,
}

/// The two ranges of RFC 2365 section 6. omcproxy takes the rest of 239.0.0.0/8 as global.
const IPV4_SCOPES: [(Scope, Ipv4Net); 2] = [
    (Scope::Realm, Ipv4Net::new_assert(Ipv4Addr::new(239, 255, 0, 0), 16)),
    (
        Scope::Organization,
        Ipv4Net::new_assert(Ipv4Addr::new(239, 192, 0, 0), 14),
    ),
];

impl Scope {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "realm" => Some(Self::Realm),
            "admin" => Some(Self::Admin),
            "site" => Some(Self::Site),
            "organization" => Some(Self::Organization),
            "global" => Some(Self::Global),
            _ => None,
        }
    }

    /// The groups of narrower scopes, but for the link-local ones, which never cross.
    pub fn boundary(self, family: Family) -> Vec<IpNet> {
        if family == Family::Ipv4 {
            let narrower = IPV4_SCOPES.into_iter().filter(|&(scope, _)| scope < self);
            return narrower.map(|(_, groups)| groups.into()).collect();
        }
        let mut prefixes = Vec::new();
        for flags in 0..16 {
            let first_group = |scope: Self| Ipv6Addr::new(0xff00 | (flags << 4) | scope as u16, 0, 0, 0, 0, 0, 0, 0);
            let last = Ipv6Addr::from_bits(first_group(self).to_bits() - 1);
            prefixes.extend(Ipv6Subnets::new(first_group(Self::Realm), last, 0).map(IpNet::from));
        }
        prefixes
    }
}
