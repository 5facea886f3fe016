//! Netlink framing: requests, dumps and the messages in a datagram.
#![forbid(unsafe_code)]

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    Emitable, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkHeader,
    NlasIterator,
};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// The kernel fills a dump's datagrams up to 32 KiB.
const DATAGRAM_CAPACITY: usize = 64 * 1024;
const ALIGNMENT: usize = 4;
const ATTRIBUTE_HEADER_LEN: usize = 4;

pub(crate) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

/// What follows a message or a next hop of this length, and its padding.
pub(crate) fn skip_padded(bytes: &[u8], length: usize) -> &[u8] {
    bytes.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default()
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let buffer = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram = skip_padded(datagram, buffer.length() as usize);
        Some(Message {
            kind: buffer.message_type(),
            flags: buffer.flags(),
            payload: buffer.payload(),
        })
    })
}

/// The type and value of each attribute, up to the first damaged one.
pub(crate) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).filter_map(|attribute| {
        let kind = attribute.kind();
        let length = usize::from(attribute.length());
        let value = attribute.into_inner().get(ATTRIBUTE_HEADER_LEN..length)?;
        Some((kind, value))
    })
}

pub(crate) fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    let (_, value) = attributes(bytes).find(|(kind, _)| *kind == wanted)?;
    Some(value)
}

pub(crate) fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(crate) fn ip_address(value: &[u8]) -> Option<IpAddr> {
    if let Ok(octets) = <[u8; 4]>::try_from(value) {
        return Some(octets.into());
    }
    let octets = <[u8; 16]>::try_from(value).ok()?;
    Some(octets.into())
}

/// A socket on which the kernel tells of changes. It does not block.
pub(crate) struct Subscription {
    pub socket: Socket,
    datagram: Vec<u8>,
}

impl Subscription {
    /// `groups` is a set of `RTMGRP_` flags.
    pub fn open(groups: libc::c_int) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        socket.set_non_blocking(true)?;
        Ok(Self {
            socket,
            datagram: Vec::with_capacity(DATAGRAM_CAPACITY),
        })
    }

    /// Reads one datagram of events.
    pub fn receive(&mut self) -> io::Result<impl Iterator<Item = Message<'_>>> {
        self.datagram.clear();
        self.socket.recv(&mut self.datagram, 0)?;
        Ok(messages(&self.datagram))
    }
}

/// Serialising a `RouteNetlinkMessage` instead would link the encoders of every kind of message.
fn encode(kind: u16, body: &dyn Emitable, flags: u16) -> Vec<u8> {
    let mut header = NetlinkHeader::default();
    let mut bytes = vec![0; header.buffer_len() + body.buffer_len()];
    header.length = bytes.len() as u32;
    header.message_type = kind;
    header.flags = NLM_F_REQUEST | flags;
    header.emit(&mut bytes);
    body.emit(&mut bytes[header.buffer_len()..]);
    bytes
}

/// The last answer to a request starts with zero or a negated errno.
fn outcome(last_answer: &Message<'_>) -> io::Result<()> {
    match number(last_answer.payload).unwrap_or_default() as i32 {
        0 => Ok(()),
        negated => Err(io::Error::from_raw_os_error(negated.wrapping_neg())),
    }
}

/// Sends one request of an `RTM_` kind, and passes on each answer. The kernel answers within the call, so this never waits.
///
/// Returns false if a change in the kernel interrupted a dump, which may then have gaps.
pub(crate) fn request(
    kind: u16,
    body: &dyn Emitable,
    flags: u16,
    mut each: impl FnMut(Message<'_>),
) -> io::Result<bool> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    // The kernel then heeds the table that a request for routes names, and spares us a full BGP feed.
    socket.set_netlink_get_strict_chk(kind == libc::RTM_GETROUTE)?;
    socket.send(&encode(kind, body, flags), 0)?;

    let mut datagram = Vec::with_capacity(DATAGRAM_CAPACITY);
    let mut is_complete = true;
    loop {
        datagram.clear();
        socket.recv(&mut datagram, 0)?;
        for answer in messages(&datagram) {
            if answer.flags & NLM_F_DUMP_INTR != 0 {
                is_complete = false;
            }
            if matches!(answer.kind, NLMSG_DONE | NLMSG_ERROR) {
                outcome(&answer)?;
                return Ok(is_complete);
            }
            each(answer);
        }
    }
}

pub(crate) fn dump(kind: u16, body: &dyn Emitable, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
    request(kind, body, NLM_F_DUMP, each)
}
