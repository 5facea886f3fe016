//! IGMP (RFC 9776 section 4) and MLD (RFC 9777 section 5) as one group management protocol.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use mcastd_config::{Family, Version};

use super::DecodeError;
use super::cursor::{Cursor, Put};
use super::ip::{self, Header};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    /// IGMPv3 or MLDv2.
    Report(Vec<Record>),
    OlderReport {
        version: Version,
        group: IpAddr,
    },
    /// An IGMPv2 Leave Group or an MLDv1 Done.
    Leave {
        group: IpAddr,
    },
}

/// The fields after `max_response` are zero or empty in older versions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` in a General Query.
    pub group: Option<IpAddr>,
    pub max_response: Duration,
    /// The S flag.
    pub suppress: bool,
    pub robustness: u8,
    pub interval: Duration,
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
}

impl RecordKind {
    pub const ALL: [Self; 6] = [
        Self::IsInclude,
        Self::IsExclude,
        Self::ToInclude,
        Self::ToExclude,
        Self::Allow,
        Self::Block,
    ];

    /// Whether the record asks for every source that it does not list.
    pub fn is_any_source(self) -> bool {
        matches!(self, Self::IsExclude | Self::ToExclude)
    }

    /// Whether the record asks for the sources that it lists.
    pub fn requests_sources(self) -> bool {
        matches!(self, Self::IsInclude | Self::ToInclude | Self::Allow)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub header: Header,
    pub message: Message,
}

/// The classes of message that RFC 8652 counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Query,
    Report,
    Leave,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged {
    pub error: DecodeError,
    /// What the message claims to be, if that much is readable.
    pub class: Option<Class>,
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Query,
    V1Report,
    V2Report,
    Leave,
    V3Report,
}

impl Type {
    const ALL: [Self; 5] = [Self::Query, Self::V2Report, Self::V1Report, Self::Leave, Self::V3Report];

    /// MLD has no first generation; `ALL` has `V2Report` first, so 131 reads as that.
    fn code(self, family: Family) -> u8 {
        match self {
            Self::Query => family.pick(0x11, 130),
            Self::V1Report => family.pick(0x12, 131),
            Self::V2Report => family.pick(0x16, 131),
            Self::Leave => family.pick(0x17, 132),
            Self::V3Report => family.pick(0x22, 143),
        }
    }

    fn class(self) -> Class {
        match self {
            Self::Query => Class::Query,
            Self::Leave => Class::Leave,
            _ => Class::Report,
        }
    }
}

const REPORT_HEADER_LEN: usize = 8;
const SUPPRESS_FLAG: u8 = 0x08;
/// What an IGMPv1 Query's zero stands for (RFC 9776 section 7.2.1).
const V1_MAX_RESPONSE: Duration = Duration::from_secs(10);

pub(super) fn protocol(family: Family) -> u8 {
    family.pick(ip::IGMP, ip::ICMPV6)
}

pub(super) fn link_group(family: Family, ipv4: u8, ipv6: u16) -> IpAddr {
    family.pick(
        Ipv4Addr::new(224, 0, 0, ipv4).into(),
        Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, ipv6).into(),
    )
}

pub fn all_systems(family: Family) -> IpAddr {
    link_group(family, 1, 1)
}

pub(super) fn checksum(header: &Header, message: &[u8]) -> [u8; 2] {
    match header.family() {
        Family::Ipv4 => super::checksum::checksum(message),
        Family::Ipv6 => header.payload_checksum(message),
    }
}

impl Packet {
    /// A message as the RFCs have it sent: to its proper destination, for one hop, with Router Alert.
    pub fn new(source: IpAddr, dscp: u8, message: Message) -> Self {
        let family = Family::of(source);
        let destination = match &message {
            Message::Query(query) => query.group.unwrap_or(all_systems(family)),
            Message::Report(_) => link_group(family, 22, 0x16),
            Message::OlderReport { group, .. } => *group,
            Message::Leave { .. } => link_group(family, 2, 2),
        };
        let header = Header {
            source,
            destination,
            protocol: protocol(family),
            hop_limit: 1,
            dscp,
            router_alert: true,
        };
        Self { header, message }
    }

    pub fn decode(packet: &[u8]) -> Result<Self, Damaged> {
        let unclassified = |error| Damaged { error, class: None };
        let (header, payload) = Header::decode(packet).map_err(unclassified)?;
        let family = header.family();
        if header.protocol != protocol(family) {
            return Err(unclassified(DecodeError::Foreign));
        }
        let code = Cursor(payload).u8().map_err(unclassified)?;
        let kind = Type::ALL.into_iter().find(|kind| kind.code(family) == code);
        let kind = kind.ok_or(unclassified(DecodeError::Foreign))?;
        let message = if payload.len() < REPORT_HEADER_LEN {
            Err(DecodeError::TooShort)
        } else if checksum(&header, payload) != [0, 0] {
            Err(DecodeError::Checksum)
        } else {
            decode_message(family, kind, Cursor(payload))
        };
        Ok(Self {
            header,
            message: message.map_err(|error| Damaged {
                error,
                class: Some(kind.class()),
            })?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let family = self.header.family();
        let mut bytes = vec![self.message.kind().code(family), 0, 0, 0];
        match &self.message {
            Message::Query(query) => encode_query(family, query, &mut bytes),
            Message::Report(records) => {
                bytes.put_u16(0);
                bytes.put_u16(records.len() as u16);
                for record in records {
                    bytes.extend([record.kind as u8, 0]);
                    bytes.put_u16(record.sources.len() as u16);
                    bytes.put_address(record.group);
                    record.sources.iter().for_each(|&source| bytes.put_address(source));
                }
            }
            Message::OlderReport { group, .. } | Message::Leave { group } => put_short_form(0, *group, &mut bytes),
        }
        let sum = checksum(&self.header, &bytes);
        bytes[2..4].copy_from_slice(&sum);
        self.header.encode(&bytes)
    }
}

impl Message {
    fn kind(&self) -> Type {
        match self {
            Self::Query(_) => Type::Query,
            Self::Report(_) => Type::V3Report,
            Self::OlderReport {
                version: Version::V1, ..
            } => Type::V1Report,
            Self::OlderReport { .. } => Type::V2Report,
            Self::Leave { .. } => Type::Leave,
        }
    }

    /// A report or leave of any version as group records (RFC 9776 tables 13 and 14).
    pub fn into_records(self) -> Vec<Record> {
        let older = |kind, group| {
            vec![Record {
                kind,
                group,
                sources: Vec::new(),
            }]
        };
        match self {
            Self::Query(_) => Vec::new(),
            Self::Report(records) => records,
            Self::OlderReport { group, .. } => older(RecordKind::IsExclude, group),
            Self::Leave { group } => older(RecordKind::ToInclude, group),
        }
    }

    pub fn class(&self) -> Class {
        self.kind().class()
    }

    pub fn version(&self) -> Version {
        match self {
            Self::Query(Query { version, .. }) | Self::OlderReport { version, .. } => *version,
            Self::Report(_) => Version::V3,
            Self::Leave { .. } => Version::V2,
        }
    }
}

fn decode_message(family: Family, kind: Type, mut cursor: Cursor<'_>) -> Result<Message, DecodeError> {
    let [_, igmp_code, _, _] = cursor.array()?;
    if kind == Type::V3Report {
        return decode_records(family, cursor).map(Message::Report);
    }
    let code = match family {
        Family::Ipv4 => igmp_code.into(),
        Family::Ipv6 => (cursor.u16()?, cursor.u16()?).0,
    };
    let group = cursor.address(family)?;
    match kind {
        Type::Query if group.is_unspecified() => decode_query(family, code, None, cursor),
        // RFC 1112 has the group field of its queries ignored.
        Type::Query if family == Family::Ipv4 && code == 0 && cursor.0.is_empty() => {
            decode_query(family, code, None, cursor)
        }
        _ if !group.is_multicast() => Err(DecodeError::Malformed),
        Type::Query => decode_query(family, code, Some(group), cursor),
        Type::V1Report => Ok(Message::OlderReport {
            version: Version::V1,
            group,
        }),
        Type::Leave => Ok(Message::Leave { group }),
        _ => Ok(Message::OlderReport {
            version: Version::V2,
            group,
        }),
    }
}

/// The length tells the version: RFC 9776 section 7.1, RFC 9777 section 8.1.
fn decode_query(
    family: Family,
    code: u16,
    group: Option<IpAddr>,
    mut rest: Cursor<'_>,
) -> Result<Message, DecodeError> {
    let mut query = Query {
        version: Version::V2,
        group,
        max_response: response_unit(family) * code.into(),
        suppress: false,
        robustness: 0,
        interval: Duration::ZERO,
        sources: Vec::new(),
    };
    if !rest.0.is_empty() {
        let [flags, interval] = rest.array()?;
        let count = rest.u16()?;
        query.version = Version::V3;
        query.max_response = response_unit(family) * Code::response(family).decode(code);
        query.suppress = flags & SUPPRESS_FLAG != 0;
        query.robustness = flags & 0x07;
        query.interval = Duration::from_secs(Code::BYTE.decode(interval.into()).into());
        query.sources = rest.addresses(family, count)?;
        if group.is_none() && count > 0 {
            return Err(DecodeError::Malformed);
        }
    } else if family == Family::Ipv4 && code == 0 {
        (query.version, query.max_response) = (Version::V1, V1_MAX_RESPONSE);
    }
    Ok(Message::Query(query))
}

fn decode_records(family: Family, mut cursor: Cursor<'_>) -> Result<Vec<Record>, DecodeError> {
    let (_flags, count) = (cursor.u16()?, cursor.u16()?);
    let mut records = Vec::new();
    for _ in 0..count {
        let [code, auxiliary_words] = cursor.array()?;
        let source_count = cursor.u16()?;
        let (group, sources) = (cursor.address(family)?, cursor.addresses(family, source_count)?);
        cursor.take(usize::from(auxiliary_words) * 4)?;
        let kind = RecordKind::ALL.into_iter().find(|&kind| kind as u8 == code);
        records.extend(kind.map(|kind| Record { kind, group, sources }));
    }
    Ok(records)
}

fn put_short_form(code: u16, group: IpAddr, bytes: &mut Vec<u8>) {
    match Family::of(group) {
        Family::Ipv4 => bytes[1] = code as u8,
        Family::Ipv6 => [code, 0].into_iter().for_each(|word| bytes.put_u16(word)),
    }
    bytes.put_address(group);
}

fn encode_query(family: Family, query: &Query, bytes: &mut Vec<u8>) {
    let units = query.max_response.as_millis() / response_unit(family).as_millis();
    let code = match query.version {
        Version::V1 => 0,
        Version::V2 => units.clamp(1, family.pick(0xff, 0xffff)) as u16,
        Version::V3 => Code::response(family).encode(units),
    };
    put_short_form(code, query.group.unwrap_or(family.unspecified()), bytes);
    if query.version == Version::V3 {
        let robustness = if query.robustness > 7 { 0 } else { query.robustness };
        let interval = Code::BYTE.encode(query.interval.as_secs().into());
        bytes.extend([(u8::from(query.suppress) * SUPPRESS_FLAG) | robustness, interval as u8]);
        bytes.put_u16(query.sources.len() as u16);
        query.sources.iter().for_each(|&source| bytes.put_address(source));
    }
}

fn response_unit(family: Family) -> Duration {
    Duration::from_millis(family.pick(100, 1))
}

/// A number that is linear while its top bit is clear, and has a 3-bit exponent and a mantissa otherwise.
#[derive(Clone, Copy)]
struct Code {
    mantissa_bits: u32,
}

impl Code {
    const BYTE: Self = Self { mantissa_bits: 4 };

    fn response(family: Family) -> Self {
        family.pick(Self::BYTE, Self { mantissa_bits: 12 })
    }

    fn decode(self, code: u16) -> u32 {
        let (code, hidden_bit) = (u32::from(code), 1 << self.mantissa_bits);
        if code < hidden_bit << 3 {
            return code;
        }
        (code & (hidden_bit - 1) | hidden_bit) << ((code >> self.mantissa_bits & 7) + 3)
    }

    /// Rounds down, as RFC 9776 section 8.8 recommends.
    fn encode(self, value: u128) -> u16 {
        let hidden_bit = 1 << self.mantissa_bits;
        let value = value.min((2 * hidden_bit - 1) << 10);
        if value < hidden_bit << 3 {
            return value as u16;
        }
        let shift = value.ilog2() - self.mantissa_bits;
        (u128::from(8 + shift - 3) << self.mantissa_bits | (value >> shift) & (hidden_bit - 1)) as u16
    }
}

/// The room for a message in a packet of the link's size.
fn room(family: Family, mtu: u32) -> usize {
    (mtu as usize).clamp(family.pick(68, 256), 0xffff) - Header::alerted_len(family)
}

pub fn max_query_sources(family: Family, mtu: u32) -> usize {
    (room(family, mtu) - family.pick(12, 28)) / family.address_len()
}

/// Fills as few reports as the records' order allows (RFC 9776 section 4.2.17).
pub fn pack_reports(family: Family, mtu: u32, records: Vec<Record>) -> Vec<Message> {
    let capacity = room(family, mtu) - REPORT_HEADER_LEN;
    let record_len = |sources: usize| 4 + (1 + sources) * family.address_len();
    let max_sources = (capacity - record_len(0)) / family.address_len();
    let (mut reports, mut free) = (Vec::<Vec<Record>>::new(), 0);
    for Record { kind, group, sources } in records {
        // A split list of excluded sources would read as several different lists, so the rest is left out.
        let parts = sources
            .chunks(max_sources)
            .take(if kind.is_any_source() { 1 } else { usize::MAX });
        for part in parts.chain(sources.is_empty().then_some(&[][..])) {
            let record = Record {
                kind,
                group,
                sources: part.to_vec(),
            };
            match reports.last_mut() {
                Some(report) if record_len(part.len()) <= free => report.push(record),
                _ => {
                    reports.push(vec![record]);
                    free = capacity;
                }
            }
            free -= record_len(part.len());
        }
    }
    reports.into_iter().map(Message::Report).collect()
}
