//! Which VPN a packet from the core belongs to, and which PE sent it.

use std::net::{IpAddr, Ipv4Addr};

use rpds::RedBlackTreeMapSync;

use crate::membership::Few;

/// What a provider tunnel is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entrance {
    Label(u32),
    Group(IpAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    /// The VPN's number on this PE.
    pub vpn: u16,
    /// The PE's address in BGP, which need not be the one that it sends from.
    pub root: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stranger {
    UnknownTunnel,
    UnknownPe,
}

#[derive(Clone, Debug, Default)]
pub struct Entrances(RedBlackTreeMapSync<(Entrance, IpAddr), Few<Arrival>>);

impl Entrances {
    pub fn set(&mut self, entrance: Entrance, sender: IpAddr, arrivals: Few<Arrival>) {
        if arrivals.is_empty() {
            self.0.remove_mut(&(entrance, sender));
        } else {
            self.0.insert_mut((entrance, sender), arrivals);
        }
    }

    pub fn knows(&self, entrance: Entrance) -> bool {
        let first = (entrance, IpAddr::from(Ipv4Addr::UNSPECIFIED));
        self.0.range(first..).next().is_some_and(|(key, _)| key.0 == entrance)
    }

    /// There are several only where several VRFs of this PE import one route.
    pub fn get(&self, entrance: Entrance, sender: IpAddr) -> Result<&[Arrival], Stranger> {
        let stranger = || if self.knows(entrance) { Stranger::UnknownPe } else { Stranger::UnknownTunnel };
        self.0.get(&(entrance, sender)).map(|arrivals| &arrivals[..]).ok_or_else(stranger)
    }
}
