//! What becomes of a packet that does not fit a tunnel: fragments, or an ICMP message to its source.

use mcastd_config::Family;

use super::checksum::checksum;
use super::cursor::Put;
use super::ip::{
    END_OF_OPTIONS, FRAGMENT_OFFSET, IPV4_HEADER_LEN, IPV6_HEADER_LEN, MORE_FRAGMENTS, NO_OPERATION, ipv4_header_len,
    version,
};

/// Set in the type of an IPv4 option that every fragment carries.
const COPIED_FLAG: u8 = 0x80;

const IPV6_FRAGMENT: u8 = 44;
const FRAGMENT_HEADER_LEN: usize = 8;
/// The offset counts units of eight bytes from the fourth bit on, so under this mask it reads in bytes.
const IPV6_FRAGMENT_OFFSET: u16 = 0xfff8;
const IPV6_MORE_FRAGMENTS: u16 = 0x0001;

/// Offsets count in this many bytes.
const OFFSET_UNIT: usize = 8;

/// How much payload goes into each fragment but the last. `None` if the headers leave no room.
fn part_len(mtu: usize, headers_len: usize) -> Option<usize> {
    let units = mtu.checked_sub(headers_len)? / OFFSET_UNIT;
    if units == 0 {
        return None;
    }
    Some(units * OFFSET_UNIT)
}

/// Splits an IPv4 packet, which may be a fragment itself (RFC 791 section 3.2). `None` if that cannot be done.
pub fn fragments(packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (first_header, payload) = packet.split_at_checked(ipv4_header_len(*packet.first()?))?;
    let (fixed, options) = first_header.split_first_chunk::<IPV4_HEADER_LEN>()?;
    let original_field = u16::from_be_bytes([fixed[6], fixed[7]]);
    let part_len = part_len(mtu, first_header.len())?;
    let later_header = [fixed, &copied_options(options)[..]].concat();

    let mut fragments = Vec::new();
    for (index, part) in payload.chunks(part_len).enumerate() {
        let start = index * part_len;
        let offset = usize::from(original_field & FRAGMENT_OFFSET) + start / OFFSET_UNIT;
        if offset > usize::from(FRAGMENT_OFFSET) {
            return None;
        }
        let is_last = start + part.len() == payload.len();
        let more = if is_last {
            original_field & MORE_FRAGMENTS
        } else {
            MORE_FRAGMENTS
        };
        let header = if index == 0 { first_header } else { &later_header };
        fragments.push(ipv4_fragment(header, more | offset as u16, part));
    }
    Some(fragments)
}

fn ipv4_fragment(header: &[u8], flags_and_offset: u16, part: &[u8]) -> Vec<u8> {
    let mut fragment = [header, part].concat();
    let total_len = fragment.len() as u16;
    fragment[2..4].copy_from_slice(&total_len.to_be_bytes());
    fragment[6..8].copy_from_slice(&flags_and_offset.to_be_bytes());
    fragment[10..12].fill(0);
    let sum = checksum(&fragment[..header.len()]);
    fragment[10..12].copy_from_slice(&sum);
    fragment
}

/// The options, with No Operation in place of those that only the first fragment carries.
fn copied_options(options: &[u8]) -> Vec<u8> {
    let mut copied = options.to_vec();
    let mut start = 0;
    while let Some(&[kind, length]) = options.get(start..start + 2) {
        let length = match kind {
            END_OF_OPTIONS => break,
            NO_OPERATION => 1,
            _ => usize::from(length).max(2),
        };
        let end = options.len().min(start + length);
        if kind & COPIED_FLAG == 0 {
            copied[start..end].fill(NO_OPERATION);
        }
        start = end;
    }
    copied
}

/// Splits a packet as only its sender may: IPv4 in spite of DF, and IPv6 (RFC 8200 section 4.5).
pub fn fragments_at_source(packet: &[u8], mtu: usize, identification: u32) -> Option<Vec<Vec<u8>>> {
    if version(*packet.first()?) == 6 {
        return ipv6_fragments(packet, mtu, identification);
    }
    let mut packet = packet.to_vec();
    // A packet with DF needs no identification (RFC 6864 section 4.1), so its own may be the same each time.
    let identification_field = packet.get_mut(4..6)?;
    identification_field.copy_from_slice(&(identification as u16).to_be_bytes());
    fragments(&packet, mtu)
}

/// A packet that is a fragment already keeps its identification.
fn ipv6_fragments(packet: &[u8], mtu: usize, identification: u32) -> Option<Vec<Vec<u8>>> {
    let (header, rest) = packet.split_first_chunk::<IPV6_HEADER_LEN>()?;
    let next_header = header[6];
    let (fragment_header, payload) = if next_header == IPV6_FRAGMENT {
        let (own, payload) = rest.split_first_chunk::<FRAGMENT_HEADER_LEN>()?;
        (*own, payload)
    } else {
        (new_fragment_header(next_header, identification), rest)
    };
    let original_field = u16::from_be_bytes([fragment_header[2], fragment_header[3]]);
    let part_len = part_len(mtu, IPV6_HEADER_LEN + FRAGMENT_HEADER_LEN)?;

    let mut fragments = Vec::new();
    for (index, part) in payload.chunks(part_len).enumerate() {
        let start = index * part_len;
        let offset = u16::try_from(usize::from(original_field & IPV6_FRAGMENT_OFFSET) + start).ok()?;
        let is_last = start + part.len() == payload.len();
        let more = if is_last {
            original_field & IPV6_MORE_FRAGMENTS
        } else {
            IPV6_MORE_FRAGMENTS
        };
        let payload_len = (FRAGMENT_HEADER_LEN + part.len()) as u16;
        let mut fragment = [&header[..], &fragment_header, part].concat();
        fragment[4..6].copy_from_slice(&payload_len.to_be_bytes());
        fragment[6] = IPV6_FRAGMENT;
        fragment[42..44].copy_from_slice(&(offset | more).to_be_bytes());
        fragments.push(fragment);
    }
    Some(fragments)
}

fn new_fragment_header(next_header: u8, identification: u32) -> [u8; FRAGMENT_HEADER_LEN] {
    let mut header = [0; FRAGMENT_HEADER_LEN];
    header[0] = next_header;
    header[4..].copy_from_slice(&identification.to_be_bytes());
    header
}

/// Fragmentation Needed (RFC 1191) or Packet Too Big (RFC 4443). The kernel fills in the ICMPv6 checksum.
pub fn icmp_message(family: Family, packet: &[u8], mtu: u16) -> Vec<u8> {
    let type_and_code: [u8; 2] = family.pick([3, 4], [2, 0]);
    // With the headers, that makes the 576 or 1280 bytes that every node takes.
    let longest_quote = family.pick(548, 1232);
    let quote = &packet[..packet.len().min(longest_quote)];

    let mut message = Vec::with_capacity(8 + quote.len());
    message.extend(type_and_code);
    message.put_u16(0); // Checksum
    message.put_u32(mtu.into());
    message.extend(quote);
    if family == Family::Ipv4 {
        let sum = checksum(&message);
        message[2..4].copy_from_slice(&sum);
    }
    message
}
