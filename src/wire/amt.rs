//! AMT messages (RFC 7450 section 5.1).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mcastd_config::Family;
use serde::{Deserialize, Serialize};

use super::DecodeError;
use super::cursor::{Cursor, Put};

pub const DATA_HEADER: [u8; 2] = [Kind::Data as u8, 0];

const P_FLAG: u8 = 0x01;
/// Where the Linux gateway puts the P flag.
const LINUX_P_FLAG: u8 = 0x80;
const G_FLAG: u8 = 0x01;
const L_FLAG: u8 = 0x02;
/// The Gateway Port Number and the Gateway IP Address.
const GATEWAY_FIELDS_LEN: usize = 18;
// The bytes up to the end of the nonce, without a Response MAC and with one.
const NONCE_HEADER_LEN: usize = 8;
const PROOF_HEADER_LEN: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Discovery = 1,
    Advertisement,
    Request,
    Query,
    Update,
    Data,
    Teardown,
}

/// What shows that a gateway received a relay's Query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    pub mac: [u8; 6],
    pub nonce: u32,
}

/// The gateways that a Request gives away, since they cannot take every Query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Standard,
    /// It has a spare byte.
    Vlc,
    /// It asks for MLD, with the P flag in the wrong place. The Request for IGMP before it looks like anybody's.
    Linux,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Discovery {
        nonce: u32,
    },
    Advertisement {
        nonce: u32,
        relay: IpAddr,
    },
    Request {
        nonce: u32,
        /// The P flag.
        family: Family,
        dialect: Dialect,
    },
    Query {
        proof: Proof,
        /// The L flag.
        full: bool,
        packet: &'a [u8],
        gateway: Option<SocketAddr>,
    },
    Update {
        proof: Proof,
        packet: &'a [u8],
    },
    Data(&'a [u8]),
    Teardown {
        proof: Proof,
        gateway: SocketAddr,
    },
}

impl Kind {
    /// `None` for another version or an unknown type.
    pub fn of(message: &[u8]) -> Option<Self> {
        match message.first()? {
            1 => Some(Self::Discovery),
            2 => Some(Self::Advertisement),
            3 => Some(Self::Request),
            4 => Some(Self::Query),
            5 => Some(Self::Update),
            6 => Some(Self::Data),
            7 => Some(Self::Teardown),
            _ => None,
        }
    }
}

impl<'a> Message<'a> {
    /// `outer` is the family of the datagram, which tells an IPv4 gateway address from an IPv6 one like `::1`.
    pub fn decode(outer: Family, bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut cursor = Cursor(bytes);
        let _version_and_type = cursor.u8()?;
        let kind = Kind::of(bytes).ok_or(DecodeError::Foreign)?;
        let flags = cursor.u8()?;
        match kind {
            Kind::Discovery => Ok(Self::Discovery {
                nonce: read_nonce(&mut cursor)?,
            }),
            Kind::Advertisement => Self::decode_advertisement(cursor),
            Kind::Request => Self::decode_request(flags, cursor),
            Kind::Query => Self::decode_query(outer, flags, cursor),
            Kind::Update => Ok(Self::Update {
                proof: read_proof(&mut cursor)?,
                packet: cursor.rest(),
            }),
            Kind::Data => Ok(Self::Data(cursor.rest())),
            Kind::Teardown => Ok(Self::Teardown {
                proof: read_proof(&mut cursor)?,
                gateway: read_gateway_fields(outer, cursor)?,
            }),
        }
    }

    /// Only the length tells the family of the relay's address.
    fn decode_advertisement(mut cursor: Cursor<'a>) -> Result<Self, DecodeError> {
        let nonce = read_nonce(&mut cursor)?;
        let family = if cursor.rest().len() < Family::Ipv6.address_len() {
            Family::Ipv4
        } else {
            Family::Ipv6
        };
        let relay = cursor.address(family)?;
        Ok(Self::Advertisement { nonce, relay })
    }

    fn decode_request(flags: u8, mut cursor: Cursor<'a>) -> Result<Self, DecodeError> {
        let nonce = read_nonce(&mut cursor)?;
        let family = if flags & (P_FLAG | LINUX_P_FLAG) == 0 {
            Family::Ipv4
        } else {
            Family::Ipv6
        };
        let dialect = if !cursor.is_empty() {
            Dialect::Vlc
        } else if flags == LINUX_P_FLAG {
            Dialect::Linux
        } else {
            Dialect::Standard
        };
        Ok(Self::Request { nonce, family, dialect })
    }

    fn decode_query(outer: Family, flags: u8, mut cursor: Cursor<'a>) -> Result<Self, DecodeError> {
        let proof = read_proof(&mut cursor)?;
        let (packet, gateway) = if flags & G_FLAG == 0 {
            (cursor.rest(), None)
        } else {
            let packet_len = cursor.rest().len().saturating_sub(GATEWAY_FIELDS_LEN);
            let packet = cursor.take(packet_len)?;
            (packet, Some(read_gateway_fields(outer, cursor)?))
        };
        Ok(Self::Query {
            proof,
            full: flags & L_FLAG != 0,
            packet,
            gateway,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        match *self {
            Self::Discovery { nonce } => with_nonce(Kind::Discovery, 0, nonce),
            Self::Advertisement { nonce, relay } => {
                let mut bytes = with_nonce(Kind::Advertisement, 0, nonce);
                bytes.put_address(relay);
                bytes
            }
            Self::Request { nonce, family, dialect } => {
                let flags = match (family, dialect) {
                    (Family::Ipv4, _) => 0,
                    (Family::Ipv6, Dialect::Linux) => LINUX_P_FLAG,
                    (Family::Ipv6, Dialect::Standard | Dialect::Vlc) => P_FLAG,
                };
                let mut bytes = with_nonce(Kind::Request, flags, nonce);
                if dialect == Dialect::Vlc {
                    bytes.push(0);
                }
                bytes
            }
            Self::Query {
                proof,
                full,
                packet,
                gateway,
            } => {
                let l_flag = if full { L_FLAG } else { 0 };
                let g_flag = if gateway.is_some() { G_FLAG } else { 0 };
                let mut bytes = with_proof(Kind::Query, l_flag | g_flag, proof, packet);
                if let Some(gateway) = gateway {
                    put_gateway_fields(&mut bytes, gateway);
                }
                bytes
            }
            Self::Update { proof, packet } => with_proof(Kind::Update, 0, proof, packet),
            Self::Data(packet) => [&DATA_HEADER, packet].concat(),
            Self::Teardown { proof, gateway } => {
                let mut bytes = with_proof(Kind::Teardown, 0, proof, &[]);
                put_gateway_fields(&mut bytes, gateway);
                bytes
            }
        }
    }
}

fn read_nonce(cursor: &mut Cursor<'_>) -> Result<u32, DecodeError> {
    let _reserved = cursor.u16()?;
    cursor.u32()
}

fn read_proof(cursor: &mut Cursor<'_>) -> Result<Proof, DecodeError> {
    Ok(Proof {
        mac: cursor.array()?,
        nonce: cursor.u32()?,
    })
}

/// An IPv4 address comes behind twelve zero bytes.
fn read_gateway_fields(outer: Family, mut cursor: Cursor<'_>) -> Result<SocketAddr, DecodeError> {
    let port = cursor.u16()?;
    let bits = u128::from_be_bytes(cursor.array()?);
    let address = match u32::try_from(bits) {
        Ok(bits) if outer == Family::Ipv4 => IpAddr::V4(Ipv4Addr::from_bits(bits)),
        _ => IpAddr::V6(Ipv6Addr::from_bits(bits)),
    };
    Ok(SocketAddr::new(address, port))
}

fn put_gateway_fields(bytes: &mut Vec<u8>, gateway: SocketAddr) {
    bytes.put_u16(gateway.port());
    if gateway.is_ipv4() {
        bytes.extend([0; 12]);
    }
    bytes.put_address(gateway.ip());
}

fn with_nonce(kind: Kind, flags: u8, nonce: u32) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(NONCE_HEADER_LEN);
    bytes.extend([kind as u8, flags]);
    bytes.put_u16(0); // Reserved
    bytes.put_u32(nonce);
    bytes
}

fn with_proof(kind: Kind, flags: u8, proof: Proof, packet: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PROOF_HEADER_LEN + packet.len());
    bytes.extend([kind as u8, flags]);
    bytes.extend(proof.mac);
    bytes.put_u32(proof.nonce);
    bytes.extend(packet);
    bytes
}
