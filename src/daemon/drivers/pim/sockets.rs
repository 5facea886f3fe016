//! The sockets that PIM messages come and go through. They outlast a restart, with what has arrived meanwhile.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::os::fd::AsRawFd;

use libc::{BPF_JEQ, BPF_JGE};
use mcastd_config::Family;
use mcastd_netlink::Link;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::unix::AsyncFd;

use crate::daemon::kernel::joins::joined_socket;
use crate::daemon::kernel::link_socket::{LinkSocket, bpf, link_filter};
use crate::daemon::kernel::store::{Kept, Store};
use crate::daemon::kernel::watch;
use crate::datapath::enlarge_buffers;
use crate::state::TableId;
use crate::wire::DecodeError;
use crate::wire::pim::{self, Message, Packet, all_pim_routers};

const BUFFER_SIZE: i32 = 8 << 20;
const NETWORK_CONTROL: u8 = 0xc0;
const PACKET_PRIORITY: u8 = 7;

/// For the messages to ALL-PIM-ROUTERS on one link.
pub(super) struct LinkEnd {
    pub link: Link,
    pub socket: AsyncFd<LinkSocket>,
    _kept: Kept,
    /// A snooping switch floods 224.0.0.13, but passes ff02::d only to those that report it.
    _membership: Option<Socket>,
}

impl LinkEnd {
    pub fn obtain(family: Family, link: &Link, store: &mut Store) -> io::Result<Self> {
        use bpf::{jump, keep, load_byte};
        let mut filter = link_filter(family);
        filter.extend([
            load_byte(family.pick(9, 6)),
            jump(BPF_JEQ, pim::PROTOCOL.into(), 0, 3),
            load_byte(family.pick(16, 24)),
            jump(BPF_JGE, family.pick(224, 255), 0, 1),
            keep(u32::MAX),
            keep(0),
        ]);
        let (socket, kept) = LinkSocket::obtain_with("pim-link", &filter, family, link.index, store)?;
        socket.set_priority(PACKET_PRIORITY)?;
        let membership = match family {
            Family::Ipv4 => None,
            // It fails where IPv6 is disabled, and PIM does not run then.
            Family::Ipv6 => joined_socket(link.index, all_pim_routers(family), None).ok(),
        };
        Ok(Self {
            link: link.clone(),
            socket: watch(socket)?,
            _kept: kept,
            _membership: membership,
        })
    }

    pub fn send(&self, packet: &Packet) -> io::Result<()> {
        let socket = self.socket.get_ref();
        socket.send(&self.link, packet.destination, &packet.encode())
    }
}

/// For the Registers and Register-Stops of one table.
pub(super) struct UnicastEnd {
    pub socket: AsyncFd<Socket>,
    _kept: Kept,
}

fn open_raw(family: Family) -> io::Result<Socket> {
    let domain = family.pick(Domain::IPV4, Domain::IPV6);
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(i32::from(pim::PROTOCOL).into()))?;
    enlarge_buffers(&socket, BUFFER_SIZE, BUFFER_SIZE)?;
    match family {
        Family::Ipv4 => {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            socket.set_multicast_all_v4(false)?;
        }
        Family::Ipv6 => {
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            socket.set_multicast_all_v6(false)?;
        }
    }
    Ok(socket)
}

/// A Register has the DSCP and ECN of its data (RFC 7761 section 4.4.1).
fn traffic_class(message: &Message) -> u8 {
    let Message::Register(pim::Register { data: Some(data), .. }) = message else {
        return NETWORK_CONTROL;
    };
    match data[..] {
        [first, second, ..] if first >> 4 == 6 => first << 4 | second >> 4,
        [_, class, ..] => class,
        _ => 0,
    }
}

impl UnicastEnd {
    /// `vrf` is the index of the table's device.
    pub fn obtain(table: TableId, vrf: Option<u32>, store: &mut Store) -> io::Result<Self> {
        let name = format!("pim-{}-{}", table.family.name(), table.vrf.unwrap_or(0));
        let adopt = |descriptor| {
            let socket = Socket::from(descriptor);
            (socket.device_index_v4().ok()?.map(NonZero::get) == vrf).then_some(socket)
        };
        let (socket, kept) = store.obtain(name, adopt, || {
            let socket = open_raw(table.family)?;
            socket.bind_device_by_index_v4(vrf.and_then(NonZero::new))?;
            Ok::<_, io::Error>(socket)
        })?;
        Ok(Self {
            socket: watch(socket)?,
            _kept: kept,
        })
    }

    pub fn send(&self, packet: &Packet) -> io::Result<()> {
        let payload = packet.encode_payload();
        let destination = SockaddrStorage::from(SocketAddr::new(packet.destination, 0));
        let send = |control: &[ControlMessage<'_>]| {
            let parts = [IoSlice::new(&payload)];
            sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                control,
                MsgFlags::empty(),
                Some(&destination),
            )
        };
        let class = traffic_class(&packet.message);
        match packet.source {
            IpAddr::V4(source) => {
                let info = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr {
                        s_addr: source.to_bits().to_be(),
                    },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                send(&[ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Tos(&class)])?
            }
            IpAddr::V6(source) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: source.octets(),
                    },
                    ipi6_ifindex: 0,
                };
                send(&[
                    ControlMessage::Ipv6PacketInfo(&info),
                    ControlMessage::Ipv6TClass(&class.into()),
                ])?
            }
        };
        Ok(())
    }
}

/// A message, with the index of the link that it came in on.
type Arrival = (u32, Result<Packet, DecodeError>);

pub(super) fn receive_unicast(socket: &Socket, buffer: &mut [u8]) -> io::Result<Option<Arrival>> {
    let mut control = nix::cmsg_space!(libc::in6_pktinfo);
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let length = message.bytes;
    let sender = message
        .address
        .and_then(|address| Some(address.as_sockaddr_in6()?.ip()));
    let info = message.cmsgs()?.next();
    let bytes = &buffer[..length];
    match (info, sender) {
        (Some(ControlMessageOwned::Ipv4PacketInfo(info)), _) => {
            Ok(Some((info.ipi_ifindex as u32, Packet::decode(bytes))))
        }
        (Some(ControlMessageOwned::Ipv6PacketInfo(info)), Some(sender)) => {
            let destination = IpAddr::from(info.ipi6_addr.s6_addr);
            // A raw socket for IPv6 also gets what the links' own sockets do.
            if destination.is_multicast() {
                return Ok(None);
            }
            let packet = Packet::decode_payload(sender.into(), destination, bytes);
            Ok(Some((info.ipi6_ifindex, packet)))
        }
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}
