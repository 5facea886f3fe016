//! What several targets need. Packets are mended, since a fuzzer hardly ever guesses a checksum.

use std::time::Duration;

use mcastd::wire::DecodeError;
use mcastd::wire::gmp::{Message, Packet};
use mcastd_config::Version;

const HOP_BY_HOP: u8 = 0;
const IGMP: u8 = 2;
const ICMPV6: u8 = 58;

pub fn word(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}

/// RFC 1071 in the plainest way, so that the daemon's is held against something else.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let mut sum = 0_u16;
    for pair in bytes.chunks(2) {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (wrapped, carry) = sum.overflowing_add(word);
        sum = wrapped + u16::from(carry);
    }
    (!sum).to_be_bytes()
}

pub fn ipv4_header_len(packet: &[u8]) -> usize {
    usize::from(packet[0] & 0x0f) * 4
}

/// The packet as it is, with right checksums, and with a right length too.
pub fn variants(packet: &[u8]) -> [Vec<u8>; 3] {
    let mut summed = packet.to_vec();
    set_checksums(&mut summed);
    let mut whole = packet.to_vec();
    set_length(&mut whole);
    set_checksums(&mut whole);
    [packet.to_vec(), summed, whole]
}

/// The IGMP or MLD that the variants hold. Each has been checked to survive a round trip.
pub fn membership_packets(bytes: &[u8]) -> Vec<Packet> {
    let outcomes = variants(bytes).map(|bytes| Packet::decode(&bytes));
    for mended in &outcomes[1..] {
        if let Err(failure) = mended {
            assert!(failure.error != DecodeError::Checksum);
        }
    }
    let packets: Vec<_> = outcomes.into_iter().flatten().collect();
    for mut packet in packets.iter().cloned() {
        let again = Packet::decode(&packet.encode());
        // The encoder never writes a zero there, which in IGMP would mean version 1.
        if let Message::Query(query) = &mut packet.message
            && query.version == Version::V2
        {
            query.max_response = query.max_response.max(Duration::from_millis(1));
        }
        assert_eq!(again, Ok(packet));
    }
    packets
}

fn set_length(packet: &mut [u8]) -> Option<()> {
    let (at, length) = if packet.first()? >> 4 == 6 {
        (4, packet.len().checked_sub(40)?)
    } else {
        (2, packet.len())
    };
    packet
        .get_mut(at..at + 2)?
        .copy_from_slice(&u16::try_from(length).ok()?.to_be_bytes());
    Some(())
}

/// Of the IPv4 header, and of IGMP or ICMPv6. It goes as far as the packet makes sense.
fn set_checksums(packet: &mut [u8]) -> Option<()> {
    if packet.get(..20)?[0] >> 4 == 4 {
        let start = ipv4_header_len(packet);
        let end = word(packet, 2);
        let protocol = packet[9];
        set_checksum(&[], packet.get_mut(..start)?, 10)?;
        if protocol != IGMP {
            return None;
        }
        return set_checksum(&[], packet.get_mut(start..end)?, 2);
    }
    let (protocol, start) = match packet[6] {
        HOP_BY_HOP => (*packet.get(40)?, 48 + 8 * usize::from(*packet.get(41)?)),
        protocol => (protocol, 40),
    };
    if protocol != ICMPV6 {
        return None;
    }
    let end = 40 + word(packet, 4);
    let length = u16::try_from(packet.get(start..end)?.len()).ok()?;
    let pseudo_header = [&packet[8..40], &[0, protocol], &length.to_be_bytes()].concat();
    set_checksum(&pseudo_header, &mut packet[start..end], 2)
}

fn set_checksum(pseudo_header: &[u8], covered: &mut [u8], at: usize) -> Option<()> {
    covered.get_mut(at..at + 2)?.fill(0);
    let sum = checksum(&[pseudo_header, covered].concat());
    covered[at..at + 2].copy_from_slice(&sum);
    Some(())
}
