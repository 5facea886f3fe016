//! Label stacks (RFC 3032), and the names of multipoint LSPs, which BGP shares with LDP and RSVP.

use std::fmt;
use std::net::IpAddr;

use mcastd_config::{Family, RouteDistinguisher, TunnelType};
use serde::{Deserialize, Serialize};

use super::DecodeError;
use super::cursor::{Cursor, Put};

pub const ETHERTYPE: u16 = 0x8847;
/// The labels below are reserved.
pub const FIRST_LABEL: u32 = 16;
pub const LAST_LABEL: u32 = 0xf_ffff;
const IPV4_EXPLICIT_NULL: u32 = 0;
const IPV6_EXPLICIT_NULL: u32 = 2;

// The fields of a label stack entry (section 2.1).
pub const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 0x100;
const MAX_TTL: u32 = 0xff;

// Types of FEC elements (RFC 6388).
const P2MP: u8 = 6;
const MP2MP_UPSTREAM: u8 = 7;
const MP2MP_DOWNSTREAM: u8 = 8;

// Types of opaque values (RFC 6388 and 7246).
const GENERIC_LSP_IDENTIFIER: u8 = 1;
const TRANSIT_VPNV4_SOURCE: u8 = 250;
const TRANSIT_VPNV6_SOURCE: u8 = 251;
/// That of a Transit VPNv6 Source TLV.
const MAX_OPAQUE_LEN: usize = 43;

/// Its TTL is not the packet's (RFC 6513 section 12.4.2).
pub fn stack_entry(label: u32, is_bottom: bool) -> [u8; 4] {
    let bottom = if is_bottom { BOTTOM_OF_STACK } else { 0 };
    ((label << LABEL_SHIFT) | bottom | MAX_TTL).to_be_bytes()
}

/// A tree's label, above an upstream-assigned one if there is any.
pub fn stack(label: u32, upstream_label: Option<u32>) -> Vec<u8> {
    let mut stack = stack_entry(label, upstream_label.is_none()).to_vec();
    if let Some(upstream_label) = upstream_label {
        stack.extend(stack_entry(upstream_label, true));
    }
    stack
}

/// A packet whose top label has been taken off.
pub struct Popped<'a> {
    pub label: u32,
    pub is_bottom: bool,
    pub rest: &'a [u8],
}

impl<'a> Popped<'a> {
    pub fn read(packet: &'a [u8]) -> Result<Self, DecodeError> {
        let mut packet = Cursor(packet);
        let entry = packet.u32()?;
        Ok(Self {
            label: entry >> LABEL_SHIFT,
            is_bottom: entry & BOTTOM_OF_STACK != 0,
            rest: packet.rest(),
        })
    }

    /// The upstream-assigned label that may follow, and the packet behind the stack.
    pub fn upstream_label(self) -> Result<(Option<u32>, &'a [u8]), DecodeError> {
        if self.is_bottom {
            return Ok((None, self.rest));
        }
        match read_last_label(self.rest)? {
            (IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL, packet) => Ok((None, packet)),
            (label, packet) => Ok((Some(label), packet)),
        }
    }
}

/// The only label of a stack, and the packet behind it.
pub fn read_last_label(packet: &[u8]) -> Result<(u32, &[u8]), DecodeError> {
    let Popped { label, is_bottom, rest } = Popped::read(packet)?;
    if !is_bottom {
        return Err(DecodeError::Malformed);
    }
    Ok((label, rest))
}

/// The IANA's number of an address family.
pub(super) fn family_number(family: Family) -> u16 {
    family.pick(1, 2)
}

pub(super) fn family_of(number: u16) -> Option<Family> {
    Family::BOTH.into_iter().find(|&family| family_number(family) == number)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Lsp {
    Mldp(Fec),
    Rsvp(Session),
}

impl Lsp {
    pub fn kind(self) -> TunnelType {
        match self {
            Self::Mldp(Fec { is_mp2mp: true, .. }) => TunnelType::MldpMp2mp,
            Self::Mldp(_) => TunnelType::MldpP2mp,
            Self::Rsvp(_) => TunnelType::RsvpTeP2mp,
        }
    }
}

impl fmt::Display for Lsp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mldp(Fec { root, opaque, .. }) => write!(f, "{root}/{opaque}"),
            Self::Rsvp(session) => session.fmt(f),
        }
    }
}

/// An RSVP-TE P2MP tunnel (RFC 4875 section 19.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Session {
    pub extended_tunnel_id: IpAddr,
    pub p2mp_id: u32,
    pub tunnel_id: u16,
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.extended_tunnel_id, self.p2mp_id, self.tunnel_id)
    }
}

impl Session {
    pub(super) fn read(mut value: Cursor<'_>, family: Family) -> Result<Self, DecodeError> {
        let p2mp_id = value.u32()?;
        let _reserved = value.u16()?;
        let tunnel_id = value.u16()?;
        let extended_tunnel_id = value.address(family)?;
        if !value.is_empty() {
            return Err(DecodeError::Malformed);
        }
        Ok(Self {
            extended_tunnel_id,
            p2mp_id,
            tunnel_id,
        })
    }

    pub(super) fn put(self, value: &mut Vec<u8>) {
        value.put_u32(self.p2mp_id);
        value.put_u32(self.tunnel_id.into());
        value.put_address(self.extended_tunnel_id);
    }
}

/// An mLDP tree (RFC 6388 sections 2.2 and 3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fec {
    pub root: IpAddr,
    pub opaque: Opaque,
    pub is_mp2mp: bool,
}

/// Where the packets go that bear a label: away from the root, or on an MP2MP LSP also towards it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Downstream,
    Upstream,
}

impl Fec {
    /// `Foreign` is another type of element, or one with a longer opaque value than we keep.
    pub(super) fn read(element: &mut Cursor<'_>) -> Result<(Self, Direction), DecodeError> {
        let (is_mp2mp, direction) = match element.u8()? {
            P2MP => (false, Direction::Downstream),
            MP2MP_DOWNSTREAM => (true, Direction::Downstream),
            MP2MP_UPSTREAM => (true, Direction::Upstream),
            _ => return Err(DecodeError::Foreign),
        };
        let family = family_of(element.u16()?).ok_or(DecodeError::Malformed)?;
        if usize::from(element.u8()?) != family.address_len() {
            return Err(DecodeError::Malformed);
        }
        let root = element.address(family)?;
        let length = element.u16()?;
        let opaque = Opaque::new(element.take(length.into())?).ok_or(DecodeError::Foreign)?;
        Ok((Self { root, opaque, is_mp2mp }, direction))
    }

    pub(super) fn put(self, element: &mut Vec<u8>, direction: Direction) {
        let family = Family::of(self.root);
        element.push(match (self.is_mp2mp, direction) {
            (false, _) => P2MP,
            (true, Direction::Downstream) => MP2MP_DOWNSTREAM,
            (true, Direction::Upstream) => MP2MP_UPSTREAM,
        });
        element.put_u16(family_number(family));
        element.push(family.address_len() as u8);
        element.put_address(self.root);
        element.put_u16(self.opaque.length.into());
        element.extend(self.opaque.as_bytes());
    }
}

/// What tells the trees of one root apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>", into = "Vec<u8>")]
pub struct Opaque {
    length: u8,
    bytes: [u8; MAX_OPAQUE_LEN],
}

/// A customer's flow in the VRF with this RD (RFC 7246 section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransitSource {
    pub rd: RouteDistinguisher,
    pub group: IpAddr,
    pub source: IpAddr,
}

impl Opaque {
    pub fn new(value: &[u8]) -> Option<Self> {
        let mut bytes = [0; MAX_OPAQUE_LEN];
        bytes.get_mut(..value.len())?.copy_from_slice(value);
        let length = value.len() as u8;
        Some(Self { length, bytes })
    }

    /// The value has to fit.
    fn of_element(kind: u8, value: &[u8]) -> Self {
        let mut bytes = [0; MAX_OPAQUE_LEN];
        let length = 3 + value.len();
        bytes[..3].copy_from_slice(&[kind, 0, value.len() as u8]);
        bytes[3..length].copy_from_slice(value);
        let length = length as u8;
        Self { length, bytes }
    }

    pub fn generic(identifier: u32) -> Self {
        Self::of_element(GENERIC_LSP_IDENTIFIER, &identifier.to_be_bytes())
    }

    pub fn transit(flow: TransitSource) -> Self {
        let mut value = Vec::new();
        value.put_address(flow.source);
        value.put_address(flow.group);
        value.extend(flow.rd.0);
        let kind = Family::of(flow.group).pick(TRANSIT_VPNV4_SOURCE, TRANSIT_VPNV6_SOURCE);
        Self::of_element(kind, &value)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }

    pub fn transit_source(self) -> Option<TransitSource> {
        let mut element = Cursor(self.as_bytes());
        let family = match element.array().ok()? {
            [TRANSIT_VPNV4_SOURCE, 0, 16] => Family::Ipv4,
            [TRANSIT_VPNV6_SOURCE, 0, 40] => Family::Ipv6,
            _ => return None,
        };
        let source = element.address(family).ok()?;
        let group = element.address(family).ok()?;
        let rd = RouteDistinguisher(element.array().ok()?);
        (element.is_empty() && group.is_multicast()).then_some(TransitSource { rd, group, source })
    }
}

impl TryFrom<Vec<u8>> for Opaque {
    type Error = DecodeError;

    fn try_from(value: Vec<u8>) -> Result<Self, DecodeError> {
        Self::new(&value).ok_or(DecodeError::Malformed)
    }
}

impl From<Opaque> for Vec<u8> {
    fn from(opaque: Opaque) -> Self {
        opaque.as_bytes().to_vec()
    }
}

impl fmt::Display for Opaque {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [GENERIC_LSP_IDENTIFIER, 0, 4, identifier @ ..] = self.as_bytes()
            && let Ok(identifier) = identifier.try_into()
        {
            return u32::from_be_bytes(identifier).fmt(f);
        }
        if let Some(TransitSource { rd, group, source }) = self.transit_source() {
            return write!(f, "({source},{group},{rd})");
        }
        f.write_str("0x")?;
        for byte in self.as_bytes() {
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}
