//! Which address a port speaks from.

use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::Family;
use mcastd_netlink::{Address, Link};

use crate::membership::Attachment;
use crate::proxy::Port;
use crate::wire::ip::is_link_local;

pub fn attachment(family: Family, port: &Port, link: &Link) -> Attachment {
    let address = match port.upstream() {
        Some(upstream) => upstream.sender_address.or_else(|| reporter_address(family, link)),
        None => querier_address(family, link),
    };
    Attachment {
        address: address.unwrap_or(family.unspecified()),
        own_addresses: link.addresses.iter().map(|address| address.local).collect(),
        subnets: addresses(family, link).map(|address| address.subnet).collect(),
        mtu: link.mtu,
        run: link.run,
        announcement: link.announcement,
        has_link_local_nodes: link.ethernet,
    }
}

/// Linux hands a forwarded IPv4 datagram to local sockets only if the link's filter admits this address of its own.
pub fn loopback_source(link: &Link) -> Option<IpAddr> {
    primary(Family::Ipv4, link).map(|address| address.local)
}

fn addresses(family: Family, link: &Link) -> impl Iterator<Item = &Address> {
    link.addresses
        .iter()
        .filter(move |address| Family::of(address.local) == family)
}

/// The first that IGMP or MLD may come from, unless a later one is fitter.
fn primary(family: Family, link: &Link) -> Option<&Address> {
    match family {
        Family::Ipv4 => addresses(family, link).min_by_key(|address| is_link_local(address.local)),
        Family::Ipv6 => addresses(family, link)
            .filter(|address| is_link_local(address.local))
            .min_by_key(|address| address.tentative),
    }
}

pub fn reporter_address(family: Family, link: &Link) -> Option<IpAddr> {
    match primary(family, link) {
        // RFC 9777 section 5.2.14: a host reports from :: until its address is valid.
        Some(address) => (!address.tentative).then_some(address.local),
        None if family == Family::Ipv6 && !link.ethernet => Some(stand_in(link)),
        None => None,
    }
}

/// The lowest in the primary subnet. So the election follows a VRRP address that is lower than the routers' own, and
/// our own bridge, which queries from any of them, loses it.
fn querier_address(family: Family, link: &Link) -> Option<IpAddr> {
    let Some(primary) = primary(family, link) else {
        return (family == Family::Ipv6).then(|| stand_in(link));
    };
    let is_alike = |address: &&Address| match family {
        Family::Ipv4 => primary.subnet.contains(&address.local),
        Family::Ipv6 => is_link_local(address.local) && address.tentative == primary.tentative,
    };
    addresses(family, link)
        .filter(is_alike)
        .map(|address| address.local)
        .min()
        .or(Some(primary.local))
}

/// Nodes ignore MLD that is not from a link-local address, so a link without one gets that of RFC 4291. Without a
/// hardware address, the identifier of its IPv6 address is what differs from node to node.
fn stand_in(link: &Link) -> IpAddr {
    let from_address = link.addresses.iter().find_map(|address| match address.local {
        IpAddr::V6(address) if address.to_bits() as u64 != 0 => Some(address.to_bits() as u64),
        _ => None,
    });
    let identifier = match link.hardware_address[..] {
        [a, b, c, d, e, f] => u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]),
        _ => from_address.unwrap_or(u64::MAX - u64::from(link.index) - 0x100),
    };
    Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(identifier)).into()
}
