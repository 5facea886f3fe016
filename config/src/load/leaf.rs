//! The YANG types that leaves have: how each is read, and how RFC 7951 writes it.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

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
        text.trim()
            .parse()
            .ok()
            .filter(|number| self.contains(number))
            .map(|number: T| (number, number.into()))
    }

    fn expected(&self) -> String {
        format!("a whole number from {} to {}", self.start(), self.end())
    }
}

pub(crate) const UINT32: RangeInclusive<u32> = 0..=u32::MAX;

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

impl LeafType for Text {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        // RFC 7950 section 9.4, and the mark that decoding leaves for a byte that is not UTF-8.
        let illegal = |c: char| (c < ' ' && !"\t\r\n".contains(c)) || matches!(c, '\u{fffd}'..='\u{ffff}');
        (self.0.contains(&text.chars().count()) && !text.contains(illegal)).then(|| as_string(text.to_owned()))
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

impl LeafType for DomainName {
    type Value = String;

    fn read(&self, text: &str) -> Option<(String, Value)> {
        let is_label = |label: &str| {
            let legal = label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            legal
                && label.len() <= 63
                && !label.starts_with('-')
                && label.ends_with(|c: char| c.is_ascii_alphanumeric())
        };
        let legal = text.len() <= 253 && text.strip_suffix('.').unwrap_or(text).split('.').all(is_label);
        legal.then(|| as_string(text.to_ascii_lowercase()))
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
        format!(
            "one of {}",
            self.0.iter().map(|(name, _)| bare(name)).collect::<Vec<_>>().join(", ")
        )
    }
}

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
        (fits && family.is_none_or(|family| family == Family::of(address))).then(|| as_string(address))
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
        let is_name = DomainName.read(refused).is_some() && refused.contains(|c: char| c.is_ascii_alphabetic());
        is_name.then_some("names are not resolved")
    }
}

/// A unicast address, or a keyword that reads as `None`.
pub(crate) struct AddressOr(pub Family, pub &'static str);

impl LeafType for AddressOr {
    type Value = Option<IpAddr>;

    fn read(&self, text: &str) -> Option<(Option<IpAddr>, Value)> {
        if text == self.1 {
            return Some((None, text.into()));
        }
        Address::Unicast(Some(self.0))
            .read(text)
            .map(|(address, canonical)| (Some(address), canonical))
    }

    fn expected(&self) -> String {
        format!("an {} unicast address or \"{}\"", self.0, self.1)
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
        (fits && family.is_none_or(|family| family == Family::of(prefix.addr()))).then(|| as_string(prefix))
    }

    fn expected(&self) -> String {
        let (family, kind, examples) = match *self {
            Self::Any(family) | Self::Sources(family) => (family, "", ["192.0.2.0/24", "2001:db8::/32"]),
            Self::Groups(family) => (family, " multicast", ["239.1.0.0/16", "ff3e::/32"]),
        };
        let example = examples[usize::from(family == Some(Family::Ipv6))];
        format!("an {}{kind} prefix such as {example}", family_label(family))
    }

    fn hint(&self, refused: &str) -> Option<&'static str> {
        if matches!(self, Self::Groups(_)) && refused.parse().is_ok_and(|it: IpNet| !it.addr().is_multicast()) {
            return Some("groups belong here, and the addresses of senders in `accepted-source` or `source-prefix`");
        }
        Some(Family::of(refused.parse().ok()?).pick("for one address, add /32", "for one address, add /128"))
    }

    fn doubt(&self, accepted: &str) -> Option<String> {
        let (prefix, _) = self.read(accepted).filter(|_| matches!(self, Self::Sources(_)))?;
        let remedy = "name the senders here, and groups in `group-prefix` or as an ACL's destination";
        prefix
            .addr()
            .is_multicast()
            .then(|| format!("{prefix} holds groups, so no source matches it; {remedy}"))
    }
}
