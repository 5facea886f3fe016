//! Setting up the devices that mcastd owns.
#![forbid(unsafe_code)]

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{DefaultNla, Emitable, NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::AddressScope;
use netlink_packet_route::link::LinkAttribute;
use netlink_packet_route::route::{RouteMessage, RouteProtocol, RouteScope, RouteType};
use netlink_packet_route::tc::{TcHandle, TcHeader};
use rtnetlink::{AddressMessageBuilder, LinkUnspec, RouteMessageBuilder};

use crate::link::LINK_HEADER_LEN;
use crate::socket::{self, attribute};

/// RFC 7600's dummy address.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
pub(crate) const IFLA_INET_CONF: u16 = 1;
pub(crate) const IPV4_DEVCONF_RP_FILTER: u16 = 8;
/// Its place among the counters of `struct rtnl_link_stats64`.
const TX_DROPPED: usize = 7;

pub struct DeviceSettings {
    pub mtu: u32,
    /// How many packets may wait to be read.
    pub queue_length: u32,
    /// The index of the VRF device that it belongs to.
    pub vrf: Option<u32>,
}

/// What exists already is as good as made.
pub(crate) fn change(kind: u16, body: &dyn Emitable, flags: u16) -> io::Result<()> {
    match socket::request(kind, body, NLM_F_ACK | flags, |_| {}) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

pub(crate) fn nested(kind: u16, value: Vec<u8>) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value);
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

/// A request that is encoded already.
pub(crate) struct Body(pub Vec<u8>);

impl Emitable for Body {
    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer[..self.0.len()].copy_from_slice(&self.0);
    }
}

pub(crate) fn string(kind: u16, value: &str) -> Vec<u8> {
    nested(kind, format!("{value}\0").into_bytes())
}

/// Sets the device's `rp_filter` to 0.
fn no_reverse_path_filter() -> LinkAttribute {
    let setting = nested(IPV4_DEVCONF_RP_FILTER, 0u32.to_ne_bytes().to_vec());
    let settings = nested(IFLA_INET_CONF, setting);
    let ipv4 = nested(libc::AF_INET as u16, settings);
    LinkAttribute::Other(DefaultNla::new(libc::IFLA_AF_SPEC, ipv4))
}

/// Brings a tun device up, so that it takes packets from any source.
pub fn set_up_device(index: u32, settings: &DeviceSettings) -> io::Result<()> {
    let mut link = LinkUnspec::new_with_index(index)
        .mtu(settings.mtu)
        .txqueuelen(settings.queue_length)
        .append_extra_attribute(no_reverse_path_filter())
        .up();
    if let Some(vrf) = settings.vrf {
        link = link.controller(vrf);
    }
    change(libc::RTM_SETLINK, &link.build(), 0)?;
    add_dummy_address(index)
}

/// A tun device has its own queue, so each packet would pass a qdisc for nothing. On a device that is up, this loses
/// the packets of a moment.
pub fn go_without_qdisc(index: u32) -> io::Result<()> {
    let header = TcHeader {
        index: index.cast_signed(),
        parent: TcHandle::ROOT,
        ..TcHeader::default()
    };
    let mut bytes = vec![0; header.buffer_len()];
    header.emit(&mut bytes);
    bytes.extend(string(libc::TCA_KIND, "noqueue"));
    change(libc::RTM_NEWQDISC, &Body(bytes), NLM_F_CREATE | NLM_F_EXCL)
}

/// udev may switch loose filtering on afterwards, which drops everything on a device without an address.
pub(crate) fn add_dummy_address(index: u32) -> io::Result<()> {
    let mut address = AddressMessageBuilder::<Ipv4Addr>::new()
        .index(index)
        .address(DUMMY_ADDRESS, 32)
        .build();
    address.header.scope = AddressScope::Host;
    change(libc::RTM_NEWADDR, &address, NLM_F_CREATE)
}

fn local_route(index: u32, prefix: IpNet) -> RouteMessage {
    let length = prefix.prefix_len();
    match prefix {
        IpNet::V4(prefix) => {
            let route = RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(prefix.addr(), length);
            deliver_locally(route, index)
        }
        IpNet::V6(prefix) => {
            let route = RouteMessageBuilder::<Ipv6Addr>::new().destination_prefix(prefix.addr(), length);
            deliver_locally(route, index)
        }
    }
}

fn deliver_locally<Address>(route: RouteMessageBuilder<Address>, index: u32) -> RouteMessage {
    route
        .output_interface(index)
        .table_id(libc::RT_TABLE_LOCAL.into())
        .protocol(RouteProtocol::Static)
        .scope(RouteScope::Host)
        .kind(RouteType::Local)
        .build()
}

/// Makes the box take every address of the prefix as its own. The route goes when the device does.
pub fn add_local_route(index: u32, prefix: IpNet) -> io::Result<()> {
    change(
        libc::RTM_NEWROUTE,
        &local_route(index, prefix),
        NLM_F_CREATE | NLM_F_APPEND,
    )
}

pub fn remove_local_route(index: u32, prefix: IpNet) -> io::Result<()> {
    change(libc::RTM_DELROUTE, &local_route(index, prefix), 0)
}

/// The packets that found a tun device's queue full.
pub fn transmit_drops(index: u32) -> io::Result<u64> {
    let link = LinkUnspec::new_with_index(index).build();
    let mut drops = 0;
    socket::request(libc::RTM_GETLINK, &link, NLM_F_ACK, |answer| {
        drops = link_counter(answer.payload, TX_DROPPED).unwrap_or(0);
    })?;
    Ok(drops)
}

fn link_counter(payload: &[u8], place: usize) -> Option<u64> {
    let statistics = attribute(payload.get(LINK_HEADER_LEN..)?, libc::IFLA_STATS64)?;
    let (counters, _) = statistics.as_chunks();
    counters.get(place).copied().map(u64::from_ne_bytes)
}
