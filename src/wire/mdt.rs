//! MDT Join TLVs, which bind a C-flow to a data MDT (RFC 6037 section 7, RFC 6516).

use std::net::{IpAddr, Ipv4Addr};

use mcastd_config::Family;

use super::DecodeError;
use super::cursor::{Cursor, Put};
use super::ip::{Header, is_sender};
use super::pim::{self, all_pim_routers};

pub const UDP: u8 = 17;
const PORT: u16 = 3232;
const UDP_HEADER_LEN: usize = 8;
const TLV_HEADER_LEN: usize = 3;
/// So many fit any tunnel through a core with IPv6's least MTU.
const JOINS_PER_DATAGRAM: usize = 28;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MdtJoin {
    pub source: IpAddr,
    pub group: IpAddr,
    pub provider_group: Ipv4Addr,
}

fn tlv_type(family: Family) -> u8 {
    family.pick(1, 4)
}

fn tlv_len(family: Family) -> u16 {
    family.pick(16, 40)
}

impl MdtJoin {
    /// The IP packets that announce them all.
    pub fn encode_all(sender: IpAddr, joins: &[Self]) -> Vec<Vec<u8>> {
        let chunks = joins.chunks(JOINS_PER_DATAGRAM);
        chunks.map(|chunk| Self::encode(sender, chunk)).collect()
    }

    fn encode(sender: IpAddr, joins: &[Self]) -> Vec<u8> {
        let family = Family::of(sender);
        let mut datagram = Vec::new();
        let length = UDP_HEADER_LEN as u16 + tlv_len(family) * joins.len() as u16;
        for field in [PORT, PORT, length, 0] {
            datagram.put_u16(field);
        }
        for join in joins {
            datagram.push(tlv_type(family));
            datagram.put_u16(tlv_len(family));
            datagram.push(0); // Reserved
            for address in [join.source, join.group, join.provider_group.into()] {
                datagram.put_address(address);
            }
        }
        let header = Header {
            protocol: UDP,
            ..pim::header(sender, all_pim_routers(family))
        };
        // Zero would mean that there is none.
        let sum = match header.payload_checksum(&datagram) {
            [0, 0] => [0xff, 0xff],
            sum => sum,
        };
        datagram[6..UDP_HEADER_LEN].copy_from_slice(&sum);
        header.encode(&datagram)
    }

    /// Reads a whole IP packet, and returns its source too. TLVs of other types are passed over.
    pub fn decode(packet: &[u8]) -> Result<(IpAddr, Vec<Self>), DecodeError> {
        let (header, datagram) = Header::decode(packet)?;
        let family = header.family();
        let mut cursor = Cursor(datagram);
        let [_source_port, port, length, sum] = [cursor.u16()?, cursor.u16()?, cursor.u16()?, cursor.u16()?];
        if header.protocol != UDP || port != PORT || header.destination != all_pim_routers(family) {
            return Err(DecodeError::Foreign);
        }
        if usize::from(length) != datagram.len() {
            return Err(DecodeError::Malformed);
        }
        if (sum != 0 || family == Family::Ipv6) && header.payload_checksum(datagram) != [0, 0] {
            return Err(DecodeError::Checksum);
        }
        let mut joins = Vec::new();
        while !cursor.is_empty() {
            let kind = cursor.u8()?;
            let length = cursor.u16()?;
            let value_len = usize::from(length).checked_sub(TLV_HEADER_LEN);
            let value = Cursor(cursor.take(value_len.ok_or(DecodeError::Malformed)?)?);
            if kind == tlv_type(family) {
                joins.push(Self::read(family, value)?);
            }
        }
        Ok((header.source, joins))
    }

    fn read(family: Family, mut value: Cursor<'_>) -> Result<Self, DecodeError> {
        let _reserved = value.u8()?;
        let join = Self {
            source: value.address(family)?,
            group: value.address(family)?,
            provider_group: Ipv4Addr::from_bits(value.u32()?),
        };
        let is_valid = is_sender(join.source) && join.group.is_multicast() && join.provider_group.is_multicast();
        if !is_valid || !value.is_empty() {
            return Err(DecodeError::Malformed);
        }
        Ok(join)
    }
}
