//! Route distinguishers and route targets, which are written alike (RFC 8294).

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::load::leaf::LeafType;

const TWO_OCTET_AS: u8 = 0;
const IPV4_ADDRESS: u8 = 1;
const FOUR_OCTET_AS: u8 = 2;
const MAC_ADDRESS: u8 = 6;
/// The subtype of every route target community (RFC 4360).
const TARGET: u8 = 2;

/// As on the wire (RFC 4364 section 4.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RouteDistinguisher(pub [u8; 8]);

/// An extended community, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RouteTarget(pub [u8; 8]);

/// What both consist of: a type, and six bytes that it divides into an administrator and an assigned number.
#[derive(Clone, Copy, PartialEq)]
struct TypedValue {
    kind: u8,
    value: [u8; 6],
}

impl TypedValue {
    fn new(kind: u8, administrator: &[u8], number: &[u8]) -> Self {
        let mut value = [0; 6];
        let (left, right) = value.split_at_mut(administrator.len());
        left.copy_from_slice(administrator);
        right.copy_from_slice(number);
        Self { kind, value }
    }

    fn of_two_octet_as(as_number: u16, number: u32) -> Self {
        Self::new(TWO_OCTET_AS, &as_number.to_be_bytes(), &number.to_be_bytes())
    }

    fn of_address(address: Ipv4Addr, number: u16) -> Self {
        Self::new(IPV4_ADDRESS, &address.octets(), &number.to_be_bytes())
    }

    fn of_four_octet_as(as_number: u32, number: u16) -> Self {
        Self::new(FOUR_OCTET_AS, &as_number.to_be_bytes(), &number.to_be_bytes())
    }

    fn after(self, header: [u8; 2]) -> [u8; 8] {
        let mut bytes = [0; 8];
        bytes[..2].copy_from_slice(&header);
        bytes[2..].copy_from_slice(&self.value);
        bytes
    }
}

impl RouteDistinguisher {
    fn new(typed: TypedValue) -> Self {
        Self(typed.after([0, typed.kind]))
    }

    pub fn of_address(address: Ipv4Addr, number: u16) -> Self {
        Self::new(TypedValue::of_address(address, number))
    }
}

impl RouteTarget {
    fn new(typed: TypedValue) -> Self {
        Self(typed.after([typed.kind, TARGET]))
    }

    pub fn of_address(address: Ipv4Addr, number: u16) -> Self {
        Self::new(TypedValue::of_address(address, number))
    }

    pub fn from_community(community: [u8; 8]) -> Option<Self> {
        match community {
            [TWO_OCTET_AS | IPV4_ADDRESS | FOUR_OCTET_AS | MAC_ADDRESS, TARGET, ..] => Some(Self(community)),
            _ => None,
        }
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[8 - bytes.len()..].copy_from_slice(bytes);
    u64::from_be_bytes(padded)
}

fn write_typed(f: &mut fmt::Formatter<'_>, kind: u16, value: [u8; 6]) -> fmt::Result {
    match u8::try_from(kind) {
        Ok(TWO_OCTET_AS) => write!(f, "0:{}:{}", big_endian(&value[..2]), big_endian(&value[2..])),
        Ok(IPV4_ADDRESS) => {
            let [address @ .., _, _] = value;
            write!(f, "1:{}:{}", Ipv4Addr::from(address), big_endian(&value[4..]))
        }
        Ok(FOUR_OCTET_AS) => write!(f, "2:{}:{}", big_endian(&value[..4]), big_endian(&value[4..])),
        Ok(MAC_ADDRESS) => write!(f, "6:{}", value.map(|byte| format!("{byte:02x}")).join(":")),
        _ => write!(f, "{kind:x}:{:x}", big_endian(&value)),
    }
}

impl fmt::Display for RouteDistinguisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [high, low, value @ ..] = self.0;
        write_typed(f, u16::from_be_bytes([high, low]), value)
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [kind, _subtype, value @ ..] = self.0;
        write_typed(f, kind.into(), value)
    }
}

/// Reads `0:65000:1`, and also the `65000:1` of router consoles.
fn parse(text: &str) -> Option<TypedValue> {
    let fields: Vec<_> = text.trim().split(':').collect();
    match fields.as_slice() {
        ["0", as_number, number] => parse_two_octet_as(as_number, number),
        ["1", address, number] => parse_address(address, number),
        ["2", as_number, number] => parse_four_octet_as(as_number, number),
        ["6", octets @ ..] if octets.len() == 6 => parse_mac_address(octets),
        [administrator, number] => parse_two_octet_as(administrator, number)
            .or_else(|| parse_address(administrator, number))
            .or_else(|| parse_four_octet_as(administrator, number)),
        _ => None,
    }
}

fn parse_two_octet_as(as_number: &str, number: &str) -> Option<TypedValue> {
    Some(TypedValue::of_two_octet_as(
        as_number.parse().ok()?,
        number.parse().ok()?,
    ))
}

fn parse_address(address: &str, number: &str) -> Option<TypedValue> {
    Some(TypedValue::of_address(address.parse().ok()?, number.parse().ok()?))
}

fn parse_four_octet_as(as_number: &str, number: &str) -> Option<TypedValue> {
    Some(TypedValue::of_four_octet_as(
        as_number.parse().ok()?,
        number.parse().ok()?,
    ))
}

fn parse_mac_address(octets: &[&str]) -> Option<TypedValue> {
    let mut value = [0; 6];
    for (byte, digits) in value.iter_mut().zip(octets) {
        *byte = u8::from_str_radix(digits, 16).ok()?;
    }
    Some(TypedValue {
        kind: MAC_ADDRESS,
        value,
    })
}

const FORMS: &str = "0:AS:NUMBER, 1:ADDRESS:NUMBER or 2:FOUR-OCTET-AS:NUMBER";

/// `auto-assigned` reads as `None`.
pub(super) struct Distinguisher;

impl LeafType for Distinguisher {
    type Value = Option<RouteDistinguisher>;

    fn read(&self, text: &str) -> Option<(Self::Value, Value)> {
        if text == "auto-assigned" {
            return Some((None, text.into()));
        }
        let rd = RouteDistinguisher::new(parse(text)?);
        Some((Some(rd), rd.to_string().into()))
    }

    fn expected(&self) -> String {
        format!("auto-assigned, or a route distinguisher of the form {FORMS}")
    }
}

pub(super) enum Target {
    Typed,
    /// ietf-mvpn writes it without the type.
    Short,
}

impl LeafType for Target {
    type Value = RouteTarget;

    fn read(&self, text: &str) -> Option<(RouteTarget, Value)> {
        let typed = parse(text)?;
        let target = RouteTarget::new(typed);
        match self {
            Self::Typed => Some((target, target.to_string().into())),
            Self::Short => {
                let full = target.to_string();
                let (_kind, short) = full.split_once(':')?;
                // Without its type, the text has to mean the same.
                if parse(short) != Some(typed) || short == "0:0" {
                    return None;
                }
                Some((target, short.into()))
            }
        }
    }

    fn expected(&self) -> String {
        match self {
            Self::Typed => format!("a route target of the form {FORMS}"),
            Self::Short => "a route target of the form AS:NUMBER or ADDRESS:NUMBER, other than 0:0".into(),
        }
    }
}
