//! The sockets that tunnels run over.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use libc::{SOL_IP, SOL_IPV6, SOL_SOCKET, SOL_UDP};
use mcastd_config::Family;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};
use socket2::{Domain, Socket, Type};

use super::syscall::{Outgoing, get_option, send_many, set_option};
use crate::amt::Bounce;

const RECEIVE_BUFFER: i32 = 16 << 20;
/// All peers share a socket, and what waits for one on a slow link or for a dead neighbour is charged to it. So the
/// limit is out of reach, and the kernel's queues for each link and neighbour are what bounds memory.
const SEND_BUFFER: i32 = 256 << 20;
const UDP_NO_CHECK6_RX: i32 = 102;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// On this port; 0 for any.
    Udp(u16),
}

/// Past `net.core.rmem_max` and `wmem_max` this takes CAP_NET_ADMIN; without it, those apply.
pub fn enlarge_buffers(socket: &Socket, receive: i32, send: i32) -> io::Result<()> {
    let set = |forced, plain, size| {
        set_option(socket, SOL_SOCKET, forced, size).or_else(|_| set_option(socket, SOL_SOCKET, plain, size))
    };
    set(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, receive).and(set(libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, send))
}

fn domain(family: Family) -> Domain {
    family.pick(Domain::IPV4, Domain::IPV6)
}

/// A socket on all addresses of the family, which does not block.
///
/// It never fragments, and sets DF (RFC 7450 section 5.3.3.6.3). It also ignores the kernel's idea of the path MTU,
/// which anyone can lower.
pub fn open_socket(family: Family, transport: Transport) -> io::Result<Socket> {
    let Transport::Udp(port) = transport;
    let socket = Socket::new(domain(family), Type::DGRAM.nonblocking(), None)?;
    let ipv4: &[_] = &[
        (SOL_IP, libc::IP_PKTINFO, 1),
        (SOL_IP, libc::IP_RECVERR, 1),
        (SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
    ];
    let ipv6: &[_] = &[
        (SOL_IPV6, libc::IPV6_V6ONLY, 1),
        (SOL_IPV6, libc::IPV6_RECVPKTINFO, 1),
        (SOL_IPV6, libc::IPV6_RECVERR, 1),
        (SOL_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE),
        (SOL_IPV6, libc::IPV6_DONTFRAG, 1),
        // To answer from an address that is ours only by a route.
        (SOL_IP, libc::IP_FREEBIND, 1),
        (SOL_UDP, UDP_NO_CHECK6_RX, 1),
    ];
    family.pick(ipv4, ipv6).iter().try_for_each(|&(level, option, value)| set_option(&socket, level, option, value))?;
    // A kernel without GRO hands over one datagram at a time.
    let _ = set_option(&socket, SOL_UDP, libc::UDP_GRO, 1);
    enlarge_buffers(&socket, RECEIVE_BUFFER, SEND_BUFFER)?;
    socket.bind(&SocketAddr::new(family.unspecified(), port).into())?;
    Ok(socket)
}

/// The source address and the MTU of the kernel's route to a peer. Nothing is sent.
pub fn route_to(peer: SocketAddr, device: Option<&str>) -> Option<(IpAddr, u16)> {
    let family = Family::of(peer.ip());
    let socket = Socket::new(domain(family), Type::DGRAM, None).ok()?;
    device.map_or(Ok(()), |device| socket.bind_device(Some(device.as_bytes()))).ok()?;
    socket.connect(&peer.into()).ok()?;
    let (level, option) = family.pick((SOL_IP, libc::IP_MTU), (SOL_IPV6, libc::IPV6_MTU));
    let mtu = get_option(&socket, level, option).ok()?.try_into().unwrap_or(u16::MAX);
    Some((socket.local_addr().ok()?.as_socket()?.ip(), mtu))
}

/// At most one for each family. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Sockets([Option<Arc<Socket>>; 2]);

impl Sockets {
    pub fn get(&self, family: Family) -> Option<&Socket> {
        self.0[family as usize].as_deref()
    }

    pub fn set(&mut self, family: Family, socket: Option<Socket>) {
        self.0[family as usize] = socket.map(Arc::new);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Socket> {
        self.0.iter().flatten().map(Arc::as_ref)
    }

    /// Sends one datagram. An unspecified `local` leaves the source to the kernel.
    pub fn send(&self, peer: SocketAddr, local: IpAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self.get(Family::of(peer.ip())).ok_or(io::ErrorKind::NetworkUnreachable)?;
        send_insisting(socket, &[Outgoing { peer, local, segment: None, parts: &[IoSlice::new(bytes)] }]).map(drop)
    }
}

/// ICMP about any peer makes the socket's next send fail, so an error is believed only when it repeats.
pub(super) fn send_insisting(socket: &Socket, messages: &[Outgoing<'_>]) -> io::Result<usize> {
    const ATTEMPTS: usize = 4;
    let from_icmp = |error: &io::Error| {
        !matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::EAGAIN | libc::EIO | libc::EINVAL))
    };
    let mut outcome = send_many(socket, messages);
    for _ in 1..ATTEMPTS {
        if outcome.as_ref().is_err_and(from_icmp) {
            outcome = send_many(socket, messages);
        }
    }
    outcome
}

/// Takes one entry of the socket's error queue. It is `None` if it says nothing of a peer.
pub(super) fn read_bounce(socket: &Socket) -> io::Result<Option<(SocketAddr, Bounce)>> {
    let mut control = [0; 256];
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
    let peer = message.address.and_then(|peer| {
        let ipv4 = peer.as_sockaddr_in().map(|&peer| SocketAddr::from(peer));
        ipv4.or(peer.as_sockaddr_in6().map(|&peer| SocketAddr::from(peer)))
    });
    let bounce = message.cmsgs().into_iter().flatten().find_map(|entry| {
        let (ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _)) = entry else {
            return None;
        };
        match (error.ee_errno as i32, error.ee_origin, error.ee_type) {
            (libc::EMSGSIZE, origin, _) => {
                Some(Bounce::TooBig { mtu: error.ee_info, local: origin == libc::SO_EE_ORIGIN_LOCAL })
            }
            (_, libc::SO_EE_ORIGIN_ICMP, 3) | (_, libc::SO_EE_ORIGIN_ICMP6, 1) => Some(Bounce::Unreachable),
            _ => None,
        }
    });
    Ok(peer.zip(bounce))
}
