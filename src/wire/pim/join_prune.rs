//! The Join/Prune message (section 4.9.5).

use std::net::IpAddr;

use mcastd_config::Family;

use super::HEADER_LEN;
use super::address::{Flagged, PutEncoded, read_flagged, read_group, read_unicast};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};
use crate::wire::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, is_sender};

const SPARSE: u8 = 4;
const WILDCARD: u8 = 2;
const RPT: u8 = 1;
const MAX_GROUPS: usize = u8::MAX as usize;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune {
    pub upstream_neighbor: IpAddr,
    /// In seconds.
    pub holdtime: u16,
    /// At most 255.
    pub groups: Vec<GroupSet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSet {
    pub group: IpAddr,
    pub joins: Vec<Entry>,
    pub prunes: Vec<Entry>,
}

/// In the order in which they are packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entry {
    /// (*,G), with the address of the RP.
    Shared(IpAddr),
    /// (S,G,rpt).
    SourceOnShared(IpAddr),
    /// (S,G).
    Source(IpAddr),
}

impl Entry {
    /// `None` for one that means nothing in PIM-SM.
    fn decode(family: Family, cursor: &mut Cursor<'_>) -> Result<Option<Self>, DecodeError> {
        let source = read_flagged(family, cursor)?;
        let address = source.single().ok_or(DecodeError::Malformed)?;
        Ok(match source.flags & (WILDCARD | RPT) {
            _ if !is_sender(address) => None,
            0 => Some(Self::Source(address)),
            RPT => Some(Self::SourceOnShared(address)),
            WILDCARD => None,
            _ => Some(Self::Shared(address)),
        })
    }

    fn encode(self, bytes: &mut Vec<u8>) {
        let (address, flags) = match self {
            Self::Shared(rp) => (rp, WILDCARD | RPT),
            Self::SourceOnShared(source) => (source, RPT),
            Self::Source(source) => (source, 0),
        };
        bytes.put_group(address.into(), SPARSE | flags);
    }
}

fn read_entries(family: Family, count: u16, cursor: &mut Cursor<'_>) -> Result<Vec<Entry>, DecodeError> {
    let mut entries = Vec::new();
    for _ in 0..count {
        entries.extend(Entry::decode(family, cursor)?);
    }
    Ok(entries)
}

impl GroupSet {
    pub fn new(group: IpAddr) -> Self {
        Self {
            group,
            joins: Vec::new(),
            prunes: Vec::new(),
        }
    }

    /// Sets of at most `most` entries. The first has a Join(*,G) with as many of its (S,G,rpt) Prunes as fit, and the
    /// rest of those is dropped (section 4.9.5.2).
    fn split(self, most: usize) -> Vec<Self> {
        let joins_shared = self.joins.iter().any(|entry| matches!(entry, Entry::Shared(_)));
        let joins = self.joins.iter().map(|&entry| (entry, true));
        let mut entries: Vec<_> = joins.chain(self.prunes.iter().map(|&entry| (entry, false))).collect();
        entries.sort();
        let mut sets = Vec::new();
        for chunk in entries.chunks(most) {
            let mut set = Self::new(self.group);
            for &(entry, is_join) in chunk {
                let is_cut_off = joins_shared && !sets.is_empty() && matches!(entry, Entry::SourceOnShared(_));
                if is_join {
                    set.joins.push(entry);
                } else if !is_cut_off {
                    set.prunes.push(entry);
                }
            }
            sets.push(set);
        }
        sets.retain(|set| set.len() > 0);
        sets
    }

    fn len(&self) -> usize {
        self.joins.len() + self.prunes.len()
    }
}

impl JoinPrune {
    /// As few messages as say all of it, each within `mtu`.
    pub fn pack(self, mtu: usize) -> Vec<Self> {
        let family = Family::of(self.upstream_neighbor);
        let entry_len = Flagged::len(family);
        let set_header_len = entry_len + 4;
        let headers_len = family.pick(IPV4_HEADER_LEN, IPV6_HEADER_LEN) + HEADER_LEN + 2 + family.address_len() + 4;
        let room = mtu.min(u16::MAX.into()).saturating_sub(headers_len);
        let most_entries = (room.saturating_sub(set_header_len) / entry_len).max(1);

        let mut messages: Vec<Self> = Vec::new();
        let mut used = 0;
        for set in self.groups.into_iter().flat_map(|set| set.split(most_entries)) {
            let length = set_header_len + set.len() * entry_len;
            match messages.last_mut() {
                Some(last) if used + length <= room && last.groups.len() < MAX_GROUPS => {
                    last.groups.push(set);
                    used += length;
                }
                _ => {
                    messages.push(Self {
                        upstream_neighbor: self.upstream_neighbor,
                        holdtime: self.holdtime,
                        groups: vec![set],
                    });
                    used = length;
                }
            }
        }
        messages
    }

    /// Sets for a range of groups, as the (*,*,RP) of RFC 4601, are left out.
    pub(super) fn decode(family: Family, mut cursor: Cursor<'_>) -> Result<Self, DecodeError> {
        let upstream_neighbor = read_unicast(family, &mut cursor)?;
        let [_reserved, group_count] = cursor.array()?;
        let holdtime = cursor.u16()?;
        let mut groups = Vec::new();
        for _ in 0..group_count {
            let range = read_group(family, &mut cursor)?;
            let join_count = cursor.u16()?;
            let prune_count = cursor.u16()?;
            let joins = read_entries(family, join_count, &mut cursor)?;
            let prunes = read_entries(family, prune_count, &mut cursor)?;
            if let Some(group) = range.single() {
                groups.push(GroupSet { group, joins, prunes });
            }
        }
        Ok(Self {
            upstream_neighbor,
            holdtime,
            groups,
        })
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_unicast(self.upstream_neighbor);
        bytes.extend([0, self.groups.len() as u8]);
        bytes.put_u16(self.holdtime);
        for set in &self.groups {
            bytes.put_group(set.group.into(), 0);
            bytes.put_u16(set.joins.len() as u16);
            bytes.put_u16(set.prunes.len() as u16);
            for entry in set.joins.iter().chain(&set.prunes) {
                entry.encode(bytes);
            }
        }
    }
}
