//! IPv4 and IPv6 headers. Packet sockets and tunnels get them unchecked, so they are checked here.

use std::net::IpAddr;

use mcastd_config::Family;

use super::DecodeError;
use super::checksum::checksum;
use super::cursor::{Cursor, Put};

pub const HOP_BY_HOP: u8 = 0;
pub const IGMP: u8 = 2;
pub const ICMPV6: u8 = 58;

const IPV4_ROUTER_ALERT: u8 = 0x94;
const IPV6_ROUTER_ALERT: u8 = 5;
const DONT_FRAGMENT: u16 = 0x4000;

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
        match Cursor(packet).u8()? >> 4 {
            4 => decode_ipv4(packet),
            6 => decode_ipv6(packet),
            _ => Err(DecodeError::Malformed),
        }
    }

    pub fn encode(&self, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::with_capacity(Self::alerted_len(self.family()) + payload.len());
        match self.family() {
            Family::Ipv4 => {
                let options: &[u8] = if self.router_alert {
                    &[IPV4_ROUTER_ALERT, 4, 0, 0]
                } else {
                    &[]
                };
                let length = 20 + options.len();
                packet.extend([0x40 | (length / 4) as u8, self.dscp << 2]);
                for word in [(length + payload.len()) as u16, 0, DONT_FRAGMENT] {
                    packet.put_u16(word);
                }
                packet.extend([self.hop_limit, self.protocol, 0, 0]);
                packet.put_address(self.source);
                packet.put_address(self.destination);
                packet.extend(options);
                let sum = checksum(&packet);
                packet[10..12].copy_from_slice(&sum);
            }
            Family::Ipv6 => {
                let alert = [self.protocol, 0, IPV6_ROUTER_ALERT, 2, 0, 0, 1, 0];
                let options: &[u8] = if self.router_alert { &alert } else { &[] };
                packet.extend((6 << 28 | u32::from(self.dscp) << 22).to_be_bytes());
                packet.put_u16((options.len() + payload.len()) as u16);
                packet.extend([
                    if self.router_alert { HOP_BY_HOP } else { self.protocol },
                    self.hop_limit,
                ]);
                packet.put_address(self.source);
                packet.put_address(self.destination);
                packet.extend(options);
            }
        }
        packet.extend(payload);
        packet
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
        let datagram = Self::peek(bytes)
            .ok()
            .filter(|it| it.destination.is_multicast() && !it.is_membership())?;
        Some((
            datagram,
            bytes.get(..datagram.length).filter(|packet| packet.len() >= 20)?,
        ))
    }

    pub fn peek(packet: &[u8]) -> Result<Self, DecodeError> {
        let mut cursor = Cursor(packet);
        let [first, _, high, low, third, fourth, fifth, sixth] = cursor.array()?;
        let word = |high, low| usize::from(u16::from_be_bytes([high, low]));
        let (family, length, may_fragment, [hop_limit, protocol]) = match first {
            0x45..=0x4f => {
                let [hop_limit, protocol, _, _] = cursor.array()?;
                (
                    Family::Ipv4,
                    word(high, low),
                    fifth & (DONT_FRAGMENT >> 8) as u8 == 0,
                    [hop_limit, protocol],
                )
            }
            0x60..=0x6f => (Family::Ipv6, 40 + word(third, fourth), false, [sixth, fifth]),
            _ => return Err(DecodeError::Malformed),
        };
        let (source, destination) = (cursor.address(family)?, cursor.address(family)?);
        Ok(Self {
            source,
            destination,
            protocol,
            hop_limit,
            length,
            may_fragment,
        })
    }
}

fn decode_ipv4(packet: &[u8]) -> Result<(Header, &[u8]), DecodeError> {
    let mut cursor = Cursor(packet);
    let header_len = usize::from(cursor.u8()? & 0x0f) * 4;
    let dscp = cursor.u8()? >> 2;
    let (total_len, _identification, fragment) = (usize::from(cursor.u16()?), cursor.u16()?, cursor.u16()?);
    let [hop_limit, protocol, _, _] = cursor.array()?;
    let (source, destination) = (cursor.address(Family::Ipv4)?, cursor.address(Family::Ipv4)?);
    let options = cursor.take(header_len.checked_sub(20).ok_or(DecodeError::Malformed)?)?;
    if checksum(&packet[..header_len]) != [0, 0] {
        return Err(DecodeError::Checksum);
    }
    if fragment & 0x3fff != 0 {
        return Err(DecodeError::Malformed);
    }
    let payload = cursor.take(total_len.checked_sub(header_len).ok_or(DecodeError::TooShort)?)?;
    let router_alert = has_router_alert(Family::Ipv4, options);
    Ok((
        Header {
            source,
            destination,
            protocol,
            hop_limit,
            dscp,
            router_alert,
        },
        payload,
    ))
}

fn decode_ipv6(packet: &[u8]) -> Result<(Header, &[u8]), DecodeError> {
    let mut cursor = Cursor(packet);
    let dscp = (u32::from_be_bytes(cursor.array()?) >> 22) as u8 & 0x3f;
    let payload_len = usize::from(cursor.u16()?);
    let [mut protocol, hop_limit] = cursor.array()?;
    let (source, destination) = (cursor.address(Family::Ipv6)?, cursor.address(Family::Ipv6)?);
    let mut payload = Cursor(cursor.take(payload_len)?);
    let mut router_alert = false;
    if protocol == HOP_BY_HOP {
        protocol = payload.u8()?;
        let options_len = 6 + usize::from(payload.u8()?) * 8;
        router_alert = has_router_alert(Family::Ipv6, payload.take(options_len)?);
    }
    Ok((
        Header {
            source,
            destination,
            protocol,
            hop_limit,
            dscp,
            router_alert,
        },
        payload.0,
    ))
}

fn has_router_alert(family: Family, mut options: &[u8]) -> bool {
    loop {
        let length = match (family, options) {
            (Family::Ipv4, [IPV4_ROUTER_ALERT, 4, _, _, ..]) | (Family::Ipv6, [IPV6_ROUTER_ALERT, 2, _, _, ..]) => {
                return true;
            }
            (Family::Ipv4, [1, ..]) | (Family::Ipv6, [0, ..]) => 1,
            (Family::Ipv4, [2..=255, length @ 2..=255, ..]) => usize::from(*length),
            (Family::Ipv6, [_, length, ..]) => 2 + usize::from(*length),
            _ => return false,
        };
        options = options.get(length..).unwrap_or_default();
    }
}

/// The Ethernet address of a group (RFC 1112 section 6.4, RFC 2464 section 7).
pub fn group_mac(group: IpAddr) -> [u8; 6] {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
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
    !address.is_multicast() && !address.is_unspecified() && address != IpAddr::from([255; 4])
}
