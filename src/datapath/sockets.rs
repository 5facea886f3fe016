//! The sockets that tunnels run over.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::sync::Arc;

use mcastd_config::Family;
use mcastd_netlink::LOOPBACK_INDEX;
use socket2::Socket;

use super::open::open_sender;
use super::syscall::{Outgoing, send_many};

/// Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Sockets {
    udp: [Option<Arc<Socket>>; 2],
    gre: Option<Arc<Socket>>,
    /// To send labelled frames on.
    pub(super) frames: Option<Arc<Socket>>,
}

impl Sockets {
    pub(super) fn with_gre(family: Family, udp: Socket, gre: Arc<Socket>) -> Self {
        let mut sockets = Self {
            gre: Some(gre),
            ..Self::default()
        };
        sockets.set(family, Some(udp));
        sockets
    }

    pub fn get(&self, family: Family) -> Option<&Socket> {
        self.udp[family as usize].as_deref()
    }

    pub fn set(&mut self, family: Family, socket: Option<Socket>) {
        self.udp[family as usize] = socket.map(Arc::new);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Socket> {
        let all = [self.get(Family::Ipv4), self.get(Family::Ipv6), self.gre.as_deref()];
        all.into_iter().flatten()
    }

    pub(super) fn towards(&self, peer: SocketAddr) -> Option<&Socket> {
        if is_gre(peer) {
            self.gre.as_deref()
        } else {
            self.get(Family::of(peer.ip()))
        }
    }

    /// Unbound, a raw socket would also take what customers send inside their VRFs.
    pub fn bind_gre(&self, core_link: Option<u32>) -> io::Result<()> {
        let Some(gre) = &self.gre else { return Ok(()) };
        gre.bind_device_by_index_v4(NonZero::new(core_link.unwrap_or(LOOPBACK_INDEX)))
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
            Ok(_) => Ok(()),
            // What waits for a slow peer may keep the socket full for minutes.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && !local.is_unspecified() => {
                send_many(&open_sender(socket)?, &message)?;
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}

/// Port 0 stands for GRE.
pub(super) fn is_gre(peer: SocketAddr) -> bool {
    peer.port() == 0
}

/// ICMP about any peer makes the socket's next send fail, so an error is believed only when it repeats.
pub(super) fn send_insisting(socket: &Socket, messages: &[Outgoing<'_>]) -> io::Result<usize> {
    const RETRIES: usize = 7;
    for _ in 0..RETRIES {
        match send_many(socket, messages) {
            Err(error) if may_be_from_icmp(&error) => {}
            outcome => return outcome,
        }
    }
    send_many(socket, messages)
}

fn may_be_from_icmp(error: &io::Error) -> bool {
    !matches!(
        error.raw_os_error(),
        Some(libc::ENOBUFS | libc::EAGAIN | libc::EIO | libc::EINVAL)
    )
}
