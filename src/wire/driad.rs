//! The AMTRELAY resource record (RFC 8777 section 4).

use std::net::IpAddr;

use mcastd_config::{DnsRecord, Family, RelayName};

use super::DecodeError;
use super::cursor::Cursor;

pub const AMTRELAY: u16 = 260;

/// The name under which a source's records stand.
pub fn reverse_name(source: IpAddr) -> String {
    match source {
        IpAddr::V4(source) => {
            source
                .octets()
                .iter()
                .rev()
                .map(|byte| format!("{byte}."))
                .collect::<String>()
                + "in-addr.arpa."
        }
        IpAddr::V6(source) => {
            (0..32)
                .map(|nibble| format!("{:x}.", source.to_bits() >> (4 * nibble) & 0xf))
                .collect::<String>()
                + "ip6.arpa."
        }
    }
}

pub fn decode(source: IpAddr, data: &[u8]) -> Result<DnsRecord, DecodeError> {
    let mut cursor = Cursor(data);
    let [precedence, kind] = cursor.array()?;
    let relay = match kind & 0x7f {
        0 => RelayName::None,
        1 => RelayName::Address(cursor.address(Family::Ipv4)?),
        2 => RelayName::Address(cursor.address(Family::Ipv6)?),
        3 => RelayName::Domain(domain_name(&mut cursor)?),
        _ => return Err(DecodeError::Foreign),
    };
    if !cursor.0.is_empty() {
        return Err(DecodeError::Malformed);
    }
    Ok(DnsRecord {
        source,
        precedence,
        discovery_optional: kind & 0x80 != 0,
        relay,
    })
}

/// The root label may be missing, as it is in the RFC's own example.
fn domain_name(cursor: &mut Cursor<'_>) -> Result<String, DecodeError> {
    let mut name = String::new();
    while let Some(length) = cursor.u8().ok().filter(|&length| length > 0) {
        let label = cursor.take(length.into())?;
        if length > 63
            || !label
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
        {
            return Err(DecodeError::Malformed);
        }
        name.extend(label.iter().map(|&byte| char::from(byte)).chain(['.']));
    }
    if (1..=254).contains(&name.len()) {
        Ok(name)
    } else {
        Err(DecodeError::Malformed)
    }
}

/// The record as a line of a zone file.
pub fn zone_line(record: &DnsRecord) -> String {
    let (precedence, d_bit) = (record.precedence, u8::from(record.discovery_optional));
    let data = match &record.relay {
        // Releases of BIND disagree on whether this type ends in a dot, and all take the form of RFC 3597.
        RelayName::None => format!("\\# 2 {precedence:02x}{:02x} ; {precedence} {d_bit} 0 .", d_bit << 7),
        RelayName::Address(address) => format!("{precedence} {d_bit} {} {address}", Family::of(*address).pick(1, 2)),
        RelayName::Domain(name) => format!("{precedence} {d_bit} 3 {}.", name.trim_end_matches('.')),
    };
    format!("{} IN AMTRELAY {data}", reverse_name(record.source))
}
