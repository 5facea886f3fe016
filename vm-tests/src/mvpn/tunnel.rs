//! Packets of provider tunnels: MPLS-in-UDP (RFC 7510) and GRE (RFC 2784).

use std::net::IpAddr;

use crate::wire::{Content, Packet};
use crate::{Family, Stream, Tap};

pub const MPLS_PORT: u16 = 6635;

/// The payload of a UDP datagram.
pub fn labelled(label: u32, packet: &[u8]) -> Vec<u8> {
    [&(label << 12 | 0x1ff).to_be_bytes(), packet].concat()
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
        let (protocol, header) = Family::of(outer.source).pick((9, 20), (6, 40));
        let payload = &outer.bytes[header..];
        let (label, inner) = match outer.bytes[protocol].into() {
            libc::IPPROTO_GRE => (None, &payload[4..]),
            libc::IPPROTO_UDP if payload[2..4] == MPLS_PORT.to_be_bytes() => {
                let (entry, inner) = payload[8..].split_first_chunk()?;
                (Some(u32::from_be_bytes(*entry) >> 12), inner)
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
        matches!(self.inner.content, Content::Data(datagram) if datagram.stream == stream.id)
    }

    /// The packets in which the tap has seen the stream.
    pub fn of(stream: &Stream, tap: &Tap) -> Vec<Self> {
        tap.collect(|packet| Self::parse(packet).filter(|it| it.carries(stream)))
    }
}
