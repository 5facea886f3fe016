//! The sockets that tunnels run over.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};

use libc::{SOL_IP, SOL_IPV6, SOL_SOCKET, SOL_UDP};
use mcastd_config::Family;
use mcastd_netlink::LOOPBACK_INDEX;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::syscall::{Outgoing, get_option, send_many, set_option};
use crate::amt::Bounce;
use crate::wire::encapsulation::MPLS_PORT;

const RECEIVE_BUFFER: i32 = 16 << 20;
/// All peers share a socket, and what waits for one on a slow link or for a dead neighbour is charged to it. So the
/// limit is out of reach, and the kernel's queues for each link and neighbour are what bounds memory. Where it cannot be
/// raised, as in a container, [`super::outlet::Outlet`] has the same effect.
const SEND_BUFFER: i32 = 256 << 20;
const UDP_NO_CHECK6_RX: i32 = 102;
const GRE_HOP_LIMIT: u32 = 64;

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

/// It does not block, and may use an address that is ours only by a route, or not yet.
///
/// It never fragments, and sets DF (RFC 7450 section 5.3.3.6.3). It also ignores the kernel's idea of the path MTU,
/// which anyone can lower.
fn tunnel_socket(family: Family, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let socket = Socket::new(domain(family), kind.nonblocking(), protocol)?;
    let ipv4: &[_] = &[(SOL_IP, libc::IP_PKTINFO), (SOL_IP, libc::IP_FREEBIND)];
    let ipv6: &[_] = &[
        (SOL_IPV6, libc::IPV6_RECVPKTINFO),
        (SOL_IPV6, libc::IPV6_DONTFRAG),
        (SOL_IPV6, libc::IPV6_FREEBIND),
    ];
    switch_on(&socket, family.pick(ipv4, ipv6))?;
    match family {
        Family::Ipv4 => set_option(&socket, SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?,
        Family::Ipv6 => set_option(&socket, SOL_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?,
    }
    enlarge_buffers(&socket, RECEIVE_BUFFER, SEND_BUFFER)?;
    Ok(socket)
}

fn switch_on(socket: &Socket, options: &[(i32, i32)]) -> io::Result<()> {
    options
        .iter()
        .try_for_each(|&(level, option)| set_option(socket, level, option, 1))
}

fn udp_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = tunnel_socket(Family::of(address.ip()), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // A kernel without GRO hands over one datagram at a time.
    let _ = set_option(&socket, SOL_UDP, libc::UDP_GRO, 1);
    socket.bind(&address.into())?;
    Ok(socket)
}

/// For AMT: on all addresses of the family, and told of ICMP errors. Port 0 stands for any.
pub fn open_socket(family: Family, port: u16) -> io::Result<Socket> {
    let socket = udp_socket(SocketAddr::new(family.unspecified(), port))?;
    let ipv6: &[_] = &[(SOL_IPV6, libc::IPV6_RECVERR), (SOL_UDP, UDP_NO_CHECK6_RX)];
    switch_on(&socket, family.pick(&[(SOL_IP, libc::IP_RECVERR)], ipv6))?;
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
    switch_on(
        &socket,
        &[family.pick((SOL_IP, libc::IP_RECVERR), (SOL_IPV6, libc::IPV6_RECVERR))],
    )?;
    socket.set_recv_buffer_size(0)?;
    socket.set_reuse_address(true)?;
    let _sharing = SHARING.lock();
    shared.set_reuse_address(true)?;
    let bound = socket.bind(&SocketAddr::new(unused, address.port()).into());
    shared.set_reuse_address(false).and(bound).map(|()| socket)
}

/// It takes only packets to groups.
fn gre_socket(family: Family) -> io::Result<Socket> {
    let socket = tunnel_socket(family, Type::RAW, Some(libc::IPPROTO_GRE.into()))?;
    let (destination, first_of_groups) = family.pick((16, 224), (24, 255));
    let instruction = |code: u32, skip_if_not, value| SockFilter::new(code as u16, 0, skip_if_not, value);
    socket.attach_filter(&[
        instruction(
            libc::BPF_LD | libc::BPF_B | libc::BPF_ABS,
            0,
            (libc::SKF_NET_OFF + destination) as u32,
        ),
        instruction(libc::BPF_JMP | libc::BPF_JGE, 1, first_of_groups),
        instruction(libc::BPF_RET, 0, u32::MAX),
        instruction(libc::BPF_RET, 0, 0),
    ])?;
    match family {
        Family::Ipv4 => socket
            .set_multicast_ttl_v4(GRE_HOP_LIMIT)
            .and(socket.set_multicast_loop_v4(false))?,
        Family::Ipv6 => socket
            .set_multicast_hops_v6(GRE_HOP_LIMIT)
            .and(socket.set_multicast_loop_v6(false))?,
    }
    Ok(socket)
}

/// For the provider tunnels: those to send on, and those to receive on. GRE is of no use until [`Sockets::bind_gre`].
pub fn open_core_sockets(local: IpAddr) -> io::Result<[Sockets; 2]> {
    let family = Family::of(local);
    let on_port = |port| udp_socket(SocketAddr::new(local, port));
    // RFC 7510 section 3.
    let on_high_port = || on_port(fastrand::u16(49152..));
    let source = (0..8).fold(on_high_port(), |so_far, _| so_far.or_else(|_| on_high_port()))?;
    source.set_recv_buffer_size(0)?;
    let gre = Arc::new(gre_socket(family)?);
    let both = [source, on_port(MPLS_PORT)?].map(|udp| {
        let mut sockets = Sockets {
            gre: Some(Arc::clone(&gre)),
            ..Sockets::default()
        };
        sockets.set(family, Some(udp));
        sockets
    });
    both[0].bind_gre(None).map(|()| both)
}

/// The source address and the MTU of the kernel's route to a peer. Nothing is sent.
pub fn route_to(peer: SocketAddr, device: Option<&str>) -> Option<(IpAddr, u16)> {
    let family = Family::of(peer.ip());
    let socket = Socket::new(domain(family), Type::DGRAM, None).ok()?;
    device
        .map_or(Ok(()), |device| socket.bind_device(Some(device.as_bytes())))
        .ok()?;
    socket.connect(&peer.into()).ok()?;
    let (level, option) = family.pick((SOL_IP, libc::IP_MTU), (SOL_IPV6, libc::IPV6_MTU));
    let mtu = get_option(&socket, level, option).ok()?.try_into().unwrap_or(u16::MAX);
    Some((socket.local_addr().ok()?.as_socket()?.ip(), mtu))
}

/// Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Sockets {
    udp: [Option<Arc<Socket>>; 2],
    gre: Option<Arc<Socket>>,
}

impl Sockets {
    pub fn get(&self, family: Family) -> Option<&Socket> {
        self.udp[family as usize].as_deref()
    }

    pub fn set(&mut self, family: Family, socket: Option<Socket>) {
        self.udp[family as usize] = socket.map(Arc::new);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Socket> {
        self.udp.iter().flatten().chain(&self.gre).map(Arc::as_ref)
    }

    /// Port 0 stands for GRE.
    pub(super) fn towards(&self, peer: SocketAddr) -> Option<&Socket> {
        if peer.port() == 0 {
            self.gre.as_deref()
        } else {
            self.get(Family::of(peer.ip()))
        }
    }

    /// Unbound, a raw socket would also take what customers send inside their VRFs.
    pub fn bind_gre(&self, core_link: Option<u32>) -> io::Result<()> {
        self.gre
            .iter()
            .try_for_each(|gre| gre.bind_device_by_index_v4(NonZero::new(core_link.unwrap_or(LOOPBACK_INDEX))))
    }

    /// Sends one datagram. An unspecified `local` leaves the source to the kernel.
    pub fn send(&self, peer: SocketAddr, local: IpAddr, bytes: &[u8]) -> io::Result<()> {
        let socket = self
            .get(Family::of(peer.ip()))
            .ok_or(io::ErrorKind::NetworkUnreachable)?;
        let message = [Outgoing {
            peer,
            local,
            segment: None,
            parts: &[IoSlice::new(bytes)],
        }];
        match send_insisting(socket, &message) {
            // What waits for a slow peer may keep the socket full for minutes.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && !local.is_unspecified() => {
                send_many(&open_sender(socket)?, &message).map(drop)
            }
            outcome => outcome.map(drop),
        }
    }
}

/// ICMP about any peer makes the socket's next send fail, so an error is believed only when it repeats.
pub(super) fn send_insisting(socket: &Socket, messages: &[Outgoing<'_>]) -> io::Result<usize> {
    const ATTEMPTS: usize = 8;
    let from_icmp = |error: &io::Error| {
        !matches!(
            error.raw_os_error(),
            Some(libc::ENOBUFS | libc::EAGAIN | libc::EIO | libc::EINVAL)
        )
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
        let (error, reporter) = match entry {
            ControlMessageOwned::Ipv4RecvErr(error, reporter) => (
                error,
                reporter.map(|reporter| IpAddr::from(reporter.sin_addr.s_addr.to_ne_bytes())),
            ),
            ControlMessageOwned::Ipv6RecvErr(error, reporter) => {
                (error, reporter.map(|reporter| IpAddr::from(reporter.sin6_addr.s6_addr)))
            }
            _ => return None,
        };
        match (error.ee_errno as i32, error.ee_origin, error.ee_type) {
            (libc::EMSGSIZE, origin, _) => Some(Bounce::TooBig {
                mtu: error.ee_info,
                local: origin == libc::SO_EE_ORIGIN_LOCAL,
            }),
            (libc::ECONNREFUSED, ..) if reporter == peer.map(|peer| peer.ip()) => Some(Bounce::PortClosed),
            (_, libc::SO_EE_ORIGIN_ICMP, 3) | (_, libc::SO_EE_ORIGIN_ICMP6, 1) => Some(Bounce::Unreachable),
            _ => None,
        }
    });
    Ok(peer.zip(bounce))
}
