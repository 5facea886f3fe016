//! The grammar of igmpproxy.conf: a stream of words, with `#` comments. Values are read as C's library reads them.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use mcastd_config::{Diagnostic, Position};

use super::Remark;

const MAX_WORDS: usize = 100_000;
/// It stands for a list entry that matches nothing, and still makes a whitelist one.
pub const NO_GROUP: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 32);

#[derive(Debug, Default)]
pub struct File {
    pub quickleave: bool,
    pub default_down: Option<Position>,
    pub interfaces: Vec<Phyint>,
    pub(super) remarks: Vec<Remark>,
}

#[derive(Clone, Debug)]
pub struct Phyint {
    pub name: String,
    pub position: Position,
    pub role: Role,
    pub threshold: u8,
    /// Those that hold sources.
    pub altnets: Vec<Ipv4Net>,
    pub rules: Vec<Rule>,
}

impl Phyint {
    pub fn new(name: &str, role: Role, position: Position) -> Self {
        Self {
            name: name.into(),
            position,
            role,
            threshold: 1,
            altnets: Vec::new(),
            rules: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Upstream,
    Downstream,
    Disabled,
}

/// An entry of a whitelist or a blacklist.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub allow: bool,
    pub groups: Ipv4Net,
}

#[derive(Clone, Copy)]
struct Word<'a> {
    text: &'a str,
    position: Position,
}

/// As atoi(3): the number that the text starts with, or 0.
fn leading_number(text: &str) -> i64 {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let digits = unsigned.chars().map_while(|character| character.to_digit(10));
    let number = digits.fold(0i64, |number, digit| {
        number.saturating_mul(10).saturating_add(digit.into())
    });
    if text.starts_with('-') { -number } else { number }
}

/// As inet_addr(3): up to four numbers in C's notations, of which the last fills the remaining bytes.
fn loose_address(text: &str) -> Option<Ipv4Addr> {
    let number = |part: &str| {
        let (digits, radix) = match part.as_bytes() {
            [b'0', b'x' | b'X', ..] => (&part[2..], 16),
            [b'0', ..] => (part, 8),
            _ => (part, 10),
        };
        u32::from_str_radix(digits, radix)
            .ok()
            .filter(|_| !digits.starts_with('+'))
    };
    let numbers: Vec<u32> = text.split('.').map(number).collect::<Option<_>>()?;
    let (&last, leading) = numbers.split_last().filter(|(_, leading)| leading.len() < 4)?;
    let mut bytes = last.to_be_bytes();
    for (byte, &number) in bytes.iter_mut().zip(leading) {
        *byte = u8::try_from(number).ok().filter(|_| *byte == 0)?;
    }
    Some(bytes.into())
}

impl Word<'_> {
    fn fault(self, expected: &str) -> Diagnostic {
        let found: String = self.text.chars().take(60).collect();
        Diagnostic::new(Some(self.position), format!("expected {expected}, found `{found}`"))
    }

    fn threshold(self) -> Result<u8, Diagnostic> {
        let number = u8::try_from(leading_number(self.text)).ok();
        number
            .filter(|&number| number > 0 || self.text == "0")
            .ok_or_else(|| self.fault("a number from 1 to 255"))
    }

    /// With its host bits. An address without a length is one host.
    fn prefix(self, remarks: &mut Vec<Remark>) -> Result<Ipv4Net, Diagnostic> {
        let mut parts = self.text.split('/').filter(|part| !part.is_empty());
        let (address, length) = (
            parts.next().and_then(loose_address),
            parts.next().map_or(32, leading_number),
        );
        let prefix = address
            .zip(length.try_into().ok())
            .and_then(|(address, length)| Ipv4Net::new(address, length).ok());
        let prefix = prefix.ok_or_else(|| self.fault("a prefix such as 192.0.2.0/24"))?;
        if ![prefix.to_string(), prefix.addr().to_string(), "0/0".into()].contains(&self.text.into()) {
            let text = format!(
                "{} is taken as igmpproxy takes it, which is {prefix}; correct it if that is not meant",
                self.text
            );
            remarks.push(Remark::difference(self.position, text));
        }
        Ok(prefix)
    }
}

fn words(text: &str) -> impl Iterator<Item = Word<'_>> {
    (1..).zip(text.lines()).flat_map(|(line, content)| {
        let mut column = 1;
        content
            .split('#')
            .next()
            .unwrap_or_default()
            .split(char::is_whitespace)
            .filter_map(move |text| {
                let position = Position { line, column };
                column += text.chars().count() as u64 + 1;
                (!text.is_empty()).then_some(Word { text, position })
            })
    })
}

pub fn parse(text: &str) -> Result<File, Diagnostic> {
    if words(text).nth(MAX_WORDS).is_some() {
        return Err(Diagnostic::new(
            None,
            format!("the file is past the limit of {MAX_WORDS} words"),
        ));
    }
    let (mut file, mut words) = (File::default(), words(text));
    while let Some(word) = words.next() {
        let Word { text: key, position } = word;
        let missing = || Diagnostic::new(Some(position), format!("`{key}` needs a value after it"));
        let mut value = || words.next().ok_or_else(missing);
        let remarks = &mut file.remarks;
        match (key, file.interfaces.last_mut()) {
            ("quickleave", _) => file.quickleave = true,
            ("defaultdown", _) => file.default_down = Some(position),
            ("rescanvif", _) => remarks.push(Remark::comment(
                position,
                "rescanvif: not needed, as interfaces are always followed",
            )),
            ("hashtablesize", _) => {
                remarks.push(Remark::comment(
                    position,
                    format!("{key} {}: not needed, as hosts are tracked exactly", value()?.text),
                ));
            }
            ("chroot" | "user", _) => {
                let text = format!(
                    "{key} {}: no equivalent; run mcastd by its systemd unit, which confines it",
                    value()?.text
                );
                remarks.push(Remark::difference(position, text));
            }
            ("phyint", _) => {
                let role = if file.default_down.is_some() {
                    Role::Downstream
                } else {
                    Role::Disabled
                };
                file.interfaces.push(Phyint::new(value()?.text, role, position));
            }
            ("upstream", Some(phyint)) => phyint.role = Role::Upstream,
            ("downstream", Some(phyint)) => phyint.role = Role::Downstream,
            ("disabled", Some(phyint)) => phyint.role = Role::Disabled,
            ("ratelimit", Some(_)) => read_ratelimit(value()?, remarks)?,
            ("threshold", Some(phyint)) => phyint.threshold = read_threshold(value()?, remarks)?,
            ("altnet", Some(phyint)) => phyint.altnets.extend(read_altnet(value()?, remarks)?),
            ("whitelist" | "blacklist", Some(phyint)) => {
                phyint.rules.push(Rule {
                    allow: key == "whitelist",
                    groups: read_groups(value()?, remarks)?,
                });
            }
            (_, Some(_)) => {
                let options = "upstream, downstream, disabled, ratelimit, threshold, altnet, whitelist, blacklist";
                return Err(word.fault(&format!("{options} or the next phyint")));
            }
            (_, None) => {
                return Err(word.fault("phyint, quickleave, hashtablesize, defaultdown, rescanvif, chroot or user"));
            }
        }
    }
    if file.interfaces.is_empty() {
        return Err(Diagnostic::new(
            None,
            "the file has no `phyint`, so there is nothing to convert",
        ));
    }
    Ok(file)
}

fn read_ratelimit(word: Word<'_>, remarks: &mut Vec<Remark>) -> Result<(), Diagnostic> {
    let limit = leading_number(word.text);
    if limit < 0 {
        return Err(word.fault("a number of at least 0"));
    }
    if limit > 0 {
        remarks.push(Remark::comment(
            word.position,
            format!("ratelimit {limit}: no equivalent, and it had no effect on Linux"),
        ));
    }
    if !word.text.starts_with(|first: char| first.is_ascii_digit()) {
        let text = format!(
            "`{}` is taken as the value of ratelimit, as igmpproxy takes it; put a 0 before it",
            word.text
        );
        remarks.push(Remark::difference(word.position, text));
    }
    Ok(())
}

fn read_threshold(word: Word<'_>, remarks: &mut Vec<Remark>) -> Result<u8, Diagnostic> {
    let threshold = word.threshold()?;
    if threshold == u8::MAX {
        remarks.push(Remark::difference(
            word.position,
            "threshold 255 let nothing out, and 254 is the nearest",
        ));
    }
    Ok(threshold.min(254))
}

fn read_altnet(word: Word<'_>, remarks: &mut Vec<Remark>) -> Result<Option<Ipv4Net>, Diagnostic> {
    let altnet = word.prefix(remarks)?;
    if altnet.network().is_multicast() {
        let text = format!("altnet {altnet}: left out, as it names groups and altnet matches sources");
        remarks.push(Remark::comment(word.position, text));
        return Ok(None);
    }
    if altnet.trunc() != altnet {
        remarks.push(Remark::comment(
            word.position,
            format!("altnet {altnet} has host bits set, and is taken as {}", altnet.trunc()),
        ));
    }
    Ok(Some(altnet.trunc()))
}

/// Unlike with `altnet`, igmpproxy compares without clearing the host bits.
fn read_groups(word: Word<'_>, remarks: &mut Vec<Remark>) -> Result<Ipv4Net, Diagnostic> {
    let groups = word.prefix(remarks)?;
    let text = if groups.trunc() != groups {
        format!(
            "{groups} has host bits set, so it matches no group, as in igmpproxy; write {} if it should",
            groups.trunc()
        )
    } else if !groups.network().is_multicast() && !groups.contains(&Ipv4Addr::new(224, 0, 0, 0)) {
        format!("{groups} matches no group, as in igmpproxy; sources belong in altnet")
    } else {
        return Ok(groups);
    };
    remarks.push(Remark::difference(word.position, text));
    Ok(NO_GROUP)
}
