//! The path attributes that multicast VPNs use.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::{Family, RouteTarget, Tracking, TunnelType};
use serde::{Deserialize, Serialize};

use super::nlri::sized_address;
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

// Subtypes of extended communities (RFC 6514 section 18, RFC 6515 section 5).
const ROUTE_TARGET: u8 = 0x02;
const SOURCE_AS: u8 = 0x09;
const ROUTE_IMPORT: u8 = 0x0b;

const LEAF_INFORMATION_REQUIRED: u8 = 0x01;
/// RFC 8534.
const PER_FLOW: u8 = 0x20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub next_hop: IpAddr,
    pub no_export: bool,
    /// Added by a route reflector (RFC 4456).
    pub originator: Option<Ipv4Addr>,
    pub targets: Vec<Target>,
    pub route_import: Option<RouteImport>,
    pub source_as: Option<u32>,
    pub pmsi: Option<Pmsi>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    Plain(RouteTarget),
    /// RFC 5701.
    Ipv6(Ipv6Addr, u16),
}

/// Names a VRF on a PE, or with number 0 the PE itself (RFC 6514 sections 7 and 12.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RouteImport {
    pub pe: IpAddr,
    pub number: u16,
}

/// RFC 6514 section 5.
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
    /// A type that is defined, and that we cannot join.
    Other(u8),
}

impl Tunnel {
    pub fn kind(&self) -> Option<TunnelType> {
        match self {
            Self::IngressReplication { .. } => Some(TunnelType::IngressReplication),
            Self::Pim {
                source_specific: true, ..
            } => Some(TunnelType::PimSsm),
            Self::Pim { .. } => Some(TunnelType::PimSm),
            Self::NoInformation | Self::Other(_) => None,
        }
    }

    pub fn group(&self) -> Option<IpAddr> {
        if let Self::Pim { group, .. } = *self {
            Some(group)
        } else {
            None
        }
    }
}

impl RouteImport {
    pub fn target(self) -> Target {
        match self.pe {
            IpAddr::V4(pe) => Target::Plain(RouteTarget::of_address(pe, self.number)),
            IpAddr::V6(pe) => Target::Ipv6(pe, self.number),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(target) => target.fmt(f),
            Self::Ipv6(address, number) => write!(f, "[{address}]:{number}"),
        }
    }
}

impl Attributes {
    pub fn new(next_hop: IpAddr, targets: impl IntoIterator<Item = Target>) -> Self {
        let targets = targets.into_iter().collect();
        Self {
            next_hop,
            no_export: false,
            originator: None,
            targets,
            route_import: None,
            source_as: None,
            pmsi: None,
        }
    }

    pub(super) fn read_community(&mut self, community: [u8; 8]) {
        self.targets
            .extend(RouteTarget::from_community(community).map(Target::Plain));
        match community {
            [0x00, SOURCE_AS, a, b, ..] => self.source_as = Some(u16::from_be_bytes([a, b]).into()),
            [0x02, SOURCE_AS, a, b, c, d, ..] => self.source_as = Some(u32::from_be_bytes([a, b, c, d])),
            [0x01, ROUTE_IMPORT, pe @ .., high, low] => {
                self.route_import = Some(RouteImport {
                    pe: pe.into(),
                    number: u16::from_be_bytes([high, low]),
                });
            }
            _ => {}
        }
    }

    pub(super) fn read_ipv6_community(&mut self, [kind, subtype, address @ .., high, low]: [u8; 20]) {
        let number = u16::from_be_bytes([high, low]);
        match [kind, subtype] {
            [0x00, ROUTE_TARGET] => self.targets.push(Target::Ipv6(address.into(), number)),
            [0x00, ROUTE_IMPORT] => {
                self.route_import = Some(RouteImport {
                    pe: address.into(),
                    number,
                })
            }
            _ => {}
        }
    }

    /// The extended communities of eight octets, and those of twenty.
    pub(super) fn communities(&self) -> [Vec<u8>; 2] {
        let [mut short, mut long] = [Vec::new(), Vec::new()];
        let targets = self.targets.iter().map(|&target| (target, ROUTE_TARGET));
        for (target, subtype) in targets.chain(self.route_import.map(|import| (import.target(), ROUTE_IMPORT))) {
            match target {
                Target::Plain(RouteTarget([kind, _, value @ ..])) => {
                    short.extend([kind, subtype].into_iter().chain(value))
                }
                Target::Ipv6(address, number) => {
                    long.extend(
                        [0x00, subtype]
                            .into_iter()
                            .chain(address.octets())
                            .chain(number.to_be_bytes()),
                    );
                }
            }
        }
        match self.source_as.map(u32::to_be_bytes) {
            Some([0, 0, a, b]) => short.extend([0x00, SOURCE_AS, a, b, 0, 0, 0, 0]),
            Some([a, b, c, d]) => short.extend([0x02, SOURCE_AS, a, b, c, d, 0, 0]),
            None => {}
        }
        [short, long]
    }
}

impl Pmsi {
    /// Its addresses have to be of the next hop's family (RFC 6515 section 4.2).
    pub(super) fn decode(value: &[u8], core: Family) -> Result<Self, DecodeError> {
        let mut value = Cursor(value);
        let [flags, kind, a, b, c] = value.array()?;
        let address = |bytes| {
            sized_address(bytes)
                .ok()
                .filter(|&it| Family::of(it) == core)
                .ok_or(DecodeError::Malformed)
        };
        let tunnel = match kind {
            0 => Tunnel::NoInformation,
            3 | 4 => match (value.address(core)?, address(value.0)?) {
                (sender, group) if group.is_multicast() => Tunnel::Pim {
                    source_specific: kind == 3,
                    sender,
                    group,
                },
                _ => return Err(DecodeError::Malformed),
            },
            6 => Tunnel::IngressReplication {
                endpoint: address(value.0)?,
            },
            // RSVP-TE, mLDP, BIDIR, and the later ones up to BIER and segment routing.
            1 | 2 | 5 | 7..=13 => Tunnel::Other(kind),
            _ => return Err(DecodeError::Malformed),
        };
        let tracking = match (flags & PER_FLOW, flags & LEAF_INFORMATION_REQUIRED) {
            (0, 0) => Tracking::Off,
            (0, _) => Tracking::PerTunnel,
            _ => Tracking::PerFlow,
        };
        Ok(Self {
            tracking,
            label: u32::from_be_bytes([0, a, b, c]) >> 4,
            tunnel,
        })
    }

    /// RFC 8534 section 2 allows that only in a Leaf A-D route.
    pub(super) fn has_lone_per_flow_flag(value: &[u8]) -> bool {
        value
            .first()
            .is_some_and(|flags| flags & (PER_FLOW | LEAF_INFORMATION_REQUIRED) == PER_FLOW)
    }

    /// A Leaf A-D route echoes the per-flow flag alone, since it asks for no answer itself.
    pub(super) fn encode(&self, in_leaf: bool) -> Vec<u8> {
        let flags = match self.tracking {
            Tracking::Off => 0,
            Tracking::PerTunnel => LEAF_INFORMATION_REQUIRED,
            Tracking::PerFlow if in_leaf => PER_FLOW,
            Tracking::PerFlow => LEAF_INFORMATION_REQUIRED | PER_FLOW,
        };
        let (kind, addresses) = match self.tunnel {
            Tunnel::NoInformation => (0, vec![]),
            Tunnel::Pim {
                source_specific,
                sender,
                group,
            } => (if source_specific { 3 } else { 4 }, vec![sender, group]),
            Tunnel::IngressReplication { endpoint } => (6, vec![endpoint]),
            Tunnel::Other(kind) => (kind, vec![]),
        };
        let [_, a, b, c] = (self.label << 4).to_be_bytes();
        let mut value = vec![flags, kind, a, b, c];
        addresses.into_iter().for_each(|address| value.put_address(address));
        value
    }
}
