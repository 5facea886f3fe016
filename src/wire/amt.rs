//! AMT messages (RFC 7450 section 5.1).

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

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
const GATEWAY_FIELDS_LEN: usize = 18;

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
        let all = [
            Self::Discovery,
            Self::Advertisement,
            Self::Request,
            Self::Query,
            Self::Update,
            Self::Data,
        ];
        all.into_iter()
            .chain([Self::Teardown])
            .find(|&kind| message.first() == Some(&(kind as u8)))
    }
}

impl<'a> Message<'a> {
    /// `outer` is the family of the datagram, which tells an IPv4 gateway address from an IPv6 one like `::1`.
    pub fn decode(outer: Family, bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut cursor = Cursor(bytes);
        cursor.u8()?;
        let kind = Kind::of(bytes).ok_or(DecodeError::Foreign)?;
        let flags = cursor.u8()?;
        let nonce = |cursor: &mut Cursor<'_>| cursor.u16().and_then(|_reserved| cursor.u32());
        let proof = |cursor: &mut Cursor<'_>| {
            Ok(Proof {
                mac: cursor.array()?,
                nonce: cursor.u32()?,
            })
        };
        Ok(match kind {
            Kind::Discovery => Self::Discovery {
                nonce: nonce(&mut cursor)?,
            },
            Kind::Advertisement => {
                let nonce = nonce(&mut cursor)?;
                let family = if cursor.0.len() < 16 {
                    Family::Ipv4
                } else {
                    Family::Ipv6
                };
                Self::Advertisement {
                    nonce,
                    relay: cursor.address(family)?,
                }
            }
            Kind::Request => {
                let family = if flags & (P_FLAG | LINUX_P_FLAG) == 0 {
                    Family::Ipv4
                } else {
                    Family::Ipv6
                };
                let nonce = nonce(&mut cursor)?;
                let dialect = match flags {
                    _ if !cursor.0.is_empty() => Dialect::Vlc,
                    LINUX_P_FLAG => Dialect::Linux,
                    _ => Dialect::Standard,
                };
                Self::Request { nonce, family, dialect }
            }
            Kind::Query => {
                let proof = proof(&mut cursor)?;
                let trailer = if flags & G_FLAG == 0 { 0 } else { GATEWAY_FIELDS_LEN };
                let packet = cursor.take(cursor.0.len().saturating_sub(trailer))?;
                let gateway = (trailer > 0).then(|| gateway_fields(outer, cursor)).transpose()?;
                Self::Query {
                    proof,
                    full: flags & L_FLAG != 0,
                    packet,
                    gateway,
                }
            }
            Kind::Update => Self::Update {
                proof: proof(&mut cursor)?,
                packet: cursor.0,
            },
            Kind::Data => Self::Data(cursor.0),
            Kind::Teardown => Self::Teardown {
                proof: proof(&mut cursor)?,
                gateway: gateway_fields(outer, cursor)?,
            },
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let with_nonce = |kind, flags, nonce: u32| [[kind as u8, flags, 0, 0], nonce.to_be_bytes()].concat();
        let with_proof = |kind, flags, Proof { mac, nonce }, packet| {
            [&[kind as u8, flags][..], &mac, &nonce.to_be_bytes(), packet].concat()
        };
        let (mut bytes, gateway) = match *self {
            Self::Discovery { nonce } => (with_nonce(Kind::Discovery, 0, nonce), None),
            Self::Advertisement { nonce, relay } => {
                let mut bytes = with_nonce(Kind::Advertisement, 0, nonce);
                bytes.put_address(relay);
                (bytes, None)
            }
            Self::Request { nonce, family, dialect } => {
                let p_flag = if dialect == Dialect::Linux {
                    LINUX_P_FLAG
                } else {
                    P_FLAG
                };
                let mut bytes = with_nonce(Kind::Request, family.pick(0, p_flag), nonce);
                bytes.extend((dialect == Dialect::Vlc).then_some(0));
                (bytes, None)
            }
            Self::Query {
                proof,
                full,
                packet,
                gateway,
            } => {
                let flags = (u8::from(full) * L_FLAG) | (u8::from(gateway.is_some()) * G_FLAG);
                (with_proof(Kind::Query, flags, proof, packet), gateway)
            }
            Self::Update { proof, packet } => (with_proof(Kind::Update, 0, proof, packet), None),
            Self::Data(packet) => ([&DATA_HEADER, packet].concat(), None),
            Self::Teardown { proof, gateway } => (with_proof(Kind::Teardown, 0, proof, &[]), Some(gateway)),
        };
        if let Some(gateway) = gateway {
            bytes.put_u16(gateway.port());
            bytes.extend(if gateway.is_ipv4() { &[0; 12][..] } else { &[] });
            bytes.put_address(gateway.ip());
        }
        bytes
    }
}

fn gateway_fields(outer: Family, mut cursor: Cursor<'_>) -> Result<SocketAddr, DecodeError> {
    let port = cursor.u16()?;
    let address = match cursor.array()? {
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, a, b, c, d] if outer == Family::Ipv4 => IpAddr::from([a, b, c, d]),
        octets => Ipv6Addr::from(octets).into(),
    };
    Ok(SocketAddr::new(address, port))
}
