//! IP headers, and what becomes of a packet that is too big. The first two bytes are the MTU.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd::wire::ip::{Datagram, HOP_BY_HOP, Header};
use mcastd::wire::too_big::{fragments, icmp_message};
use mcastd_config::Family;
use mcastd_fuzz::{checksum, ipv4_header_len, variants, word};

const MORE_FRAGMENTS: usize = 0x2000;
const OFFSET_MASK: usize = 0x1fff;

fuzz_target!(|bytes: &[u8]| {
    let Some((&mtu, bytes)) = bytes.split_first_chunk() else {
        return;
    };
    let mtu = u16::from_be_bytes(mtu);
    for bytes in variants(bytes) {
        check_header(&bytes);
        let Some((datagram, packet)) = Datagram::multicast_data(&bytes) else {
            // It only must not panic.
            let _ = fragments(&bytes, mtu.into());
            continue;
        };
        assert!(datagram.destination.is_multicast() && packet.len() == datagram.length);
        check_icmp(Family::of(datagram.source), packet, mtu);
        if let Some(pieces) = fragments(packet, mtu.into())
            && datagram.may_fragment
        {
            check_fragments(packet, &pieces, mtu.into());
        }
    }
});

fn check_header(bytes: &[u8]) {
    let Ok((header, payload)) = Header::decode(bytes) else {
        return;
    };
    let datagram = Datagram::peek(bytes).expect("the lenient parser takes what the strict one does");
    assert_eq!(
        (datagram.source, datagram.destination, datagram.hop_limit),
        (header.source, header.destination, header.hop_limit)
    );
    assert!(bytes[..datagram.length].ends_with(payload));
    // A second Hop-by-Hop header is left in the payload, and would be written as the first.
    if header.family() == Family::Ipv4 || header.protocol != HOP_BY_HOP {
        assert_eq!(Header::decode(&header.encode(payload)), Ok((header, payload)));
    }
}

/// Each is a valid packet that fits, and a host would reassemble them to the original.
fn check_fragments(packet: &[u8], pieces: &[Vec<u8>], mtu: usize) {
    let field = word(packet, 6);
    let mut reassembled = Vec::<u8>::new();
    for (position, piece) in pieces.iter().enumerate() {
        let (header, payload) = piece.split_at(ipv4_header_len(piece));
        assert!(piece.len() <= mtu && word(header, 2) == piece.len() && checksum(header) == [0, 0]);
        for unchanged in [1..2, 4..6, 8..10, 12..20] {
            assert_eq!(header[unchanged.clone()], packet[unchanged]);
        }
        assert_eq!(
            (word(header, 6) & OFFSET_MASK) * 8,
            (field & OFFSET_MASK) * 8 + reassembled.len()
        );
        let is_last = position + 1 == pieces.len() && field & MORE_FRAGMENTS == 0;
        assert_eq!(word(header, 6) & MORE_FRAGMENTS == 0, is_last);
        reassembled.extend(payload);
    }
    assert_eq!(reassembled, packet[ipv4_header_len(packet)..]);
}

/// RFC 1812 section 4.3.2.3 and RFC 4443 section 3.2 bound the message's length.
fn check_icmp(family: Family, packet: &[u8], mtu: u16) {
    let message = icmp_message(family, packet, mtu);
    assert!(message.len() <= family.pick(576 - 20, 1280 - 40));
    assert!(word(&message, 6) == usize::from(mtu) && packet.starts_with(&message[8..]));
    assert!(family == Family::Ipv6 || checksum(&message) == [0, 0]);
}
