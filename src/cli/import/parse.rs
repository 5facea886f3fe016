//! The grammar of igmpproxy.conf: a stream of words, with `#` comments. Values are read as C's library reads them.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use mcastd_config::{Diagnostic, Position};

use super::Remark;
use super::c_library::{atoi, inet_addr};

const MAX_WORDS: usize = 100_000;
/// It stands for a list entry that matches nothing, and still makes a whitelist one.
pub const NO_GROUP: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 32);

#[derive(Debug, Default)]
pub struct File {
    pub quickleave: bool,
    pub default_down: Option<Position>,
    pub user: Option<(Position, String)>,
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

impl Word<'_> {
    fn fault(self, expected: &str) -> Diagnostic {
        let found: String = self.text.chars().take(60).collect();
        Diagnostic::new(Some(self.position), format!("expected {expected}, found `{found}`"))
    }

    fn threshold(self) -> Result<u8, Diagnostic> {
        match u8::try_from(atoi(self.text)) {
            // A word that is no number reads as 0 too.
            Ok(number) if number > 0 || self.text == "0" => Ok(number),
            _ => Err(self.fault("a number from 1 to 255")),
        }
    }

    /// With its host bits.
    fn prefix(self, remarks: &mut Vec<Remark>) -> Result<Ipv4Net, Diagnostic> {
        let Some(prefix) = loose_prefix(self.text) else {
            return Err(self.fault("a prefix such as 192.0.2.0/24"));
        };
        let is_usual_form =
            self.text == prefix.to_string() || self.text == prefix.addr().to_string() || self.text == "0/0";
        if !is_usual_form {
            let text = format!(
                "{} is taken as igmpproxy takes it, which is {prefix}; correct it if that is not meant",
                self.text
            );
            remarks.push(Remark::difference(self.position, text));
        }
        Ok(prefix)
    }
}

/// An address without a length is one host.
fn loose_prefix(text: &str) -> Option<Ipv4Net> {
    let mut parts = text.split('/').filter(|part| !part.is_empty());
    let address = inet_addr(parts.next()?)?;
    let length = parts.next().map_or(32, atoi);
    Ipv4Net::new(address, length.try_into().ok()?).ok()
}

fn words(text: &str) -> Result<Vec<Word<'_>>, Diagnostic> {
    let mut words = Vec::new();
    for (line, content) in (1..).zip(text.lines()) {
        let before_comment = content.split('#').next().unwrap_or_default();
        let mut column = 1;
        for text in before_comment.split(char::is_whitespace) {
            if !text.is_empty() {
                let position = Position { line, column };
                words.push(Word { text, position });
            }
            if words.len() > MAX_WORDS {
                let message = format!("the file is past the limit of {MAX_WORDS} words");
                return Err(Diagnostic::new(None, message));
            }
            column += text.chars().count() as u64 + 1;
        }
    }
    Ok(words)
}

pub fn parse(text: &str) -> Result<File, Diagnostic> {
    let mut file = File::default();
    let mut words = words(text)?.into_iter();
    while let Some(key) = words.next() {
        read_setting(&mut file, key, &mut words)?;
    }
    if file.interfaces.is_empty() {
        let message = "the file has no `phyint`, so it names no interface";
        return Err(Diagnostic::new(None, message));
    }
    Ok(file)
}

fn value_of<'a>(key: Word<'_>, rest: &mut impl Iterator<Item = Word<'a>>) -> Result<Word<'a>, Diagnostic> {
    rest.next()
        .ok_or_else(|| Diagnostic::new(Some(key.position), format!("`{}` needs a value after it", key.text)))
}

/// Takes the value of `key` from `rest`, if it has one.
fn read_setting<'a>(
    file: &mut File,
    key: Word<'_>,
    rest: &mut impl Iterator<Item = Word<'a>>,
) -> Result<(), Diagnostic> {
    let position = key.position;
    match key.text {
        "quickleave" => file.quickleave = true,
        "defaultdown" => file.default_down = Some(position),
        "rescanvif" => {
            let text = "rescanvif: not needed, as interfaces are always followed";
            file.remarks.push(Remark::comment(position, text));
        }
        "hashtablesize" => {
            let size = value_of(key, rest)?.text;
            let text = format!("hashtablesize {size}: not needed, as hosts are tracked exactly");
            file.remarks.push(Remark::comment(position, text));
        }
        "chroot" => {
            let folder = value_of(key, rest)?.text;
            let text = format!("chroot {folder}: not done, as mcastd reads /proc and its configuration while it runs");
            file.remarks.push(Remark::difference(position, text));
        }
        "user" => file.user = Some((position, value_of(key, rest)?.text.to_owned())),
        "phyint" => {
            let name = value_of(key, rest)?.text;
            let role = if file.default_down.is_some() {
                Role::Downstream
            } else {
                Role::Disabled
            };
            file.interfaces.push(Phyint::new(name, role, position));
        }
        _ => {
            let Some(phyint) = file.interfaces.last_mut() else {
                return Err(key.fault("phyint, quickleave, hashtablesize, defaultdown, rescanvif, chroot or user"));
            };
            read_phyint_setting(phyint, key, rest, &mut file.remarks)?;
        }
    }
    Ok(())
}

fn read_phyint_setting<'a>(
    phyint: &mut Phyint,
    key: Word<'_>,
    rest: &mut impl Iterator<Item = Word<'a>>,
    remarks: &mut Vec<Remark>,
) -> Result<(), Diagnostic> {
    match key.text {
        "upstream" => phyint.role = Role::Upstream,
        "downstream" => phyint.role = Role::Downstream,
        "disabled" => phyint.role = Role::Disabled,
        "ratelimit" => read_ratelimit(value_of(key, rest)?, remarks)?,
        "threshold" => phyint.threshold = read_threshold(value_of(key, rest)?, remarks)?,
        "altnet" => {
            if let Some(altnet) = read_altnet(value_of(key, rest)?, remarks)? {
                phyint.altnets.push(altnet);
            }
        }
        "whitelist" | "blacklist" => {
            let allow = key.text == "whitelist";
            let groups = read_groups(value_of(key, rest)?, remarks)?;
            phyint.rules.push(Rule { allow, groups });
        }
        _ => {
            let options = "upstream, downstream, disabled, ratelimit, threshold, altnet, whitelist, blacklist";
            return Err(key.fault(&format!("{options} or the next phyint")));
        }
    }
    Ok(())
}

fn read_ratelimit(word: Word<'_>, remarks: &mut Vec<Remark>) -> Result<(), Diagnostic> {
    let limit = atoi(word.text);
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
