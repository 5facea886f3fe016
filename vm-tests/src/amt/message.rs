//! The seven messages of RFC 7450 section 5.1. Flags are whole bytes, so that a mock can bend them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::Family;
use crate::wire::octets;

pub const PORT: u16 = 2268;

/// The Response MAC and the Request Nonce.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Proof {
    pub mac: [u8; 6],
    pub nonce: [u8; 4],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Discovery {
        nonce: [u8; 4],
    },
    Advertisement {
        nonce: [u8; 4],
        relay: IpAddr,
    },
    Request {
        nonce: [u8; 4],
        flags: u8,
    },
    Query {
        proof: Proof,
        full: bool,
        packet: Vec<u8>,
        gateway: Option<SocketAddr>,
    },
    Update {
        proof: Proof,
        packet: Vec<u8>,
    },
    Data(Vec<u8>),
    Teardown {
        proof: Proof,
        gateway: SocketAddr,
    },
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Discovery { nonce } => [[1, 0, 0, 0], *nonce].concat(),
            Self::Advertisement { nonce, relay } => [&[2, 0, 0, 0][..], nonce, &octets(*relay)].concat(),
            Self::Request { nonce, flags } => [[3, *flags, 0, 0], *nonce].concat(),
            Self::Query {
                proof,
                full,
                packet,
                gateway,
            } => {
                let flags = u8::from(*full) << 1 | u8::from(gateway.is_some());
                let fields = gateway.map(encode_gateway).unwrap_or_default();
                [&[4, flags][..], &proof.mac, &proof.nonce, packet, &fields].concat()
            }
            Self::Update { proof, packet } => [&[5, 0][..], &proof.mac, &proof.nonce, packet].concat(),
            Self::Data(packet) => [&[6, 0][..], packet].concat(),
            Self::Teardown { proof, gateway } => {
                [&[7, 0][..], &proof.mac, &proof.nonce, &encode_gateway(*gateway)].concat()
            }
        }
    }

    /// Strict: `None` if a reserved bit is set, or a byte is spare or missing.
    pub fn parse(bytes: &[u8], outer: Family) -> Option<Self> {
        let (&[kind, flags], _) = bytes.split_first_chunk()?;
        let nonce = || bytes.get(4..8)?.try_into().ok();
        let proof = || {
            Some(Proof {
                mac: bytes.get(2..8)?.try_into().ok()?,
                nonce: *bytes[8..].first_chunk()?,
            })
        };
        let message = match kind {
            1 => Self::Discovery { nonce: nonce()? },
            2 => Self::Advertisement {
                nonce: nonce()?,
                relay: parse_address(&bytes[8..])?,
            },
            3 => Self::Request {
                nonce: nonce()?,
                flags: flags & 1,
            },
            4 => {
                let (packet, fields) = bytes.split_at_checked(bytes.len().checked_sub(18 * usize::from(flags & 1))?)?;
                let (packet, gateway) = (packet.get(12..)?.to_vec(), parse_gateway(fields, outer));
                Self::Query {
                    proof: proof()?,
                    full: flags & 2 != 0,
                    packet,
                    gateway,
                }
            }
            5 => Self::Update {
                proof: proof()?,
                packet: bytes[12..].to_vec(),
            },
            6 => Self::Data(bytes[2..].to_vec()),
            7 => Self::Teardown {
                proof: proof()?,
                gateway: parse_gateway(&bytes[12..], outer)?,
            },
            _ => return None,
        };
        Some(message).filter(|message| message.encode() == bytes)
    }
}

fn encode_gateway(gateway: SocketAddr) -> Vec<u8> {
    let address: Ipv6Addr = match gateway.ip() {
        IpAddr::V4(address) => address.to_ipv6_compatible(),
        IpAddr::V6(address) => address,
    };
    [&gateway.port().to_be_bytes()[..], &address.octets()].concat()
}

fn parse_gateway(fields: &[u8], outer: Family) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(*fields.first_chunk()?);
    Some(SocketAddr::new(parse_address(fields.get(outer.pick(14, 2)..)?)?, port))
}

fn parse_address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}
