//! ietf-access-control-list (RFC 8519), as far as it can describe sources and groups.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::Family;
use crate::load::leaf::{OneOf, Prefix, Text};
use crate::load::nearest;
use crate::load::reader::Reader;

const NAME: Text = Text(1..=64);
const SENSELESS: &str = "a membership has only a source and a group to match";

/// The first matching entry decides, and no match denies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acl {
    pub name: String,
    pub entries: Vec<AclEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AclEntry {
    /// `None` matches both families.
    pub family: Option<Family>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub accept: bool,
}

impl AclEntry {
    /// `None` stands for either family.
    fn applies_in(&self, family: Option<Family>) -> bool {
        family.is_none() || self.family.is_none() || self.family == family
    }

    fn matches_destination(&self, destination: IpAddr) -> bool {
        self.applies_in(Some(Family::of(destination)))
            && self.destination.is_none_or(|network| network.contains(&destination))
    }
}

impl Acl {
    pub fn permits(&self, source: IpAddr, destination: IpAddr) -> bool {
        self.entries_for(destination)
            .find(|entry| entry.source.is_none_or(|network| network.contains(&source)))
            .is_some_and(|entry| entry.accept)
    }

    /// Whether an any-source membership of the group could receive anything.
    pub fn permits_some_source(&self, group: IpAddr) -> bool {
        self.entries_for(group)
            .find(|entry| entry.accept || entry.source.is_none_or(|network| network.prefix_len() == 0))
            .is_some_and(|entry| entry.accept)
    }

    /// The single hosts that the list names, and permits, as sources of the group.
    pub fn named_sources(&self, group: IpAddr) -> impl Iterator<Item = IpAddr> {
        let hosts = self.entries_for(group).filter_map(|entry| entry.source).filter(is_host);
        hosts
            .map(|network| network.addr())
            .filter(move |&source| self.permits(source, group))
    }

    pub(super) fn accepts_only_named_sources(&self) -> bool {
        self.entries
            .iter()
            .all(|entry| !entry.accept || entry.source.as_ref().is_some_and(is_host))
    }

    fn entries_for(&self, destination: IpAddr) -> impl Iterator<Item = &AclEntry> {
        self.entries
            .iter()
            .filter(move |entry| entry.matches_destination(destination))
    }
}

pub(super) fn is_of_groups(network: IpNet) -> bool {
    network.addr().is_multicast()
}

fn has_no_group(network: &IpNet) -> bool {
    let first_group = Family::of(network.addr()).pick(
        IpAddr::from([224, 0, 0, 0]),
        IpAddr::from([0xff00, 0, 0, 0, 0, 0, 0, 0]),
    );
    !is_of_groups(*network) && !network.contains(&first_group)
}

fn is_host(network: &IpNet) -> bool {
    network.prefix_len() == network.max_prefix_len()
}

pub(super) struct Acls(BTreeMap<String, Arc<Acl>>);

/// Each type of list with the families that it may match.
const TYPES: [(&str, &[Family]); 5] = [
    ("ietf-access-control-list:ipv4-acl-type", &[Family::Ipv4]),
    ("ietf-access-control-list:ipv6-acl-type", &[Family::Ipv6]),
    ("ietf-access-control-list:mixed-eth-ipv4-ipv6-acl-type", &Family::BOTH),
    ("ietf-access-control-list:mixed-eth-ipv4-acl-type", &[Family::Ipv4]),
    ("ietf-access-control-list:mixed-eth-ipv6-acl-type", &[Family::Ipv6]),
];

const ACTIONS: [(&str, bool); 3] = [
    ("ietf-access-control-list:accept", true),
    ("ietf-access-control-list:drop", false),
    ("ietf-access-control-list:reject", false),
];

impl Acls {
    pub fn read(root: &mut Reader<'_>) -> Self {
        let lists = root.container("ietf-access-control-list:acls", |acls| {
            acls.unsupported(&["attachment-points"], "name the list in a policy leaf instead");
            acls.list("acl", &["name"], read_acl)
        });
        let mut by_name = BTreeMap::new();
        for acl in lists.unwrap_or_default() {
            by_name.insert(acl.name.clone(), Arc::new(acl));
        }
        Self(by_name)
    }

    /// Reads a leaf that names a list of channels, to be used in `family` or in both.
    pub fn reference(&self, reader: &mut Reader<'_>, leaf: &'static str, family: Option<Family>) -> Option<Arc<Acl>> {
        let name = reader.leaf(leaf, NAME)?;
        self.resolve(reader, leaf, &name, family)
    }

    /// Reads a leaf that names a list whose destinations are a relay's addresses.
    pub fn of_gateways(&self, reader: &mut Reader<'_>, leaf: &'static str) -> Option<Arc<Acl>> {
        let name = reader.leaf(leaf, NAME)?;
        self.find(reader, leaf, &name)
    }

    /// Finds a list of channels, and warns if it cannot do what was meant.
    pub fn resolve(
        &self,
        reader: &Reader<'_>,
        leaf: &'static str,
        name: &str,
        family: Option<Family>,
    ) -> Option<Arc<Acl>> {
        let acl = self.find(reader, leaf, name)?;
        if !acl.entries.iter().any(|entry| entry.accept && entry.applies_in(family)) {
            let place = family.map(|family| format!(" in {family}")).unwrap_or_default();
            reader.warn(leaf, format!("the ACL `{name}` accepts nothing{place}"));
        }
        let mut destinations = acl.entries.iter().filter_map(|entry| entry.destination);
        if let Some(network) = destinations.find(has_no_group) {
            let remedy = "a sender belongs in the source network";
            reader.warn(
                leaf,
                format!("the ACL `{name}` has the destination {network}, which holds no group; {remedy}"),
            );
        }
        Some(acl)
    }

    fn find(&self, reader: &Reader<'_>, leaf: &'static str, name: &str) -> Option<Arc<Acl>> {
        let acl = self.0.get(name).cloned();
        if acl.is_none() {
            reader.conflict_with(leaf, || {
                let hint = match nearest(name, self.0.keys().map(String::as_str)) {
                    Some(guess) => format!("; did you mean `{guess}`?"),
                    None => String::new(),
                };
                format!("expected the name of an ACL under /acls, found `{name}`{hint}")
            });
        }
        acl
    }
}

fn read_acl(acl: &mut Reader<'_>) -> Option<Acl> {
    let name = acl.mandatory("name", NAME);
    let families = acl.leaf("type", OneOf(&TYPES));
    let entries = acl.list_in("aces", "ace", &["name"], |ace| {
        read_entry(ace, families.unwrap_or(&Family::BOTH))
    });
    // The model allows a match only in a list that has a type.
    let used: Vec<_> = Family::BOTH
        .into_iter()
        .filter(|&family| entries.iter().any(|entry| entry.family == Some(family)))
        .collect();
    if let Some((identity, _)) = TYPES.iter().find(|(_, families)| *families == used) {
        acl.supply("type", (*identity).into());
    }
    Some(Acl { name: name?, entries })
}

fn read_entry(ace: &mut Reader<'_>, families: &[Family]) -> Option<AclEntry> {
    ace.mandatory("name", NAME);
    ace.read_only(&["statistics"]);
    let mut entry = AclEntry {
        family: None,
        source: None,
        destination: None,
        accept: false,
    };
    ace.warn_if_empty("matches", "every source and group");
    ace.container("matches", |matches| read_matches(matches, families, &mut entry));
    let Some(accept) = ace.container("actions", read_actions) else {
        ace.conflict(
            "actions",
            "expected `actions: {forwarding: accept}` or `actions: {forwarding: drop}`",
        );
        return None;
    };
    entry.accept = accept?;
    Some(entry)
}

fn read_matches(matches: &mut Reader<'_>, allowed_families: &[Family], entry: &mut AclEntry) {
    matches.unsupported(
        &["eth", "tcp", "udp", "icmp", "egress-interface", "ingress-interface"],
        SENSELESS,
    );
    for family in Family::BOTH {
        let node = family.name();
        matches.warn_if_empty(node, "every source and group of the family");
        let Some((source, destination)) = matches.container(node, |ip| read_networks(ip, family)) else {
            continue;
        };
        if entry.family.is_some() {
            matches.conflict(node, "an entry matches either `ipv4` or `ipv6`, not both");
        } else if !allowed_families.contains(&family) {
            matches.conflict(node, format!("the `type` of this ACL allows no {family} match"));
        }
        entry.family = Some(family);
        entry.source = source;
        entry.destination = destination;
    }
}

/// The source and the destination.
fn read_networks(ip: &mut Reader<'_>, family: Family) -> (Option<IpNet>, Option<IpNet>) {
    ip.unsupported(
        &["dscp", "ecn", "length", "ttl", "protocol", "ihl", "flags", "offset"],
        SENSELESS,
    );
    ip.unsupported(&["identification", "flow-label"], SENSELESS);
    let source_leaf = family.pick("source-ipv4-network", "source-ipv6-network");
    let source = ip.leaf(source_leaf, Prefix::Any(Some(family)));
    if source.is_some_and(is_of_groups) {
        ip.warn(source_leaf, "no source has such an address; a group is the destination");
    }
    let destination_leaf = family.pick("destination-ipv4-network", "destination-ipv6-network");
    let destination = ip.leaf(destination_leaf, Prefix::Any(Some(family)));
    (source, destination)
}

/// Whether the entry accepts.
fn read_actions(actions: &mut Reader<'_>) -> Option<bool> {
    // Refusals are always counted and logged, so the model's default is the only value.
    actions.leaf("logging", OneOf(&[("ietf-access-control-list:log-none", ())]));
    actions.mandatory("forwarding", OneOf(&ACTIONS))
}
