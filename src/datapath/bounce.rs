//! What a socket's error queue says of the datagrams that were sent on it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};
use socket2::Socket;

use crate::amt::Bounce;

const ICMP_DESTINATION_UNREACHABLE: u8 = 3;
const ICMPV6_DESTINATION_UNREACHABLE: u8 = 1;

/// Takes one entry of the socket's error queue. It is `None` if it says nothing of a peer.
pub(super) fn read_bounce(socket: &Socket) -> io::Result<Option<(SocketAddr, Bounce)>> {
    let mut control = [0; 256];
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
    let Some(peer) = message.address.as_ref().and_then(socket_address) else {
        return Ok(None);
    };
    let Ok(entries) = message.cmsgs() else { return Ok(None) };
    for entry in entries {
        if let Some(bounce) = interpret(entry, peer.ip()) {
            return Ok(Some((peer, bounce)));
        }
    }
    Ok(None)
}

fn socket_address(storage: &SockaddrStorage) -> Option<SocketAddr> {
    if let Some(&address) = storage.as_sockaddr_in() {
        return Some(address.into());
    }
    storage.as_sockaddr_in6().map(|&address| address.into())
}

fn interpret(entry: ControlMessageOwned, peer: IpAddr) -> Option<Bounce> {
    let (error, reporter) = match entry {
        ControlMessageOwned::Ipv4RecvErr(error, reporter) => {
            let reporter = reporter.map(|reporter| IpAddr::from(reporter.sin_addr.s_addr.to_ne_bytes()));
            (error, reporter)
        }
        ControlMessageOwned::Ipv6RecvErr(error, reporter) => {
            let reporter = reporter.map(|reporter| IpAddr::from(reporter.sin6_addr.s6_addr));
            (error, reporter)
        }
        _ => return None,
    };
    let is_unreachable = match error.ee_origin {
        libc::SO_EE_ORIGIN_ICMP => error.ee_type == ICMP_DESTINATION_UNREACHABLE,
        libc::SO_EE_ORIGIN_ICMP6 => error.ee_type == ICMPV6_DESTINATION_UNREACHABLE,
        _ => false,
    };
    match error.ee_errno as i32 {
        libc::EMSGSIZE => Some(Bounce::TooBig {
            mtu: error.ee_info,
            local: error.ee_origin == libc::SO_EE_ORIGIN_LOCAL,
        }),
        libc::ECONNREFUSED if reporter == Some(peer) => Some(Bounce::PortClosed),
        _ if is_unreachable => Some(Bounce::Unreachable),
        _ => None,
    }
}
