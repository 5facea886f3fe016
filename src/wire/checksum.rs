//! The Internet checksum (RFC 1071). The `internet-checksum` crate loses a carry on some inputs of 64 bytes or more.

/// It is zero over bytes whose own checksum field is right.
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let (words, odd_byte) = bytes.as_chunks();
    let mut sum: u64 = words.iter().map(|&word| u64::from(u16::from_be_bytes(word))).sum();
    if let &[last] = odd_byte {
        sum += u64::from(u16::from_be_bytes([last, 0]));
    }
    // In one's complement, the carries are added back in.
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!sum as u16).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_the_example_of_the_rfc_and_keeps_every_carry() {
        assert_eq!(
            checksum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]),
            [!0xdd, !0xf2]
        );
        assert_eq!(checksum(&[0x12, 0x34, 0x56]), [!0x68, !0x34]);
        let mut carries = [[0xff; 16], [0; 16], [0xff; 16], [0; 16], [0; 16]].concat();
        carries[0] = 0x22;
        carries[16] = 0xde;
        assert_eq!(checksum(&carries), [!0x01, !0x00]);
    }
}
