//! IPv4 and IPv6 headers. Packet sockets and tunnels get them unchecked, so they are checked here.

use std::net::{IpAddr, Ipv4Addr};

use mcastd_config::Family;

use super::DecodeError;
use super::checksum::checksum;
use super::cursor::{Cursor, Put};

pub const HOP_BY_HOP: u8 = 0;
pub const IGMP: u8 = 2;
pub const ICMPV6: u8 = 58;

// Without options or extension headers.
pub(super) const IPV4_HEADER_LEN: usize = 20;
pub(super) const IPV6_HEADER_LEN: usize = 40;

// Types of IPv4 options.
pub(super) const END_OF_OPTIONS: u8 = 0;
pub(super) const NO_OPERATION: u8 = 1;
const IPV4_ROUTER_ALERT: u8 = 0x94;

// Types of Hop-by-Hop Options.
const PAD_1: u8 = 0;
const PAD_N: u8 = 1;
const IPV6_ROUTER_ALERT: u8 = 5;

// IPv4's word of flags and fragment offset.
const DONT_FRAGMENT: u16 = 0x4000;
pub(super) const MORE_FRAGMENTS: u16 = 0x2000;
pub(super) const FRAGMENT_OFFSET: u16 = 0x1fff;

// The DSCP's place in IPv4's second byte, and in IPv6's first 32 bits.
const IPV4_DSCP_SHIFT: u32 = 2;
const IPV6_DSCP_SHIFT: u32 = 22;
const DSCP_MASK: u8 = 0x3f;

pub(super) fn version(first_byte: u8) -> u8 {
    first_byte >> 4
}

/// With the options.
pub(super) fn ipv4_header_len(first_byte: u8) -> usize {
    usize::from(first_byte & 0x0f) * 4
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The protocol after the Hop-by-Hop Options, if there are any.
    pub protocol: u8,
    pub hop_limit: u8,
    pub dscp: u8,
    pub router_alert: bool,
}

impl Header {
    pub fn family(&self) -> Family {
        Family::of(self.destination)
    }

    /// The length of a header with Router Alert.
    pub fn alerted_len(family: Family) -> usize {
        family.pick(24, 48)
    }

    /// Returns the header and the payload, without any padding after it. IPv4 fragments are refused.
    pub fn decode(packet: &[u8]) -> Result<(Self, &[u8]), DecodeError> {
        match version(Cursor(packet).u8()?) {
            4 => decode_ipv4(packet),
            6 => decode_ipv6(packet),
            _ => Err(DecodeError::Malformed),
        }
    }

    pub fn encode(&self, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::with_capacity(Self::alerted_len(self.family()) + payload.len());
        match self.family() {
            Family::Ipv4 => self.put_ipv4(&mut packet, payload.len()),
            Family::Ipv6 => self.put_ipv6(&mut packet, payload.len()),
        }
        packet.extend(payload);
        packet
    }

    fn put_ipv4(&self, packet: &mut Vec<u8>, payload_len: usize) {
        let options: &[u8] = if self.router_alert {
            &[IPV4_ROUTER_ALERT, 4, 0, 0]
        } else {
            &[]
        };
        let header_len = IPV4_HEADER_LEN + options.len();
        let version_and_length = 0x40 | (header_len / 4) as u8;
        packet.push(version_and_length);
        packet.push(self.dscp << IPV4_DSCP_SHIFT);
        packet.put_u16((header_len + payload_len) as u16);
        packet.put_u16(0); // Identification
        packet.put_u16(DONT_FRAGMENT);
        packet.push(self.hop_limit);
        packet.push(self.protocol);
        packet.put_u16(0); // Header Checksum
        packet.put_address(self.source);
        packet.put_address(self.destination);
        packet.extend(options);
        let sum = checksum(packet);
        packet[10..12].copy_from_slice(&sum);
    }

    fn put_ipv6(&self, packet: &mut Vec<u8>, payload_len: usize) {
        // RFC 2711 has 0 for MLD, and 1 for RSVP.
        let alert = u8::from(self.protocol == super::rsvp::PROTOCOL);
        let hop_by_hop = [self.protocol, 0, IPV6_ROUTER_ALERT, 2, 0, alert, PAD_N, 0];
        let extension: &[u8] = if self.router_alert { &hop_by_hop } else { &[] };
        let next_header = if self.router_alert { HOP_BY_HOP } else { self.protocol };
        let version_and_class = 0x6000_0000 | (u32::from(self.dscp) << IPV6_DSCP_SHIFT);
        packet.put_u32(version_and_class);
        packet.put_u16((extension.len() + payload_len) as u16);
        packet.push(next_header);
        packet.push(self.hop_limit);
        packet.put_address(self.source);
        packet.put_address(self.destination);
        packet.extend(extension);
    }

    /// The checksum of the payload behind the pseudo-header. It is zero for a payload whose own field is right.
    pub fn payload_checksum(&self, payload: &[u8]) -> [u8; 2] {
        let mut pseudo_header = Vec::with_capacity(36);
        pseudo_header.put_address(self.source);
        pseudo_header.put_address(self.destination);
        pseudo_header.put_u16(self.protocol.into());
        pseudo_header.put_u16(payload.len() as u16);
        checksum(&[&pseudo_header, payload].concat())
    }
}

/// What forwarding needs of a data packet, from its fixed header alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub hop_limit: u8,
    /// Of the whole packet, as the header gives it.
    pub length: usize,
    /// Whether a router may split it.
    pub may_fragment: bool,
}

impl Datagram {
    /// IGMP, or IPv6 with Hop-by-Hop Options as MLD has them.
    pub fn is_membership(&self) -> bool {
        self.protocol == Family::of(self.source).pick(IGMP, HOP_BY_HOP)
    }

    /// A whole multicast packet that may cross a tunnel, without any padding after it.
    pub fn multicast_data(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let datagram = Self::peek(bytes).ok()?;
        if !datagram.destination.is_multicast() || datagram.is_membership() || datagram.length < IPV4_HEADER_LEN {
            return None;
        }
        Some((datagram, bytes.get(..datagram.length)?))
    }

    pub fn peek(packet: &[u8]) -> Result<Self, DecodeError> {
        let mut cursor = Cursor(packet);
        let start: [u8; 8] = cursor.array()?;
        let word_at = |offset: usize| u16::from_be_bytes([start[offset], start[offset + 1]]);
        match version(start[0]) {
            4 if ipv4_header_len(start[0]) >= IPV4_HEADER_LEN => {
                let [hop_limit, protocol, _, _] = cursor.array()?;
                Ok(Self {
                    source: cursor.address(Family::Ipv4)?,
                    destination: cursor.address(Family::Ipv4)?,
                    protocol,
                    hop_limit,
                    length: usize::from(word_at(2)),
                    may_fragment: word_at(6) & DONT_FRAGMENT == 0,
                })
            }
            6 => Ok(Self {
                source: cursor.address(Family::Ipv6)?,
                destination: cursor.address(Family::Ipv6)?,
                protocol: start[6],
                hop_limit: start[7],
                length: IPV6_HEADER_LEN + usize::from(word_at(4)),
                may_fragment: false,
            }),
            _ => Err(DecodeError::Malformed),
        }
    }
}

fn decode_ipv4(packet: &[u8]) -> Result<(Header, &[u8]), DecodeError> {
    let mut cursor = Cursor(packet);
    let header_len = ipv4_header_len(cursor.u8()?);
    let dscp = cursor.u8()? >> IPV4_DSCP_SHIFT;
    let total_len = usize::from(cursor.u16()?);
    let _identification = cursor.u16()?;
    let flags_and_offset = cursor.u16()?;
    let [hop_limit, protocol, _, _] = cursor.array()?;
    let source = cursor.address(Family::Ipv4)?;
    let destination = cursor.address(Family::Ipv4)?;
    let options_len = header_len.checked_sub(IPV4_HEADER_LEN).ok_or(DecodeError::Malformed)?;
    let options = cursor.take(options_len)?;
    if checksum(&packet[..header_len]) != [0, 0] {
        return Err(DecodeError::Checksum);
    }
    if flags_and_offset & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0 {
        return Err(DecodeError::Malformed);
    }
    let payload_len = total_len.checked_sub(header_len).ok_or(DecodeError::TooShort)?;
    let payload = cursor.take(payload_len)?;
    let header = Header {
        source,
        destination,
        protocol,
        hop_limit,
        dscp,
        router_alert: has_ipv4_router_alert(options),
    };
    Ok((header, payload))
}

fn decode_ipv6(packet: &[u8]) -> Result<(Header, &[u8]), DecodeError> {
    let mut cursor = Cursor(packet);
    let dscp = (cursor.u32()? >> IPV6_DSCP_SHIFT) as u8 & DSCP_MASK;
    let payload_len = usize::from(cursor.u16()?);
    let [mut protocol, hop_limit] = cursor.array()?;
    let source = cursor.address(Family::Ipv6)?;
    let destination = cursor.address(Family::Ipv6)?;
    let mut payload = Cursor(cursor.take(payload_len)?);
    let mut router_alert = false;
    if protocol == HOP_BY_HOP {
        protocol = payload.u8()?;
        // The length leaves out the first eight bytes, of which two have been read.
        let options_len = 6 + usize::from(payload.u8()?) * 8;
        router_alert = has_ipv6_router_alert(payload.take(options_len)?);
    }
    let header = Header {
        source,
        destination,
        protocol,
        hop_limit,
        dscp,
        router_alert,
    };
    Ok((header, payload.rest()))
}

fn has_ipv4_router_alert(mut options: &[u8]) -> bool {
    loop {
        let length = match *options {
            [IPV4_ROUTER_ALERT, 4, _, _, ..] => return true,
            [END_OF_OPTIONS, ..] => return false,
            [NO_OPERATION, ..] => 1,
            [_, length @ 2..=255, ..] => usize::from(length),
            _ => return false,
        };
        options = options.get(length..).unwrap_or_default();
    }
}

fn has_ipv6_router_alert(mut options: &[u8]) -> bool {
    loop {
        let length = match *options {
            [IPV6_ROUTER_ALERT, 2, _, _, ..] => return true,
            [PAD_1, ..] => 1,
            [_, data_len, ..] => 2 + usize::from(data_len),
            _ => return false,
        };
        options = options.get(length..).unwrap_or_default();
    }
}

/// The Ethernet address of a group (RFC 1112 section 6.4, RFC 2464 section 7).
pub fn group_mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(group) => {
            let octets = group.octets();
            [0x01, 0x00, 0x5e, octets[1] & 0x7f, octets[2], octets[3]]
        }
        IpAddr::V6(group) => {
            let octets = group.octets();
            [0x33, 0x33, octets[12], octets[13], octets[14], octets[15]]
        }
    }
}

pub fn is_ipv6_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// No router forwards what comes from such an address (RFC 3927 section 7, RFC 4291 section 2.5.6).
pub fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

/// Whether a datagram can come from this address.
pub fn is_sender(address: IpAddr) -> bool {
    !address.is_multicast() && !address.is_unspecified() && address != Ipv4Addr::BROADCAST
}
