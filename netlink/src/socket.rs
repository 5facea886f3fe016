//! Netlink framing: requests, dumps and the messages in a datagram.
#![forbid(unsafe_code)]

use std::io;

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// The kernel fills a dump's datagrams up to 32 KiB.
pub(crate) const DATAGRAM_CAPACITY: usize = 64 << 10;

pub(crate) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let buffer = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram = datagram
            .get((buffer.length() as usize).next_multiple_of(4)..)
            .unwrap_or_default();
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
        let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(4..length)?))
    })
}

pub(crate) fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

pub(crate) fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(crate) fn ip_address(value: &[u8]) -> Option<std::net::IpAddr> {
    <[u8; 4]>::try_from(value)
        .map(Into::into)
        .or_else(|_| <[u8; 16]>::try_from(value).map(Into::into))
        .ok()
}

/// Sends one request and passes on each answer. The kernel answers within the call, so this never waits.
///
/// Returns false if a change in the kernel interrupted a dump, which may then have gaps.
pub(crate) fn request(body: RouteNetlinkMessage, flags: u16, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
    let socket = Socket::new(NETLINK_ROUTE)?;
    // The kernel then heeds the table that a request for routes names, and spares us a full BGP feed.
    socket.set_netlink_get_strict_chk(matches!(body, RouteNetlinkMessage::GetRoute(_)))?;
    let mut message = NetlinkMessage::from(body);
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    let mut datagram = Vec::with_capacity(DATAGRAM_CAPACITY);
    let mut consistent = true;
    loop {
        datagram.clear();
        socket.recv(&mut datagram, 0)?;
        for answer in messages(&datagram) {
            consistent &= answer.flags & NLM_F_DUMP_INTR == 0;
            if !matches!(answer.kind, NLMSG_DONE | NLMSG_ERROR) {
                each(answer);
                continue;
            }
            return match number(answer.payload).unwrap_or_default() as i32 {
                0 => Ok(consistent),
                error => Err(io::Error::from_raw_os_error(error.wrapping_neg())),
            };
        }
    }
}

pub(crate) fn dump(body: RouteNetlinkMessage, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
    request(body, NLM_F_DUMP, each)
}
