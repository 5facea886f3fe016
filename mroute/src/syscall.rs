//! The two system calls that no library wraps for these options.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_ulong};
use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;
use zerocopy::IntoBytes;

use crate::abi::WORD;

#[derive(Clone, Copy)]
pub enum Counters {
    /// SIOCGETVIFCNT: packets in and out, then bytes in and out.
    Slot = 0x89e0,
    /// SIOCGETSGCNT: packets, bytes, and packets on a wrong interface.
    Route = 0x89e1,
}

fn checked(status: c_int) -> io::Result<()> {
    if status < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

pub fn set_option(socket: &Socket, level: c_int, option: c_int, value: &[u8]) -> io::Result<()> {
    // SAFETY: the kernel reads at most `value.len()` bytes, which the slice keeps alive.
    checked(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            value.as_ptr().cast(),
            value.len() as _,
        )
    })
}

/// Both requests are a key of at most 56 bytes followed by words. Returns the first four words.
pub fn read_counters(socket: &Socket, counters: Counters, key: &[u8]) -> io::Result<[u64; 4]> {
    let mut request: [c_ulong; 32] = [0; 32];
    request.as_mut_bytes()[..key.len()].copy_from_slice(key);
    // SAFETY: the largest structure of either request has 80 bytes; the buffer is larger, aligned and ours alone.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), counters as _, request.as_mut_ptr()) })?;
    let first = key.len().div_ceil(WORD);
    Ok(std::array::from_fn(|word| request[first + word] as _))
}
