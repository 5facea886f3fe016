//! sendmmsg and recvmmsg, with other control data for each message, which no library offers.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use mcastd_config::Family;
use socket2::{SockAddr, SockAddrStorage, Socket};

use super::MAX_PACKET_LEN;
use super::control_data::{self, ControlData};
use crate::wire::mpls;

pub const MESSAGES_PER_CALL: usize = 32;

fn empty_headers() -> [libc::mmsghdr; MESSAGES_PER_CALL] {
    // SAFETY: zero is a valid value of every field.
    unsafe { std::mem::zeroed() }
}

/// A negative status stands for `errno`.
fn check(status: c_int) -> io::Result<usize> {
    usize::try_from(status).map_err(|_| io::Error::last_os_error())
}

#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub peer: SocketAddr,
    /// Unspecified leaves the choice to the kernel.
    pub local: IpAddr,
    /// The kernel cuts `parts` into datagrams of this size.
    pub segment: Option<u16>,
    pub parts: &'a [IoSlice<'a>],
}

/// Sends up to [`MESSAGES_PER_CALL`] messages, and returns how many. An error is that of the first.
pub fn send_many(socket: &Socket, messages: &[Outgoing<'_>]) -> io::Result<usize> {
    let messages = &messages[..messages.len().min(MESSAGES_PER_CALL)];
    let mut headers = empty_headers();
    let mut slots: [Option<(SockAddr, ControlData)>; MESSAGES_PER_CALL] = [const { None }; MESSAGES_PER_CALL];
    for ((message, header), slot) in messages.iter().zip(&mut headers).zip(&mut slots) {
        let (name, control) = slot.insert((message.peer.into(), ControlData::new()));
        if !message.local.is_unspecified() {
            control.push_source(message.local);
        }
        if let Some(size) = message.segment {
            control.push_segment_size(size);
        }
        let header = &mut header.msg_hdr;
        header.msg_name = name.as_ptr().cast_mut().cast();
        header.msg_namelen = name.len();
        header.msg_iov = message.parts.as_ptr().cast_mut().cast();
        header.msg_iovlen = message.parts.len() as _;
        header.msg_controllen = control.len() as _;
        header.msg_control = control.as_mut_ptr().cast();
    }
    // SAFETY: each header points into `slots` and `messages`, which outlive the call.
    unsafe { send_headers(socket, &mut headers[..messages.len()]) }
}

/// A labelled Ethernet frame.
pub struct Frame<'a> {
    pub link: u32,
    pub next_hop: [u8; 6],
    pub parts: [IoSlice<'a>; 2],
}

/// As [`send_many`], on a packet socket.
pub fn send_frames(socket: &Socket, frames: &[Frame<'_>]) -> io::Result<usize> {
    let frames = &frames[..frames.len().min(MESSAGES_PER_CALL)];
    let mut headers = empty_headers();
    let mut names = [None; MESSAGES_PER_CALL];
    for ((frame, header), name) in frames.iter().zip(&mut headers).zip(&mut names) {
        let mut address = [0; 8];
        address[..6].copy_from_slice(&frame.next_hop);
        let name = name.insert(libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: mpls::ETHERTYPE.to_be(),
            sll_ifindex: frame.link as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 6,
            sll_addr: address,
        });
        let header = &mut header.msg_hdr;
        header.msg_namelen = size_of_val(name) as _;
        header.msg_name = std::ptr::from_mut(name).cast();
        header.msg_iov = frame.parts.as_ptr().cast_mut().cast();
        header.msg_iovlen = frame.parts.len() as _;
    }
    // SAFETY: each header points into `names` and `frames`, which outlive the call.
    unsafe { send_headers(socket, &mut headers[..frames.len()]) }
}

/// Not the C library's function, since musl's makes a system call for each message on 64-bit machines.
///
/// # Safety
///
/// Each header has to point to readable memory of the sizes that it states.
unsafe fn send_headers(socket: &Socket, headers: &mut [libc::mmsghdr]) -> io::Result<usize> {
    let descriptor = socket.as_raw_fd();
    // SAFETY: the kernel only reads what the headers point to. `IoSlice` has the layout of `iovec`, and zeroed padding
    // gives musl's headers the kernel's.
    let status = unsafe { libc::syscall(libc::SYS_sendmmsg, descriptor, headers.as_mut_ptr(), headers.len(), 0) };
    check(status as c_int)
}

#[derive(Clone, Copy)]
pub struct Incoming<'a> {
    pub peer: SocketAddr,
    /// The address that it was sent to.
    pub local: IpAddr,
    /// The index of the link that it came in on.
    pub link: u32,
    pub bytes: &'a [u8],
}

/// Room for one call's datagrams. Only the pages that are written take memory.
pub struct ReceiveBuffer(Vec<u8>);

impl ReceiveBuffer {
    pub fn new() -> Self {
        Self(vec![0; MESSAGES_PER_CALL * MAX_PACKET_LEN])
    }

    /// Passes on each datagram, and returns how many messages came.
    pub fn receive(&mut self, socket: &Socket, mut each: impl FnMut(Incoming<'_>)) -> io::Result<usize> {
        self.receive_messages(socket, |name, control, bytes| {
            if let Some(peer) = name.as_socket() {
                split_message(peer, control, bytes, &mut each);
            }
        })
    }

    /// Likewise each frame of a packet socket, with the index of its link.
    pub fn receive_frames(&mut self, socket: &Socket, mut each: impl FnMut(u32, &[u8])) -> io::Result<usize> {
        self.receive_messages(socket, |name, _, bytes| {
            // SAFETY: the storage is initialised, and large and aligned enough for every socket address.
            let link = unsafe { name.as_storage().view_as::<libc::sockaddr_ll>().sll_ifindex };
            each(link as u32, bytes);
        })
    }

    fn receive_messages(
        &mut self,
        socket: &Socket,
        mut each: impl FnMut(SockAddr, &ControlData, &[u8]),
    ) -> io::Result<usize> {
        let mut headers = empty_headers();
        let mut buffers = self.0.chunks_exact_mut(MAX_PACKET_LEN);
        let mut slots: [ReceiveSlot; MESSAGES_PER_CALL] =
            std::array::from_fn(|_| ReceiveSlot::new(buffers.next().unwrap_or_default()));
        for (header, slot) in headers.iter_mut().zip(&mut slots) {
            slot.lend_to(&mut header.msg_hdr);
        }
        // SAFETY: each header points to buffers of the sizes that it states, which outlive the call and are ours alone.
        let status = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers.as_mut_ptr(),
                MESSAGES_PER_CALL as _,
                0,
                std::ptr::null_mut(),
            )
        };
        let received = check(status)?;

        let messages = headers[..received].iter().zip(slots);
        for ((header, mut slot), buffer) in messages.zip(self.0.chunks(MAX_PACKET_LEN)) {
            // SAFETY: the kernel wrote an address of that length.
            let name = unsafe { SockAddr::new(slot.name, header.msg_hdr.msg_namelen) };
            slot.control.set_len(header.msg_hdr.msg_controllen as _);
            let length = buffer.len().min(header.msg_len as usize);
            each(name, &slot.control, &buffer[..length]);
        }
        Ok(received)
    }
}

/// What one header points to while the kernel fills it in.
struct ReceiveSlot {
    name: SockAddrStorage,
    control: ControlData,
    buffer: libc::iovec,
}

impl ReceiveSlot {
    fn new(buffer: &mut [u8]) -> Self {
        Self {
            name: SockAddrStorage::zeroed(),
            control: ControlData::new(),
            buffer: libc::iovec {
                iov_base: buffer.as_mut_ptr().cast(),
                iov_len: buffer.len(),
            },
        }
    }

    /// The slot must not move until the kernel is done with the header.
    fn lend_to(&mut self, header: &mut libc::msghdr) {
        header.msg_namelen = self.name.size_of();
        header.msg_name = (&raw mut self.name).cast();
        header.msg_iov = &raw mut self.buffer;
        header.msg_iovlen = 1;
        header.msg_control = self.control.as_mut_ptr().cast();
        header.msg_controllen = control_data::CAPACITY as _;
    }
}

/// With GRO, one message holds several datagrams.
fn split_message(peer: SocketAddr, control: &ControlData, bytes: &[u8], each: &mut impl FnMut(Incoming<'_>)) {
    let Some(info) = control.packet_info(Family::of(peer.ip())) else {
        return;
    };
    let message = Incoming {
        peer,
        local: info.destination,
        link: info.link,
        bytes,
    };
    let Some(size) = control.segment_size() else {
        each(message);
        return;
    };
    for bytes in bytes.chunks(size) {
        each(Incoming { bytes, ..message });
    }
}

pub fn set_option(socket: &Socket, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
    let length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `value`, which outlives the call.
    let status = unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), length) };
    check(status)?;
    Ok(())
}

pub fn get_option(socket: &Socket, level: c_int, option: c_int) -> io::Result<c_int> {
    let mut value: c_int = 0;
    let mut length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `value`, and the new length.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw mut value).cast(),
            &raw mut length,
        )
    };
    check(status)?;
    Ok(value)
}
