//! Who watches what, and what is sent.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use crate::bed::GROUP;
use crate::load::PAYLOAD_BYTES;

#[derive(Clone, Copy)]
pub struct Lineup {
    pub receivers: u32,
    pub channels: u32,
    /// Each receiver gets every channel, and not one.
    pub is_inclusive: bool,
    /// Payloads of many sizes, as in RTP video with its audio.
    pub is_mixed: bool,
    /// The datagrams a second that would be delivered if none were dropped.
    pub demand: u32,
    /// The relay's `max-hold-time`.
    pub hold_milliseconds: u32,
    /// With this many, the relay has both cores, and shares them with the sender.
    pub threads: Option<u8>,
}

impl Lineup {
    /// Offered faster than any relay can copy it.
    pub const fn of(receivers: u32, channels: u32) -> Self {
        Self {
            receivers,
            channels,
            is_inclusive: false,
            is_mixed: false,
            demand: 6_000_000,
            hold_milliseconds: 0,
            threads: None,
        }
    }

    pub fn groups(&self) -> Vec<IpAddr> {
        let IpAddr::V4(first) = GROUP else { unreachable!() };
        (0..self.channels)
            .map(|number| Ipv4Addr::from_bits(first.to_bits() + number).into())
            .collect()
    }

    /// Datagrams a second, of all channels together.
    pub fn offered_rate(&self) -> u32 {
        let copies = if self.is_inclusive {
            self.receivers
        } else {
            self.receivers / self.channels
        };
        self.demand / copies
    }

    /// If mixed, half are from 900 bytes up, a quarter are full, and a quarter have 160.
    pub fn payload_sizes(&self) -> Vec<usize> {
        if !self.is_mixed {
            return vec![PAYLOAD_BYTES];
        }
        let mut random = fastrand::Rng::with_seed(1);
        let mut draw = || match random.u8(..4) {
            0 => PAYLOAD_BYTES,
            1 => 160,
            _ => random.usize(900..=PAYLOAD_BYTES),
        };
        (0..997).map(|_| draw()).collect()
    }
}

impl fmt::Display for Lineup {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes = if self.is_mixed { "mixed" } else { "equal" };
        write!(
            formatter,
            "receivers: {}, channels: {}, sizes: {sizes}",
            self.receivers, self.channels
        )
    }
}
