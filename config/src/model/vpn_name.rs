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

type Typed = (u8, [u8; 6]);

fn of_address(address: Ipv4Addr, number: u16) -> Typed {
    let ([a, b, c, d], [e, f]) = (address.octets(), number.to_be_bytes());
    (IPV4_ADDRESS, [a, b, c, d, e, f])
}

impl RouteDistinguisher {
    fn new((kind, [a, b, c, d, e, f]): Typed) -> Self {
        Self([0, kind, a, b, c, d, e, f])
    }

    pub fn of_address(address: Ipv4Addr, number: u16) -> Self {
        Self::new(of_address(address, number))
    }
}

impl RouteTarget {
    fn new((kind, [a, b, c, d, e, f]): Typed) -> Self {
        Self([kind, TARGET, a, b, c, d, e, f])
    }

    pub fn of_address(address: Ipv4Addr, number: u16) -> Self {
        Self::new(of_address(address, number))
    }

    pub fn from_community(community: [u8; 8]) -> Option<Self> {
        matches!(
            community,
            [TWO_OCTET_AS | IPV4_ADDRESS | FOUR_OCTET_AS | MAC_ADDRESS, TARGET, ..]
        )
        .then_some(Self(community))
    }
}

fn write_typed(f: &mut fmt::Formatter<'_>, kind: u16, [_, _, value @ ..]: [u8; 8]) -> fmt::Result {
    let number = |bytes: &[u8]| bytes.iter().fold(0u64, |number, &byte| number << 8 | u64::from(byte));
    match u8::try_from(kind) {
        Ok(TWO_OCTET_AS) => write!(f, "0:{}:{}", number(&value[..2]), number(&value[2..])),
        Ok(IPV4_ADDRESS) => write!(
            f,
            "1:{}:{}",
            Ipv4Addr::from_bits(number(&value[..4]) as u32),
            number(&value[4..])
        ),
        Ok(FOUR_OCTET_AS) => write!(f, "2:{}:{}", number(&value[..4]), number(&value[4..])),
        Ok(MAC_ADDRESS) => write!(f, "6:{}", value.map(|byte| format!("{byte:02x}")).join(":")),
        _ => write!(f, "{kind:x}:{:x}", number(&value)),
    }
}

impl fmt::Display for RouteDistinguisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_typed(f, u16::from_be_bytes([self.0[0], self.0[1]]), self.0)
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_typed(f, self.0[0].into(), self.0)
    }
}

/// Reads `0:65000:1`, and also the `65000:1` of router consoles.
fn parse(text: &str) -> Option<Typed> {
    let two_octet = |asn: &str, number: &str| {
        let ([a, b], [c, d, e, f]) = (
            asn.parse::<u16>().ok()?.to_be_bytes(),
            number.parse::<u32>().ok()?.to_be_bytes(),
        );
        Some((TWO_OCTET_AS, [a, b, c, d, e, f]))
    };
    let address = |address: &str, number: &str| Some(of_address(address.parse().ok()?, number.parse().ok()?));
    let four_octet = |asn: &str, number: &str| {
        Some((
            FOUR_OCTET_AS,
            of_address(Ipv4Addr::from_bits(asn.parse().ok()?), number.parse().ok()?).1,
        ))
    };
    match text.trim().split(':').collect::<Vec<_>>()[..] {
        ["0", asn, number] => two_octet(asn, number),
        ["1", ip, number] => address(ip, number),
        ["2", asn, number] => four_octet(asn, number),
        ["6", ref mac @ ..] if mac.len() == 6 => {
            let bytes: Option<Vec<_>> = mac.iter().map(|byte| u8::from_str_radix(byte, 16).ok()).collect();
            Some((MAC_ADDRESS, bytes?.try_into().ok()?))
        }
        [left, number] => two_octet(left, number)
            .or(address(left, number))
            .or(four_octet(left, number)),
        _ => None,
    }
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
        parse(text)
            .map(RouteDistinguisher::new)
            .map(|rd| (Some(rd), rd.to_string().into()))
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
                let short = target.to_string().split_off(2);
                (parse(&short) == Some(typed) && short != "0:0").then(|| (target, short.into()))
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
