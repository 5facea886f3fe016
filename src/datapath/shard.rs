//! How the peers are divided among a replicator's threads.

use std::net::{IpAddr, SocketAddr};

use crate::proxy::Channel;

/// One thread's part of the peers.
#[derive(Clone, Copy)]
pub(super) struct Shard {
    pub index: usize,
    pub of: usize,
}

impl Shard {
    /// The index of the thread that reads the device, and so sees every packet.
    pub const READER: usize = 0;

    pub fn index_of(peer: SocketAddr, shards: usize) -> usize {
        // Scales the hash to the number of shards, which spares the division of a remainder.
        ((u64::from(hash(peer)) * shards as u64) >> 32) as usize
    }

    pub fn serves(self, peer: SocketAddr) -> bool {
        self.of == 1 || Self::index_of(peer, self.of) == self.index
    }
}

fn hash(peer: SocketAddr) -> u32 {
    spread(fold(peer.ip()) ^ (u64::from(peer.port()) << 24))
}

pub(super) fn flow_hash(channel: Channel) -> u32 {
    spread(fold(channel.group) ^ fold(channel.source).rotate_left(20))
}

fn fold(address: IpAddr) -> u64 {
    match address {
        IpAddr::V4(address) => u64::from(address.to_bits()),
        IpAddr::V6(address) => {
            let bits = address.to_bits();
            (bits >> 64) as u64 ^ bits as u64
        }
    }
}

/// Fibonacci hashing, which spreads neighbouring addresses and ports evenly.
fn spread(key: u64) -> u32 {
    /// 2^64 divided by the golden ratio.
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    (key.wrapping_mul(MULTIPLIER) >> 32) as u32
}

/// Indices of shards. The configuration allows at most 64 threads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ShardSet(u64);

impl ShardSet {
    pub const EMPTY: Self = Self(0);

    pub fn insert(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 & (1 << index) != 0
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }
}
