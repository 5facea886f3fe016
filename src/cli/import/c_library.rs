//! Numbers and addresses as C's library reads them, and so as igmpproxy does.

use std::net::Ipv4Addr;

/// As atoi(3): the number that the text starts with, or 0.
pub fn atoi(text: &str) -> i64 {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut number: i64 = 0;
    for digit in unsigned.chars().map_while(|character| character.to_digit(10)) {
        number = number.saturating_mul(10).saturating_add(digit.into());
    }
    if text.starts_with('-') { -number } else { number }
}

/// As inet_addr(3): up to four numbers, of which the last fills the remaining bytes.
pub fn inet_addr(text: &str) -> Option<Ipv4Addr> {
    let numbers: Vec<u32> = text.split('.').map(integer_constant).collect::<Option<_>>()?;
    let (&last, leading) = numbers.split_last()?;
    if leading.len() > 3 {
        return None;
    }
    let mut bytes = last.to_be_bytes();
    for (byte, &number) in bytes.iter_mut().zip(leading) {
        // The last number is too large for the bytes that are left to it.
        if *byte != 0 {
            return None;
        }
        *byte = u8::try_from(number).ok()?;
    }
    Some(bytes.into())
}

/// Hexadecimal, octal or decimal, by its first characters.
fn integer_constant(text: &str) -> Option<u32> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    // Rust would accept the sign.
    if digits.starts_with('+') {
        return None;
    }
    u32::from_str_radix(digits, radix).ok()
}
