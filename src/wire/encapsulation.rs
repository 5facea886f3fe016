//! The headers of provider tunnels: MPLS-in-UDP (RFC 7510), and GRE (RFC 2784; RFC 6513 section 12.1.1).

use mcastd_config::Family;

use super::DecodeError;
use super::checksum::checksum;
use super::cursor::Cursor;

pub const MPLS_PORT: u16 = 6635;

// The fields of a label stack entry (RFC 3032 section 2.1).
const LABEL_SHIFT: u32 = 12;
const BOTTOM_OF_STACK: u32 = 0x100;
const MAX_TTL: u32 = 0xff;

// The first word of a GRE header.
const CHECKSUM_PRESENT: u16 = 0x8000;
/// The bits for which RFC 2784 section 2.3 has a packet discarded, and the version.
const MUST_BE_ZERO: u16 = 0x7c07;

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_IPV6: u16 = 0x86dd;

const GRE_HEADER_LEN: u16 = 4;
const UDP_HEADER_LEN: u16 = 8;
const LABEL_LEN: u16 = 4;

/// What a tunnel adds to a packet, on a core of this family.
pub fn overhead(core: Family, is_gre: bool) -> u16 {
    let ip_header_len = core.pick(20, 40);
    if is_gre {
        ip_header_len + GRE_HEADER_LEN
    } else {
        ip_header_len + UDP_HEADER_LEN + LABEL_LEN
    }
}

/// A stack of one label. Its TTL is not the packet's (RFC 6513 section 12.4.2).
pub fn mpls_header(label: u32) -> [u8; 4] {
    ((label << LABEL_SHIFT) | BOTTOM_OF_STACK | MAX_TTL).to_be_bytes()
}

/// The label and the packet behind it. We assign no label that another could follow.
pub fn read_mpls(datagram: &[u8]) -> Result<(u32, &[u8]), DecodeError> {
    let mut datagram = Cursor(datagram);
    let entry = datagram.u32()?;
    if entry & BOTTOM_OF_STACK == 0 {
        return Err(DecodeError::Malformed);
    }
    Ok((entry >> LABEL_SHIFT, datagram.rest()))
}

pub fn gre_header(customer: Family) -> [u8; 4] {
    let [high, low] = customer.pick(ETHERTYPE_IPV4, ETHERTYPE_IPV6).to_be_bytes();
    [0, 0, high, low]
}

/// The IP packet inside.
pub fn read_gre(bytes: &[u8]) -> Result<&[u8], DecodeError> {
    let mut packet = Cursor(bytes);
    let flags = packet.u16()?;
    let protocol = packet.u16()?;
    if flags & MUST_BE_ZERO != 0 || !matches!(protocol, ETHERTYPE_IPV4 | ETHERTYPE_IPV6) {
        return Err(DecodeError::Malformed);
    }
    if flags & CHECKSUM_PRESENT != 0 {
        let _checksum_and_reserved = packet.u32().map_err(|_| DecodeError::Checksum)?;
        if checksum(bytes) != [0, 0] {
            return Err(DecodeError::Checksum);
        }
    }
    Ok(packet.rest())
}
