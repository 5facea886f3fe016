//! The kernel's ends: routing tables, link sockets, devices, the clock and the descriptor store.

pub mod clock;
pub mod device;
pub mod host_stack;
pub mod joins;
pub mod link_socket;
pub mod notify;
pub mod probe;
pub mod process;
pub mod routing;
pub mod store;
pub mod syscall;

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use mcastd_config::Family;
use socket2::{Domain, Socket, Type};
use tokio::io::unix::AsyncFd;

pub use self::syscall::watch;

/// Messages read from one socket before the others, and the timers, get their turn.
pub const BATCH: usize = 32;

/// Calls `read` until the socket is empty or a batch is full. Returns whether the socket was ready.
pub fn read_batch<T: AsRawFd>(
    socket: &AsyncFd<T>,
    context: &mut Context<'_>,
    mut read: impl FnMut(&T) -> io::Result<()>,
) -> bool {
    let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(context) else {
        return false;
    };
    for _ in 0..BATCH {
        // Any other error is the one-time report of an outage, which netlink tells too.
        if let Err(error) = read(socket.get_ref())
            && error.kind() == io::ErrorKind::WouldBlock
        {
            ready.clear_ready();
            break;
        }
    }
    true
}

/// Listens even on an address that the box does not have yet, as at boot.
pub fn listen_tcp(
    address: SocketAddr,
    prepare: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<tokio::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    prepare(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    tokio::net::TcpListener::from_std(socket.into())
}

/// Reads a setting of one link, or of `all`.
pub fn sysctl(family: Family, link: &str, key: &str) -> Option<u32> {
    let path = format!("/proc/sys/net/{}/conf/{link}/{key}", family.name());
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}
