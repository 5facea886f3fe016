//! Whole IP packets, with their checksums.

use std::net::IpAddr;

use super::numbers::{
    IGMP_QUERY, IGMP_V2_REPORT, IGMP_V3_REPORT, IPV4_HEADER_LENGTH, IPV4_ROUTER_ALERT, IPV6_ROUTER_ALERT, MLD_QUERY,
    MLD_V1_REPORT, MLD_V2_REPORT, SUPPRESS_FLAG, UDP_HEADER_LENGTH,
};
use super::{DATA_HOP_LIMIT, DATA_PORT, Datagram, Header, Query, Record, Version};
use crate::Family;

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// RFC 1071.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let mut sum = 0_u16;
    for pair in bytes.chunks(2) {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (wrapped, carry) = sum.overflowing_add(word);
        sum = wrapped + u16::from(carry);
    }
    (!sum).to_be_bytes()
}

fn count(number: usize) -> [u8; 2] {
    u16::try_from(number).unwrap().to_be_bytes()
}

impl Header {
    fn addresses(&self) -> Vec<u8> {
        [octets(self.source), octets(self.destination)].concat()
    }

    /// The message's checksum, for all but IGMP, covers a pseudo-header.
    fn fill_in_checksum(&self, message: &mut [u8], at: usize) {
        let mut covered = Vec::new();
        if self.source.is_ipv6() || i32::from(self.protocol) == libc::IPPROTO_UDP {
            covered.extend(self.addresses());
            covered.extend([0, self.protocol]);
            covered.extend(count(message.len()));
        }
        covered.extend_from_slice(message);
        let sum = match checksum(&covered) {
            // To UDP, zero means that there is no checksum, which IPv6 refuses.
            [0, 0] => [0xff, 0xff],
            sum => sum,
        };
        message[at..at + 2].copy_from_slice(&sum);
    }

    fn wrap(&self, message: &[u8]) -> Vec<u8> {
        let mut packet = match Family::of(self.source) {
            Family::Ipv4 => self.encode_ipv4(message.len()),
            Family::Ipv6 => self.encode_ipv6(message.len()),
        };
        packet.extend_from_slice(message);
        packet
    }

    fn encode_ipv4(&self, message_length: usize) -> Vec<u8> {
        let options: &[u8] = if self.router_alert { &IPV4_ROUTER_ALERT } else { &[] };
        let header_length = IPV4_HEADER_LENGTH + options.len();
        let version_and_words = 0x40 | (header_length / 4) as u8;
        let mut header = [
            &[version_and_words, 0][..],
            &count(header_length + message_length),
            &[0, 0, 0, 0, self.hop_limit, self.protocol, 0, 0],
            &self.addresses(),
            options,
        ]
        .concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        header
    }

    fn encode_ipv6(&self, message_length: usize) -> Vec<u8> {
        const TWO_BYTES_OF_PADDING: [u8; 2] = [1, 0];
        let mut next_header = self.protocol;
        let mut hop_by_hop = Vec::new();
        if self.router_alert {
            next_header = libc::IPPROTO_HOPOPTS as u8;
            hop_by_hop = [&[self.protocol, 0][..], &IPV6_ROUTER_ALERT, &TWO_BYTES_OF_PADDING].concat();
        }
        [
            &[0x60, 0, 0, 0][..],
            &count(hop_by_hop.len() + message_length),
            &[next_header, self.hop_limit],
            &self.addresses(),
            &hop_by_hop,
        ]
        .concat()
    }
}

/// A PIM message to ALL-PIM-ROUTERS, whose checksum field is zero.
pub fn pim(source: IpAddr, mut message: Vec<u8>) -> Vec<u8> {
    let header = Header {
        source,
        destination: Family::of(source).address("224.0.0.13", "ff02::d"),
        protocol: libc::IPPROTO_PIM as u8,
        hop_limit: 1,
        router_alert: false,
    };
    header.fill_in_checksum(&mut message, 2);
    header.wrap(&message)
}

/// Any IGMP or MLD message, whose checksum field is zero.
pub fn control(source: IpAddr, destination: IpAddr, mut message: Vec<u8>, router_alert: bool) -> Vec<u8> {
    let protocol = Family::of(source).pick(libc::IPPROTO_IGMP, libc::IPPROTO_ICMPV6) as u8;
    let header = Header {
        source,
        destination,
        protocol,
        hop_limit: 1,
        router_alert,
    };
    header.fill_in_checksum(&mut message, 2);
    header.wrap(&message)
}

pub fn data(source: IpAddr, destination: IpAddr, datagram: Datagram) -> Vec<u8> {
    udp(source, destination, &datagram.payload())
}

/// Any payload, to [`DATA_PORT`] and without DF.
pub fn udp(source: IpAddr, destination: IpAddr, payload: &[u8]) -> Vec<u8> {
    let protocol = libc::IPPROTO_UDP as u8;
    let header = Header {
        source,
        destination,
        protocol,
        hop_limit: DATA_HOP_LIMIT,
        router_alert: false,
    };
    let port = DATA_PORT.to_be_bytes();
    let mut message = [
        &port[..],
        &port,
        &count(UDP_HEADER_LENGTH + payload.len()),
        &[0, 0],
        payload,
    ]
    .concat();
    header.fill_in_checksum(&mut message, 6);
    header.wrap(&message)
}

/// An IGMPv3 or MLDv2 report.
pub fn report(source: IpAddr, records: &[Record]) -> Vec<u8> {
    let family = Family::of(source);
    let kind = family.pick(IGMP_V3_REPORT, MLD_V2_REPORT);
    let mut message = [&[kind, 0, 0, 0, 0, 0][..], &count(records.len())].concat();
    for record in records {
        message.extend([record.kind as u8, 0]);
        message.extend(count(record.sources.len()));
        message.extend(octets(record.group));
        for &source in &record.sources {
            message.extend(octets(source));
        }
    }
    control(source, family.address("224.0.0.22", "ff02::16"), message, true)
}

/// An IGMPv2 or MLDv1 report.
pub fn older_report(source: IpAddr, group: IpAddr) -> Vec<u8> {
    let start = Family::of(source).pick(&[IGMP_V2_REPORT, 0, 0, 0][..], &[MLD_V1_REPORT, 0, 0, 0, 0, 0, 0, 0]);
    control(source, group, [start, &octets(group)].concat(), true)
}

impl Query {
    pub fn packet(&self, source: IpAddr) -> Vec<u8> {
        control(source, self.destination(), self.message(), true)
    }

    pub fn destination(&self) -> IpAddr {
        if self.group.is_unspecified() {
            Family::of(self.group).address("224.0.0.1", "ff02::1")
        } else {
            self.group
        }
    }

    /// Only for response times short enough to be written without an exponent.
    pub fn message(&self) -> Vec<u8> {
        let milliseconds = if self.version == Version::V1 {
            0
        } else {
            self.response_time.as_millis() as usize
        };
        let mut message = match Family::of(self.group) {
            Family::Ipv4 => vec![IGMP_QUERY, i8::try_from(milliseconds / 100).unwrap() as u8, 0, 0],
            Family::Ipv6 => [&[MLD_QUERY, 0, 0, 0][..], &count(milliseconds), &[0, 0]].concat(),
        };
        message.extend(octets(self.group));
        if self.version == Version::V3 {
            let suppress = if self.suppress { SUPPRESS_FLAG } else { 0 };
            message.extend([suppress | self.robustness, self.interval_code]);
            message.extend(count(self.sources.len()));
            for &source in &self.sources {
                message.extend(octets(source));
            }
        }
        message
    }
}
