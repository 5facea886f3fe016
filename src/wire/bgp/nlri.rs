//! What a route is to: MCAST-VPN (RFC 6514 section 4, RFC 6625), and VPN prefixes (RFC 4364; RFC 6514 section 10).

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{Family, RouteDistinguisher};
use serde::{Deserialize, Serialize};

use super::{AfiSafi, Safi};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const RD_BITS: u8 = 64;
const LABEL_BITS: u8 = 24;
/// Label 3 at the bottom of the stack. No label of a prefix means anything to us.
const IMPLICIT_NULL: [u8; 3] = [0, 0, 0x31];

/// The flows that a selective tunnel is for. `None` is the wildcard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Selector {
    pub group: Option<IpAddr>,
    pub source: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SelectiveRoute {
    pub root: IpAddr,
    pub selector: Selector,
    pub rd: RouteDistinguisher,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Join {
    pub group: IpAddr,
    /// The rendezvous point, in a Shared Tree Join.
    pub source: IpAddr,
    pub rd: RouteDistinguisher,
    pub source_as: u32,
}

/// Fields come in the order that lookups need. Routes are sent in the order of the variants, so that a tunnel is there
/// before the join that uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Nlri {
    /// Intra-AS I-PMSI A-D.
    Inclusive {
        origin: IpAddr,
        rd: RouteDistinguisher,
    },
    /// S-PMSI A-D.
    Selective(SelectiveRoute),
    Leaf {
        key: SelectiveRoute,
        origin: IpAddr,
    },
    SourceActive {
        group: IpAddr,
        source: IpAddr,
        rd: RouteDistinguisher,
    },
    SharedTreeJoin(Join),
    SourceTreeJoin(Join),
    /// Of SAFI 128 if it is `labelled`, and otherwise of 129.
    Prefix {
        prefix: IpNet,
        rd: RouteDistinguisher,
        labelled: bool,
    },
}

/// The customer's family is not always to be seen from the NLRI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Destination(pub Family, pub Nlri);

impl Destination {
    pub fn afi_safi(&self) -> AfiSafi {
        match self.1 {
            Nlri::Prefix { labelled: true, .. } => AfiSafi(self.0, Safi::VpnUnicast),
            Nlri::Prefix { .. } => AfiSafi(self.0, Safi::VpnMulticast),
            _ => AfiSafi(self.0, Safi::McastVpn),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, group] = [self.source, self.group].map(|it| it.map_or("*".into(), |address| address.to_string()));
        write!(f, "({source},{group})")
    }
}

/// A PE's address, whose family is told by its length alone (RFC 6515 section 2).
pub(super) fn sized_address(bytes: &[u8]) -> Result<IpAddr, DecodeError> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .map_err(|_| DecodeError::Malformed)
}

impl Selector {
    fn read(body: &mut Cursor<'_>, family: Family) -> Result<Self, DecodeError> {
        let mut field = |is_group| match usize::from(body.u8()?) {
            0 => Ok(None),
            bits if bits == 8 * family.address_len() => {
                let address = body.address(family)?;
                if address.is_multicast() == is_group {
                    Ok(Some(address))
                } else {
                    Err(DecodeError::Foreign)
                }
            }
            // BIDIR and mLDP have other lengths.
            _ => Err(DecodeError::Foreign),
        };
        Ok(Self {
            source: field(false)?,
            group: field(true)?,
        })
    }

    /// The source and the group, which end the NLRI.
    fn read_last(mut body: Cursor<'_>, family: Family) -> Result<(IpAddr, IpAddr), DecodeError> {
        let Self { group, source } = Self::read(&mut body, family)?;
        if body.0.is_empty() {
            source.zip(group).ok_or(DecodeError::Foreign)
        } else {
            Err(DecodeError::Malformed)
        }
    }

    pub fn is_wildcard(self) -> bool {
        self.source.is_none() || self.group.is_none()
    }

    pub fn exactly(source: IpAddr, group: IpAddr) -> Self {
        Self {
            group: Some(group),
            source: Some(source),
        }
    }

    fn put(self, bytes: &mut Vec<u8>) {
        for address in [self.source, self.group] {
            bytes.push(address.map_or(0, |address| 8 * Family::of(address).address_len() as u8));
            address.into_iter().for_each(|address| bytes.put_address(address));
        }
    }
}

impl Nlri {
    /// The number of an MCAST-VPN route's type.
    pub fn route_type(&self) -> Option<u8> {
        match self {
            Self::Inclusive { .. } => Some(1),
            Self::Selective(_) => Some(3),
            Self::Leaf { .. } => Some(4),
            Self::SourceActive { .. } => Some(5),
            Self::SharedTreeJoin(_) => Some(6),
            Self::SourceTreeJoin(_) => Some(7),
            Self::Prefix { .. } => None,
        }
    }

    /// After `Foreign`, the cursor is at the next route.
    pub(super) fn read(list: &mut Cursor<'_>, AfiSafi(family, safi): AfiSafi) -> Result<Self, DecodeError> {
        match safi {
            Safi::McastVpn => Self::read_typed(list, family, false),
            _ => Self::read_prefix(list, family, safi == Safi::VpnUnicast),
        }
    }

    fn read_typed(list: &mut Cursor<'_>, family: Family, is_key: bool) -> Result<Self, DecodeError> {
        let [kind, length] = list.array()?;
        let mut body = Cursor(list.take(length.into())?);
        let has_selective_key = !is_key && body.0.first() == Some(&3);
        let mut rd = || body.array().map(RouteDistinguisher);
        match kind {
            1 => Ok(Self::Inclusive {
                rd: rd()?,
                origin: sized_address(body.0)?,
            }),
            3 => {
                let (rd, selector) = (rd()?, Selector::read(&mut body, family)?);
                Ok(Self::Selective(SelectiveRoute {
                    root: sized_address(body.0)?,
                    selector,
                    rd,
                }))
            }
            4 if has_selective_key => match Self::read_typed(&mut body, family, true)? {
                Self::Selective(key) => Ok(Self::Leaf {
                    key,
                    origin: sized_address(body.0)?,
                }),
                _ => Err(DecodeError::Foreign),
            },
            5 => {
                let (rd, (source, group)) = (rd()?, Selector::read_last(body, family)?);
                Ok(Self::SourceActive { group, source, rd })
            }
            6 | 7 => {
                let (rd, source_as, (source, group)) = (rd()?, body.u32()?, Selector::read_last(body, family)?);
                let join = Join {
                    group,
                    source,
                    rd,
                    source_as,
                };
                Ok(if kind == 6 {
                    Self::SharedTreeJoin(join)
                } else {
                    Self::SourceTreeJoin(join)
                })
            }
            // RFC 7606 section 5.4.
            _ => Err(DecodeError::Foreign),
        }
    }

    fn read_prefix(list: &mut Cursor<'_>, family: Family, labelled: bool) -> Result<Self, DecodeError> {
        let label_bits = if labelled { LABEL_BITS } else { 0 };
        let bits = list
            .u8()?
            .checked_sub(label_bits + RD_BITS)
            .ok_or(DecodeError::Malformed)?;
        list.take(usize::from(label_bits / 8))?;
        Ok(Self::Prefix {
            rd: RouteDistinguisher(list.array()?),
            prefix: read_prefix(list, family, bits)?,
            labelled,
        })
    }

    pub(super) fn put(&self, list: &mut Vec<u8>) {
        let mut body = Vec::new();
        match *self {
            Self::Inclusive { origin, rd } => {
                body.extend(rd.0);
                body.put_address(origin);
            }
            Self::Selective(SelectiveRoute { root, selector, rd }) => {
                body.extend(rd.0);
                selector.put(&mut body);
                body.put_address(root);
            }
            Self::Leaf { key, origin } => {
                Self::Selective(key).put(&mut body);
                body.put_address(origin);
            }
            Self::SourceActive { group, source, rd } => {
                body.extend(rd.0);
                Selector::exactly(source, group).put(&mut body);
            }
            Self::SharedTreeJoin(join) | Self::SourceTreeJoin(join) => {
                body.extend(join.rd.0.into_iter().chain(join.source_as.to_be_bytes()));
                Selector::exactly(join.source, join.group).put(&mut body);
            }
            Self::Prefix { prefix, rd, labelled } => {
                body.extend(IMPLICIT_NULL.into_iter().filter(|_| labelled).chain(rd.0));
                let bits = 8 * body.len() as u8 + prefix.prefix_len();
                body.put_address(prefix.network());
                body.truncate(bits.div_ceil(8).into());
                list.push(bits);
            }
        }
        list.extend(self.route_type().into_iter().flat_map(|kind| [kind, body.len() as u8]));
        list.extend(body);
    }
}

pub(super) fn read_prefix(list: &mut Cursor<'_>, family: Family, bits: u8) -> Result<IpNet, DecodeError> {
    let (mut padded, given) = ([0; 16], list.take(bits.div_ceil(8).into())?);
    padded.iter_mut().zip(given).for_each(|(place, &byte)| *place = byte);
    let prefix = IpNet::new(Cursor(&padded).address(family)?, bits).map_err(|_| DecodeError::Malformed)?;
    Ok(prefix.trunc())
}
