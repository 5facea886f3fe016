//! Reading messages of every version.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Family, Version};

use super::code::Code;
use super::{
    Damaged, Message, Packet, QRV_MASK, Query, REPORT_HEADER_LEN, Record, RecordKind, SUPPRESS_FLAG, Type, checksum,
    protocol, response_unit,
};
use crate::wire::DecodeError;
use crate::wire::cursor::Cursor;
use crate::wire::ip::Header;

/// What an IGMPv1 Query's zero stands for (RFC 9776 section 7.2.1).
const V1_MAX_RESPONSE: Duration = Duration::from_secs(10);

impl Packet {
    pub fn decode(packet: &[u8]) -> Result<Self, Damaged> {
        let unclassified = |error| Damaged { error, class: None };
        let (header, payload) = Header::decode(packet).map_err(unclassified)?;
        let kind = message_type(&header, payload).map_err(unclassified)?;
        match decode_message(&header, kind, payload) {
            Ok(message) => Ok(Self { header, message }),
            Err(error) => Err(Damaged {
                error,
                class: Some(kind.class()),
            }),
        }
    }
}

fn message_type(header: &Header, payload: &[u8]) -> Result<Type, DecodeError> {
    let family = header.family();
    if header.protocol != protocol(family) {
        return Err(DecodeError::Foreign);
    }
    let code = Cursor(payload).u8()?;
    Type::from_code(family, code).ok_or(DecodeError::Foreign)
}

fn decode_message(header: &Header, kind: Type, payload: &[u8]) -> Result<Message, DecodeError> {
    if payload.len() < REPORT_HEADER_LEN {
        return Err(DecodeError::TooShort);
    }
    if checksum(header, payload) != [0, 0] {
        return Err(DecodeError::Checksum);
    }
    let family = header.family();
    let mut cursor = Cursor(payload);
    match kind {
        Type::Query => decode_query(family, cursor).map(Message::Query),
        Type::V3Report => decode_records(family, cursor).map(Message::Report),
        Type::V1Report => Ok(Message::OlderReport {
            version: Version::V1,
            group: read_group(family, &mut cursor)?,
        }),
        Type::V2Report => Ok(Message::OlderReport {
            version: Version::V2,
            group: read_group(family, &mut cursor)?,
        }),
        Type::Leave => Ok(Message::Leave {
            group: read_group(family, &mut cursor)?,
        }),
    }
}

/// The Max Resp Code and the group address. Older versions have no more, and newer queries start with them.
fn read_short_form(family: Family, cursor: &mut Cursor<'_>) -> Result<(u16, IpAddr), DecodeError> {
    let [_type, igmp_code, _, _] = cursor.array()?;
    let code = match family {
        Family::Ipv4 => igmp_code.into(),
        Family::Ipv6 => {
            let mld_code = cursor.u16()?;
            let _reserved = cursor.u16()?;
            mld_code
        }
    };
    Ok((code, cursor.address(family)?))
}

/// The group of an older report or a leave.
fn read_group(family: Family, cursor: &mut Cursor<'_>) -> Result<IpAddr, DecodeError> {
    let (_code, group) = read_short_form(family, cursor)?;
    if !group.is_multicast() {
        return Err(DecodeError::Malformed);
    }
    Ok(group)
}

/// The length tells the version: RFC 9776 section 7.1, RFC 9777 section 8.1.
fn decode_query(family: Family, mut cursor: Cursor<'_>) -> Result<Query, DecodeError> {
    let (code, address) = read_short_form(family, &mut cursor)?;
    let is_older = cursor.is_empty();
    if is_older && family == Family::Ipv4 && code == 0 {
        // RFC 1112 has the group field of its queries ignored.
        return Ok(older_query(Version::V1, None, V1_MAX_RESPONSE));
    }
    let group = if address.is_unspecified() {
        None
    } else if address.is_multicast() {
        Some(address)
    } else {
        return Err(DecodeError::Malformed);
    };
    if is_older {
        return Ok(older_query(Version::V2, group, response_unit(family) * code.into()));
    }

    let [flags, interval_code] = cursor.array()?;
    let source_count = cursor.u16()?;
    let sources = cursor.addresses(family, source_count)?;
    if group.is_none() && !sources.is_empty() {
        return Err(DecodeError::Malformed);
    }
    Ok(Query {
        version: Version::V3,
        group,
        max_response: response_unit(family) * Code::response(family).decode(code),
        suppress: flags & SUPPRESS_FLAG != 0,
        robustness: flags & QRV_MASK,
        interval: Duration::from_secs(Code::BYTE.decode(interval_code.into()).into()),
        sources,
    })
}

fn older_query(version: Version, group: Option<IpAddr>, max_response: Duration) -> Query {
    Query {
        version,
        group,
        max_response,
        suppress: false,
        robustness: 0,
        interval: Duration::ZERO,
        sources: Vec::new(),
    }
}

/// Records of unknown types are skipped.
fn decode_records(family: Family, mut cursor: Cursor<'_>) -> Result<Vec<Record>, DecodeError> {
    let _type_and_checksum = cursor.u32()?;
    let _flags = cursor.u16()?;
    let record_count = cursor.u16()?;
    let mut records = Vec::new();
    for _ in 0..record_count {
        let [code, auxiliary_words] = cursor.array()?;
        let source_count = cursor.u16()?;
        let group = cursor.address(family)?;
        let sources = cursor.addresses(family, source_count)?;
        cursor.skip(usize::from(auxiliary_words) * 4)?;
        if let Some(kind) = RecordKind::ALL.into_iter().find(|&kind| kind as u8 == code) {
            records.push(Record { kind, group, sources });
        }
    }
    Ok(records)
}
