//! The AMTRELAY resource record (RFC 8777 section 4).

use std::net::IpAddr;

use mcastd_config::{DnsRecord, Family, RelayName};

use super::DecodeError;
use super::cursor::Cursor;

pub const AMTRELAY: u16 = 260;

/// Discovery Optional. It shares a byte with the type of the relay field.
const D_BIT: u8 = 0x80;

// Types of the relay field (section 4.2.3).
const NO_RELAY: u8 = 0;
const IPV4_RELAY: u8 = 1;
const IPV6_RELAY: u8 = 2;
const NAMED_RELAY: u8 = 3;

const MAX_LABEL_LEN: usize = 63;
/// As text, with the final dot.
const MAX_NAME_LEN: usize = 254;

/// The name under which a source's records stand.
pub fn reverse_name(source: IpAddr) -> String {
    match source {
        IpAddr::V4(source) => {
            let [first, second, third, fourth] = source.octets();
            format!("{fourth}.{third}.{second}.{first}.in-addr.arpa.")
        }
        IpAddr::V6(source) => {
            let mut name = String::new();
            for digit in format!("{:032x}", source.to_bits()).chars().rev() {
                name.push(digit);
                name.push('.');
            }
            name + "ip6.arpa."
        }
    }
}

pub fn decode(source: IpAddr, data: &[u8]) -> Result<DnsRecord, DecodeError> {
    let mut cursor = Cursor(data);
    let [precedence, kind] = cursor.array()?;
    let relay = match kind & !D_BIT {
        NO_RELAY => RelayName::None,
        IPV4_RELAY => RelayName::Address(cursor.address(Family::Ipv4)?),
        IPV6_RELAY => RelayName::Address(cursor.address(Family::Ipv6)?),
        NAMED_RELAY => RelayName::Domain(domain_name(&mut cursor)?),
        _ => return Err(DecodeError::Foreign),
    };
    if !cursor.is_empty() {
        return Err(DecodeError::Malformed);
    }
    Ok(DnsRecord {
        source,
        precedence,
        discovery_optional: kind & D_BIT != 0,
        relay,
    })
}

/// The root label may be missing, as it is in the RFC's own example.
fn domain_name(cursor: &mut Cursor<'_>) -> Result<String, DecodeError> {
    let mut name = String::new();
    while let Ok(length @ 1..) = cursor.u8() {
        let label = cursor.take(length.into())?;
        if !is_label(label) {
            return Err(DecodeError::Malformed);
        }
        name.extend(label.iter().copied().map(char::from));
        name.push('.');
    }
    if name.is_empty() || name.len() > MAX_NAME_LEN {
        return Err(DecodeError::Malformed);
    }
    Ok(name)
}

fn is_label(label: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    label.len() <= MAX_LABEL_LEN && label.iter().all(is_allowed)
}

/// The record as a line of a zone file.
pub fn zone_line(record: &DnsRecord) -> String {
    let precedence = record.precedence;
    let d_bit = u8::from(record.discovery_optional);
    let data = match &record.relay {
        // Releases of BIND disagree on whether this type ends in a dot, and all take the form of RFC 3597.
        RelayName::None => {
            let second_byte = if record.discovery_optional { D_BIT } else { 0 };
            format!("\\# 2 {precedence:02x}{second_byte:02x} ; {precedence} {d_bit} {NO_RELAY} .")
        }
        RelayName::Address(address) => {
            let kind = Family::of(*address).pick(IPV4_RELAY, IPV6_RELAY);
            format!("{precedence} {d_bit} {kind} {address}")
        }
        RelayName::Domain(name) => format!("{precedence} {d_bit} {NAMED_RELAY} {}.", name.trim_end_matches('.')),
    };
    format!("{} IN AMTRELAY {data}", reverse_name(record.source))
}
