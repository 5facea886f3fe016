//! The floating-point form of the Max Resp Code and the QQIC (RFC 9776 sections 4.1.1 and 4.1.7).
//!
//! While its top bit is clear, a code is the value itself. Otherwise it is `1 | exp | mant`, and stands for
//! `(1 | mant) << (exp + 3)`.

use mcastd_config::Family;

const EXPONENT_BITS: u32 = 3;
const MAX_EXPONENT: u32 = (1 << EXPONENT_BITS) - 1;
const EXPONENT_BIAS: u32 = 3;

#[derive(Clone, Copy)]
pub(super) struct Code {
    mantissa_bits: u32,
}

impl Code {
    /// The QQIC, and IGMP's Max Resp Code.
    pub const BYTE: Self = Self { mantissa_bits: 4 };
    /// MLD's Maximum Response Code.
    const WORD: Self = Self { mantissa_bits: 12 };

    pub fn response(family: Family) -> Self {
        family.pick(Self::BYTE, Self::WORD)
    }

    /// The 1 before the mantissa, which is not sent.
    fn hidden_bit(self) -> u32 {
        1 << self.mantissa_bits
    }

    fn mantissa_mask(self) -> u32 {
        self.hidden_bit() - 1
    }

    fn top_bit(self) -> u32 {
        1 << (self.mantissa_bits + EXPONENT_BITS)
    }

    fn value(self, exponent: u32, mantissa: u32) -> u32 {
        (self.hidden_bit() | mantissa) << (exponent + EXPONENT_BIAS)
    }

    pub fn decode(self, code: u16) -> u32 {
        let code = u32::from(code);
        if code < self.top_bit() {
            return code;
        }
        let exponent = (code >> self.mantissa_bits) & MAX_EXPONENT;
        self.value(exponent, code & self.mantissa_mask())
    }

    /// Rounds down, as RFC 9776 section 8.8 recommends.
    pub fn encode(self, value: u128) -> u16 {
        let largest = self.value(MAX_EXPONENT, self.mantissa_mask());
        let value = value.min(largest.into()) as u32;
        if value < self.top_bit() {
            return value as u16;
        }
        let shift = value.ilog2() - self.mantissa_bits;
        let exponent = shift - EXPONENT_BIAS;
        let mantissa = (value >> shift) & self.mantissa_mask();
        (self.top_bit() | (exponent << self.mantissa_bits) | mantissa) as u16
    }
}
