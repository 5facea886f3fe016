//! The kernel's multicast routes.
#![forbid(unsafe_code)]

use std::io;
use std::net::IpAddr;

use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::socket::{self, attribute, ip_address, number};

pub(crate) const ROUTE_HEADER_LEN: usize = 12;
const NEXT_HOP_LEN: usize = 8;
const RTNL_FAMILY_IPMR: u8 = 128;
const RTNL_FAMILY_IP6MR: u8 = 129;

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

/// Passes on the header and the attributes of each route in a table.
pub(crate) fn dump_table(
    family: AddressFamily,
    table: u32,
    mut each: impl FnMut(&RouteHeader, &[u8]),
) -> io::Result<()> {
    let mut request = RouteMessage::default();
    request.header.address_family = family;
    request.attributes.push(RouteAttribute::Table(table));
    let dumped = socket::dump(RouteNetlinkMessage::GetRoute(request), |message| {
        let (Ok(header), Some(body)) = (
            RouteHeader::parse(message.payload),
            message.payload.get(ROUTE_HEADER_LEN..),
        ) else {
            return;
        };
        // A kernel that lacks the family answers with all the others.
        if header.address_family == family && attribute(body, libc::RTA_TABLE).and_then(number) == Some(table) {
            each(&header, body);
        }
    });
    match dumped {
        // A table exists only from its first route on.
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

/// The entries of a VRF's table, or of the default one.
pub fn multicast_routes(ipv6: bool, vrf_table: Option<u32>) -> io::Result<Vec<MulticastRoute>> {
    let (family, default_table) = if ipv6 {
        (RTNL_FAMILY_IP6MR, libc::RT_TABLE_MAIN)
    } else {
        (RTNL_FAMILY_IPMR, libc::RT_TABLE_DEFAULT)
    };
    let mut routes = Vec::new();
    dump_table(family.into(), vrf_table.unwrap_or(default_table.into()), |_, body| {
        let address = |kind| attribute(body, kind).and_then(ip_address);
        let hops = attribute(body, libc::RTA_MULTIPATH)
            .unwrap_or_default()
            .as_chunks::<NEXT_HOP_LEN>()
            .0;
        routes.extend(
            address(libc::RTA_SRC)
                .zip(address(libc::RTA_DST))
                .map(|(source, group)| MulticastRoute {
                    source,
                    group,
                    input: attribute(body, libc::RTA_IIF).and_then(number),
                    outputs: hops
                        .iter()
                        .filter_map(|hop| Some((number(&hop[4..])?, hop[3])))
                        .collect(),
                }),
        );
    })?;
    Ok(routes)
}
