//! What routes of all kinds share, and the kernel's multicast routes.
#![forbid(unsafe_code)]

use std::io;
use std::net::IpAddr;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage};

use crate::socket::{self, attribute, ip_address, number};

const ROUTE_HEADER_LEN: usize = 12;
const NEXT_HOP_LEN: usize = 8;
pub(crate) const RTNL_FAMILY_IPMR: u8 = 128;
pub(crate) const RTNL_FAMILY_IP6MR: u8 = 129;

/// A forwarding entry, with interface indexes in place of the slots that the routing socket speaks of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MulticastRoute {
    pub source: IpAddr,
    pub group: IpAddr,
    /// `None` if its device is gone.
    pub input: Option<u32>,
    /// Each with its TTL threshold, in the order of their slots.
    pub outputs: Vec<(u32, u8)>,
}

/// A route message whose attributes are read only when they are asked for.
pub(crate) struct Route<'a> {
    pub header: RouteHeader,
    attributes: &'a [u8],
}

/// The kernel's `struct rtnexthop`.
pub(crate) struct NextHop {
    pub flags: u8,
    /// In a unicast route, this is the weight.
    pub ttl_threshold: u8,
    pub link: u32,
    pub gateway: Option<IpAddr>,
}

/// It may be of the other family.
fn gateway(attributes: &[u8]) -> Option<IpAddr> {
    const RTA_VIA: u16 = 18;
    const FAMILY_LEN: usize = 2;
    let via = || attribute(attributes, RTA_VIA)?.get(FAMILY_LEN..);
    ip_address(attribute(attributes, libc::RTA_GATEWAY).or_else(via)?)
}

impl<'a> Route<'a> {
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        Some(Self {
            header: RouteHeader::parse(payload).ok()?,
            attributes: payload.get(ROUTE_HEADER_LEN..)?,
        })
    }

    pub fn number(&self, kind: u16) -> Option<u32> {
        number(attribute(self.attributes, kind)?)
    }

    pub fn address(&self, kind: u16) -> Option<IpAddr> {
        ip_address(attribute(self.attributes, kind)?)
    }

    pub fn gateway(&self) -> Option<IpAddr> {
        gateway(self.attributes)
    }

    pub fn table(&self) -> Option<u32> {
        self.number(libc::RTA_TABLE)
    }

    /// The paths of a multipath route, or the outputs of a multicast one.
    pub fn next_hops(&self) -> impl Iterator<Item = NextHop> {
        let mut rest = attribute(self.attributes, libc::RTA_MULTIPATH).unwrap_or_default();
        std::iter::from_fn(move || {
            let [length @ .., flags, ttl_threshold] = *rest.first_chunk::<4>()?;
            let link = number(&rest[4..])?;
            // The length includes the hop's own attributes, such as its gateway.
            let length = usize::from(u16::from_ne_bytes(length));
            let gateway = rest.get(NEXT_HOP_LEN..length).and_then(gateway);
            rest = socket::skip_padded(rest, length.max(NEXT_HOP_LEN));
            Some(NextHop {
                flags,
                ttl_threshold,
                link,
                gateway,
            })
        })
    }
}

/// Passes on each route in a table.
pub(crate) fn dump_table(family: AddressFamily, table: u32, mut each: impl FnMut(&Route<'_>)) -> io::Result<()> {
    let mut request = RouteMessage::default();
    request.header.address_family = family;
    request.attributes.push(RouteAttribute::Table(table));
    let dumped = socket::dump(libc::RTM_GETROUTE, &request, |message| {
        let Some(route) = Route::parse(message.payload) else {
            return;
        };
        // A kernel that lacks the family answers with all the others.
        if route.header.address_family == family && route.table() == Some(table) {
            each(&route);
        }
    });
    match dumped {
        Ok(_) => Ok(()),
        // A table exists only from its first route on.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}

/// The entries of a VRF's table, or of the default one.
pub fn multicast_routes(ipv6: bool, vrf_table: Option<u32>) -> io::Result<Vec<MulticastRoute>> {
    let (family, default_table) = if ipv6 {
        (RTNL_FAMILY_IP6MR, libc::RT_TABLE_MAIN)
    } else {
        (RTNL_FAMILY_IPMR, libc::RT_TABLE_DEFAULT)
    };
    let table = vrf_table.unwrap_or(default_table.into());
    let mut routes = Vec::new();
    dump_table(family.into(), table, |route| {
        if let Some(entry) = multicast_route(route) {
            routes.push(entry);
        }
    })?;
    Ok(routes)
}

fn multicast_route(route: &Route<'_>) -> Option<MulticastRoute> {
    Some(MulticastRoute {
        source: route.address(libc::RTA_SRC)?,
        group: route.address(libc::RTA_DST)?,
        input: route.number(libc::RTA_IIF),
        outputs: route.next_hops().map(|hop| (hop.link, hop.ttl_threshold)).collect(),
    })
}
