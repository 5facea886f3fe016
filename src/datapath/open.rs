//! Opens the sockets that tunnels run over, with their options.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::sync::{Arc, Mutex};

use libc::{SOL_IP, SOL_IPV6, SOL_SOCKET, SOL_UDP};
use mcastd_config::Family;
use mcastd_netlink::LOOPBACK_INDEX;
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::syscall::{get_option, set_option};
use super::{Sockets, frames};
use crate::built;
use crate::wire::encapsulation::MPLS_PORT;

pub(super) const RECEIVE_BUFFER: i32 = 16 << 20;
/// A thread's peers share a socket, and what waits for one on a slow link or for a dead neighbour is charged to it. So the
/// limit is out of reach, and the kernel's queues for each link and neighbour are what bounds memory. Where it cannot
/// be raised, as in a container, [`super::outlet::Outlet`] has the same effect.
pub(super) const SEND_BUFFER: i32 = 256 << 20;
const UDP_NO_CHECK6_RX: i32 = 102;
const GRE_HOP_LIMIT: u32 = 64;

/// Past `net.core.rmem_max` and `wmem_max` this takes CAP_NET_ADMIN; without it, those apply.
pub fn enlarge_buffers(socket: &Socket, receive: i32, send: i32) -> io::Result<()> {
    let enlarge = |forced, plain, size| match set_option(socket, SOL_SOCKET, forced, size) {
        Ok(()) => Ok(()),
        Err(_) => set_option(socket, SOL_SOCKET, plain, size),
    };
    let receiving = enlarge(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, receive);
    let sending = enlarge(libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, send);
    receiving.and(sending)
}

fn domain(family: Family) -> Domain {
    family.pick(Domain::IPV4, Domain::IPV6)
}

/// It does not block, and may use an address that is ours only by a route, or not yet.
///
/// It never fragments, and sets DF (RFC 7450 section 5.3.3.6.3). It also ignores the kernel's idea of the path MTU,
/// which anyone can lower.
fn tunnel_socket(family: Family, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let socket = Socket::new(domain(family), kind.nonblocking(), protocol)?;
    match family {
        Family::Ipv4 => {
            switch_on(&socket, SOL_IP, libc::IP_PKTINFO)?;
            switch_on(&socket, SOL_IP, libc::IP_FREEBIND)?;
            set_option(&socket, SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
        }
        Family::Ipv6 => {
            switch_on(&socket, SOL_IPV6, libc::IPV6_RECVPKTINFO)?;
            switch_on(&socket, SOL_IPV6, libc::IPV6_DONTFRAG)?;
            switch_on(&socket, SOL_IPV6, libc::IPV6_FREEBIND)?;
            set_option(&socket, SOL_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
        }
    }
    enlarge_buffers(&socket, RECEIVE_BUFFER, SEND_BUFFER)?;
    Ok(socket)
}

fn switch_on(socket: &Socket, level: i32, option: i32) -> io::Result<()> {
    set_option(socket, level, option, 1)
}

fn switch_on_error_queue(socket: &Socket, family: Family) -> io::Result<()> {
    match family {
        Family::Ipv4 => switch_on(socket, SOL_IP, libc::IP_RECVERR),
        Family::Ipv6 => switch_on(socket, SOL_IPV6, libc::IPV6_RECVERR),
    }
}

fn udp_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = tunnel_socket(Family::of(address.ip()), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // A kernel without GRO hands over one datagram at a time.
    let _ = switch_on(&socket, SOL_UDP, libc::UDP_GRO);
    socket.bind(&address.into())?;
    Ok(socket)
}

/// For AMT: on all addresses of the family, and told of ICMP errors. Port 0 stands for any.
pub fn open_socket(family: Family, port: u16) -> io::Result<Socket> {
    let socket = udp_socket(SocketAddr::new(family.unspecified(), port))?;
    switch_on_error_queue(&socket, family)?;
    if family == Family::Ipv6 {
        switch_on(&socket, SOL_UDP, UDP_NO_CHECK6_RX)?;
    }
    Ok(socket)
}

/// Sends from the port of `shared`, and gets neither its datagrams nor its ICMP: it is bound to an address that nobody
/// talks to, so each message has to name its source.
pub(super) fn open_sender(shared: &Socket) -> io::Result<Socket> {
    // The port is open to other programs for as long as `shared` has the option, so one thread at a time sets it.
    static SHARING: Mutex<()> = Mutex::new(());
    let address = shared.local_addr()?.as_socket().ok_or(io::ErrorKind::Unsupported)?;
    let family = Family::of(address.ip());
    // The dummy address of RFC 7600, and the discard prefix of RFC 6666.
    let unused = family.pick(IpAddr::from([192, 0, 0, 8]), IpAddr::from([0x100, 0, 0, 0, 0, 0, 0, 1]));
    let socket = tunnel_socket(family, Type::DGRAM, None)?;
    // Without it, a packet that a full queue drops would count as sent.
    switch_on_error_queue(&socket, family)?;
    socket.set_recv_buffer_size(0)?;
    socket.set_reuse_address(true)?;
    let _sharing = SHARING.lock();
    shared.set_reuse_address(true)?;
    let bound = socket.bind(&SocketAddr::new(unused, address.port()).into());
    shared.set_reuse_address(false)?;
    bound?;
    Ok(socket)
}

/// It takes only packets to groups, and is of no use until [`Sockets::bind_gre`].
pub fn open_gre_socket(family: Family) -> io::Result<Socket> {
    let socket = tunnel_socket(family, Type::RAW, Some(libc::IPPROTO_GRE.into()))?;
    socket.bind_device_by_index_v4(NonZero::new(LOOPBACK_INDEX))?;
    socket.attach_filter(&multicast_filter(family))?;
    match family {
        Family::Ipv4 => {
            socket.set_multicast_ttl_v4(GRE_HOP_LIMIT)?;
            socket.set_multicast_loop_v4(false)?;
        }
        Family::Ipv6 => {
            socket.set_multicast_hops_v6(GRE_HOP_LIMIT)?;
            socket.set_multicast_loop_v6(false)?;
        }
    }
    Ok(socket)
}

/// A BPF program that tells groups by the first byte of the destination address.
fn multicast_filter(family: Family) -> [SockFilter; 4] {
    const LOAD_BYTE: u16 = (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16;
    const JUMP_IF_AT_LEAST: u16 = (libc::BPF_JMP | libc::BPF_JGE) as u16;
    const KEEP_BYTES: u16 = libc::BPF_RET as u16;
    let destination_offset = libc::SKF_NET_OFF + family.pick(16, 24);
    let lowest_of_groups = family.pick(224, 255);
    [
        SockFilter::new(LOAD_BYTE, 0, 0, destination_offset as u32),
        SockFilter::new(JUMP_IF_AT_LEAST, 0, 1, lowest_of_groups),
        SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
        SockFilter::new(KEEP_BYTES, 0, 0, 0),
    ]
}

/// On a random one of the dynamic ports (RFC 7510 section 3).
fn mpls_source_socket(local: IpAddr) -> io::Result<Socket> {
    const RETRIES: usize = 8;
    let try_port = || udp_socket(SocketAddr::new(local, fastrand::u16(49152..)));
    for _ in 0..RETRIES {
        if let Ok(socket) = try_port() {
            return Ok(socket);
        }
    }
    try_port()
}

pub fn open_mpls_socket(local: IpAddr) -> io::Result<Socket> {
    udp_socket(SocketAddr::new(local, MPLS_PORT))
}

/// For the provider tunnels.
pub struct CoreSockets {
    pub sending: Sockets,
    pub receiving: Sockets,
}

impl CoreSockets {
    /// Adds those to send MPLS from.
    pub fn around(local: IpAddr, mpls: Socket, gre: Socket) -> io::Result<Self> {
        let family = Family::of(local);
        let source = mpls_source_socket(local)?;
        source.set_recv_buffer_size(0)?;
        let gre = Arc::new(gre);
        let mut sending = Sockets::with_gre(family, source, Arc::clone(&gre));
        if built::MPLS {
            sending.frames = Some(Arc::new(frames::open_sender()?));
        }
        Ok(Self {
            sending,
            receiving: Sockets::with_gre(family, mpls, gre),
        })
    }
}

/// The source address and the MTU of the kernel's route to a peer. Nothing is sent.
pub fn route_to(peer: SocketAddr, device: Option<&str>) -> Option<(IpAddr, u16)> {
    let family = Family::of(peer.ip());
    let socket = Socket::new(domain(family), Type::DGRAM, None).ok()?;
    if let Some(device) = device {
        socket.bind_device(Some(device.as_bytes())).ok()?;
    }
    socket.connect(&peer.into()).ok()?;
    let (level, option) = family.pick((SOL_IP, libc::IP_MTU), (SOL_IPV6, libc::IPV6_MTU));
    let mtu = get_option(&socket, level, option).ok()?;
    let source = socket.local_addr().ok()?.as_socket()?.ip();
    Some((source, u16::try_from(mtu).unwrap_or(u16::MAX)))
}
