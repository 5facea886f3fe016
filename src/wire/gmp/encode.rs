//! Writing messages of every version.

use std::net::IpAddr;

use mcastd_config::{Family, Version};

use super::code::Code;
use super::{Message, Packet, QRV_MASK, Query, Record, SUPPRESS_FLAG, checksum, response_unit};
use crate::wire::cursor::Put;

impl Packet {
    pub fn encode(&self) -> Vec<u8> {
        let family = self.header.family();
        // The code and the checksum are filled in later.
        let mut bytes = vec![self.message.kind().code(family), 0, 0, 0];
        match &self.message {
            Message::Query(query) => put_query(&mut bytes, family, query),
            Message::Report(records) => put_records(&mut bytes, records),
            Message::OlderReport { group, .. } | Message::Leave { group } => put_short_form(&mut bytes, 0, *group),
        }
        let sum = checksum(&self.header, &bytes);
        bytes[2..4].copy_from_slice(&sum);
        self.header.encode(&bytes)
    }
}

/// The Max Resp Code and the group address. Older versions have no more, and newer queries start with them.
fn put_short_form(bytes: &mut Vec<u8>, code: u16, group: IpAddr) {
    match Family::of(group) {
        Family::Ipv4 => bytes[1] = code as u8,
        Family::Ipv6 => {
            bytes.put_u16(code);
            bytes.put_u16(0); // Reserved
        }
    }
    bytes.put_address(group);
}

fn put_query(bytes: &mut Vec<u8>, family: Family, query: &Query) {
    let units = query.max_response.as_millis() / response_unit(family).as_millis();
    let code = match query.version {
        Version::V1 => 0,
        Version::V2 => units.clamp(1, family.pick(0xff, 0xffff)) as u16,
        Version::V3 => Code::response(family).encode(units),
    };
    put_short_form(bytes, code, query.group.unwrap_or(family.unspecified()));
    if query.version != Version::V3 {
        return;
    }
    let s_flag = if query.suppress { SUPPRESS_FLAG } else { 0 };
    // A robustness that does not fit is sent as zero (RFC 9776 section 4.1.6).
    let qrv = if query.robustness > QRV_MASK {
        0
    } else {
        query.robustness
    };
    let qqic = Code::BYTE.encode(query.interval.as_secs().into());
    bytes.push(s_flag | qrv);
    bytes.push(qqic as u8);
    bytes.put_u16(query.sources.len() as u16);
    for &source in &query.sources {
        bytes.put_address(source);
    }
}

fn put_records(bytes: &mut Vec<u8>, records: &[Record]) {
    bytes.put_u16(0); // Flags
    bytes.put_u16(records.len() as u16);
    for record in records {
        bytes.push(record.kind as u8);
        bytes.push(0); // Aux Data Len
        bytes.put_u16(record.sources.len() as u16);
        bytes.put_address(record.group);
        for &source in &record.sources {
            bytes.put_address(source);
        }
    }
}
