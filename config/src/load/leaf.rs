//! The YANG types that leaves have: how each is read, and how RFC 7951 writes it.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::Value;

use crate::Family;

pub(crate) trait LeafType {
    type Value;
    /// Errors then leave out what they found, as they may be logged.
    const IS_SECRET: bool = false;

    /// The typed value and its canonical form, if the text is valid.
    fn read(&self, text: &str) -> Option<(Self::Value, Value)>;

    /// Completes "expected ...".
    fn expected(&self) -> String;

    /// The way out of a common mistake.
    fn hint(&self, _refused: &str) -> Option<&'static str> {
        None
    }

    /// Why a valid text is unlikely to mean what its author wanted, and the remedy.
    fn doubt(&self, _accepted: &str) -> Option<String> {
        None
    }
}

fn as_string<T: Display>(value: T) -> (T, Value) {
    let canonical = value.to_string().into();
    (value, canonical)
}

impl<T: Copy + Display + FromStr + Into<Value> + PartialOrd> LeafType for RangeInclusive<T> {
    type Value = T;

    fn read(&self, text: &str) -> Option<(T, Value)> {
        let number: T = text.trim().parse().ok()?;
        if !self.contains(&number) {
            return None;
        }
        Some((number, number.into()))
    }

    fn expected(&self) -> String {
        format!("a whole number from {} to {}", self.start(), self.end())
    }
}

pub(crate) const UINT32: RangeInclusive<u32> = 0..=u32::MAX;

/// A `decimal64` of seconds with three fraction digits. The range is in milliseconds.
pub(crate) struct Seconds(pub RangeInclusive<u32>);

fn decimal(milliseconds: u32) -> String {
    let fraction = format!("{:03}", milliseconds % 1000);
    format!("{}.{:0<1}", milliseconds / 1000, fraction.trim_end_matches('0'))
}

impl LeafType for Seconds {
    type Value = Duration;

    fn read(&self, text: &str) -> Option<(Duration, Value)> {
        let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > 3 {
            return None;
        }
        let milliseconds: u32 = format!("{whole}{fraction:0<3}").parse().ok()?;
        if !self.0.contains(&milliseconds) {
            return None;
        }
        Some((Duration::from_millis(milliseconds.into()), decimal(milliseconds).into()))
    }

    fn expected(&self) -> String {
        let Self(range) = self;
        format!(
            "seconds from {} to {}, with at most three decimals",
            decimal(*range.start()),
            decimal(*range.end())
        )
    }
}

pub(crate) struct Boolean;

impl LeafType for Boolean {
    type Value = bool;

    fn read(&self, text: &str) -> Option<(bool, Value)> {
        match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => Some((true, true.into())),
            "false" | "no" | "off" => Some((false, false.into())),
            _ => None,
        }
    }

    fn expected(&self) -> String {
        "true or false".into()
    }
}

/// A string whose length in characters is in the range.
pub(crate) struct Text(pub RangeInclusive<usize>);

pub(crate) const ANY_TEXT: Text = Text(0..=4096);

/// RFC 7950 section 9.4, and the mark that decoding leaves for a byte that is not UTF-8.
fn is_illegal_in_string(character: char) -> bool {
    let is_control = character < ' ' && !matches!(character, '\t' | '\r' | '\n');
    is_control || matches!(character, '\u{fffd}'..='\u{ffff}')
}

impl LeafType for Text {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        if !self.0.contains(&text.chars().count()) || text.contains(is_illegal_in_string) {
            return None;
        }
        Some(as_string(text.to_owned()))
    }

    fn expected(&self) -> String {
        format!(
            "UTF-8 text of {} to {} characters without control characters",
            self.0.start(),
            self.0.end()
        )
    }
}

pub(crate) struct DomainName;

fn is_label(label: &str) -> bool {
    label.len() <= 63
        && label
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        && !label.starts_with('-')
        && label.ends_with(|last: char| last.is_ascii_alphanumeric())
}

impl LeafType for DomainName {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        let mut labels = text.strip_suffix('.').unwrap_or(text).split('.');
        if text.len() > 253 || !labels.all(is_label) {
            return None;
        }
        Some(as_string(text.to_ascii_lowercase()))
    }

    fn expected(&self) -> String {
        "a domain name such as relay.example.com".into()
    }
}

/// An enumeration, or identities when the names have a module prefix, which the file may leave out.
pub(crate) struct OneOf<'a, T>(pub &'a [(&'a str, T)]);

impl<T: Copy> LeafType for OneOf<'_, T> {
    type Value = T;

    fn read(&self, text: &str) -> Option<(T, Value)> {
        let (name, value) = self.0.iter().find(|(name, _)| *name == text || bare(name) == text)?;
        Some((*value, (*name).into()))
    }

    fn expected(&self) -> String {
        let names: Vec<_> = self.0.iter().map(|(name, _)| bare(name)).collect();
        format!("one of {}", names.join(", "))
    }
}

/// A name without its module prefix.
pub(crate) fn bare(name: &str) -> &str {
    name.split_once(':').map_or(name, |(_, name)| name)
}

/// An address of one family, or of either.
#[derive(Clone, Copy)]
pub(crate) enum Address {
    /// Anything but a group.
    Own(Option<Family>),
    Unicast(Option<Family>),
    Group(Option<Family>),
}

fn is_of_family(address: IpAddr, family: Option<Family>) -> bool {
    family.is_none_or(|family| family == Family::of(address))
}

fn family_label(family: Option<Family>) -> String {
    family.map_or("IP".into(), |family| family.to_string())
}

impl LeafType for Address {
    type Value = IpAddr;

    fn read(&self, text: &str) -> Option<(IpAddr, Value)> {
        let address: IpAddr = text.trim().parse().ok()?;
        let (family, fits) = match *self {
            Self::Own(family) => (family, !address.is_multicast()),
            Self::Unicast(family) => (family, !address.is_multicast() && !address.is_unspecified()),
            Self::Group(family) => (family, address.is_multicast()),
        };
        if !fits || !is_of_family(address, family) {
            return None;
        }
        Some(as_string(address))
    }

    fn expected(&self) -> String {
        match *self {
            Self::Own(family) | Self::Unicast(family) => format!("an {} unicast address", family_label(family)),
            Self::Group(family) => format!("an {} multicast group address", family_label(family)),
        }
    }

    fn hint(&self, refused: &str) -> Option<&'static str> {
        if refused.parse::<IpNet>().is_ok() {
            return Some("leave out the prefix length");
        }
        let has_letter = refused.bytes().any(|byte| byte.is_ascii_alphabetic());
        if has_letter && DomainName.read(refused).is_some() {
            return Some("names are not resolved");
        }
        None
    }
}

/// A unicast address, or a keyword that reads as `None`.
pub(crate) struct AddressOr(pub Family, pub &'static str);

impl LeafType for AddressOr {
    type Value = Option<IpAddr>;

    fn read(&self, text: &str) -> Option<(Option<IpAddr>, Value)> {
        let Self(family, keyword) = *self;
        if text == keyword {
            return Some((None, text.into()));
        }
        let (address, canonical) = Address::Unicast(Some(family)).read(text)?;
        Some((Some(address), canonical))
    }

    fn expected(&self) -> String {
        let Self(family, keyword) = self;
        format!("an {family} unicast address or \"{keyword}\"")
    }
}

/// A prefix. Host bits are cleared, as its canonical form demands.
#[derive(Clone, Copy)]
pub(crate) enum Prefix {
    Any(Option<Family>),
    Sources(Option<Family>),
    Groups(Option<Family>),
}

impl LeafType for Prefix {
    type Value = IpNet;

    fn read(&self, text: &str) -> Option<(IpNet, Value)> {
        let (address, length) = text.trim().split_once('/')?;
        let prefix = IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()?.trunc();
        let (family, fits) = match *self {
            Self::Any(family) | Self::Sources(family) => (family, true),
            Self::Groups(family) => (
                family,
                prefix.addr().is_multicast() && prefix.broadcast().is_multicast(),
            ),
        };
        if !fits || !is_of_family(prefix.addr(), family) {
            return None;
        }
        Some(as_string(prefix))
    }

    fn expected(&self) -> String {
        match *self {
            Self::Any(family) | Self::Sources(family) => {
                let example = family.unwrap_or(Family::Ipv4).pick("192.0.2.0/24", "2001:db8::/32");
                format!("an {} prefix such as {example}", family_label(family))
            }
            Self::Groups(family) => {
                let example = family.unwrap_or(Family::Ipv4).pick("239.1.0.0/16", "ff3e::/32");
                format!("an {} multicast prefix such as {example}", family_label(family))
            }
        }
    }

    fn hint(&self, refused: &str) -> Option<&'static str> {
        let is_unicast_prefix = refused.parse().is_ok_and(|prefix: IpNet| !prefix.addr().is_multicast());
        if matches!(self, Self::Groups(_)) && is_unicast_prefix {
            return Some("groups belong here, and the addresses of senders in `accepted-source` or `source-prefix`");
        }
        let address: IpAddr = refused.parse().ok()?;
        Some(Family::of(address).pick("for one address, add /32", "for one address, add /128"))
    }

    fn doubt(&self, accepted: &str) -> Option<String> {
        if !matches!(self, Self::Sources(_)) {
            return None;
        }
        let (prefix, _) = self.read(accepted)?;
        if !prefix.addr().is_multicast() {
            return None;
        }
        let remedy = "name the senders here, and groups in `group-prefix` or as an ACL's destination";
        Some(format!("{prefix} holds groups, so no source matches it; {remedy}"))
    }
}
