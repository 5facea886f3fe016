//! Reads what a tap has caught.

use std::net::IpAddr;
use std::time::Duration;

use super::numbers::{
    IGMP_QUERY, IGMP_V1_REPORT, IGMP_V2_LEAVE, IGMP_V2_REPORT, IGMP_V3_REPORT, IPV4_HEADER_LENGTH, IPV4_ROUTER_ALERT,
    IPV6_ROUTER_ALERT, MLD_QUERY, MLD_V1_DONE, MLD_V1_REPORT, MLD_V2_REPORT, ROBUSTNESS_MASK, SUPPRESS_FLAG,
    UDP_HEADER_LENGTH,
};
use super::{Content, Datagram, Header, Kind, Packet, Query, Record, Version, checksum};
use crate::Family;

/// Any version but 4 is taken for IPv6, so that a damaged packet has a family too.
pub fn family_of_first_byte(byte: u8) -> Family {
    let version = byte >> 4;
    if version == 4 { Family::Ipv4 } else { Family::Ipv6 }
}

struct Reader<'a> {
    family: Family,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..length)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn address(&mut self) -> Option<IpAddr> {
        match self.family {
            Family::Ipv4 => self.array::<4>().map(IpAddr::from),
            Family::Ipv6 => self.array::<16>().map(IpAddr::from),
        }
    }

    fn addresses(&mut self, count: u16) -> Option<Vec<IpAddr>> {
        let mut addresses = Vec::new();
        for _ in 0..count {
            addresses.push(self.address()?);
        }
        Some(addresses)
    }
}

impl Packet {
    /// `None` if it is cut short. A message with a wrong checksum is [`Content::Other`], as no router would heed it.
    pub fn parse(bytes: &[u8], time: Duration) -> Option<Self> {
        let family = family_of_first_byte(*bytes.first()?);
        let mut reader = Reader { family, rest: bytes };
        let header = match family {
            Family::Ipv4 => ipv4_header(&mut reader)?,
            Family::Ipv6 => ipv6_header(&mut reader)?,
        };
        let payload = reader.rest;
        let content = match (family, header.protocol.into()) {
            (_, libc::IPPROTO_UDP) => udp_content(payload),
            (Family::Ipv4, libc::IPPROTO_IGMP) if checksum(payload) == [0, 0] => message(reader)?,
            (Family::Ipv6, libc::IPPROTO_ICMPV6) if icmpv6_checksum(bytes, payload) == [0, 0] => message(reader)?,
            _ => Content::Other,
        };
        Some(Self {
            time,
            source: header.source,
            destination: header.destination,
            hop_limit: header.hop_limit,
            router_alert: header.router_alert,
            bytes: bytes.to_vec(),
            content,
        })
    }
}

fn ipv4_header(reader: &mut Reader<'_>) -> Option<Header> {
    let start = reader.take(12)?;
    let source = reader.address()?;
    let destination = reader.address()?;
    let header_length = 4 * usize::from(start[0] & 0x0f);
    let options = reader.take(header_length.checked_sub(IPV4_HEADER_LENGTH)?)?;
    Some(Header {
        source,
        destination,
        protocol: start[9],
        hop_limit: start[8],
        router_alert: options.starts_with(&IPV4_ROUTER_ALERT),
    })
}

/// With its Hop-by-Hop Options header, if it has one.
fn ipv6_header(reader: &mut Reader<'_>) -> Option<Header> {
    let start = reader.take(8)?;
    let mut header = Header {
        source: reader.address()?,
        destination: reader.address()?,
        protocol: start[6],
        hop_limit: start[7],
        router_alert: false,
    };
    if i32::from(header.protocol) == libc::IPPROTO_HOPOPTS {
        let [next_header, further_units] = reader.array()?;
        let options = reader.take(6 + 8 * usize::from(further_units))?;
        header.protocol = next_header;
        header.router_alert = options.windows(4).any(|option| option == IPV6_ROUTER_ALERT);
    }
    Some(header)
}

fn icmpv6_checksum(packet: &[u8], message: &[u8]) -> [u8; 2] {
    let addresses = &packet[8..40];
    let protocol = [0, libc::IPPROTO_ICMPV6 as u8];
    let length = (message.len() as u16).to_be_bytes();
    checksum(&[addresses, &protocol, &length, message].concat())
}

fn udp_content(udp: &[u8]) -> Content {
    match udp.get(UDP_HEADER_LENGTH..).and_then(Datagram::parse) {
        Some(datagram) => Content::Data(datagram),
        None => Content::Other,
    }
}

fn message(mut reader: Reader<'_>) -> Option<Content> {
    use Family::{Ipv4, Ipv6};

    let [kind, code, _, _] = reader.array()?;
    match (reader.family, kind) {
        (Ipv4, IGMP_QUERY) | (Ipv6, MLD_QUERY) => query(reader, code).map(Content::Query),
        (Ipv4, IGMP_V3_REPORT) | (Ipv6, MLD_V2_REPORT) => report(reader),
        (Ipv4, IGMP_V1_REPORT) => older_message(reader, Kind::V1Report),
        (Ipv4, IGMP_V2_REPORT) | (Ipv6, MLD_V1_REPORT) => older_message(reader, Kind::V2Report),
        (Ipv4, IGMP_V2_LEAVE) | (Ipv6, MLD_V1_DONE) => older_message(reader, Kind::V2Leave),
        _ => Some(Content::Other),
    }
}

fn older_message(mut reader: Reader<'_>, kind: Kind) -> Option<Content> {
    if reader.family == Family::Ipv6 {
        let _delay_and_reserved = reader.take(4)?;
    }
    let group = reader.address()?;
    Some(Content::Report(vec![Record::new(kind, group, &[])]))
}

fn report(mut reader: Reader<'_>) -> Option<Content> {
    let _reserved = reader.number()?;
    let count = reader.number()?;
    let mut records = Vec::new();
    for _ in 0..count {
        records.push(record(&mut reader)?);
    }
    Some(Content::Report(records))
}

fn record(reader: &mut Reader<'_>) -> Option<Record> {
    const KINDS: [Kind; 6] = [
        Kind::IsInclude,
        Kind::IsExclude,
        Kind::ToInclude,
        Kind::ToExclude,
        Kind::Allow,
        Kind::Block,
    ];
    let [record_type, auxiliary_words] = reader.array()?;
    let source_count = reader.number()?;
    let group = reader.address()?;
    let sources = reader.addresses(source_count)?;
    let _auxiliary_data = reader.take(4 * usize::from(auxiliary_words))?;
    let kind = KINDS.into_iter().find(|&kind| kind as u8 == record_type)?;
    Some(Record::new(kind, group, &sources))
}

fn query(mut reader: Reader<'_>, igmp_code: u8) -> Option<Query> {
    let code = match reader.family {
        Family::Ipv4 => u32::from(igmp_code),
        Family::Ipv6 => {
            let code = reader.number()?;
            let _reserved = reader.number()?;
            u32::from(code)
        }
    };
    let unit = Duration::from_millis(reader.family.pick(100, 1));
    let mantissa_bits = reader.family.pick(4, 12);
    let group = reader.address()?;
    if reader.rest.is_empty() {
        let version = if group.is_ipv4() && code == 0 {
            Version::V1
        } else {
            Version::V2
        };
        let response_time = unit * code;
        return Some(Query {
            version,
            response_time,
            robustness: 0,
            interval_code: 0,
            ..Query::about(group, &[])
        });
    }
    let [flags, interval_code] = reader.array()?;
    let source_count = reader.number()?;
    Some(Query {
        version: Version::V3,
        group,
        sources: reader.addresses(source_count)?,
        response_time: unit * expand(code, mantissa_bits),
        suppress: flags & SUPPRESS_FLAG != 0,
        robustness: flags & ROBUSTNESS_MASK,
        interval_code,
    })
}

/// The floating-point codes of RFC 9776 section 4.1.1 and RFC 9777 section 5.1.3.
fn expand(code: u32, mantissa_bits: u32) -> u32 {
    const EXPONENT_BITS: u32 = 3;
    let first_floating_code = 1 << (EXPONENT_BITS + mantissa_bits);
    if code < first_floating_code {
        return code;
    }
    let implied_bit = 1 << mantissa_bits;
    let mantissa = code % implied_bit;
    let exponent = (code - first_floating_code) >> mantissa_bits;
    (implied_bit | mantissa) << (exponent + 3)
}
