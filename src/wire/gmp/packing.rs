//! How many records and sources fit in a packet.

use std::net::IpAddr;

use mcastd_config::Family;

use super::{Message, REPORT_HEADER_LEN, Record, RecordKind};
use crate::wire::ip::Header;

const MAX_PACKET_LEN: usize = 0xffff;
/// What a group record has before its group address.
const RECORD_HEADER_LEN: usize = 4;

/// The room for a message in a packet of the link's size.
fn room(family: Family, mtu: u32) -> usize {
    let smallest_mtu = family.pick(68, 256);
    (mtu as usize).clamp(smallest_mtu, MAX_PACKET_LEN) - Header::alerted_len(family)
}

fn record_len(family: Family, source_count: usize) -> usize {
    RECORD_HEADER_LEN + (1 + source_count) * family.address_len()
}

pub fn max_query_sources(family: Family, mtu: u32) -> usize {
    let query_header_len = family.pick(12, 28);
    (room(family, mtu) - query_header_len) / family.address_len()
}

/// Fills as few reports as the records' order allows (RFC 9776 section 4.2.17).
pub fn pack_reports(family: Family, mtu: u32, records: Vec<Record>) -> Vec<Message> {
    let capacity = room(family, mtu) - REPORT_HEADER_LEN;
    let max_sources = (capacity - record_len(family, 0)) / family.address_len();
    let mut packer = Packer {
        family,
        capacity,
        reports: Vec::new(),
        free: 0,
    };
    for Record { kind, group, sources } in records {
        if sources.len() <= max_sources {
            packer.add(kind, group, sources);
        } else if kind.is_any_source() {
            // A split list of excluded sources would read as several different lists, so the rest is left out.
            packer.add(kind, group, sources[..max_sources].to_vec());
        } else {
            for part in sources.chunks(max_sources) {
                packer.add(kind, group, part.to_vec());
            }
        }
    }
    packer.reports.into_iter().map(Message::Report).collect()
}

struct Packer {
    family: Family,
    /// The bytes that a report has for records.
    capacity: usize,
    reports: Vec<Vec<Record>>,
    /// The bytes that are left in the last report.
    free: usize,
}

impl Packer {
    fn add(&mut self, kind: RecordKind, group: IpAddr, sources: Vec<IpAddr>) {
        let length = record_len(self.family, sources.len());
        let record = Record { kind, group, sources };
        match self.reports.last_mut() {
            Some(report) if length <= self.free => report.push(record),
            _ => {
                self.reports.push(vec![record]);
                self.free = self.capacity;
            }
        }
        self.free -= length;
    }
}
