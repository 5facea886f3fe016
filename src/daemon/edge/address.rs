//! Which address a port speaks from.

use std::net::{IpAddr, Ipv6Addr};

use mcastd_config::Family;
use mcastd_netlink::Link;

use crate::membership::Attachment;
use crate::proxy::Port;
use crate::wire::ip::is_ipv6_link_local;

pub fn attachment(family: Family, port: &Port, link: &Link) -> Attachment {
    let addresses = || link.addresses.iter().filter(|address| Family::of(address.local) == family);
    let own = match family {
        Family::Ipv4 => addresses().min_by_key(|it| matches!(it.local, IpAddr::V4(ip) if ip.is_link_local())),
        Family::Ipv6 => addresses().filter(|it| is_ipv6_link_local(it.local)).min_by_key(|it| it.tentative),
    };
    let address = match port.upstream() {
        // RFC 9777 section 5.2.14: a host reports from :: until its address is valid.
        Some(upstream) => upstream.sender_address.or(own.filter(|own| !own.tentative).map(|own| own.local)),
        None => own.map(|own| own.local).or((family == Family::Ipv6).then(|| stand_in(link))),
    };
    Attachment {
        address: address.unwrap_or(family.unspecified()),
        subnets: addresses().map(|address| address.subnet).collect(),
        mtu: link.mtu,
        run: link.run,
    }
}

/// Hosts ignore queries that are not from a link-local address, so a link without one gets that of RFC 4291.
fn stand_in(link: &Link) -> IpAddr {
    let identifier = match link.hardware_address[..] {
        [a, b, c, d, e, f] => u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]),
        _ => u64::MAX - u64::from(link.index) - 0x100,
    };
    Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(identifier)).into()
}
