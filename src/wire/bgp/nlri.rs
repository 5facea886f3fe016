//! What a route is to: MCAST-VPN (RFC 6514 section 4, RFC 6625), VPN prefixes (RFC 4364; RFC 6514 section 10),
//! default MDTs (RFC 6037 section 4.4.1), and BFR-prefixes (RFC 9793).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use mcastd_config::{Family, RouteDistinguisher};
use serde::{Deserialize, Serialize};

use super::prefix::{put_vpn_prefix, read_prefix, read_vpn_prefix};
use super::{AfiSafi, RouteImport, Safi, Target};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

// Types of MCAST-VPN routes.
const INTRA_AS_I_PMSI_AD: u8 = 1;
const S_PMSI_AD: u8 = 3;
const LEAF_AD: u8 = 4;
const SOURCE_ACTIVE_AD: u8 = 5;
const SHARED_TREE_JOIN: u8 = 6;
const SOURCE_TREE_JOIN: u8 = 7;

/// The length in front of an MDT-SAFI route.
const MDT_BITS: u8 = 128;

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
    Mdt {
        group: Ipv4Addr,
        origin: Ipv4Addr,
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
    /// A host route of SAFI 1.
    BfrPrefix(IpAddr),
}

/// The customer's family is not always to be seen from the NLRI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Destination(pub Family, pub Nlri);

impl Destination {
    pub fn afi_safi(&self) -> AfiSafi {
        let Self(family, nlri) = self;
        let safi = match nlri {
            Nlri::Prefix { labelled: true, .. } => Safi::VpnUnicast,
            Nlri::Prefix { .. } => Safi::VpnMulticast,
            Nlri::Mdt { .. } => Safi::Mdt,
            Nlri::BfrPrefix(_) => Safi::Unicast,
            _ => Safi::McastVpn,
        };
        AfiSafi(*family, safi)
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |field: Option<IpAddr>| match field {
            Some(address) => address.to_string(),
            None => "*".to_owned(),
        };
        write!(f, "({},{})", text(self.source), text(self.group))
    }
}

/// A PE's address, whose family is told by its length alone (RFC 6515 section 2).
pub(super) fn sized_address(bytes: &[u8]) -> Result<IpAddr, DecodeError> {
    match bytes.len() {
        4 => Cursor(bytes).address(Family::Ipv4),
        16 => Cursor(bytes).address(Family::Ipv6),
        _ => Err(DecodeError::Malformed),
    }
}

/// An address behind its length in bits, which is zero for the wildcard.
fn read_address_or_wildcard(body: &mut Cursor<'_>, family: Family) -> Result<Option<IpAddr>, DecodeError> {
    match usize::from(body.u8()?) {
        0 => Ok(None),
        bits if bits == 8 * family.address_len() => Ok(Some(body.address(family)?)),
        // BIDIR and mLDP have other lengths.
        _ => Err(DecodeError::Foreign),
    }
}

fn put_address_or_wildcard(body: &mut Vec<u8>, address: Option<IpAddr>) {
    match address {
        Some(address) => {
            body.push(8 * Family::of(address).address_len() as u8);
            body.put_address(address);
        }
        None => body.push(0),
    }
}

impl Selector {
    fn read(body: &mut Cursor<'_>, family: Family) -> Result<Self, DecodeError> {
        let source = read_address_or_wildcard(body, family)?;
        if source.is_some_and(|source| source.is_multicast()) {
            return Err(DecodeError::Foreign);
        }
        let group = read_address_or_wildcard(body, family)?;
        if group.is_some_and(|group| !group.is_multicast()) {
            return Err(DecodeError::Foreign);
        }
        Ok(Self { group, source })
    }

    /// The source and the group, which end the NLRI.
    fn read_last(mut body: Cursor<'_>, family: Family) -> Result<(IpAddr, IpAddr), DecodeError> {
        let Self { group, source } = Self::read(&mut body, family)?;
        if !body.is_empty() {
            return Err(DecodeError::Malformed);
        }
        source.zip(group).ok_or(DecodeError::Foreign)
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

    fn put(self, body: &mut Vec<u8>) {
        put_address_or_wildcard(body, self.source);
        put_address_or_wildcard(body, self.group);
    }
}

impl SelectiveRoute {
    fn read(mut body: Cursor<'_>, family: Family) -> Result<Self, DecodeError> {
        let rd = read_rd(&mut body)?;
        let selector = Selector::read(&mut body, family)?;
        let root = sized_address(body.rest())?;
        Ok(Self { root, selector, rd })
    }
}

impl Join {
    fn read(mut body: Cursor<'_>, family: Family) -> Result<Self, DecodeError> {
        let rd = read_rd(&mut body)?;
        let source_as = body.u32()?;
        let (source, group) = Selector::read_last(body, family)?;
        Ok(Self {
            group,
            source,
            rd,
            source_as,
        })
    }
}

impl Nlri {
    /// The number of an MCAST-VPN route's type.
    pub fn route_type(&self) -> Option<u8> {
        match self {
            Self::Inclusive { .. } => Some(INTRA_AS_I_PMSI_AD),
            Self::Selective(_) => Some(S_PMSI_AD),
            Self::Leaf { .. } => Some(LEAF_AD),
            Self::SourceActive { .. } => Some(SOURCE_ACTIVE_AD),
            Self::SharedTreeJoin(_) => Some(SHARED_TREE_JOIN),
            Self::SourceTreeJoin(_) => Some(SOURCE_TREE_JOIN),
            Self::Prefix { .. } | Self::Mdt { .. } | Self::BfrPrefix(_) => None,
        }
    }

    /// An MDT-SAFI route has no route target. Its group does that job, in the guise of one.
    pub fn implied_target(&self) -> Option<Target> {
        let Self::Mdt { group, .. } = *self else { return None };
        Some(Self::target_of_mdt(group.into()))
    }

    pub fn target_of_mdt(group: IpAddr) -> Target {
        RouteImport { pe: group, number: 0 }.target()
    }

    fn read_mdt(list: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        if list.u8()? != MDT_BITS {
            return Err(DecodeError::Malformed);
        }
        let rd = read_rd(list)?;
        let origin = Ipv4Addr::from_bits(list.u32()?);
        let group = Ipv4Addr::from_bits(list.u32()?);
        if !group.is_multicast() {
            return Err(DecodeError::Foreign);
        }
        Ok(Self::Mdt { group, origin, rd })
    }

    /// After `Foreign`, the cursor is at the next route.
    pub(super) fn read(list: &mut Cursor<'_>, AfiSafi(family, safi): AfiSafi) -> Result<Self, DecodeError> {
        match safi {
            Safi::McastVpn => Self::read_mcast_vpn(list, family),
            Safi::VpnUnicast | Safi::VpnMulticast => {
                let labelled = safi == Safi::VpnUnicast;
                let (rd, prefix) = read_vpn_prefix(list, family, labelled)?;
                Ok(Self::Prefix { prefix, rd, labelled })
            }
            Safi::Unicast => {
                let bits = list.u8()?;
                let prefix = read_prefix(list, family, bits)?;
                if bits != prefix.max_prefix_len() {
                    return Err(DecodeError::Foreign);
                }
                Ok(Self::BfrPrefix(prefix.addr()))
            }
            Safi::Mdt => Self::read_mdt(list),
            Safi::RouteTarget => Err(DecodeError::Malformed),
        }
    }

    fn read_mcast_vpn(list: &mut Cursor<'_>, family: Family) -> Result<Self, DecodeError> {
        let (route_type, mut body) = read_type_and_body(list)?;
        match route_type {
            INTRA_AS_I_PMSI_AD => {
                let rd = read_rd(&mut body)?;
                let origin = sized_address(body.rest())?;
                Ok(Self::Inclusive { origin, rd })
            }
            S_PMSI_AD => SelectiveRoute::read(body, family).map(Self::Selective),
            // Its Route Key is the NLRI of the route that it answers.
            LEAF_AD if body.rest().starts_with(&[S_PMSI_AD]) => {
                let (_, key_body) = read_type_and_body(&mut body)?;
                let key = SelectiveRoute::read(key_body, family)?;
                let origin = sized_address(body.rest())?;
                Ok(Self::Leaf { key, origin })
            }
            SOURCE_ACTIVE_AD => {
                let rd = read_rd(&mut body)?;
                let (source, group) = Selector::read_last(body, family)?;
                Ok(Self::SourceActive { group, source, rd })
            }
            SHARED_TREE_JOIN => Join::read(body, family).map(Self::SharedTreeJoin),
            SOURCE_TREE_JOIN => Join::read(body, family).map(Self::SourceTreeJoin),
            // RFC 7606 section 5.4.
            _ => Err(DecodeError::Foreign),
        }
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
                body.extend(join.rd.0);
                body.put_u32(join.source_as);
                Selector::exactly(join.source, join.group).put(&mut body);
            }
            Self::Mdt { group, origin, rd } => {
                body.push(MDT_BITS);
                body.extend(rd.0);
                body.extend(origin.octets());
                body.extend(group.octets());
            }
            Self::Prefix { prefix, rd, labelled } => put_vpn_prefix(&mut body, rd, prefix, labelled),
            Self::BfrPrefix(address) => put_address_or_wildcard(&mut body, Some(address)),
        }
        if let Some(route_type) = self.route_type() {
            list.extend([route_type, body.len() as u8]);
        }
        list.extend(body);
    }
}

fn read_type_and_body<'a>(list: &mut Cursor<'a>) -> Result<(u8, Cursor<'a>), DecodeError> {
    let [route_type, length] = list.array()?;
    Ok((route_type, Cursor(list.take(length.into())?)))
}

fn read_rd(body: &mut Cursor<'_>) -> Result<RouteDistinguisher, DecodeError> {
    body.array().map(RouteDistinguisher)
}
