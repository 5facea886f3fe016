//! The PMSI Tunnel attribute (RFC 6514 section 5).

use std::net::IpAddr;

use mcastd_config::{Family, Tracking, TunnelType};
use serde::{Deserialize, Serialize};

use super::nlri::sized_address;
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};
use crate::wire::mpls::{Direction, Fec, Lsp, Session};

// Flags.
const LEAF_INFORMATION_REQUIRED: u8 = 0x01;
/// RFC 8534.
const PER_FLOW: u8 = 0x20;

// Tunnel types.
const NO_TUNNEL_INFORMATION: u8 = 0;
const RSVP_TE_P2MP_LSP: u8 = 1;
const MLDP_P2MP_LSP: u8 = 2;
const PIM_SSM_TREE: u8 = 3;
const PIM_SM_TREE: u8 = 4;
const BIDIR_PIM_TREE: u8 = 5;
const INGRESS_REPLICATION: u8 = 6;
const MLDP_MP2MP_LSP: u8 = 7;
/// RFC 8556.
const BIER: u8 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pmsi {
    pub tracking: Tracking,
    /// 0 for none.
    pub label: u32,
    pub tunnel: Tunnel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tunnel {
    NoInformation,
    IngressReplication {
        endpoint: IpAddr,
    },
    Pim {
        source_specific: bool,
        sender: IpAddr,
        group: IpAddr,
    },
    Bidir {
        sender: IpAddr,
        group: IpAddr,
    },
    Lsp(Lsp),
    /// The BFIR, or in a Leaf A-D route the BFER.
    Bier(Bfr),
    /// A type that is defined, and that we cannot join.
    Other(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bfr {
    pub sub_domain: u8,
    /// 0 if it is not known.
    pub id: u16,
    pub prefix: IpAddr,
}

impl Tunnel {
    /// `kind` is one of PIM's.
    pub fn tree(kind: TunnelType, sender: IpAddr, group: IpAddr) -> Self {
        if kind == TunnelType::BidirPim {
            return Self::Bidir { sender, group };
        }
        Self::Pim {
            source_specific: kind == TunnelType::PimSsm,
            sender,
            group,
        }
    }

    pub fn kind(&self) -> Option<TunnelType> {
        match self {
            Self::IngressReplication { .. } => Some(TunnelType::IngressReplication),
            Self::Pim {
                source_specific: true, ..
            } => Some(TunnelType::PimSsm),
            Self::Pim { .. } => Some(TunnelType::PimSm),
            Self::Bidir { .. } => Some(TunnelType::BidirPim),
            Self::Lsp(lsp) => Some(lsp.kind()),
            Self::Bier(_) => Some(TunnelType::Bier),
            Self::NoInformation => Some(TunnelType::NoTunnelPresent),
            Self::Other(_) => None,
        }
    }

    pub fn group(&self) -> Option<IpAddr> {
        if let Self::Pim { group, .. } | Self::Bidir { group, .. } = *self {
            Some(group)
        } else {
            None
        }
    }
}

impl Pmsi {
    /// Its addresses have to be of the next hop's family (RFC 6515 section 4.2).
    pub(super) fn decode(value: &[u8], next_hop: IpAddr, is_selective: bool) -> Result<Self, DecodeError> {
        let mut value = Cursor(value);
        let [flags, kind] = value.array()?;
        let label = decode_label(value.array()?);
        let tunnel = match decode_tunnel(kind, value, Family::of(next_hop)) {
            // Here the identifier means nothing, so any will do (RFC 7988 section 3).
            Err(_) if is_selective && kind == INGRESS_REPLICATION => Tunnel::IngressReplication { endpoint: next_hop },
            outcome => outcome?,
        };
        let tracking = if flags & PER_FLOW != 0 {
            Tracking::PerFlow
        } else if flags & LEAF_INFORMATION_REQUIRED != 0 {
            Tracking::PerTunnel
        } else {
            Tracking::Off
        };
        Ok(Self {
            tracking,
            label,
            tunnel,
        })
    }

    /// RFC 8534 section 2 allows that only in a Leaf A-D route.
    pub(super) fn has_lone_per_flow_flag(value: &[u8]) -> bool {
        let Some(flags) = value.first() else { return false };
        flags & PER_FLOW != 0 && flags & LEAF_INFORMATION_REQUIRED == 0
    }

    /// A Leaf A-D route echoes the per-flow flag alone, since it asks for no answer itself.
    pub(super) fn encode(&self, in_leaf: bool) -> Vec<u8> {
        let flags = match self.tracking {
            Tracking::Off => 0,
            Tracking::PerTunnel => LEAF_INFORMATION_REQUIRED,
            Tracking::PerFlow if in_leaf => PER_FLOW,
            Tracking::PerFlow => LEAF_INFORMATION_REQUIRED | PER_FLOW,
        };
        let kind = match self.tunnel {
            Tunnel::NoInformation => NO_TUNNEL_INFORMATION,
            Tunnel::Pim {
                source_specific: true, ..
            } => PIM_SSM_TREE,
            Tunnel::Pim { .. } => PIM_SM_TREE,
            Tunnel::Bidir { .. } => BIDIR_PIM_TREE,
            Tunnel::IngressReplication { .. } => INGRESS_REPLICATION,
            Tunnel::Lsp(Lsp::Rsvp(_)) => RSVP_TE_P2MP_LSP,
            Tunnel::Lsp(Lsp::Mldp(Fec { is_mp2mp: true, .. })) => MLDP_MP2MP_LSP,
            Tunnel::Lsp(Lsp::Mldp(_)) => MLDP_P2MP_LSP,
            Tunnel::Bier(_) => BIER,
            Tunnel::Other(kind) => kind,
        };
        let mut value = vec![flags, kind];
        value.extend(encode_label(self.label));
        match self.tunnel {
            Tunnel::Pim { sender, group, .. } | Tunnel::Bidir { sender, group } => {
                value.put_address(sender);
                value.put_address(group);
            }
            Tunnel::IngressReplication { endpoint } => value.put_address(endpoint),
            Tunnel::Lsp(Lsp::Rsvp(session)) => session.put(&mut value),
            Tunnel::Lsp(Lsp::Mldp(fec)) => fec.put(&mut value, Direction::Downstream),
            Tunnel::Bier(bfr) => {
                value.push(bfr.sub_domain);
                value.put_u16(bfr.id);
                value.put_address(bfr.prefix);
            }
            Tunnel::NoInformation | Tunnel::Other(_) => {}
        }
        value
    }
}

fn decode_tunnel(kind: u8, mut identifier: Cursor<'_>, core: Family) -> Result<Tunnel, DecodeError> {
    match kind {
        NO_TUNNEL_INFORMATION => Ok(Tunnel::NoInformation),
        PIM_SSM_TREE | PIM_SM_TREE | BIDIR_PIM_TREE => {
            let sender = identifier.address(core)?;
            let group = last_address(identifier, core)?;
            if !group.is_multicast() {
                return Err(DecodeError::Malformed);
            }
            if kind == BIDIR_PIM_TREE {
                return Ok(Tunnel::Bidir { sender, group });
            }
            Ok(Tunnel::Pim {
                source_specific: kind == PIM_SSM_TREE,
                sender,
                group,
            })
        }
        INGRESS_REPLICATION => Ok(Tunnel::IngressReplication {
            endpoint: last_address(identifier, core)?,
        }),
        // Its fields are in the order of the SESSION object, although RFC 6514 lists them backwards.
        RSVP_TE_P2MP_LSP => Ok(Tunnel::Lsp(Lsp::Rsvp(Session::read(identifier, core)?))),
        MLDP_P2MP_LSP | MLDP_MP2MP_LSP => match Fec::read(&mut identifier) {
            Ok((fec, _)) if fec.is_mp2mp == (kind == MLDP_MP2MP_LSP) => Ok(Tunnel::Lsp(Lsp::Mldp(fec))),
            Err(DecodeError::Foreign) => Ok(Tunnel::Other(kind)),
            _ => Err(DecodeError::Malformed),
        },
        BIER => Ok(Tunnel::Bier(Bfr {
            sub_domain: identifier.u8()?,
            id: identifier.u16()?,
            prefix: sized_address(identifier.rest())?,
        })),
        // The later ones, up to segment routing.
        8..=10 | 12 | 13 => Ok(Tunnel::Other(kind)),
        _ => Err(DecodeError::Malformed),
    }
}

/// The address that fills the rest of a Tunnel Identifier.
fn last_address(identifier: Cursor<'_>, core: Family) -> Result<IpAddr, DecodeError> {
    let address = sized_address(identifier.rest())?;
    if Family::of(address) != core {
        return Err(DecodeError::Malformed);
    }
    Ok(address)
}

/// The label is the high 20 bits of three octets.
fn decode_label([high, middle, low]: [u8; 3]) -> u32 {
    u32::from_be_bytes([0, high, middle, low]) >> 4
}

fn encode_label(label: u32) -> [u8; 3] {
    let [_, field @ ..] = (label << 4).to_be_bytes();
    field
}
