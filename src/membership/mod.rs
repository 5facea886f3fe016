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

pub use self::filter::{Filter, FilterMode, SourceSet};
pub use self::listener::Listener;
pub use self::statistics::{MessageCounts, Reason, Refusal, RefusalCount, Statistics};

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

impl Attachment {
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.subnets.iter().any(|subnet| subnet.contains(&address))
    }
}
