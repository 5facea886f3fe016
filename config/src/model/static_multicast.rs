//! Routes and joins that the operator fixes. They are ours: the IETF's models have none.

use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::Value;

use super::Context;
use crate::load::leaf::{ANY_TEXT, LeafType, Prefix};
use crate::load::name::InterfacePattern;
use crate::load::reader::Reader;
use crate::{Family, name_matches};

pub(super) const NODE: &str = "mcastd:static-multicast";
/// Each address of a join's prefixes is a membership of its own.
const MAX_MEMBERSHIPS: u128 = 16_384;

/// Wherever it names an interface, that may be a pattern.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StaticMulticast {
    /// The first that matches a flow decides.
    pub routes: Vec<StaticRoute>,
    pub joins: Vec<StaticJoin>,
    pub interfaces: Vec<StaticInterface>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    pub from: String,
    /// `None` for any source.
    pub sources: Option<IpNet>,
    pub groups: IpNet,
    pub to: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticJoin {
    pub interface: String,
    /// `None` for any source.
    pub sources: Option<IpNet>,
    pub groups: IpNet,
}

/// The settings of an interface that is neither upstream nor downstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticInterface {
    pub name: String,
    pub ttl_threshold: u8,
}

impl StaticMulticast {
    /// The interfaces that routes and joins of the family name, with repeats.
    pub fn names(&self, family: Family) -> Vec<&str> {
        let mut names = Vec::new();
        for route in self.routes.iter().filter(|route| route.family() == family) {
            names.push(route.from.as_str());
            names.extend(route.to.iter().map(String::as_str));
        }
        for join in self.joins.iter().filter(|join| join.family() == family) {
            names.push(&join.interface);
        }
        names
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.joins.is_empty()
    }

    pub(super) fn read(body: &mut Reader<'_>, context: &mut Context) -> Self {
        body.read_only(&["status"]);
        let mut memberships = 0;
        let mut statics = Self {
            routes: body.list("route", &["name"], StaticRoute::read),
            joins: body.list("join", &["name"], |entry| StaticJoin::read(entry, &mut memberships)),
            interfaces: Vec::new(),
        };
        for family in Family::BOTH {
            for name in statics.names(family) {
                context.interfaces.refer(name, Some(family));
            }
        }
        let ipv4_names = statics.names(Family::Ipv4);
        let interfaces = body.list("interface", &["name"], |entry| {
            StaticInterface::read(entry, &ipv4_names, context)
        });
        statics.interfaces = interfaces;
        statics
    }
}

impl StaticRoute {
    pub fn family(&self) -> Family {
        Family::of(self.groups.addr())
    }

    pub fn matches(&self, source: IpAddr, group: IpAddr) -> bool {
        self.groups.contains(&group) && self.sources.is_none_or(|sources| sources.contains(&source))
    }

    pub fn leads_to(&self, name: &str) -> bool {
        self.to.iter().any(|pattern| name_matches(pattern, name))
    }

    fn read(entry: &mut Reader<'_>) -> Option<Self> {
        entry.mandatory("name", ANY_TEXT);
        let from = entry.mandatory("from", InterfacePattern);
        let to = entry.leaf_list("to", InterfacePattern);
        let (sources, groups) = read_prefixes(entry)?;
        let from = from?;
        if to.is_empty() {
            entry.warn("", "it has no `to`, so it only keeps later routes from matching");
        } else if to == [from.as_str()] && !crate::is_pattern(&from) {
            entry.warn("to", "nothing is sent back to the interface that it came from");
        }
        Some(Self {
            from,
            sources,
            groups,
            to,
        })
    }
}

impl StaticJoin {
    pub fn family(&self) -> Family {
        Family::of(self.groups.addr())
    }

    /// Each group, with each source or with `None` for any.
    pub fn memberships(&self) -> Vec<(IpAddr, Option<IpAddr>)> {
        let sources = match self.sources {
            Some(sources) => addresses(sources).map(Some).collect(),
            None => vec![None],
        };
        let mut memberships = Vec::new();
        for group in addresses(self.groups) {
            memberships.extend(sources.iter().map(|&source| (group, source)));
        }
        memberships
    }

    /// `total` counts the memberships of all joins.
    fn read(entry: &mut Reader<'_>, total: &mut u128) -> Option<Self> {
        entry.mandatory("name", ANY_TEXT);
        let interface = entry.mandatory("interface", InterfacePattern);
        let (sources, groups) = read_prefixes(entry)?;
        *total = total.saturating_add(size(groups).saturating_mul(sources.map_or(1, size)));
        if *total > MAX_MEMBERSHIPS {
            let message =
                format!("each group and source is joined by itself, and all joins may make {MAX_MEMBERSHIPS}");
            entry.conflict("group", message);
            return None;
        }
        Some(Self {
            interface: interface?,
            sources,
            groups,
        })
    }
}

impl StaticInterface {
    fn read(entry: &mut Reader<'_>, used_names: &[&str], context: &Context) -> Option<Self> {
        let name = entry.mandatory("name", InterfacePattern);
        let ttl_threshold = entry.mandatory("ttl-threshold", 1..=254u8);
        let name = name?;
        if let Some(role) = context.interfaces.role(&name, Family::Ipv4) {
            entry.conflict("name", format!("`{name}` is {role}, so set `ttl-threshold` there"));
        } else if !used_names
            .iter()
            .any(|used| name_matches(used, &name) || name_matches(&name, used))
        {
            entry.warn("name", format!("no IPv4 route names `{name}`"));
        }
        Some(Self {
            name,
            ttl_threshold: ttl_threshold?,
        })
    }
}

/// The sources and the groups.
fn read_prefixes(entry: &mut Reader<'_>) -> Option<(Option<IpNet>, IpNet)> {
    let groups = entry.mandatory("group", AddressOrPrefix(Prefix::Groups(None)));
    let family = groups.map(|groups| Family::of(groups.addr()));
    let sources = entry.leaf("source", AddressOrPrefix(Prefix::Sources(family)));
    let groups = groups?;
    if Family::is_link_local_group(groups.network()) && Family::is_link_local_group(groups.broadcast()) {
        entry.warn("group", "link-local groups are never routed or reported");
    }
    Some((sources, groups))
}

fn size(prefix: IpNet) -> u128 {
    2u128.saturating_pow((prefix.max_prefix_len() - prefix.prefix_len()).into())
}

/// With the first and the last, unlike [`IpNet::hosts`].
fn addresses(prefix: IpNet) -> impl Iterator<Item = IpAddr> {
    let singles = prefix.subnets(prefix.max_prefix_len());
    singles.into_iter().flatten().map(|single| single.addr())
}

/// An address stands for the prefix that has only it.
struct AddressOrPrefix(Prefix);

fn with_length(text: &str) -> String {
    match text.trim().parse::<IpAddr>() {
        Ok(address) => IpNet::from(address).to_string(),
        Err(_) => text.to_owned(),
    }
}

impl LeafType for AddressOrPrefix {
    type Value = IpNet;

    fn read(&self, text: &str) -> Option<(IpNet, Value)> {
        self.0.read(&with_length(text))
    }

    fn expected(&self) -> String {
        format!("{}, or one such address", self.0.expected())
    }

    fn doubt(&self, text: &str) -> Option<String> {
        self.0.doubt(&with_length(text))
    }
}
