//! The control messages that go with a datagram, laid out as cmsg(3) describes.

use std::ffi::c_int;
use std::net::IpAddr;

use mcastd_config::Family;

/// Room for packet information and a segment size.
pub(super) const CAPACITY: usize = 128;

/// A header is the length as one word, the level and the type.
const HEADER_LEN: usize = size_of::<libc::cmsghdr>();
const WORD: usize = size_of::<usize>();
/// The kernel leaves an interface index or an address alone if it is zero.
const UNSET: [u8; 4] = [0; 4];

/// Aligned as `cmsghdr` needs.
#[repr(C, align(8))]
pub(super) struct ControlData {
    bytes: [u8; CAPACITY],
    len: usize,
}

/// Where a datagram arrived.
pub(super) struct PacketInfo {
    pub destination: IpAddr,
    pub link: u32,
}

impl ControlData {
    pub fn new() -> Self {
        Self {
            bytes: [0; CAPACITY],
            len: 0,
        }
    }

    pub fn as_mut_ptr(&mut self) -> *mut u8 {
        self.bytes.as_mut_ptr()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// For what the kernel has written.
    pub fn set_len(&mut self, len: usize) {
        self.len = len;
    }

    pub fn push_source(&mut self, source: IpAddr) {
        match source {
            // `in_pktinfo`: the interface, the local address and the destination.
            IpAddr::V4(source) => self.push(libc::SOL_IP, libc::IP_PKTINFO, &[&UNSET, &source.octets(), &UNSET]),
            // `in6_pktinfo`: the address and the interface.
            IpAddr::V6(source) => self.push(libc::SOL_IPV6, libc::IPV6_PKTINFO, &[&source.octets(), &UNSET]),
        }
    }

    pub fn push_segment_size(&mut self, size: u16) {
        self.push(libc::SOL_UDP, libc::UDP_SEGMENT, &[&size.to_ne_bytes()]);
    }

    fn push(&mut self, level: c_int, kind: c_int, fields: &[&[u8]]) {
        let data_len: usize = fields.iter().map(|field| field.len()).sum();
        self.append(&(HEADER_LEN + data_len).to_ne_bytes());
        self.append(&level.to_ne_bytes());
        self.append(&kind.to_ne_bytes());
        for field in fields {
            self.append(field);
        }
        self.len = self.len.next_multiple_of(WORD);
    }

    fn append(&mut self, bytes: &[u8]) {
        let end = self.len + bytes.len();
        self.bytes[self.len..end].copy_from_slice(bytes);
        self.len = end;
    }

    pub fn packet_info(&self, family: Family) -> Option<PacketInfo> {
        match family {
            Family::Ipv4 => {
                let info = self.find(libc::SOL_IP, libc::IP_PKTINFO)?;
                Some(PacketInfo {
                    destination: IpAddr::from(*info.last_chunk::<4>()?),
                    link: u32::from_ne_bytes(*info.first_chunk()?),
                })
            }
            Family::Ipv6 => {
                let info = self.find(libc::SOL_IPV6, libc::IPV6_PKTINFO)?;
                Some(PacketInfo {
                    destination: IpAddr::from(*info.first_chunk::<16>()?),
                    link: u32::from_ne_bytes(*info.last_chunk()?),
                })
            }
        }
    }

    /// The size of each datagram, if the kernel has joined several into one message.
    pub fn segment_size(&self) -> Option<usize> {
        let data = self.find(libc::SOL_UDP, libc::UDP_GRO)?;
        match u32::from_ne_bytes(*data.first_chunk()?) {
            0 => None,
            size => Some(size as usize),
        }
    }

    fn find(&self, level: c_int, kind: c_int) -> Option<&[u8]> {
        let mut rest = self.bytes.get(..self.len)?;
        loop {
            let length = usize::from_ne_bytes(*rest.first_chunk()?);
            let (its_level, its_kind) = rest.get(WORD..HEADER_LEN)?.split_at(size_of::<c_int>());
            let data = rest.get(HEADER_LEN..length)?;
            if its_level == level.to_ne_bytes() && its_kind == kind.to_ne_bytes() {
                return Some(data);
            }
            rest = rest.get(length.next_multiple_of(WORD)..)?;
        }
    }
}
