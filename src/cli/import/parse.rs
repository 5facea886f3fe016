//! The grammar of igmpproxy.conf: a stream of words, with `#` comments.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use mcastd_config::{Diagnostic, Position};

const MAX_WORDS: usize = 100_000;

#[derive(Debug, Default)]
pub struct File {
    pub quickleave: bool,
    /// Settings for the whole daemon that have no equivalent, each with its argument.
    pub others: Vec<(Other, String)>,
    pub interfaces: Vec<Phyint>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Other {
    HashTableSize,
    DefaultDown,
    RescanVif,
    Chroot,
    User,
}

#[derive(Debug)]
pub struct Phyint {
    pub name: String,
    pub role: Role,
    pub ratelimit: u32,
    pub threshold: u32,
    /// As written, with any host bits.
    pub altnets: Vec<Ipv4Net>,
    pub rules: Vec<Rule>,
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

impl Word<'_> {
    fn fault(self, expected: &str) -> Diagnostic {
        let found: String = self.text.chars().take(60).collect();
        Diagnostic::new(Some(self.position), format!("expected {expected}, found `{found}`"))
    }

    fn number(self, least: u32, most: u32) -> Result<u32, Diagnostic> {
        let number = self.text.parse().ok().filter(|number| (least..=most).contains(number));
        number.ok_or_else(|| self.fault(&format!("a number from {least} to {most}")))
    }

    /// An address without a length is one host.
    fn prefix(self) -> Result<Ipv4Net, Diagnostic> {
        let (address, length) = self.text.split_once('/').unwrap_or((self.text, "32"));
        let address = if address == "0" { Some(Ipv4Addr::UNSPECIFIED) } else { address.parse().ok() };
        let prefix = address.zip(length.parse().ok()).and_then(|(address, length)| Ipv4Net::new(address, length).ok());
        prefix.ok_or_else(|| self.fault("a prefix such as 192.0.2.0/24"))
    }
}

fn words(text: &str) -> impl Iterator<Item = Word<'_>> {
    (1..).zip(text.lines()).flat_map(|(line, content)| {
        let mut column = 1;
        content.split('#').next().unwrap_or_default().split(char::is_whitespace).filter_map(move |text| {
            let position = Position { line, column };
            column += text.chars().count() as u64 + 1;
            (!text.is_empty()).then_some(Word { text, position })
        })
    })
}

pub fn parse(text: &str) -> Result<File, Diagnostic> {
    if words(text).nth(MAX_WORDS).is_some() {
        return Err(Diagnostic::new(None, format!("the file is past the limit of {MAX_WORDS} words")));
    }
    let (mut file, mut words, mut default_role) = (File::default(), words(text), Role::Disabled);
    while let Some(word) = words.next() {
        let missing = || Diagnostic::new(Some(word.position), format!("`{}` needs a value after it", word.text));
        let mut value = || words.next().ok_or_else(missing);
        match (word.text, file.interfaces.last_mut()) {
            ("quickleave", _) => file.quickleave = true,
            ("defaultdown", _) => {
                default_role = Role::Downstream;
                file.others.push((Other::DefaultDown, String::new()));
            }
            ("rescanvif", _) => file.others.push((Other::RescanVif, String::new())),
            ("hashtablesize", _) => file.others.push((Other::HashTableSize, value()?.text.into())),
            ("chroot", _) => file.others.push((Other::Chroot, value()?.text.into())),
            ("user", _) => file.others.push((Other::User, value()?.text.into())),
            ("phyint", _) => {
                let (name, role) = (value()?.text.into(), default_role);
                file.interfaces.push(Phyint { name, role, ratelimit: 0, threshold: 1, altnets: vec![], rules: vec![] });
            }
            ("upstream", Some(phyint)) => phyint.role = Role::Upstream,
            ("downstream", Some(phyint)) => phyint.role = Role::Downstream,
            ("disabled", Some(phyint)) => phyint.role = Role::Disabled,
            ("ratelimit", Some(phyint)) => phyint.ratelimit = value()?.number(0, u32::MAX)?,
            ("threshold", Some(phyint)) => phyint.threshold = value()?.number(0, 255)?,
            ("altnet", Some(phyint)) => phyint.altnets.push(value()?.prefix()?),
            (list @ ("whitelist" | "blacklist"), Some(phyint)) => {
                phyint.rules.push(Rule { allow: list == "whitelist", groups: value()?.prefix()?.trunc() });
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
        return Err(Diagnostic::new(None, "the file has no `phyint`, so there is nothing to convert"));
    }
    Ok(file)
}
