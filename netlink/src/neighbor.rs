//! The kernel's neighbour table, for frames that are sent past its IP stack.
#![forbid(unsafe_code)]

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};

use crate::setup::{Body, change, nested};
use crate::socket::{self, attribute};

/// That of `struct ndmsg`.
const HEADER_LEN: usize = 12;
const STATE_OFFSET: usize = 8;

fn message(link: u32, address: IpAddr, flags: u8) -> Body {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut bytes = vec![family as u8, 0, 0, 0];
    bytes.extend(link.to_ne_bytes());
    bytes.extend(libc::NUD_NONE.to_ne_bytes());
    bytes.extend([flags, 0]);
    bytes.extend(nested(libc::NDA_DST, octets));
    Body(bytes)
}

/// The state and the Ethernet address in an entry.
fn read(entry: &[u8]) -> Option<(u16, Option<[u8; 6]>)> {
    let (header, attributes) = entry.split_at_checked(HEADER_LEN)?;
    let state = u16::from_ne_bytes(*header[STATE_OFFSET..].first_chunk()?);
    let address = attribute(attributes, libc::NDA_LLADDR).and_then(|address| address.try_into().ok());
    Some((state, address))
}

/// A neighbour's Ethernet address, if it is known. The kernel looks for it, or confirms it, as if a packet were sent.
pub fn resolve_neighbor(link: u32, address: IpAddr) -> io::Result<Option<[u8; 6]>> {
    let mut entry = None;
    let outcome = socket::request(libc::RTM_GETNEIGH, &message(link, address, 0), NLM_F_ACK, |answer| {
        entry = read(answer.payload);
    });
    if let Err(error) = outcome
        && error.kind() != io::ErrorKind::NotFound
    {
        return Err(error);
    }
    let (state, hardware_address) = entry.unwrap_or((libc::NUD_NONE, None));
    // Only then, since the request would make a permanent entry a dynamic one.
    if matches!(state, libc::NUD_NONE | libc::NUD_STALE | libc::NUD_FAILED) {
        change(libc::RTM_NEWNEIGH, &message(link, address, libc::NTF_USE), NLM_F_CREATE)?;
    }
    Ok(hardware_address)
}
