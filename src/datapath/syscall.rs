//! sendmmsg and recvmmsg, with other control data for each message, which no library offers.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use socket2::{SockAddr, SockAddrStorage, Socket};

use super::MAX_PACKET_LEN;

pub const MESSAGES_PER_CALL: usize = 32;

/// Room for packet information and a segment size, aligned as `cmsghdr` needs.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Control([u8; 128]);

const HEADER_LEN: usize = size_of::<libc::cmsghdr>();
const WORD: usize = size_of::<usize>();

impl Control {
    /// Writes one control message at `at`, and returns where the next begins.
    fn put(&mut self, at: usize, level: c_int, kind: c_int, parts: &[&[u8]]) -> usize {
        let length = HEADER_LEN + parts.iter().map(|part| part.len()).sum::<usize>();
        let header: [&[u8]; 3] = [&length.to_ne_bytes(), &level.to_ne_bytes(), &kind.to_ne_bytes()];
        let mut end = at;
        for part in header.iter().chain(parts) {
            self.0[end..end + part.len()].copy_from_slice(part);
            end += part.len();
        }
        end.next_multiple_of(WORD)
    }

    fn find(&self, filled: usize, level: c_int, kind: c_int) -> Option<&[u8]> {
        let mut rest = self.0.get(..filled)?;
        loop {
            let length = usize::from_ne_bytes(*rest.first_chunk()?);
            let (names, data) = (rest.get(WORD..HEADER_LEN)?, rest.get(HEADER_LEN..length)?);
            if names[..4] == level.to_ne_bytes() && names[4..] == kind.to_ne_bytes() {
                return Some(data);
            }
            rest = rest.get(length.next_multiple_of(WORD)..)?;
        }
    }
}

fn empty_headers() -> [libc::mmsghdr; MESSAGES_PER_CALL] {
    // SAFETY: zero is a valid value of every field.
    unsafe { std::mem::zeroed() }
}

fn count(status: c_int) -> io::Result<usize> {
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
    let mut extras: [Option<(SockAddr, Control)>; MESSAGES_PER_CALL] = [const { None }; MESSAGES_PER_CALL];
    for ((message, header), extra) in messages.iter().zip(&mut headers).zip(&mut extras) {
        let (name, control) = extra.insert((message.peer.into(), Control([0; 128])));
        let mut length = match message.local {
            local if local.is_unspecified() => 0,
            IpAddr::V4(local) => control.put(0, libc::SOL_IP, libc::IP_PKTINFO, &[&[0; 4], &local.octets(), &[0; 4]]),
            IpAddr::V6(local) => control.put(0, libc::SOL_IPV6, libc::IPV6_PKTINFO, &[&local.octets(), &[0; 4]]),
        };
        if let Some(segment) = message.segment {
            length = control.put(length, libc::SOL_UDP, libc::UDP_SEGMENT, &[&segment.to_ne_bytes()]);
        }
        let header = &mut header.msg_hdr;
        (header.msg_name, header.msg_namelen) = (name.as_ptr().cast_mut().cast(), name.len());
        (header.msg_iov, header.msg_iovlen) = (message.parts.as_ptr().cast_mut().cast(), message.parts.len() as _);
        (header.msg_control, header.msg_controllen) = (control.0.as_mut_ptr().cast(), length as _);
    }
    // SAFETY: each header points into `extras` and `messages`, which outlive the call and which the kernel only
    // reads. `IoSlice` has the layout of `iovec`.
    count(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), messages.len() as _, 0) })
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
        let mut headers = empty_headers();
        let mut buffers = self.0.chunks_exact_mut(MAX_PACKET_LEN);
        let mut extras: [_; MESSAGES_PER_CALL] = std::array::from_fn(|_| {
            let buffer = buffers.next().unwrap_or_default();
            let part = libc::iovec {
                iov_base: buffer.as_mut_ptr().cast(),
                iov_len: buffer.len(),
            };
            (SockAddrStorage::zeroed(), Control([0; 128]), part)
        });
        for (libc::mmsghdr { msg_hdr: header, .. }, (name, control, part)) in headers.iter_mut().zip(&mut extras) {
            (header.msg_namelen, header.msg_name) = (name.size_of(), std::ptr::from_mut(name).cast());
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            (header.msg_controllen, header.msg_control) = (control.0.len() as _, control.0.as_mut_ptr().cast());
        }
        // SAFETY: each header points to buffers of the sizes that it states, which outlive the call and are ours alone.
        let received = count(unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers.as_mut_ptr(),
                MESSAGES_PER_CALL as _,
                0,
                std::ptr::null_mut(),
            )
        })?;
        for ((header, (name, control, _)), buffer) in headers[..received]
            .iter()
            .zip(extras)
            .zip(self.0.chunks(MAX_PACKET_LEN))
        {
            // SAFETY: the kernel wrote an address of that length.
            let Some(peer) = unsafe { SockAddr::new(name, header.msg_hdr.msg_namelen) }.as_socket() else {
                continue;
            };
            let find = |level, kind| control.find(header.msg_hdr.msg_controllen as _, level, kind);
            let arrival = match peer {
                SocketAddr::V4(_) => find(libc::SOL_IP, libc::IP_PKTINFO)
                    .and_then(|info| Some((IpAddr::from(*info.last_chunk::<4>()?), *info.first_chunk()?))),
                SocketAddr::V6(_) => find(libc::SOL_IPV6, libc::IPV6_PKTINFO)
                    .and_then(|info| Some((IpAddr::from(*info.first_chunk::<16>()?), *info.last_chunk()?))),
            };
            let Some((local, link)) = arrival else { continue };
            let mut each = |bytes| {
                each(Incoming {
                    peer,
                    local,
                    link: u32::from_ne_bytes(link),
                    bytes,
                })
            };
            let bytes = &buffer[..(header.msg_len as usize).min(buffer.len())];
            match find(libc::SOL_UDP, libc::UDP_GRO)
                .and_then(<[u8]>::first_chunk)
                .map(|&size| u32::from_ne_bytes(size))
            {
                Some(size @ 1..) => bytes.chunks(size as usize).for_each(each),
                _ => each(bytes),
            }
        }
        Ok(received)
    }
}

pub fn set_option(socket: &Socket, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
    let length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `value`, which outlives the call.
    count(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), length) }).map(drop)
}

pub fn get_option(socket: &Socket, level: c_int, option: c_int) -> io::Result<c_int> {
    let mut value: c_int = 0;
    let mut length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `value`, and the new length.
    count(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw mut value).cast(),
            &raw mut length,
        )
    })?;
    Ok(value)
}
