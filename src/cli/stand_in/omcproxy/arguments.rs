//! omcproxy's command line, which is all its configuration.

use mcastd_config::Escaped;
use tracing::level_filters::LevelFilter;

use super::scope::Scope;
use crate::cli::import::atoi;
use crate::daemon::{Facility, LogSettings, LogTarget, Syslog};

pub const USAGE: &str = "\
Usage: omcproxy [-h] [-v[LEVEL]] UPLINK,DOWNLINK[,DOWNLINK...][,scope=SCOPE]...

  SCOPE     The narrowest groups to pass: realm, admin, site, organization, or global (the default)
  -vLEVEL   Log up to this level of syslog; 4 by default, and 7 with a plain -v
  -h        Print this
";

const SYSLOG: Syslog = Syslog {
    ident: super::NAME,
    facility: Facility::Daemon,
};

#[derive(Debug, PartialEq)]
pub enum Request {
    Run(Arguments),
    Help,
}

#[derive(Debug, PartialEq)]
pub struct Arguments {
    /// Each has its own uplink, and at least one downlink.
    pub proxies: Vec<Proxy>,
    pub log: LogSettings,
}

#[derive(Debug, PartialEq)]
pub struct Proxy {
    pub uplink: String,
    pub downlinks: Vec<String>,
    pub scope: Scope,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Misuse {
    #[error("the flag `{}` is not supported; there are -v and -h", Escaped(.0))]
    Flag(String),
    #[error("the option `{}` is not supported; there is only `scope=`", Escaped(.0))]
    Option(String),
    #[error("the scope `{}` is none of realm, admin, site, organization and global", Escaped(.0))]
    Scope(String),
    #[error("`{}` names no uplink", Escaped(.0))]
    NoUplink(String),
    #[error("`{}` is both an uplink and a downlink, and a link can have only one role", Escaped(.0))]
    BothRoles(String),
}

pub fn parse(words: impl Iterator<Item = String>) -> Result<Request, Misuse> {
    let words = Vec::from_iter(words);
    if words.is_empty() || words.iter().any(|word| word == "-h") {
        return Ok(Request::Help);
    }
    let mut proxies = Vec::new();
    let mut level = LevelFilter::WARN;
    for word in words {
        if let Some(number) = word.strip_prefix("-v") {
            level = up_to(atoi(number));
        } else if word.starts_with('-') {
            return Err(Misuse::Flag(word));
        } else {
            add_proxy(&mut proxies, &word)?;
        }
    }
    for Proxy { uplink, .. } in &proxies {
        if proxies.iter().any(|proxy| proxy.downlinks.contains(uplink)) {
            return Err(Misuse::BothRoles(uplink.clone()));
        }
    }
    let target = LogTarget::SyslogAndStandardError(SYSLOG);
    let log = LogSettings { target, level };
    Ok(Request::Run(Arguments { proxies, log }))
}

/// From a severity of syslog. 0 stands for no number.
fn up_to(severity: i64) -> LevelFilter {
    match severity {
        1 | 2 => LevelFilter::OFF,
        3 => LevelFilter::ERROR,
        4 | 5 => LevelFilter::WARN,
        6 => LevelFilter::INFO,
        _ => LevelFilter::DEBUG,
    }
}

/// As in omcproxy, a repeated uplink adds to its proxy if it spells out the same scope, and otherwise replaces it.
/// Without a downlink it removes it.
fn add_proxy(proxies: &mut Vec<Proxy>, word: &str) -> Result<(), Misuse> {
    let (links, scope) = split_proxy(word)?;
    let Some((&uplink, added)) = links.split_first() else {
        return Err(Misuse::NoUplink(word.to_owned()));
    };
    let earlier = proxies.extract_if(.., |proxy| proxy.uplink == uplink).next();
    if added.is_empty() {
        return Ok(());
    }
    let mut downlinks = match earlier {
        Some(earlier) if Some(earlier.scope) == scope => earlier.downlinks,
        _ => Vec::new(),
    };
    for &link in added {
        if !downlinks.iter().any(|downlink| downlink == link) {
            downlinks.push(link.to_owned());
        }
    }
    proxies.push(Proxy {
        uplink: uplink.to_owned(),
        downlinks,
        scope: scope.unwrap_or(Scope::Global),
    });
    Ok(())
}

/// The links, and the last scope, wherever that stands.
fn split_proxy(word: &str) -> Result<(Vec<&str>, Option<Scope>), Misuse> {
    let mut links = Vec::new();
    let mut scope_name = None;
    for part in word.split(',').filter(|part| !part.is_empty()) {
        match part.split_once('=') {
            Some(("scope", name)) => scope_name = Some(name),
            Some(_) => return Err(Misuse::Option(part.to_owned())),
            None => links.push(part),
        }
    }
    let scope = scope_name.map(|name| Scope::named(name).ok_or_else(|| Misuse::Scope(name.to_owned())));
    Ok((links, scope.transpose()?))
}
