//! What becomes of a packet that does not fit a tunnel: fragments, or an ICMP message to its source.

use mcastd_config::Family;

use super::checksum::checksum;

const MORE_FRAGMENTS: u16 = 0x2000;
const IPV6_FRAGMENT: u8 = 44;
const OFFSET_MASK: u16 = 0x1fff;

/// Splits an IPv4 packet, which may be a fragment itself (RFC 791 section 3.2). `None` if that cannot be done.
pub fn fragments(packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (header, payload) = packet.split_at_checked(usize::from(packet.first()? & 0x0f) * 4)?;
    let (fixed, options) = header.split_first_chunk::<20>()?;
    let field = u16::from_be_bytes([fixed[6], fixed[7]]);
    let step = Some(mtu.checked_sub(header.len())? & !7).filter(|&step| step > 0)?;
    let later_header = [fixed, &copied_options(options)[..]].concat();
    let fragment = |(n, part): (usize, &[u8])| {
        let offset = Some(usize::from(field & OFFSET_MASK) + n * step / 8).filter(|&it| it <= OFFSET_MASK.into())?;
        let more = if (n + 1) * step < payload.len() {
            MORE_FRAGMENTS
        } else {
            field & MORE_FRAGMENTS
        };
        let mut bytes = [if n == 0 { header } else { &later_header }, part].concat();
        let length = bytes.len() as u16;
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        bytes[6..8].copy_from_slice(&(more | offset as u16).to_be_bytes());
        bytes[10..12].fill(0);
        let sum = checksum(&bytes[..header.len()]);
        bytes[10..12].copy_from_slice(&sum);
        Some(bytes)
    };
    payload.chunks(step).enumerate().map(fragment).collect()
}

/// Splits a packet as only its sender may: IPv4 in spite of DF, and IPv6 (RFC 8200 section 4.5).
pub fn fragments_at_source(packet: &[u8], mtu: usize, identification: u32) -> Option<Vec<Vec<u8>>> {
    if packet.first()? >> 4 == 6 {
        return ipv6_fragments(packet, mtu, identification);
    }
    let mut packet = packet.to_vec();
    // A packet with DF needs no identification (RFC 6864 section 4.1), so its own may be the same each time.
    packet
        .get_mut(4..6)?
        .copy_from_slice(&(identification as u16).to_be_bytes());
    fragments(&packet, mtu)
}

/// A packet that is a fragment already keeps its identification.
fn ipv6_fragments(packet: &[u8], mtu: usize, identification: u32) -> Option<Vec<Vec<u8>>> {
    let (header, mut payload) = packet.split_first_chunk::<40>()?;
    let [a, b, c, d] = identification.to_be_bytes();
    let mut template = [header[6], 0, 0, 0, a, b, c, d];
    if header[6] == IPV6_FRAGMENT {
        let (own, rest) = payload.split_first_chunk()?;
        (template, payload) = (*own, rest);
    }
    let field = u16::from_be_bytes([template[2], template[3]]);
    let step = Some(mtu.checked_sub(header.len() + template.len())? & !7).filter(|&step| step > 0)?;
    let mut fragments = Vec::new();
    for (n, part) in payload.chunks(step).enumerate() {
        let offset = u16::try_from(usize::from(field & !7) + n * step).ok()?;
        let more = if (n + 1) * step < payload.len() { 1 } else { field & 1 };
        let mut bytes = [&header[..], &template, part].concat();
        bytes[4..6].copy_from_slice(&((template.len() + part.len()) as u16).to_be_bytes());
        bytes[6] = IPV6_FRAGMENT;
        bytes[42..44].copy_from_slice(&(offset | more).to_be_bytes());
        fragments.push(bytes);
    }
    Some(fragments)
}

/// The options, with No Operation in place of those that only the first fragment carries.
fn copied_options(options: &[u8]) -> Vec<u8> {
    let (mut copied, mut at) = (options.to_vec(), 0);
    while let Some(&[kind, length]) = options.get(at..at + 2).filter(|option| option[0] != 0) {
        let end = (at + if kind == 1 { 1 } else { usize::from(length).max(2) }).min(options.len());
        if kind & 0x80 == 0 {
            copied[at..end].fill(1);
        }
        at = end;
    }
    copied
}

/// Fragmentation Needed (RFC 1191) or Packet Too Big (RFC 4443). The kernel fills in the ICMPv6 checksum.
pub fn icmp_message(family: Family, packet: &[u8], mtu: u16) -> Vec<u8> {
    let ([kind, code], longest_quote) = family.pick(([3, 4], 548), ([2, 0], 1232));
    let [high, low] = mtu.to_be_bytes();
    let mut message = [
        &[kind, code, 0, 0, 0, 0, high, low],
        &packet[..packet.len().min(longest_quote)],
    ]
    .concat();
    if family == Family::Ipv4 {
        let sum = checksum(&message);
        message[2..4].copy_from_slice(&sum);
    }
    message
}
