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
use crate::wire::gmp::{Query, all_systems};

/// A list that nearly always has one element, which then needs no allocation.
pub type Few<T> = smallvec::SmallVec<[T; 1]>;

/// What the protocols need to know of a link that is running.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The source of what we send; unspecified if the link has no usable address.
    pub address: IpAddr,
    pub subnets: Vec<IpNet>,
    pub mtu: u32,
    /// Differs after every outage, even one too short to have been seen.
    pub run: u64,
}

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
