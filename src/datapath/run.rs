//! Packets that can go out as one message, which the kernel or the network card cuts up.

use std::io::IoSlice;

use crate::tunnel::Header;

/// The kernel's limits for one message.
const MAX_SEGMENTS: usize = 64;
const MAX_MESSAGE_LEN: usize = 65_000;
/// The tunnel's header, and the packet.
const PARTS_PER_DATAGRAM: usize = 2;

/// Packets as long as the first, and perhaps one shorter one after them. It is never empty.
#[derive(Clone, Copy)]
pub(super) struct Run<'list, 'a>(&'list [&'a [u8]]);

impl<'a> Run<'_, 'a> {
    pub fn len(self) -> usize {
        self.0.len()
    }

    pub fn part_count(self) -> usize {
        PARTS_PER_DATAGRAM * self.len()
    }

    /// Those of each datagram.
    pub fn parts(self, header: &'a Header) -> impl Iterator<Item = [IoSlice<'a>; PARTS_PER_DATAGRAM]> {
        let header = IoSlice::new(header.as_bytes());
        self.0.iter().map(move |packet| [header, IoSlice::new(packet)])
    }

    /// Replaces what `message` holds with the datagrams, one after the other.
    pub fn join(self, header: &Header, message: &mut Vec<u8>) {
        message.clear();
        for packet in self.0 {
            message.extend_from_slice(header.as_bytes());
            message.extend_from_slice(packet);
        }
    }

    /// A single packet needs no cutting up.
    pub fn segment_size(self, header: &Header) -> Option<u16> {
        match self.0 {
            [first, _, ..] => Some((header.as_bytes().len() + first.len()) as u16),
            _ => None,
        }
    }
}

/// Divides the packets into as few runs as their order allows.
pub(super) fn runs<'list, 'a>(mut packets: &'list [&'a [u8]]) -> impl Iterator<Item = Run<'list, 'a>> {
    std::iter::from_fn(move || {
        let length = run_length(packets)?;
        packets.split_off(..length).map(Run)
    })
}

fn run_length(packets: &[&[u8]]) -> Option<usize> {
    let first = packets.first()?;
    let most = (MAX_MESSAGE_LEN / (Header::MAX_LEN + first.len())).clamp(1, MAX_SEGMENTS);
    let equal = packets
        .iter()
        .take(most)
        .take_while(|packet| packet.len() == first.len())
        .count();
    match packets.get(equal) {
        Some(next) if equal < most && next.len() < first.len() => Some(equal + 1),
        _ => Some(equal),
    }
}
