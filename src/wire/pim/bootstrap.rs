//! The Bootstrap message (RFC 5059 section 4.1).

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::Family;
use serde::{Deserialize, Serialize};

use super::address::{PutEncoded, read_group, read_unicast};
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};

const NO_FORWARD: u8 = 0x80;
const BIDIRECTIONAL: u8 = 0x80;
const ADMIN_SCOPE_ZONE: u8 = 0x01;

/// One fragment. Part of the restart state's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bootstrap {
    pub no_forward: bool,
    pub fragment_tag: u16,
    pub hash_mask_len: u8,
    pub bsr_priority: u8,
    pub bsr: IpAddr,
    pub ranges: Vec<GroupRange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupRange {
    pub groups: IpNet,
    pub is_bidirectional: bool,
    pub is_scope_zone: bool,
    /// In all fragments together.
    pub rp_count: u8,
    pub rps: Vec<CandidateRp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CandidateRp {
    pub address: IpAddr,
    /// In seconds.
    pub holdtime: u16,
    /// The lowest is the best.
    pub priority: u8,
}

impl Bootstrap {
    pub(super) fn decode(family: Family, flags: u8, mut cursor: Cursor<'_>) -> Result<Self, DecodeError> {
        let fragment_tag = cursor.u16()?;
        let [hash_mask_len, bsr_priority] = cursor.array()?;
        let bsr = read_unicast(family, &mut cursor)?;
        let mut ranges = Vec::new();
        while !cursor.is_empty() {
            ranges.push(GroupRange::decode(family, &mut cursor)?);
        }
        Ok(Self {
            no_forward: flags & NO_FORWARD != 0,
            fragment_tag,
            hash_mask_len,
            bsr_priority,
            bsr,
            ranges,
        })
    }

    /// The second byte of the PIM header.
    pub(super) fn flags(&self) -> u8 {
        if self.no_forward { NO_FORWARD } else { 0 }
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        bytes.put_u16(self.fragment_tag);
        bytes.extend([self.hash_mask_len, self.bsr_priority]);
        bytes.put_unicast(self.bsr);
        for range in &self.ranges {
            range.encode(bytes);
        }
    }
}

impl GroupRange {
    fn decode(family: Family, cursor: &mut Cursor<'_>) -> Result<Self, DecodeError> {
        let range = read_group(family, cursor)?;
        let [rp_count, count_in_fragment, _, _] = cursor.array()?;
        let mut rps = Vec::new();
        for _ in 0..count_in_fragment {
            let address = read_unicast(family, cursor)?;
            let holdtime = cursor.u16()?;
            let [priority, _reserved] = cursor.array()?;
            rps.push(CandidateRp {
                address,
                holdtime,
                priority,
            });
        }
        Ok(Self {
            groups: range.prefix,
            is_bidirectional: range.flags & BIDIRECTIONAL != 0,
            is_scope_zone: range.flags & ADMIN_SCOPE_ZONE != 0,
            rp_count,
            rps,
        })
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let bidirectional = if self.is_bidirectional { BIDIRECTIONAL } else { 0 };
        let scope_zone = if self.is_scope_zone { ADMIN_SCOPE_ZONE } else { 0 };
        bytes.put_group(self.groups, bidirectional | scope_zone);
        bytes.extend([self.rp_count, self.rps.len() as u8, 0, 0]);
        for rp in &self.rps {
            bytes.put_unicast(rp.address);
            bytes.put_u16(rp.holdtime);
            bytes.extend([rp.priority, 0]);
        }
    }
}
