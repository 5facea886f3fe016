//! Multicast Router Discovery (RFC 4286).

use std::net::IpAddr;

use mcastd_config::Family;

use super::DecodeError;
use super::cursor::{Cursor, Put};
use super::gmp::{all_routers, checksum, link_group, link_header, protocol};
use super::ip::{Header, is_ipv6_link_local};

/// Linux bridges drop IGMP and ICMPv6 that is shorter, and section 2 has spare bytes ignored.
const PADDED_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// The intervals are in seconds.
    Advertisement {
        interval: u8,
        query_interval: u16,
        robustness: u16,
    },
    Solicitation,
    Termination,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub header: Header,
    pub message: Message,
}

fn advertisement_type(family: Family) -> u8 {
    family.pick(0x30, 151)
}

fn solicitation_type(family: Family) -> u8 {
    family.pick(0x31, 152)
}

fn termination_type(family: Family) -> u8 {
    family.pick(0x32, 153)
}

fn all_snoopers(family: Family) -> IpAddr {
    link_group(family, 106, 0x6a)
}

impl Message {
    fn destination(self, family: Family) -> IpAddr {
        match self {
            Self::Solicitation => all_routers(family),
            Self::Advertisement { .. } | Self::Termination => all_snoopers(family),
        }
    }
}

impl Packet {
    pub fn new(source: IpAddr, dscp: u8, message: Message) -> Self {
        let header = link_header(source, message.destination(Family::of(source)), dscp);
        Self { header, message }
    }

    /// Also makes the checks of sections 3.5, 4.4 and 5.4.
    pub fn decode(packet: &[u8]) -> Result<Self, DecodeError> {
        let (header, payload) = Header::decode(packet)?;
        let family = header.family();
        if header.protocol != protocol(family) {
            return Err(DecodeError::Foreign);
        }
        let mut cursor = Cursor(payload);
        let [kind, interval, _, _] = cursor.array()?;
        let message = if kind == advertisement_type(family) {
            Message::Advertisement {
                interval,
                query_interval: cursor.u16()?,
                robustness: cursor.u16()?,
            }
        } else if kind == solicitation_type(family) {
            Message::Solicitation
        } else if kind == termination_type(family) {
            Message::Termination
        } else {
            return Err(DecodeError::Foreign);
        };
        if checksum(&header, payload) != [0, 0] {
            return Err(DecodeError::Checksum);
        }
        let has_valid_source = family == Family::Ipv4 || is_ipv6_link_local(header.source);
        if header.destination != message.destination(family) || !has_valid_source {
            return Err(DecodeError::Malformed);
        }
        Ok(Self { header, message })
    }

    pub fn encode(&self) -> Vec<u8> {
        let family = self.header.family();
        let mut bytes = Vec::with_capacity(PADDED_LEN);
        match self.message {
            Message::Advertisement {
                interval,
                query_interval,
                robustness,
            } => {
                bytes.extend([advertisement_type(family), interval, 0, 0]);
                bytes.put_u16(query_interval);
                bytes.put_u16(robustness);
            }
            Message::Solicitation => bytes.push(solicitation_type(family)),
            Message::Termination => bytes.push(termination_type(family)),
        }
        bytes.resize(PADDED_LEN, 0);
        let sum = checksum(&self.header, &bytes);
        bytes[2..4].copy_from_slice(&sum);
        self.header.encode(&bytes)
    }
}
