//! The path attributes that multicast VPNs use.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use mcastd_config::RouteTarget;
use serde::{Deserialize, Serialize};

use super::{BierTlv, Pmsi};
use crate::wire::cursor::Put;

// Types of extended communities of eight octets, and of twenty.
const TWO_OCTET_AS_SPECIFIC: u8 = 0x00;
const IPV4_ADDRESS_SPECIFIC: u8 = 0x01;
const FOUR_OCTET_AS_SPECIFIC: u8 = 0x02;
const IPV6_ADDRESS_SPECIFIC: u8 = 0x00;

// Their subtypes (RFC 6514 section 18, RFC 6515 section 5).
const ROUTE_TARGET: u8 = 0x02;
const SOURCE_AS: u8 = 0x09;
const ROUTE_IMPORT: u8 = 0x0b;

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
    /// The address that a PE has on its default MDT (RFC 6037 section 5.2.1).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connector: Option<Ipv4Addr>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bier: Vec<BierTlv>,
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
            connector: None,
            bier: Vec::new(),
        }
    }

    pub(super) fn read_community(&mut self, community: [u8; 8]) {
        if let Some(target) = RouteTarget::from_community(community) {
            self.targets.push(Target::Plain(target));
        }
        match community {
            [TWO_OCTET_AS_SPECIFIC, SOURCE_AS, as_number @ .., _, _, _, _] => {
                self.source_as = Some(u16::from_be_bytes(as_number).into());
            }
            [FOUR_OCTET_AS_SPECIFIC, SOURCE_AS, as_number @ .., _, _] => {
                self.source_as = Some(u32::from_be_bytes(as_number));
            }
            [IPV4_ADDRESS_SPECIFIC, ROUTE_IMPORT, pe @ .., high, low] => {
                self.route_import = Some(RouteImport {
                    pe: pe.into(),
                    number: u16::from_be_bytes([high, low]),
                });
            }
            _ => {}
        }
    }

    pub(super) fn read_ipv6_community(&mut self, community: [u8; 20]) {
        let [kind, subtype, address @ .., high, low] = community;
        let number = u16::from_be_bytes([high, low]);
        match (kind, subtype) {
            (IPV6_ADDRESS_SPECIFIC, ROUTE_TARGET) => self.targets.push(Target::Ipv6(address.into(), number)),
            (IPV6_ADDRESS_SPECIFIC, ROUTE_IMPORT) => {
                self.route_import = Some(RouteImport {
                    pe: address.into(),
                    number,
                });
            }
            _ => {}
        }
    }

    pub(super) fn communities(&self) -> Communities {
        let mut communities = Communities::default();
        for &target in &self.targets {
            communities.put(ROUTE_TARGET, target);
        }
        if let Some(import) = self.route_import {
            communities.put(ROUTE_IMPORT, import.target());
        }
        if let Some(as_number) = self.source_as {
            communities.put_source_as(as_number);
        }
        communities
    }
}

/// The values of the two attributes that extended communities go in.
#[derive(Default)]
pub(super) struct Communities {
    /// Of eight octets each.
    pub extended: Vec<u8>,
    /// Of twenty octets each.
    pub ipv6: Vec<u8>,
}

impl Communities {
    /// A VRF Route Import is written like a route target, under another subtype.
    fn put(&mut self, subtype: u8, target: Target) {
        match target {
            Target::Plain(RouteTarget([kind, _, value @ ..])) => {
                self.extended.extend([kind, subtype]);
                self.extended.extend(value);
            }
            Target::Ipv6(address, number) => {
                self.ipv6.extend([IPV6_ADDRESS_SPECIFIC, subtype]);
                self.ipv6.extend(address.octets());
                self.ipv6.put_u16(number);
            }
        }
    }

    /// The Local Administrator field after the number is zero.
    fn put_source_as(&mut self, as_number: u32) {
        if let Ok(as_number) = u16::try_from(as_number) {
            self.extended.extend([TWO_OCTET_AS_SPECIFIC, SOURCE_AS]);
            self.extended.put_u16(as_number);
            self.extended.put_u32(0);
        } else {
            self.extended.extend([FOUR_OCTET_AS_SPECIFIC, SOURCE_AS]);
            self.extended.put_u32(as_number);
            self.extended.put_u16(0);
        }
    }
}
