//! The BIER header in MPLS networks (RFC 8296 section 2.1), around a packet with an upstream-assigned label.

use mcastd_config::BitStringLength;

use super::DecodeError;
use super::cursor::{Cursor, Put};
use super::mpls::{read_last_label, stack_entry};

/// The nibble 0101, and version 0.
const FIRST_OCTET: u8 = 0x50;
const LENGTH_SHIFT: u32 = 20;
pub const ENTROPY_MASK: u32 = 0xf_ffff;
const PROTOCOL_MASK: u16 = 0x3f;
const MPLS_WITH_UPSTREAM_ASSIGNED_LABEL: u16 = 2;

/// Where a BFR-id is in bit strings of one length (RFC 8279 section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub set: u16,
    /// The least significant is 0.
    pub bit: u16,
}

impl Position {
    /// `None` for 0, which is no BFR-id.
    pub fn of(bfr_id: u16, length: BitStringLength) -> Option<Self> {
        let index = bfr_id.checked_sub(1)?;
        Some(Self {
            set: index / length.bits(),
            bit: index % length.bits(),
        })
    }
}

/// The bit's octet in a string, and its mask there.
fn place(bit: u16, octets: usize) -> Option<(usize, u8)> {
    let index = octets.checked_sub(1 + usize::from(bit / 8))?;
    Some((index, 1 << (bit % 8)))
}

pub struct Header<'a> {
    /// The neighbour's BIER-MPLS label.
    pub label: u32,
    pub length: BitStringLength,
    pub entropy: u32,
    pub bfir_id: u16,
    pub bits: &'a [u16],
    pub upstream_label: u32,
}

impl Header<'_> {
    /// All that goes in front of the customer's packet.
    pub fn encode(&self) -> Vec<u8> {
        let mut bit_string = vec![0; usize::from(self.length.bits() / 8)];
        for &bit in self.bits {
            if let Some((index, mask)) = place(bit, bit_string.len()) {
                bit_string[index] |= mask;
            }
        }
        let mut header = stack_entry(self.label, true).to_vec();
        let first_word = u32::from(FIRST_OCTET) << 24 | u32::from(self.length.code()) << LENGTH_SHIFT;
        header.put_u32(first_word | (self.entropy & ENTROPY_MASK));
        header.put_u16(MPLS_WITH_UPSTREAM_ASSIGNED_LABEL);
        header.put_u16(self.bfir_id);
        header.extend(bit_string);
        header.extend(stack_entry(self.upstream_label, true));
        header
    }
}

/// What follows a BIER-MPLS label.
pub struct Packet<'a> {
    pub bfir_id: u16,
    bit_string: &'a [u8],
    pub upstream_label: u32,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// `length` is the one that the label stands for.
    pub fn read(bytes: &'a [u8], length: BitStringLength) -> Result<Self, DecodeError> {
        let mut bytes = Cursor(bytes);
        let [first, length_and_entropy, _, _] = bytes.array()?;
        let protocol = bytes.u16()? & PROTOCOL_MASK;
        if first != FIRST_OCTET
            || length_and_entropy >> 4 != length.code()
            || protocol != MPLS_WITH_UPSTREAM_ASSIGNED_LABEL
        {
            return Err(DecodeError::Malformed);
        }
        let bfir_id = bytes.u16()?;
        let bit_string = bytes.take((length.bits() / 8).into())?;
        let (upstream_label, payload) = read_last_label(bytes.rest())?;
        Ok(Self {
            bfir_id,
            bit_string,
            upstream_label,
            payload,
        })
    }

    pub fn has_bit(&self, bit: u16) -> bool {
        place(bit, self.bit_string.len()).is_some_and(|(index, mask)| self.bit_string[index] & mask != 0)
    }
}
