//! Reads what a tap has caught.

use std::net::IpAddr;
use std::time::Duration;

use super::checksum;
use super::{Content, Datagram, Kind, Packet, Query, Record, Version};
use crate::Family;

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
        Some(if self.family == Family::Ipv4 {
            self.array::<4>()?.into()
        } else {
            self.array::<16>()?.into()
        })
    }

    fn addresses(&mut self, count: u16) -> Option<Vec<IpAddr>> {
        (0..count).map(|_| self.address()).collect()
    }
}

impl Packet {
    /// `None` if it is cut short. A message with a wrong checksum is [`Content::Other`], as no router would heed it.
    pub fn parse(bytes: &[u8], time: Duration) -> Option<Self> {
        let family = if bytes.first()? >> 4 == 4 {
            Family::Ipv4
        } else {
            Family::Ipv6
        };
        let mut reader = Reader { family, rest: bytes };
        let start = reader.take(family.pick(12, 8))?;
        let (source, destination) = (reader.address()?, reader.address()?);
        let (hop_limit, protocol, router_alert) = match family {
            Family::Ipv4 => {
                let options = reader.take(usize::from(start[0] & 15).checked_sub(5)? * 4)?;
                (start[8], start[9], options.starts_with(&[0x94, 4, 0, 0]))
            }
            Family::Ipv6 if i32::from(start[6]) == libc::IPPROTO_HOPOPTS => {
                let [next, length] = reader.array()?;
                let options = reader.take(6 + 8 * usize::from(length))?;
                (start[7], next, options.windows(4).any(|option| option == [5, 2, 0, 0]))
            }
            Family::Ipv6 => (start[7], start[6], false),
        };
        let is_intact = |prefix: &[u8]| checksum(&[prefix, reader.rest].concat()) == [0, 0];
        let pseudo_header = || [&bytes[8..40], &[0, protocol], &(reader.rest.len() as u16).to_be_bytes()].concat();
        let content = match (family, protocol.into()) {
            (_, libc::IPPROTO_UDP) => reader
                .rest
                .get(8..)
                .and_then(Datagram::parse)
                .map_or(Content::Other, Content::Data),
            (Family::Ipv4, libc::IPPROTO_IGMP) if is_intact(&[]) => message(reader)?,
            (Family::Ipv6, libc::IPPROTO_ICMPV6) if is_intact(&pseudo_header()) => message(reader)?,
            _ => Content::Other,
        };
        Some(Self {
            time,
            source,
            destination,
            hop_limit,
            router_alert,
            bytes: bytes.to_vec(),
            content,
        })
    }
}

fn message(mut reader: Reader<'_>) -> Option<Content> {
    let [kind, code, _, _] = reader.array()?;
    let older_kind = match (reader.family, kind) {
        (Family::Ipv4, 0x11) | (Family::Ipv6, 130) => return query(reader, code).map(Content::Query),
        (Family::Ipv4, 0x22) | (Family::Ipv6, 143) => return records(reader).map(Content::Report),
        (Family::Ipv4, 0x12) => Kind::V1Report,
        (Family::Ipv4, 0x16) | (Family::Ipv6, 131) => Kind::V2Report,
        (Family::Ipv4, 0x17) | (Family::Ipv6, 132) => Kind::V2Leave,
        _ => return Some(Content::Other),
    };
    reader.take(reader.family.pick(0, 4))?;
    Some(Content::Report(vec![Record::new(older_kind, reader.address()?, &[])]))
}

fn records(mut reader: Reader<'_>) -> Option<Vec<Record>> {
    const KINDS: [Kind; 6] = [
        Kind::IsInclude,
        Kind::IsExclude,
        Kind::ToInclude,
        Kind::ToExclude,
        Kind::Allow,
        Kind::Block,
    ];
    let (_reserved, count) = (reader.number()?, reader.number()?);
    let record = |_| {
        let ([number, auxiliary_words], source_count) = (reader.array()?, reader.number()?);
        let (group, sources) = (reader.address()?, reader.addresses(source_count)?);
        reader.take(4 * usize::from(auxiliary_words))?;
        Some(Record::new(
            KINDS.into_iter().find(|&kind| kind as u8 == number)?,
            group,
            &sources,
        ))
    };
    (0..count).map(record).collect()
}

fn query(mut reader: Reader<'_>, igmp_code: u8) -> Option<Query> {
    let (code, unit, mantissa_bits) = match reader.family {
        Family::Ipv4 => (u32::from(igmp_code), Duration::from_millis(100), 4),
        Family::Ipv6 => (u32::from_be_bytes(reader.array()?) >> 16, Duration::from_millis(1), 12),
    };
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
    let ([flags, interval_code], source_count) = (reader.array()?, reader.number()?);
    Some(Query {
        version: Version::V3,
        group,
        sources: reader.addresses(source_count)?,
        response_time: unit * expand(code, mantissa_bits),
        suppress: flags & 8 != 0,
        robustness: flags & 7,
        interval_code,
    })
}

/// The floating-point codes of RFC 9776 section 4.1.1 and RFC 9777 section 5.1.3.
fn expand(code: u32, mantissa_bits: u32) -> u32 {
    let implied_bit = 1 << mantissa_bits;
    if code < implied_bit << 3 {
        code
    } else {
        (code % implied_bit + implied_bit) << ((code >> mantissa_bits & 7) + 3)
    }
}
