//! The headers of provider tunnels: MPLS-in-UDP (RFC 7510), and GRE (RFC 2784; RFC 6513 section 12.1.1).

use mcastd_config::Family;

use super::DecodeError;
use super::checksum::checksum;
use super::cursor::Cursor;

pub const MPLS_PORT: u16 = 6635;
const BOTTOM_OF_STACK: u32 = 0x100;
const CHECKSUM_PRESENT: u16 = 0x8000;
/// The bits for which RFC 2784 section 2.3 has a packet discarded, and the version.
const MUST_BE_ZERO: u16 = 0x7c07;

/// What a tunnel adds to a packet, on a core of this family.
pub fn overhead(core: Family, is_gre: bool) -> u16 {
    core.pick(20, 40) + if is_gre { 4 } else { 8 + 4 }
}

/// A stack of one label. Its TTL is not the packet's (RFC 6513 section 12.4.2).
pub fn mpls_header(label: u32) -> [u8; 4] {
    (label << 12 | BOTTOM_OF_STACK | 0xff).to_be_bytes()
}

/// The label and the packet behind it. We assign no label that another could follow.
pub fn read_mpls(datagram: &[u8]) -> Result<(u32, &[u8]), DecodeError> {
    let mut datagram = Cursor(datagram);
    let entry = datagram.u32()?;
    if entry & BOTTOM_OF_STACK == 0 {
        Err(DecodeError::Malformed)
    } else {
        Ok((entry >> 12, datagram.0))
    }
}

pub fn gre_header(customer: Family) -> [u8; 4] {
    customer.pick([0, 0, 0x08, 0x00], [0, 0, 0x86, 0xdd])
}

/// The IP packet inside.
pub fn read_gre(bytes: &[u8]) -> Result<&[u8], DecodeError> {
    let mut packet = Cursor(bytes);
    let (flags, protocol) = (packet.u16()?, packet.array::<2>()?);
    if flags & MUST_BE_ZERO != 0
        || !Family::BOTH
            .iter()
            .any(|&family| gre_header(family).ends_with(&protocol))
    {
        return Err(DecodeError::Malformed);
    }
    if flags & CHECKSUM_PRESENT != 0 && (packet.take(4).is_err() || checksum(bytes) != [0, 0]) {
        return Err(DecodeError::Checksum);
    }
    Ok(packet.0)
}
