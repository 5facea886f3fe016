//! The kernel's unicast routes, as far as a VPN's site, its core link and PIM's reverse paths follow from them.
#![forbid(unsafe_code)]

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, RawFd};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteType};

use crate::route::{Route, dump_table};
use crate::socket::{self, Subscription};

/// That of FRR's static routes.
const RTPROT_ZSTATIC: u8 = 196;
const RTNH_F_DEAD: u8 = 0x01;
const RTNH_F_LINKDOWN: u8 = 0x10;

fn family(ipv6: bool) -> AddressFamily {
    if ipv6 {
        AddressFamily::Inet6
    } else {
        AddressFamily::Inet
    }
}

fn is_learnt(header: &RouteHeader) -> bool {
    let connected_or_static = [
        libc::RTPROT_KERNEL,
        libc::RTPROT_BOOT,
        libc::RTPROT_STATIC,
        RTPROT_ZSTATIC,
    ];
    !connected_or_static.contains(&header.protocol.into())
}

fn is_connected_or_static(header: &RouteHeader) -> bool {
    header.kind == RouteType::Unicast && !is_learnt(header)
}

fn is_usable(next_hop_flags: u8) -> bool {
    next_hop_flags & (RTNH_F_DEAD | RTNH_F_LINKDOWN) == 0
}

/// The link and the gateway of each next hop that has a carrier.
fn usable_paths(route: &Route<'_>) -> Vec<(u32, Option<IpAddr>)> {
    let mut paths = Vec::new();
    // A route with a single next hop has that hop's flags in the lowest byte of its own.
    if let Some(link) = route.number(libc::RTA_OIF)
        && is_usable(route.header.flags.bits() as u8)
    {
        paths.push((link, route.gateway()));
    }
    for hop in route.next_hops() {
        if is_usable(hop.flags) {
            paths.push((hop.link, hop.gateway));
        }
    }
    paths
}

fn destination(route: &Route<'_>) -> Option<IpNet> {
    // A default route has no such attribute.
    let address = match route.address(libc::RTA_DST) {
        Some(address) => address,
        None if route.header.address_family == AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        None => Ipv4Addr::UNSPECIFIED.into(),
    };
    IpNet::new(address, route.header.destination_prefix_length).ok()
}

/// One next hop of a unicast route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnicastRoute {
    pub prefix: IpNet,
    pub link: u32,
    /// It is neither connected nor static.
    pub is_learnt: bool,
}

/// Passes on each unicast route of a table, once for each next hop that has a carrier.
pub fn unicast_routes(ipv6: bool, table: u32, mut each: impl FnMut(UnicastRoute)) -> io::Result<()> {
    dump_table(family(ipv6), table, |route| {
        if route.header.kind == RouteType::Unicast
            && let Some(prefix) = destination(route)
        {
            for (link, _) in usable_paths(route) {
                each(UnicastRoute {
                    prefix: prefix.trunc(),
                    link,
                    is_learnt: is_learnt(&route.header),
                });
            }
        }
    })
}

/// Passes on each connected or static prefix of a table, once for each link that it is reached through.
pub fn site_routes(ipv6: bool, table: u32, mut each: impl FnMut(IpNet, u32)) -> io::Result<()> {
    unicast_routes(ipv6, table, |route| {
        if !route.is_learnt {
            each(route.prefix, route.link);
        }
    })
}

/// rtnetlink's builder would fill in a table, a protocol and a type, which strict checking refuses in a lookup.
fn lookup_request(destination: IpAddr) -> RouteMessage {
    let mut request = RouteMessage::default();
    request.header.address_family = family(destination.is_ipv6());
    request.header.destination_prefix_length = IpNet::from(destination).prefix_len();
    request.attributes.push(RouteAttribute::Destination(destination.into()));
    request
}

/// The link on which the VRF with this index, or else the default VRF, would send to an address.
pub fn link_towards(address: IpAddr, vrf: Option<u32>) -> Option<u32> {
    let mut request = lookup_request(address);
    if let Some(vrf) = vrf {
        request.attributes.push(RouteAttribute::Oif(vrf));
    }
    let mut link = None;
    socket::request(libc::RTM_GETROUTE, &request, NLM_F_ACK, |answer| {
        link = Route::parse(answer.payload).and_then(|route| route.number(libc::RTA_OIF));
    })
    .ok()?;
    link
}

/// The link and the neighbour of each of the default VRF's equal paths to an address. On a link, that is the address.
pub fn paths_towards(address: IpAddr) -> io::Result<Vec<(u32, IpAddr)>> {
    let mut request = lookup_request(address);
    let mut paths = Vec::new();
    // Without `nexthop_compat_mode`, a route that has a nexthop object names no path, and the plain lookup gives one.
    for flags in [RouteFlags::FibMatch, RouteFlags::empty()] {
        request.header.flags = flags;
        let outcome = socket::request(libc::RTM_GETROUTE, &request, NLM_F_ACK, |answer| {
            if let Some(route) = Route::parse(answer.payload)
                && route.header.kind == RouteType::Unicast
            {
                paths = usable_paths(&route);
            }
        });
        match outcome {
            Err(error) if !is_refusal(&error) => return Err(error),
            Ok(_) if paths.is_empty() => {}
            _ => break,
        }
    }
    Ok(paths
        .into_iter()
        .map(|(link, gateway)| (link, gateway.unwrap_or(address)))
        .collect())
}

/// What no route, `unreachable`, `prohibit` and `blackhole` give.
fn is_refusal(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL)
    )
}

/// The route that the kernel would take to one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteLookup {
    /// The address is the box's own.
    pub is_local: bool,
    pub link: u32,
    pub gateway: Option<IpAddr>,
    /// What the box would send from.
    pub source: Option<IpAddr>,
    /// The `RTPROT_` number of whoever made the route.
    pub protocol: u8,
    pub metric: u32,
}

impl RouteLookup {
    /// In the VRF with this index, or else in the default one. `None` if there is no route.
    pub fn of(address: IpAddr, vrf: Option<u32>) -> Option<Self> {
        let mut request = lookup_request(address);
        if let Some(vrf) = vrf {
            request.attributes.push(RouteAttribute::Oif(vrf));
        }
        let mut found = None;
        socket::request(libc::RTM_GETROUTE, &request, NLM_F_ACK, |answer| {
            found = Route::parse(answer.payload).and_then(|route| Self::read(&route));
        })
        .ok()?;
        let mut found = found?;
        // Only this form has the protocol and the metric, and only the other says which of several paths is taken.
        request.header.flags = RouteFlags::FibMatch;
        socket::request(libc::RTM_GETROUTE, &request, NLM_F_ACK, |answer| {
            if let Some(route) = Route::parse(answer.payload) {
                found.protocol = route.header.protocol.into();
                found.metric = route.number(libc::RTA_PRIORITY).unwrap_or(0);
            }
        })
        .ok()?;
        Some(found)
    }

    fn read(route: &Route<'_>) -> Option<Self> {
        if !matches!(route.header.kind, RouteType::Unicast | RouteType::Local) {
            return None;
        }
        Some(Self {
            is_local: route.header.kind == RouteType::Local,
            link: route.number(libc::RTA_OIF)?,
            gateway: route.gateway(),
            source: route.address(libc::RTA_PREFSRC),
            protocol: 0,
            metric: 0,
        })
    }
}

/// Whether the default VRF can send to an address. With a source of the same family, rules that select by it apply.
pub fn has_route(address: IpAddr, source: Option<IpAddr>) -> io::Result<bool> {
    let mut request = lookup_request(address);
    if let Some(source) = source {
        request.header.source_prefix_length = IpNet::from(source).prefix_len();
        request.attributes.push(RouteAttribute::Source(source.into()));
    }
    match socket::request(libc::RTM_GETROUTE, &request, NLM_F_ACK, |_| {}) {
        Ok(_) => Ok(true),
        Err(error) if is_refusal(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Whether the kernel would drop this multicast on arrival because of its source: by `rp_filter`, or as one of its own.
///
/// It looks at the source only on a link that has joined the group or is in a multicast routing table.
pub fn refuses_source(link: u32, source: Ipv4Addr, group: Ipv4Addr) -> bool {
    let mut request = lookup_request(group.into());
    request.header.source_prefix_length = 32;
    request.attributes.push(RouteAttribute::Source(source.into()));
    request.attributes.push(RouteAttribute::Iif(link));
    // Without it, the kernel would go on to ask the routing daemon for a route.
    request.header.flags = RouteFlags::FibMatch;
    let outcome = socket::request(libc::RTM_GETROUTE, &request, NLM_F_ACK, |_| {});
    outcome.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EXDEV | libc::EINVAL)))
}

/// Tells which tables [`site_routes`] has to read again. The kernel says nothing of IPv4 routes that go with their
/// link or address.
pub struct RouteMonitor {
    events: Subscription,
}

impl RouteMonitor {
    /// The socket does not block.
    pub fn open() -> io::Result<Self> {
        let events = Subscription::open(libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE)?;
        Ok(Self { events })
    }

    /// Reads one datagram of events. After any error but `WouldBlock`, every table may have changed.
    pub fn read(&mut self) -> io::Result<impl Iterator<Item = u32>> {
        Ok(self.events.receive()?.filter_map(|message| {
            let route = Route::parse(message.payload)?;
            // A route of another kind may have replaced one of ours.
            let replaces = message.flags & NLM_F_REPLACE != 0;
            if replaces || is_connected_or_static(&route.header) {
                route.table()
            } else {
                None
            }
        }))
    }

    /// Like [`RouteMonitor::read`], but gives the destinations of the routes that came or went, of any kind and table.
    pub fn read_destinations(&mut self) -> io::Result<impl Iterator<Item = IpNet>> {
        let routes = self
            .events
            .receive()?
            .filter_map(|message| Route::parse(message.payload));
        Ok(routes.filter_map(|route| destination(&route)))
    }

    /// Like [`RouteMonitor::read_destinations`], with the table of each.
    pub fn read_changes(&mut self) -> io::Result<impl Iterator<Item = (u32, IpNet)>> {
        Ok(self.events.receive()?.filter_map(|message| {
            let route = Route::parse(message.payload)?;
            Some((route.table()?, destination(&route)?))
        }))
    }
}

impl AsRawFd for RouteMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.events.socket.as_raw_fd()
    }
}
