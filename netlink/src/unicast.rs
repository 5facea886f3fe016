//! The kernel's unicast routes, as far as a VPN's site and its core link follow from them.
#![forbid(unsafe_code)]

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, RawFd};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_REPLACE};
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::route::{ROUTE_HEADER_LEN, dump_table};
use crate::socket::{self, DATAGRAM_CAPACITY, attribute, ip_address, number};

/// That of FRR's static routes.
const RTPROT_ZSTATIC: u8 = 196;
/// `RTNH_F_DEAD` and `RTNH_F_LINKDOWN`.
const UNUSABLE: u8 = 0x11;

fn family(ipv6: bool) -> AddressFamily {
    if ipv6 {
        AddressFamily::Inet6
    } else {
        AddressFamily::Inet
    }
}

fn is_connected_or_static(header: &RouteHeader) -> bool {
    let protocols = [
        libc::RTPROT_KERNEL,
        libc::RTPROT_BOOT,
        libc::RTPROT_STATIC,
        RTPROT_ZSTATIC,
    ];
    header.kind == RouteType::Unicast && protocols.contains(&header.protocol.into())
}

/// The links of the next hops that have a carrier.
fn usable_links(header: &RouteHeader, body: &[u8]) -> Vec<u32> {
    let single = attribute(body, libc::RTA_OIF)
        .and_then(number)
        .filter(|_| header.flags.bits() as u8 & UNUSABLE == 0);
    let (mut links, mut hops) = (
        Vec::from_iter(single),
        attribute(body, libc::RTA_MULTIPATH).unwrap_or_default(),
    );
    while let Some(&[low, high, flags, _, ref index @ ..]) = hops.first_chunk::<8>() {
        links.extend((flags & UNUSABLE == 0).then_some(u32::from_ne_bytes(*index)));
        hops = hops
            .get(usize::from(u16::from_ne_bytes([low, high])).max(8).next_multiple_of(4)..)
            .unwrap_or_default();
    }
    links
}

fn destination(header: &RouteHeader, body: &[u8]) -> Option<IpNet> {
    let is_ipv6 = header.address_family == AddressFamily::Inet6;
    let default = if is_ipv6 {
        IpAddr::from([0; 16])
    } else {
        IpAddr::from([0; 4])
    };
    let address = attribute(body, libc::RTA_DST).and_then(ip_address).unwrap_or(default);
    IpNet::new(address, header.destination_prefix_length).ok()
}

/// Passes on each connected or static prefix of a table, once for each link that it is reached through.
pub fn site_routes(ipv6: bool, table: u32, mut each: impl FnMut(IpNet, u32)) -> io::Result<()> {
    dump_table(family(ipv6), table, |header, body| {
        if let Some(prefix) = destination(header, body).filter(|_| is_connected_or_static(header)) {
            usable_links(header, body)
                .into_iter()
                .for_each(|link| each(prefix.trunc(), link));
        }
    })
}

/// The link on which the VRF with this index, or else the default VRF, would send to an address.
pub fn link_towards(address: IpAddr, vrf: Option<u32>) -> Option<u32> {
    let mut request = RouteMessage::default();
    request.header.address_family = family(address.is_ipv6());
    request.header.destination_prefix_length = IpNet::from(address).prefix_len();
    request.attributes.push(RouteAttribute::Destination(address.into()));
    request.attributes.extend(vrf.map(RouteAttribute::Oif));
    let mut link = None;
    let asked = socket::request(RouteNetlinkMessage::GetRoute(request), NLM_F_ACK, |answer| {
        link = answer
            .payload
            .get(ROUTE_HEADER_LEN..)
            .and_then(|body| attribute(body, libc::RTA_OIF))
            .and_then(number);
    });
    asked.ok().and(link)
}

/// Whether the kernel would drop this multicast on arrival because of its source: by `rp_filter`, or as one of its own.
///
/// It looks at the source only on a link that has joined the group or is in a multicast routing table.
pub fn refuses_source(link: u32, source: Ipv4Addr, group: Ipv4Addr) -> bool {
    let mut request = RouteMessage::default();
    request.header.address_family = AddressFamily::Inet;
    (
        request.header.source_prefix_length,
        request.header.destination_prefix_length,
    ) = (32, 32);
    // Without it, the kernel would go on to ask the routing daemon for a route.
    request.header.flags = RouteFlags::FibMatch;
    request.attributes = vec![
        RouteAttribute::Source(source.into()),
        RouteAttribute::Destination(group.into()),
        RouteAttribute::Iif(link),
    ];
    let outcome = socket::request(RouteNetlinkMessage::GetRoute(request), NLM_F_ACK, |_| {});
    outcome.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EXDEV | libc::EINVAL)))
}

/// Tells which tables [`site_routes`] has to read again. The kernel says nothing of IPv4 routes that go with their
/// link or address.
pub struct RouteMonitor {
    socket: Socket,
    datagram: Vec<u8>,
}

impl RouteMonitor {
    /// The socket does not block.
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(
            0,
            (libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE) as u32,
        ))?;
        socket.set_non_blocking(true)?;
        Ok(Self {
            socket,
            datagram: Vec::with_capacity(DATAGRAM_CAPACITY),
        })
    }

    /// Reads one datagram of events. After any error but `WouldBlock`, every table may have changed.
    pub fn read(&mut self) -> io::Result<impl Iterator<Item = u32>> {
        self.datagram.clear();
        self.socket.recv(&mut self.datagram, 0)?;
        Ok(socket::messages(&self.datagram).filter_map(|message| {
            // A route of another kind may have replaced one of ours.
            let replaces = message.flags & NLM_F_REPLACE != 0;
            RouteHeader::parse(message.payload)
                .ok()
                .filter(|header| replaces || is_connected_or_static(header))?;
            attribute(message.payload.get(ROUTE_HEADER_LEN..)?, libc::RTA_TABLE).and_then(number)
        }))
    }

    /// Like [`RouteMonitor::read`], but gives the destinations of the routes that came or went, of any kind and table.
    pub fn read_destinations(&mut self) -> io::Result<impl Iterator<Item = IpNet>> {
        self.datagram.clear();
        self.socket.recv(&mut self.datagram, 0)?;
        Ok(socket::messages(&self.datagram).filter_map(|message| {
            destination(
                &RouteHeader::parse(message.payload).ok()?,
                message.payload.get(ROUTE_HEADER_LEN..)?,
            )
        }))
    }
}

impl AsRawFd for RouteMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
