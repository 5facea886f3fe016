//! The headers of provider tunnels: MPLS-in-UDP (RFC 7510), and GRE (RFC 2784; RFC 6513 section 12.1.1).

use mcastd_config::Family;

use super::DecodeError;
use super::checksum::checksum;
use super::cursor::Cursor;
use super::mpls::{self, read_last_label, stack_entry};

pub const MPLS_PORT: u16 = 6635;

// The first word of a GRE header.
const CHECKSUM_PRESENT: u16 = 0x8000;
/// The bits for which RFC 2784 section 2.3 has a packet discarded, and the version.
const MUST_BE_ZERO: u16 = 0x7c07;

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_IPV6: u16 = 0x86dd;
/// RFC 5332 has this for a shared tunnel, where RFC 6513 has that of unicast.
const ETHERTYPE_UPSTREAM_MPLS: u16 = 0x8848;

const UDP_HEADER_LEN: u16 = 8;

/// What the kernel puts in front of a tunnel's own header, on a core of this family.
pub fn overhead(core: Family, is_gre: bool) -> u16 {
    let ip_header_len = core.pick(20, 40);
    if is_gre {
        ip_header_len
    } else {
        ip_header_len + UDP_HEADER_LEN
    }
}

pub fn gre_header(customer: Family) -> [u8; 4] {
    let [high, low] = customer.pick(ETHERTYPE_IPV4, ETHERTYPE_IPV6).to_be_bytes();
    [0, 0, high, low]
}

/// With the upstream-assigned label of a shared tunnel (RFC 6513 section 12.2.1).
pub fn labelled_gre_header(label: u32) -> [u8; 8] {
    let entry = u32::from_be_bytes(stack_entry(label, true));
    (u64::from(mpls::ETHERTYPE) << 32 | u64::from(entry)).to_be_bytes()
}

/// The label if the tunnel is shared, and the IP packet inside.
pub fn read_gre(bytes: &[u8]) -> Result<(Option<u32>, &[u8]), DecodeError> {
    let mut packet = Cursor(bytes);
    let flags = packet.u16()?;
    let protocol = packet.u16()?;
    if flags & MUST_BE_ZERO != 0 {
        return Err(DecodeError::Malformed);
    }
    if flags & CHECKSUM_PRESENT != 0 {
        let _checksum_and_reserved = packet.u32().map_err(|_| DecodeError::Checksum)?;
        if checksum(bytes) != [0, 0] {
            return Err(DecodeError::Checksum);
        }
    }
    match protocol {
        ETHERTYPE_IPV4 | ETHERTYPE_IPV6 => Ok((None, packet.rest())),
        mpls::ETHERTYPE | ETHERTYPE_UPSTREAM_MPLS => {
            let (label, packet) = read_last_label(packet.rest())?;
            Ok((Some(label), packet))
        }
        _ => Err(DecodeError::Malformed),
    }
}
