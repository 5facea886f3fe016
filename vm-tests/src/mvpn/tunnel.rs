//! Packets of provider tunnels: MPLS-in-UDP (RFC 7510) and GRE (RFC 2784).

use std::net::IpAddr;

use crate::wire::{Packet, UDP_HEADER_LENGTH};
use crate::{Family, Stream, Tap};

pub const MPLS_PORT: u16 = 6635;

const GRE_HEADER_LENGTH: usize = 4;
/// Below the label, a label stack entry has the traffic class, the bottom-of-stack bit and the TTL (RFC 3032).
const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 0x100;
const MAX_TTL: u32 = 0xff;

/// The payload of a UDP datagram.
pub fn labelled(label: u32, packet: &[u8]) -> Vec<u8> {
    let entry = label << LABEL_SHIFT | BOTTOM_OF_STACK | MAX_TTL;
    [&entry.to_be_bytes(), packet].concat()
}

pub struct Tunnelled {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// `None` for GRE.
    pub label: Option<u32>,
    pub inner: Packet,
}

impl Tunnelled {
    pub fn parse(outer: &Packet) -> Option<Self> {
        let family = Family::of(outer.source);
        let protocol = outer.bytes[family.pick(9, 6)];
        let header_length = family.pick(20, 40);
        let payload = &outer.bytes[header_length..];
        let (label, inner) = match protocol.into() {
            libc::IPPROTO_GRE => (None, &payload[GRE_HEADER_LENGTH..]),
            libc::IPPROTO_UDP if payload[2..4] == MPLS_PORT.to_be_bytes() => {
                let (entry, inner) = payload[UDP_HEADER_LENGTH..].split_first_chunk()?;
                (Some(u32::from_be_bytes(*entry) >> LABEL_SHIFT), inner)
            }
            _ => return None,
        };
        Some(Self {
            source: outer.source,
            destination: outer.destination,
            label,
            inner: Packet::parse(inner, outer.time)?,
        })
    }

    pub fn carries(&self, stream: &Stream) -> bool {
        self.inner.number_in(stream).is_some()
    }

    /// The packets in which the tap has seen the stream.
    pub fn of(stream: &Stream, tap: &Tap) -> Vec<Self> {
        tap.collect(|packet| Self::parse(packet).filter(|tunnelled| tunnelled.carries(stream)))
    }
}
