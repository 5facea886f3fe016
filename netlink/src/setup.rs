//! Setting up the devices that mcastd owns.
#![forbid(unsafe_code)]

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use netlink_packet_core::{DefaultNla, Emitable, NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE};
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::socket::{self, attribute};

/// RFC 7600's dummy address.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_RP_FILTER: u16 = 8;

pub struct DeviceSettings {
    pub mtu: u32,
    /// How many packets may wait to be read.
    pub queue_length: u32,
    /// The index of the VRF device that it belongs to.
    pub vrf: Option<u32>,
}

/// What exists already is as good as made.
fn change(body: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    match socket::request(body, NLM_F_ACK | flags, |_| {}) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

fn link_message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    (link.header.index, link.attributes) = (index, attributes);
    link
}

fn nested(kind: u16, value: Vec<u8>) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value);
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

/// Brings a tun device up, so that it takes packets from any source.
pub fn set_up_device(index: u32, settings: &DeviceSettings) -> io::Result<()> {
    let no_filter = nested(
        libc::AF_INET as u16,
        nested(IFLA_INET_CONF, nested(IPV4_DEVCONF_RP_FILTER, vec![0; 4])),
    );
    let mut link = link_message(
        index,
        vec![
            LinkAttribute::Mtu(settings.mtu),
            LinkAttribute::TxQueueLen(settings.queue_length),
            LinkAttribute::Other(DefaultNla::new(libc::IFLA_AF_SPEC, no_filter)),
        ],
    );
    link.attributes.extend(settings.vrf.map(LinkAttribute::Controller));
    (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
    change(RouteNetlinkMessage::SetLink(link), 0)?;
    // udev may switch loose filtering on afterwards, which drops everything on a device without an address.
    let mut address = AddressMessage::default();
    (address.header.family, address.header.index) = (AddressFamily::Inet, index);
    (address.header.prefix_len, address.header.scope) = (32, AddressScope::Host);
    address.attributes = vec![AddressAttribute::Local(DUMMY_ADDRESS.into())];
    change(RouteNetlinkMessage::NewAddress(address), NLM_F_CREATE)
}

fn local_route(index: u32, prefix: IpNet) -> RouteMessage {
    let (family, destination) = match prefix.addr() {
        IpAddr::V4(address) => (AddressFamily::Inet, RouteAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, RouteAddress::Inet6(address)),
    };
    let mut route = RouteMessage::default();
    let header = &mut route.header;
    (header.address_family, header.destination_prefix_length) = (family, prefix.prefix_len());
    (header.table, header.protocol) = (libc::RT_TABLE_LOCAL, RouteProtocol::Static);
    (header.scope, header.kind) = (RouteScope::Host, RouteType::Local);
    route.attributes = vec![RouteAttribute::Destination(destination), RouteAttribute::Oif(index)];
    route
}

/// Makes the box take every address of the prefix as its own. The route goes when the device does.
pub fn add_local_route(index: u32, prefix: IpNet) -> io::Result<()> {
    change(
        RouteNetlinkMessage::NewRoute(local_route(index, prefix)),
        NLM_F_CREATE | NLM_F_APPEND,
    )
}

pub fn remove_local_route(index: u32, prefix: IpNet) -> io::Result<()> {
    change(RouteNetlinkMessage::DelRoute(local_route(index, prefix)), 0)
}

/// The packets that found a tun device's queue full.
pub fn transmit_drops(index: u32) -> io::Result<u64> {
    const TX_DROPPED: usize = 7;
    let mut drops = 0;
    socket::request(
        RouteNetlinkMessage::GetLink(link_message(index, Vec::new())),
        NLM_F_ACK,
        |message| {
            let counters = message
                .payload
                .get(crate::link::LINK_HEADER_LEN..)
                .and_then(|it| attribute(it, libc::IFLA_STATS64));
            drops = counters
                .and_then(|it| it.as_chunks().0.get(TX_DROPPED))
                .map_or(0, |&bytes| u64::from_ne_bytes(bytes));
        },
    )?;
    Ok(drops)
}
