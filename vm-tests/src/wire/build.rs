//! Whole IP packets, with their checksums.

use std::net::IpAddr;

use super::{DATA_HOP_LIMIT, DATA_PORT, Datagram, Query, Record, Version};
use crate::Family;

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// RFC 1071.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum = bytes
        .chunks(2)
        .map(word)
        .fold(0, |sum, word| ((sum + word) & 0xffff) + ((sum + word) >> 16));
    (!(sum as u16)).to_be_bytes()
}

fn count(number: usize) -> [u8; 2] {
    u16::try_from(number).unwrap().to_be_bytes()
}

struct Header {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    hop_limit: u8,
    router_alert: bool,
}

impl Header {
    fn ends(&self) -> Vec<u8> {
        [octets(self.source), octets(self.destination)].concat()
    }

    /// Fills in the message's checksum, which for all but IGMP covers a pseudo-header.
    fn sum(&self, message: &mut [u8], at: usize) {
        let pseudo_header = [&self.ends()[..], &[0, self.protocol], &count(message.len())].concat();
        let covered = if i32::from(self.protocol) == libc::IPPROTO_IGMP {
            &[][..]
        } else {
            &pseudo_header
        };
        let sum = checksum(&[covered, message].concat());
        // To UDP, zero means that there is no checksum, which IPv6 refuses.
        message[at..at + 2].copy_from_slice(if sum == [0, 0] { &[0xff; 2] } else { &sum });
    }

    fn wrap(&self, message: &[u8]) -> Vec<u8> {
        let Self {
            protocol,
            hop_limit,
            router_alert,
            ..
        } = *self;
        if self.source.is_ipv6() {
            let (next, options) = if router_alert {
                (0, vec![protocol, 0, 5, 2, 0, 0, 1, 0])
            } else {
                (protocol, vec![])
            };
            let length = count(options.len() + message.len());
            return [
                &[0x60, 0, 0, 0][..],
                &length,
                &[next, hop_limit],
                &self.ends(),
                &options,
                message,
            ]
            .concat();
        }
        let options: &[u8] = if router_alert { &[0x94, 4, 0, 0] } else { &[] };
        let (words, length) = (5 + u8::from(router_alert), count(20 + options.len() + message.len()));
        let mut header = [
            &[0x40 | words, 0][..],
            &length,
            &[0, 0, 0, 0, hop_limit, protocol, 0, 0],
            &self.ends(),
            options,
        ]
        .concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        [&header, message].concat()
    }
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
    header.sum(&mut message, 2);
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
    let mut message = [&port[..], &port, &count(8 + payload.len()), &[0, 0], payload].concat();
    header.sum(&mut message, 6);
    header.wrap(&message)
}

/// An IGMPv3 or MLDv2 report.
pub fn report(source: IpAddr, records: &[Record]) -> Vec<u8> {
    let family = Family::of(source);
    let mut message = [&[family.pick(0x22, 143), 0, 0, 0, 0, 0][..], &count(records.len())].concat();
    for record in records {
        message.extend([record.kind as u8, 0]);
        message.extend(count(record.sources.len()));
        message.extend([record.group].iter().chain(&record.sources).copied().flat_map(octets));
    }
    control(source, family.address("224.0.0.22", "ff02::16"), message, true)
}

/// An IGMPv2 or MLDv1 report.
pub fn older_report(source: IpAddr, group: IpAddr) -> Vec<u8> {
    let start = Family::of(source).pick(&[0x16, 0, 0, 0][..], &[131, 0, 0, 0, 0, 0, 0, 0]);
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
            Family::Ipv4 => vec![0x11, i8::try_from(milliseconds / 100).unwrap() as u8, 0, 0],
            Family::Ipv6 => [&[130, 0, 0, 0][..], &count(milliseconds), &[0, 0]].concat(),
        };
        message.extend(octets(self.group));
        if self.version == Version::V3 {
            message.extend([u8::from(self.suppress) << 3 | self.robustness, self.interval_code]);
            message.extend(count(self.sources.len()));
            message.extend(self.sources.iter().copied().flat_map(octets));
        }
        message
    }
}
