//! The seven messages of RFC 7450 section 5.1. Flags are whole bytes, so that a mock can bend them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::Family;
use crate::wire::octets;

pub const PORT: u16 = 2268;

const RELAY_DISCOVERY: u8 = 1;
const RELAY_ADVERTISEMENT: u8 = 2;
const REQUEST: u8 = 3;
const MEMBERSHIP_QUERY: u8 = 4;
const MEMBERSHIP_UPDATE: u8 = 5;
const MULTICAST_DATA: u8 = 6;
const TEARDOWN: u8 = 7;

/// In a Request: it asks for MLD instead of IGMP.
pub(super) const P_FLAG: u8 = 0x01;
/// In a Query: it ends with the gateway's port and address.
const G_FLAG: u8 = 0x01;
/// In a Query: the relay takes no new tunnels.
const L_FLAG: u8 = 0x02;

/// The type, the flags and a [`Proof`].
const HEADER_WITH_PROOF_LENGTH: usize = 12;
/// A port and an IPv6 address.
const GATEWAY_FIELDS_LENGTH: usize = 18;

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
            Self::Discovery { nonce } => [[RELAY_DISCOVERY, 0, 0, 0], *nonce].concat(),
            Self::Advertisement { nonce, relay } => {
                [&[RELAY_ADVERTISEMENT, 0, 0, 0][..], nonce, &octets(*relay)].concat()
            }
            Self::Request { nonce, flags } => [[REQUEST, *flags, 0, 0], *nonce].concat(),
            Self::Query {
                proof,
                full,
                packet,
                gateway,
            } => {
                let mut flags = 0;
                let mut fields = Vec::new();
                if *full {
                    flags |= L_FLAG;
                }
                if let Some(gateway) = gateway {
                    flags |= G_FLAG;
                    fields = encode_gateway(*gateway);
                }
                [
                    &[MEMBERSHIP_QUERY, flags][..],
                    &proof.mac,
                    &proof.nonce,
                    packet,
                    &fields,
                ]
                .concat()
            }
            Self::Update { proof, packet } => [&[MEMBERSHIP_UPDATE, 0][..], &proof.mac, &proof.nonce, packet].concat(),
            Self::Data(packet) => [&[MULTICAST_DATA, 0][..], packet].concat(),
            Self::Teardown { proof, gateway } => {
                [&[TEARDOWN, 0][..], &proof.mac, &proof.nonce, &encode_gateway(*gateway)].concat()
            }
        }
    }

    /// Strict: `None` if a reserved bit is set, or a byte is spare or missing.
    pub fn parse(bytes: &[u8], outer: Family) -> Option<Self> {
        let (&[kind, flags], body) = bytes.split_first_chunk()?;
        let message = match kind {
            RELAY_DISCOVERY => Self::Discovery {
                nonce: parse_nonce(bytes)?,
            },
            RELAY_ADVERTISEMENT => Self::Advertisement {
                nonce: parse_nonce(bytes)?,
                relay: parse_address(&bytes[8..])?,
            },
            REQUEST => Self::Request {
                nonce: parse_nonce(bytes)?,
                flags: flags & P_FLAG,
            },
            MEMBERSHIP_QUERY => {
                let fields_length = if flags & G_FLAG == 0 { 0 } else { GATEWAY_FIELDS_LENGTH };
                let packet_end = bytes.len().checked_sub(fields_length)?;
                Self::Query {
                    proof: parse_proof(bytes)?,
                    full: flags & L_FLAG != 0,
                    packet: bytes.get(HEADER_WITH_PROOF_LENGTH..packet_end)?.to_vec(),
                    gateway: parse_gateway(&bytes[packet_end..], outer),
                }
            }
            MEMBERSHIP_UPDATE => Self::Update {
                proof: parse_proof(bytes)?,
                packet: bytes[HEADER_WITH_PROOF_LENGTH..].to_vec(),
            },
            MULTICAST_DATA => Self::Data(body.to_vec()),
            TEARDOWN => Self::Teardown {
                proof: parse_proof(bytes)?,
                gateway: parse_gateway(&bytes[HEADER_WITH_PROOF_LENGTH..], outer)?,
            },
            _ => return None,
        };
        // Whatever was skipped above shows as a difference here.
        (message.encode() == bytes).then_some(message)
    }
}

fn parse_nonce(message: &[u8]) -> Option<[u8; 4]> {
    message.get(4..8)?.try_into().ok()
}

fn parse_proof(message: &[u8]) -> Option<Proof> {
    Some(Proof {
        mac: message.get(2..8)?.try_into().ok()?,
        nonce: message.get(8..12)?.try_into().ok()?,
    })
}

fn encode_gateway(gateway: SocketAddr) -> Vec<u8> {
    let address: Ipv6Addr = match gateway.ip() {
        IpAddr::V4(address) => address.to_ipv6_compatible(),
        IpAddr::V6(address) => address,
    };
    [&gateway.port().to_be_bytes()[..], &address.octets()].concat()
}

fn parse_gateway(fields: &[u8], outer: Family) -> Option<SocketAddr> {
    let (port, address) = fields.split_first_chunk()?;
    // IPv4 is written as an IPv4-compatible IPv6 address.
    let padding = outer.pick(12, 0);
    let address = parse_address(address.get(padding..)?)?;
    Some(SocketAddr::new(address, u16::from_be_bytes(*port)))
}

fn parse_address(bytes: &[u8]) -> Option<IpAddr> {
    if let Ok(octets) = <[u8; 4]>::try_from(bytes) {
        return Some(octets.into());
    }
    let octets = <[u8; 16]>::try_from(bytes).ok()?;
    Some(octets.into())
}
