//! The system calls of the daemon that no library wraps safely.
#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use socket2::{SockAddr, SockAddrStorage, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// A type that owns one descriptor, and never closes or replaces it before it is dropped.
pub trait OwnsDescriptor: AsRawFd {}

impl OwnsDescriptor for mcastd_mroute::RoutingSocket {}
impl OwnsDescriptor for mcastd_netlink::LinkMonitor {}
impl OwnsDescriptor for mcastd_netlink::RouteMonitor {}
impl OwnsDescriptor for super::clock::Timer {}
impl OwnsDescriptor for super::link_socket::LinkSocket {}
impl OwnsDescriptor for socket2::Socket {}
impl OwnsDescriptor for std::os::fd::OwnedFd {}

/// Has the runtime watch for something to read.
pub fn watch<T: OwnsDescriptor>(owner: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: each type above keeps its descriptor open and the same for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE) }?)
}

/// The descriptors that the service manager passed, with their names. Only the first call returns them.
///
/// A wrapper script may have closed some on the way, which must not cost the others.
pub fn inherited_descriptors() -> Vec<(String, Option<OwnedFd>)> {
    const FIRST: RawFd = 3;
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let variable = |name| std::env::var(name).unwrap_or_default();
    if variable("LISTEN_PID").parse() != Ok(std::process::id()) || TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    // SAFETY: if it is open, the service manager opened it for this process, and nothing else here owns it.
    let take = |descriptor| unsafe {
        (libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) == 0).then(|| OwnedFd::from_raw_fd(descriptor))
    };
    let names = variable("LISTEN_FDNAMES");
    let count = variable("LISTEN_FDS").parse().unwrap_or(0);
    names
        .split(':')
        .take(count)
        .zip(FIRST..)
        .map(|(name, descriptor)| (name.to_owned(), take(descriptor)))
        .collect()
}

/// The address of a packet socket. `hardware` may be longer than `sll_addr`, as that of an IPv6 tunnel is.
pub fn link_address(index: u32, ethertype: u16, hardware: &[u8]) -> SockAddr {
    const HEADER_LEN: usize = std::mem::offset_of!(libc::sockaddr_ll, sll_addr);
    const MAX_ADDR_LEN: usize = 32;
    let hardware = &hardware[..hardware.len().min(MAX_ADDR_LEN)];
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage is zeroed, and large and aligned enough for every socket address.
    let header = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    header.sll_family = libc::AF_PACKET as u16;
    header.sll_protocol = ethertype.to_be();
    header.sll_ifindex = index as i32;
    header.sll_halen = hardware.len() as u8;
    // SAFETY: the storage has 128 bytes, and any content is valid for bytes.
    let bytes = unsafe { storage.view_as::<[u8; HEADER_LEN + MAX_ADDR_LEN]>() };
    bytes[HEADER_LEN..][..hardware.len()].copy_from_slice(hardware);
    // SAFETY: that many bytes are initialised, as an address of the family that they name.
    unsafe { SockAddr::new(storage, (HEADER_LEN + MAX_ADDR_LEN) as libc::socklen_t) }
}

/// The interface in the address of a packet socket.
pub fn link_index(address: SockAddr) -> u32 {
    // SAFETY: the storage is initialised and large enough, and any content is valid for this structure.
    unsafe { address.as_storage().view_as::<libc::sockaddr_ll>().sll_ifindex as u32 }
}

/// Opens the device's hardware filter to every group, for as long as the packet socket lives.
pub fn receive_all_multicast(socket: &Socket, index: u32) -> io::Result<()> {
    let request = libc::packet_mreq {
        mr_ifindex: index as i32,
        mr_type: libc::PACKET_MR_ALLMULTI as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
}

/// `T` is the structure that the option takes, without any pointer in it.
fn set_option<T>(socket: &Socket, level: i32, option: i32, request: &T) -> io::Result<()> {
    let pointer = std::ptr::from_ref(request).cast();
    let length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `request`, which outlives the call.
    let status = unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, pointer, length) };
    if status < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

fn storage(address: IpAddr) -> libc::sockaddr_storage {
    // SAFETY: the storage is a `sockaddr_storage`, and all of it is initialised.
    unsafe { *SockAddr::from(SocketAddr::new(address, 0)).as_storage().view_as() }
}

/// Joins or leaves a group, for one source or for any (RFC 3678 section 5.1).
pub fn set_membership(
    socket: &Socket,
    index: u32,
    group: IpAddr,
    source: Option<IpAddr>,
    join: bool,
) -> io::Result<()> {
    let level = if group.is_ipv4() { libc::SOL_IP } else { libc::SOL_IPV6 };
    let Some(source) = source else {
        let option = if join {
            libc::MCAST_JOIN_GROUP
        } else {
            libc::MCAST_LEAVE_GROUP
        };
        let request = libc::group_req {
            gr_interface: index,
            gr_group: storage(group),
        };
        return set_option(socket, level, option, &request);
    };
    let option = if join {
        libc::MCAST_JOIN_SOURCE_GROUP
    } else {
        libc::MCAST_LEAVE_SOURCE_GROUP
    };
    let request = libc::group_source_req {
        gsr_interface: index,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    set_option(socket, level, option, &request)
}

/// Signs the segments to a peer, and drops its unsigned ones (RFC 2385).
pub fn set_md5_key(socket: &Socket, peer: IpAddr, secret: &[u8]) -> io::Result<()> {
    /// `struct tcp_md5sig`.
    #[repr(C)]
    struct Signature {
        peer: libc::sockaddr_storage,
        flags_and_prefix_len: [u8; 2],
        key_len: u16,
        index: i32,
        key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
    }
    let key = std::array::from_fn(|at| secret.get(at).copied().unwrap_or(0));
    let signature = Signature {
        peer: storage(peer),
        flags_and_prefix_len: [0; 2],
        key_len: secret.len() as u16,
        index: 0,
        key,
    };
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &signature)
}
