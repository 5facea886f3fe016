//! Tun devices. One lives for as long as any process holds its descriptor.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

/// It offers no offloads, so the kernel finishes checksums and splits segments before we read a packet.
#[derive(Debug)]
pub struct Tun(File);

impl Tun {
    /// Neither reading nor writing blocks.
    pub fn create(name: &str) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let tun = Self(file);
        tun.control(libc::TUNSETIFF, name)?;
        Ok(tun)
    }

    /// Takes over an earlier process's descriptor, unless its device is gone or has another name now.
    pub fn adopt(descriptor: OwnedFd, name: &str) -> Option<Self> {
        let tun = Self(descriptor.into());
        let padded_name = tun.control(libc::TUNGETIFF, "").ok()?.ifr_name.map(|byte| byte as u8);
        let actual_name = padded_name.split(|&byte| byte == 0).next()?;
        if actual_name != name.as_bytes() {
            return None;
        }
        Some(tun)
    }

    fn control(&self, request: libc::Ioctl, name: &str) -> io::Result<libc::ifreq> {
        // SAFETY: zero is a valid value of every field.
        let mut argument: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in argument.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
            *place = byte as libc::c_char;
        }
        argument.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: TUNSETIFF and TUNGETIFF read and write one `ifreq`, which is ours alone.
        let status = unsafe { libc::ioctl(self.0.as_raw_fd(), request, &raw mut argument) };
        if status < 0 {
            Err(io::Error::last_os_error())
        } else {
            Ok(argument)
        }
    }

    /// Fails once the device has been deleted.
    pub fn index(&self) -> io::Result<u32> {
        let name = self.control(libc::TUNGETIFF, "")?.ifr_name;
        // SAFETY: the kernel ends the name with a zero byte.
        match unsafe { libc::if_nametoindex(name.as_ptr()) } {
            0 => Err(io::Error::last_os_error()),
            index => Ok(index),
        }
    }

    /// Takes one packet that the kernel sent out of the device.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    /// Gives the kernel one packet as if it had arrived on the device.
    pub fn write(&self, packet: &[u8]) -> io::Result<()> {
        // The device takes a packet whole or not at all.
        let _length = (&self.0).write(packet)?;
        Ok(())
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
