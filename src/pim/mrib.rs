//! The way back to a source or an RP, by the kernel's unicast routes.

use std::net::IpAddr;

use mcastd_config::Family;

use super::assert::INFINITE_PREFERENCE;
use super::{Interface, LinkId, Links, NeighborId};

/// The Multicast Routing Information Base.
pub trait Mrib {
    fn route_to(&self, address: IpAddr) -> Option<UnicastRoute>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnicastRoute {
    /// The address is ours.
    Local,
    Via(NextHop),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub link: LinkId,
    /// It may be of the other family.
    pub gateway: Option<IpAddr>,
    /// The address that we would send from.
    pub local: Option<IpAddr>,
    pub preference: u32,
    pub metric: u32,
}

/// The reverse path to one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rpf {
    pub interface: Interface,
    /// NBR(RPF_interface, MRIB.next_hop).
    pub neighbor: Option<NeighborId>,
    /// Whether the address is on the subnet of a link with PIM.
    pub is_connected: bool,
    pub route: Option<UnicastRoute>,
}

impl Rpf {
    pub fn towards(address: IpAddr, mrib: &dyn Mrib, links: &Links) -> Self {
        let route = mrib.route_to(address);
        let elsewhere = Self::without_pim(route);
        let Some(UnicastRoute::Via(hop)) = route else {
            return elsewhere;
        };
        let Some(link) = links.get(&hop.link) else {
            return elsewhere;
        };
        let is_connected = hop.gateway.is_none() && link.attachment.is_on_link(address);
        let primary = match hop.gateway {
            Some(gateway) if Family::of(gateway) == Family::of(address) => link.neighbor_with(gateway),
            None if is_connected => link.neighbor_with(address),
            // A route that names only its device, or an IPv6 next hop for IPv4, leads over a link with two ends.
            _ => link.sole_neighbor(),
        };
        Self {
            interface: Interface::Link(hop.link),
            neighbor: primary.map(|address| NeighborId {
                link: hop.link,
                address,
            }),
            is_connected,
            route,
        }
    }

    pub fn without_pim(route: Option<UnicastRoute>) -> Self {
        Self {
            interface: Interface::Others,
            neighbor: None,
            is_connected: false,
            route,
        }
    }

    pub fn is_local(&self) -> bool {
        self.route == Some(UnicastRoute::Local)
    }

    /// MRIB.pref and MRIB.metric. Without a route they are the worst that is not an AssertCancel.
    pub fn cost(&self) -> (u32, u32) {
        match self.route {
            Some(UnicastRoute::Local) => (0, 0),
            Some(UnicastRoute::Via(hop)) => (hop.preference, hop.metric),
            None => (INFINITE_PREFERENCE - 1, u32::MAX),
        }
    }

    pub fn local_address(&self) -> Option<IpAddr> {
        match self.route? {
            UnicastRoute::Local => None,
            UnicastRoute::Via(hop) => hop.local,
        }
    }
}
