//! The system calls for which neither nix nor socket2 has a safe form.
#![allow(unsafe_code)]

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, SockaddrLike, recvmsg};
use socket2::{SockAddr, Socket};

use crate::Family;

/// Sets one of the `MCAST_` options of RFC 3678, which serve both families.
pub fn set_membership(
    socket: &Socket,
    option: i32,
    index: u32,
    group: IpAddr,
    source: Option<IpAddr>,
) -> io::Result<()> {
    let stored = |address| {
        let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
        // SAFETY: the storage is a `sockaddr_storage`, and all of it is initialised.
        unsafe { *storage.view_as::<libc::sockaddr_storage>() }
    };
    // A `group_req` is the start of a `group_source_req`.
    let size = if source.is_some() {
        size_of::<libc::group_source_req>()
    } else {
        size_of::<libc::group_req>()
    };
    let request = libc::group_source_req {
        gsr_interface: index,
        gsr_group: stored(group),
        gsr_source: stored(source.unwrap_or(group)),
    };
    let level = Family::of(group).pick(libc::IPPROTO_IP, libc::IPPROTO_IPV6);
    // SAFETY: the kernel reads at most `size` bytes, and `request` has that many.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const request).cast(),
            size as _,
        )
    };
    Errno::result(status)?;
    Ok(())
}

/// Gives an IPv4 TCP socket a key of one zero byte for the peer 0.0.0.0.
pub fn set_md5_key(socket: &Socket) -> io::Result<()> {
    // A `tcp_md5sig`: the peer, two bytes of flags, the key's length, an interface and the key.
    const PEER: usize = size_of::<libc::sockaddr_storage>();
    let mut signature = [0_u8; PEER + 8 + libc::TCP_MD5SIG_MAXKEYLEN];
    signature[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
    signature[PEER + 2..PEER + 4].copy_from_slice(&1_u16.to_ne_bytes());
    let start = signature.as_ptr().cast();
    let size = signature.len() as _;
    // SAFETY: the kernel reads at most `size` bytes, and `signature` has that many.
    let status = unsafe { libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_MD5SIG, start, size) };
    Errno::result(status)?;
    Ok(())
}

/// Where a packet socket sends to. A link without hardware addresses ignores the one given.
pub fn link_address(index: u32, ethertype: u16, mac: [u8; 6]) -> LinkAddr {
    let mut padded_mac = [0; 8];
    padded_mac[..6].copy_from_slice(&mac);
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ethertype.to_be(),
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 6,
        sll_addr: padded_mac,
    };
    // SAFETY: the pointer leads to a whole `sockaddr_ll`, which is copied.
    unsafe { LinkAddr::from_raw((&raw const address).cast(), None) }.expect("the family is AF_PACKET")
}

/// One datagram, and the descriptors that came with it.
pub fn receive_with_descriptors(socket: &UnixDatagram) -> io::Result<(String, Vec<OwnedFd>)> {
    let mut text = [0; 4096];
    let mut control = nix::cmsg_space!([i32; 253]);
    let mut buffers = [IoSliceMut::new(&mut text)];
    let message = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    let mut descriptors = Vec::new();
    for item in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(numbers) = item {
            for number in numbers {
                // SAFETY: the kernel has just opened it for us, so nothing else owns it.
                descriptors.push(unsafe { OwnedFd::from_raw_fd(number) });
            }
        }
    }
    let length = message.bytes;
    Ok((String::from_utf8_lossy(&text[..length]).into_owned(), descriptors))
}

/// Whether both lead to the same open file. Inodes cannot tell, since all tun devices share one.
pub fn is_same_file(one: &OwnedFd, other: &OwnedFd) -> bool {
    const KCMP_FILE: libc::c_long = 0;
    let process = libc::c_long::from(nix::unistd::getpid().as_raw());
    let [one, other] = [one, other].map(|descriptor| libc::c_long::from(descriptor.as_raw_fd()));
    // SAFETY: this form of kcmp takes numbers only.
    unsafe { libc::syscall(libc::SYS_kcmp, process, process, KCMP_FILE, one, other) == 0 }
}
