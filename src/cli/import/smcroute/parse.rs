//! Reads smcroute.conf line by line. What smcroute skips is skipped, with a word about it.

use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{Diagnostic, Position, StaticJoin, StaticRoute, name_matches};

use crate::sorted::{SortedMap, SortedSet};

#[derive(Default)]
pub(super) struct Rules {
    /// In the file's order.
    pub routes: Vec<StaticRoute>,
    pub joins: Vec<StaticJoin>,
    pub thresholds: SortedMap<String, u8>,
    pub disabled: SortedSet<String>,
    pub differences: Vec<(String, Diagnostic)>,
}

#[derive(Debug, thiserror::Error)]
enum Skipped {
    #[error("`{0}` is no directive of smcroute")]
    Directive(String),
    #[error("it lacks `{0}`")]
    Lacks(&'static str),
    #[error("`{0}` is no multicast address or prefix")]
    Group(String),
    #[error("`{0}` is no source for that group")]
    Source(String),
}

/// What follows a directive, in any order.
#[derive(Default)]
struct Arguments<'a> {
    from: Option<&'a str>,
    source: Option<&'a str>,
    group: Option<&'a str>,
    to: Vec<&'a str>,
    is_disabled: bool,
    has_mrdisc: bool,
    threshold: Option<&'a str>,
}

impl<'a> Arguments<'a> {
    /// smcroute compares only the start of a word with its keywords, and passes over words that it does not know.
    fn read(mut words: impl Iterator<Item = &'a str>) -> Self {
        let mut arguments = Self::default();
        while let Some(word) = words.next() {
            let is = |keyword| word.starts_with(keyword);
            if is("from") {
                arguments.from = words.next();
            } else if is("source") {
                arguments.source = words.next();
            } else if is("group") {
                arguments.group = words.next();
            } else if is("to") {
                arguments.to.extend(&mut words);
            } else if is("enable") || is("disable") {
                arguments.is_disabled = is("disable");
            } else if is("mrdisc") {
                arguments.has_mrdisc = true;
            } else if is("ttl-threshold") {
                arguments.threshold = words.next();
            }
        }
        arguments
    }

    /// The sources, unless any will do, and the groups.
    fn prefixes(&self) -> Result<(Option<IpNet>, IpNet), Skipped> {
        let group = self.group.ok_or(Skipped::Lacks("group"))?;
        let groups = prefix(group).filter(|groups| groups.addr().is_multicast() && groups.broadcast().is_multicast());
        let groups = groups.ok_or_else(|| Skipped::Group(group.to_owned()))?;
        let Some(source) = self.source else {
            return Ok((None, groups));
        };
        let sources = prefix(source).filter(|sources| sources.addr().is_ipv4() == groups.addr().is_ipv4());
        let sources = sources.ok_or_else(|| Skipped::Source(source.to_owned()))?;
        let is_any = sources.addr().is_unspecified();
        Ok(((!is_any).then_some(sources), groups))
    }

    fn input(&self) -> Result<String, Skipped> {
        Ok(pattern(self.from.ok_or(Skipped::Lacks("from"))?))
    }
}

/// To smcroute, a length of 0 is the same as none.
fn prefix(text: &str) -> Option<IpNet> {
    let (address, length) = text.split_once('/').unwrap_or((text, "0"));
    let address: IpAddr = address.parse().ok()?;
    match length.parse().ok()? {
        0 => Some(address.into()),
        length => Some(IpNet::new(address, length).ok()?.trunc()),
    }
}

/// smcroute writes `eth+` for `eth*`. An address's label, such as `eth0:1`, stands for its link.
fn pattern(name: &str) -> String {
    let link = name.split_once(':').map_or(name, |(link, _)| link);
    match link.strip_suffix('+') {
        Some(start) => format!("{start}*"),
        None => link.to_owned(),
    }
}

impl Rules {
    pub fn note(&mut self, file: &str, line: u64, message: String) {
        let position = Position { line, column: 1 };
        self.differences
            .push((file.to_owned(), Diagnostic::new(Some(position), message)));
    }

    /// Returns the pattern of an `include`.
    pub fn read_line(&mut self, file: &str, line: u64, text: &str) -> Option<String> {
        let mut words = text.split_whitespace().take_while(|word| !word.starts_with('#'));
        let directive = words.next()?;
        let is = |keyword| directive.starts_with(keyword);
        let outcome = if is("include") {
            return words.next().map(str::to_owned);
        } else if is("mgroup") || is("ssmgroup") {
            self.add_join(&Arguments::read(words))
        } else if is("mroute") {
            self.add_route(&Arguments::read(words))
        } else if is("phyint") {
            self.read_phyint(file, line, words)
        } else {
            Err(Skipped::Directive(directive.to_owned()))
        };
        if let Err(reason) = outcome {
            self.note(
                file,
                line,
                format!("the line is skipped, as smcroute skips it: {reason}"),
            );
        }
        None
    }

    fn add_join(&mut self, arguments: &Arguments<'_>) -> Result<(), Skipped> {
        let (sources, groups) = arguments.prefixes()?;
        let join = StaticJoin {
            interface: arguments.input()?,
            sources,
            groups,
        };
        if !self.joins.contains(&join) {
            self.joins.push(join);
        }
        Ok(())
    }

    /// A second line for the same flows adds its outputs to the first.
    fn add_route(&mut self, arguments: &Arguments<'_>) -> Result<(), Skipped> {
        let (sources, groups) = arguments.prefixes()?;
        let from = arguments.input()?;
        let is_same = |route: &StaticRoute| route.from == from && route.sources == sources && route.groups == groups;
        let place = self.routes.iter().position(is_same).unwrap_or(self.routes.len());
        if place == self.routes.len() {
            self.routes.push(StaticRoute {
                from,
                sources,
                groups,
                to: Vec::new(),
            });
        }
        let outputs = &mut self.routes[place].to;
        for output in arguments.to.iter().map(|name| pattern(name)) {
            if !outputs.contains(&output) {
                outputs.push(output);
            }
        }
        Ok(())
    }

    fn read_phyint<'a>(
        &mut self,
        file: &str,
        line: u64,
        mut words: impl Iterator<Item = &'a str>,
    ) -> Result<(), Skipped> {
        let name = pattern(words.next().ok_or(Skipped::Lacks("an interface"))?);
        let arguments = Arguments::read(words);
        if arguments.has_mrdisc {
            let message =
                "`mrdisc` is left out; mcastd sends Multicast Router Discovery on the interfaces under `igmp`";
            self.note(file, line, message.to_owned());
        }
        if let Some(text) = arguments.threshold {
            match text.parse::<u8>() {
                // No TTL is above 255, and one of 255 is hardly meant to pass.
                Ok(threshold @ 1..) => {
                    self.thresholds.insert(name.clone(), threshold.min(254));
                }
                _ => self.note(
                    file,
                    line,
                    format!("the threshold `{text}` is left out, as smcroute leaves it out"),
                ),
            }
        }
        if arguments.is_disabled {
            self.disabled.insert(name);
            return Ok(());
        }
        self.disabled.retain(|disabled| !name_matches(&name, disabled));
        let wider = self.disabled.remove_if(|disabled| name_matches(disabled, &name));
        for pattern in wider {
            let message = format!("`{pattern}` is not disabled, or `{name}` would be too; disable the others by name");
            self.note(file, line, message);
        }
        Ok(())
    }
}
