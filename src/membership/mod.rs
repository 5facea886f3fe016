//! The router side and the host side of IGMP and MLD, written once for both families.
//!
//! Section numbers are those of RFC 9776. RFC 9777 has the same rules one chapter later.

mod filter;
pub mod host;
mod listener;
pub mod router;
mod statistics;

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::Family;

pub use self::filter::{Filter, FilterMode, SourceSet};
pub use self::listener::Listener;
pub use self::statistics::{MessageCounts, Reason, Refusal, RefusalCount, Statistics};
use crate::sorted::SortedMap;
use crate::wire::gmp::{Query, all_systems};
use crate::wire::ip::{Header, is_ipv6_link_local};

/// A list that nearly always has one element, which then needs no allocation.
pub type Few<T> = smallvec::SmallVec<[T; 1]>;

/// What the protocols need to know of a link that is running.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The source of what we send; unspecified if the link has no usable address.
    pub address: IpAddr,
    /// All that the link has, in both families.
    pub own_addresses: Vec<IpAddr>,
    pub subnets: Vec<IpNet>,
    pub mtu: u32,
    /// Differs after every outage, even one too short to have been seen.
    pub run: u64,
    /// Differs whenever switches have to learn of us anew although the link ran on.
    pub announcement: u64,
    /// False where nodes may have no link-local address to send MLD from, as on WireGuard.
    pub has_link_local_nodes: bool,
}

/// What the programs on the box itself have joined of one group on one link.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalMembership {
    pub filter: Filter,
    /// The sources that are asked for by name, which an any-source member hides in the filter.
    pub named: SourceSet,
}

/// By group.
pub type LocalMemberships = SortedMap<IpAddr, LocalMembership>;

/// How a query was addressed (sections 4.1.12 and 9.1).
#[derive(Clone, Copy, PartialEq)]
enum Addressing {
    /// To the members, so it came from this link and they all heard it.
    Multicast,
    /// To us alone. It may come from anywhere, so it is answered and changes nothing.
    Unicast,
    Elsewhere,
}

impl Attachment {
    /// An Ethernet with no other address and no subnet.
    pub fn new(address: IpAddr, mtu: u32, run: u64) -> Self {
        Self {
            address,
            own_addresses: Vec::new(),
            subnets: Vec::new(),
            mtu,
            run,
            announcement: 0,
            has_link_local_nodes: true,
        }
    }

    fn is_own(&self, address: IpAddr) -> bool {
        address == self.address || self.own_addresses.contains(&address)
    }

    /// RFC 9777 sections 5.1.14 and 5.2.14. IGMP has no such rule.
    fn could_be_from_here(&self, header: &Header) -> bool {
        let has_fit_source = is_ipv6_link_local(header.source) || !self.has_link_local_nodes;
        header.family() == Family::Ipv4 || (has_fit_source && header.hop_limit == 1)
    }

    fn addressing(&self, destination: IpAddr, query: &Query) -> Addressing {
        if destination == all_systems(Family::of(destination)) || Some(destination) == query.group {
            Addressing::Multicast
        } else if destination == self.address || self.is_on_link(destination) {
            Addressing::Unicast
        } else {
            Addressing::Elsewhere
        }
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.subnets.iter().any(|subnet| subnet.contains(&address))
    }
}
