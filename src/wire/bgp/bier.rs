//! The BIER path attribute (RFC 9793 section 3).
//!
//! Its drafts had types of one octet, the encapsulation beside the BIER TLV, and BGP's next hop as the BFR-NBR.

use std::net::IpAddr;

use mcastd_config::{BitStringLength, Encapsulation};
use serde::{Deserialize, Serialize};

use super::nlri::sized_address;
use crate::wire::DecodeError;
use crate::wire::cursor::{Cursor, Put};
use crate::wire::mpls::LAST_LABEL;

const BIER: u16 = 1;
const MPLS_ENCAPSULATION: u16 = 2;
const NEXTHOP: u16 = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BierTlv {
    pub sub_domain: u8,
    pub bfr_id: u16,
    /// Each with the BFR-NBR whose labels they are, unless that is the BFR-prefix itself.
    pub encapsulations: Vec<(Encapsulation, Option<IpAddr>)>,
    /// In the form of the drafts, which has room for one sub-domain and one length.
    pub is_legacy: bool,
}

fn read_tlv<'a>(list: &mut Cursor<'a>, is_legacy: bool) -> Result<(u16, Cursor<'a>), DecodeError> {
    let kind = if is_legacy { list.u8()?.into() } else { list.u16()? };
    let length = list.u16()?;
    Ok((kind, Cursor(list.take(length.into())?)))
}

fn put_tlv(list: &mut Vec<u8>, kind: u16, value: &[u8], is_legacy: bool) {
    if is_legacy {
        list.push(kind as u8);
    } else {
        list.put_u16(kind);
    }
    list.put_u16(value.len() as u16);
    list.extend(value);
}

/// `None` for one that has to be ignored.
fn read_encapsulation(value: &mut Cursor<'_>) -> Result<Option<Encapsulation>, DecodeError> {
    let word = value.u32()?;
    let [max_set, length_and_label, ..] = word.to_be_bytes();
    let encapsulation = BitStringLength::from_code(length_and_label >> 4).map(|length| Encapsulation {
        length,
        first_label: word & LAST_LABEL,
        max_set,
    });
    Ok(encapsulation.filter(|encapsulation| encapsulation.is_valid()))
}

fn read_next_hop(mut list: Cursor<'_>) -> Result<Option<IpAddr>, DecodeError> {
    let mut next_hop = None;
    while !list.is_empty() {
        if let (NEXTHOP, value) = read_tlv(&mut list, false)? {
            next_hop = Some(sized_address(value.rest())?);
        }
    }
    Ok(next_hop)
}

fn has_duplicates<T: Ord>(items: impl Iterator<Item = T>) -> bool {
    let mut items: Vec<_> = items.collect();
    items.sort();
    items.array_windows().any(|[one, next]| one == next)
}

impl BierTlv {
    /// An error calls for "attribute discard".
    pub(super) fn decode_all(value: &[u8], bgp_next_hop: IpAddr) -> Result<Vec<Self>, DecodeError> {
        let is_legacy = value.starts_with(&[BIER as u8, 0, 4]);
        let mut list = Cursor(value);
        let mut tlvs: Vec<Self> = Vec::new();
        while !list.is_empty() {
            match read_tlv(&mut list, is_legacy)? {
                (BIER, value) => tlvs.push(Self::read(value, is_legacy)?),
                (MPLS_ENCAPSULATION, mut value) if is_legacy && let Some(tlv) = tlvs.last_mut() => {
                    if let Some(mut encapsulation) = read_encapsulation(&mut value)? {
                        // The field counts the sets.
                        encapsulation.max_set = encapsulation.max_set.saturating_sub(1);
                        tlv.encapsulations = vec![(encapsulation, Some(bgp_next_hop))];
                    }
                }
                _ => {}
            }
        }
        if has_duplicates(tlvs.iter().map(|tlv| tlv.sub_domain)) {
            return Err(DecodeError::Malformed);
        }
        if have_overlapping_labels(&tlvs) {
            for tlv in &mut tlvs {
                tlv.encapsulations.clear();
            }
        }
        Ok(tlvs)
    }

    fn read(mut value: Cursor<'_>, is_legacy: bool) -> Result<Self, DecodeError> {
        let sub_domain = value.u8()?;
        let bfr_id = value.u16()?;
        let _reserved = value.u8()?;
        let common_next_hop = read_next_hop(value)?;
        let mut encapsulations = Vec::new();
        while !value.is_empty() {
            if let (MPLS_ENCAPSULATION, mut value) = read_tlv(&mut value, false)? {
                let encapsulation = read_encapsulation(&mut value)?;
                let next_hop = read_next_hop(value)?.or(common_next_hop);
                if let Some(encapsulation) = encapsulation {
                    encapsulations.push((encapsulation, next_hop));
                }
            }
        }
        if has_duplicates(encapsulations.iter().map(|(encapsulation, _)| encapsulation.length)) {
            encapsulations.clear();
        }
        Ok(Self {
            sub_domain,
            bfr_id,
            encapsulations,
            is_legacy,
        })
    }

    pub(super) fn put(&self, attribute: &mut Vec<u8>) {
        let mut value = vec![self.sub_domain];
        value.put_u16(self.bfr_id);
        value.push(0); // Reserved
        let mut sub_tlvs = Vec::new();
        for &(encapsulation, next_hop) in &self.encapsulations {
            let sets = encapsulation.max_set.saturating_add(self.is_legacy.into());
            let mut fields = Vec::new();
            fields.put_u32(
                u32::from(sets) << 24 | u32::from(encapsulation.length.code()) << 20 | encapsulation.first_label,
            );
            if let Some(next_hop) = next_hop
                && !self.is_legacy
            {
                let mut address = Vec::new();
                address.put_address(next_hop);
                put_tlv(&mut fields, NEXTHOP, &address, false);
            }
            put_tlv(&mut sub_tlvs, MPLS_ENCAPSULATION, &fields, self.is_legacy);
        }
        if !self.is_legacy {
            value.append(&mut sub_tlvs);
        }
        put_tlv(attribute, BIER, &value, self.is_legacy);
        attribute.extend(sub_tlvs);
    }
}

/// Whether any BFR has given one label two meanings.
fn have_overlapping_labels(tlvs: &[BierTlv]) -> bool {
    let mut ranges = Vec::new();
    for &(encapsulation, owner) in tlvs.iter().flat_map(|tlv| &tlv.encapsulations) {
        ranges.push((owner, encapsulation.first_label, u32::from(encapsulation.max_set)));
    }
    ranges.sort();
    ranges
        .array_windows()
        .any(|&[(owner, first, further), (next_owner, next, _)]| owner == next_owner && next <= first + further)
}
