//! Multicast data as it was read from a tun device.

use crate::proxy::Channel;
use crate::wire::ip::Datagram;

#[derive(Clone, Copy)]
pub(super) struct Packet<'a> {
    pub channel: Channel,
    pub bytes: &'a [u8],
    pub may_fragment: bool,
}

impl<'a> Packet<'a> {
    fn new(bytes: &'a [u8]) -> Option<Self> {
        let (datagram, bytes) = Datagram::multicast_data(bytes)?;
        let channel = Channel {
            group: datagram.destination,
            source: datagram.source,
        };
        Some(Self {
            channel,
            bytes,
            may_fragment: datagram.may_fragment,
        })
    }
}

/// The multicast data of one round of reading, with each flow's packets together and in their order.
pub(super) struct Batch<'a>(Vec<Packet<'a>>);

impl<'a> Batch<'a> {
    pub fn new(packets: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut packets: Vec<_> = packets.into_iter().filter_map(Packet::new).collect();
        packets.sort_by_key(|packet| packet.channel);
        Self(packets)
    }

    pub fn packet_count(&self) -> usize {
        self.0.len()
    }

    /// None of them is empty.
    pub fn flows(&self) -> impl Iterator<Item = &[Packet<'a>]> {
        self.0.chunk_by(|packet, next| packet.channel == next.channel)
    }
}
