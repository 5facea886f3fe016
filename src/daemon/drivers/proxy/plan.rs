//! Which ports a configuration calls for, given the links that there are.

use std::cmp::Reverse;

use mcastd_config::{Config, Family, PortSettings, StaticMulticast, is_pattern, name_matches, specificity};
use mcastd_netlink::{LOOPBACK_INDEX, Link, Links};

use crate::amt::inner_address;
use crate::built;
use crate::daemon::kernel::routing::is_trunk;
use crate::membership::Filter;
use crate::membership::router::Census;
use crate::proxy::{PortConfig, StaticLink, StaticRules};
use crate::sorted::{SortedMap, SortedSet};

/// How the name of each of PIM's register tunnels begins.
pub const REGISTER_DEVICE: &str = "pim-reg";
/// Those of the veth pair between a PE and PIM. The second is a port.
pub const HAIRPIN_ENDS: [&str; 2] = ["pim-pe", "pim-core"];

/// One for each instance of IGMP or MLD, by name.
pub type Censuses = SortedMap<(Family, String), Census>;

#[derive(Default)]
pub struct Plan {
    /// Upstreams come first, so that they get a slot where there are too few.
    entries: Vec<Entry>,
    statics: StaticMulticast,
    /// The names and patterns that `interfaces` disables.
    disabled: Vec<(String, Family)>,
    /// Ours, which no pattern takes.
    devices: Vec<String>,
    /// The interfaces on which PIM runs.
    pim: Vec<(Family, String)>,
}

/// Its name may be a pattern.
struct Entry {
    family: Family,
    config: PortConfig,
    /// A disabled one still keeps a wider pattern off its links.
    is_enabled: bool,
}

/// An interface that is to have a port.
#[derive(PartialEq)]
pub struct Assignment {
    pub family: Family,
    pub name: String,
    /// The place of its entry, or `None` if only PIM or static routes and joins name it.
    entry: Option<usize>,
}

impl Plan {
    /// An instance that stays keeps its census.
    pub fn new(config: &Config, censuses: &mut Censuses) -> Self {
        let mut plan = Self {
            entries: Vec::new(),
            statics: config.statics.clone(),
            disabled: config.disabled_interfaces.iter().cloned().collect(),
            devices: config.devices().map(str::to_owned).collect(),
            pim: Vec::new(),
        };
        if built::PIM {
            for pim in &config.pim {
                plan.pim.extend(
                    pim.interfaces
                        .iter()
                        .map(|interface| (pim.family, interface.name.clone())),
                );
            }
        }
        plan.add_upstreams(config);
        plan.add_downstreams(config, censuses);
        plan.add_devices(config);
        plan
    }

    fn add(&mut self, family: Family, config: PortConfig, is_enabled: bool) {
        self.entries.push(Entry {
            family,
            config,
            is_enabled,
        });
    }

    fn add_upstreams(&mut self, config: &Config) {
        for instance in &config.proxies {
            for upstream in &instance.interfaces {
                let mut upstream = Box::new(upstream.clone());
                let is_gateway = config.amt.gateways.iter().any(|gateway| gateway.name == upstream.name);
                // A gateway's device may never get a link-local address, and would rank last without one.
                if is_gateway && instance.family == Family::Ipv6 {
                    upstream.sender_address.get_or_insert(inner_address(Family::Ipv6, 2));
                }
                let is_enabled = upstream.enabled;
                self.add(instance.family, PortConfig::Upstream(upstream), is_enabled);
            }
        }
    }

    fn add_downstreams(&mut self, config: &Config, censuses: &mut Censuses) {
        let mut earlier = std::mem::take(censuses);
        for instance in &config.queriers {
            let key = (instance.family, instance.name.clone());
            let census = earlier.remove(&key).unwrap_or_default();
            for downstream in &instance.interfaces {
                let port = PortConfig::Downstream(downstream.clone().into(), census.clone());
                self.add(instance.family, port, downstream.enabled);
            }
            censuses.insert(key, census);
        }
    }

    fn add_devices(&mut self, config: &Config) {
        if let Some(relay) = &config.amt.relay {
            for family in Family::BOTH {
                self.add(family, PortConfig::Tunnels(relay.interface.clone()), true);
            }
        }
        for vpn in &config.vpns {
            for instance in &vpn.families {
                let port = PortConfig::Transit {
                    device: vpn.device.clone(),
                    table_name: vpn.name.clone(),
                };
                self.add(instance.family, port, true);
            }
        }
    }

    /// In the order in which the ports are to be made.
    pub fn assign(&self, links: &Links) -> Vec<Assignment> {
        let mut assignments = Vec::new();
        for family in Family::BOTH {
            let mut roles = self.named_roles(family);
            roles.extend(self.matched_roles(family, links));
            let taken = roles.iter().map(|(_, name)| name.clone()).collect();
            assignments.extend(roles.into_iter().map(|(entry, name)| Assignment {
                family,
                name,
                entry: Some(entry),
            }));
            for name in self.static_names(family, links, &taken) {
                assignments.push(Assignment {
                    family,
                    name,
                    entry: None,
                });
            }
        }
        assignments.sort_by_key(|assignment| assignment.entry.unwrap_or(usize::MAX));
        assignments
    }

    fn entries_of(&self, family: Family) -> impl Iterator<Item = (usize, &Entry)> {
        self.entries
            .iter()
            .enumerate()
            .filter(move |(_, entry)| entry.family == family)
    }

    fn named_roles(&self, family: Family) -> Vec<(usize, String)> {
        self.entries_of(family)
            .filter(|(_, entry)| entry.is_enabled && !entry.is_pattern())
            .map(|(place, entry)| (place, entry.config.name().to_owned()))
            .collect()
    }

    /// An exact entry wins over a pattern, and a pattern with more characters over one with fewer.
    fn matched_roles(&self, family: Family, links: &Links) -> Vec<(usize, String)> {
        let (mut patterns, exact): (Vec<_>, Vec<_>) =
            self.entries_of(family).partition(|(_, entry)| entry.is_pattern());
        if patterns.is_empty() {
            return Vec::new();
        }
        patterns.sort_by_key(|(_, entry)| Reverse(specificity(entry.config.name())));
        let exact_names: SortedSet<_> = exact.iter().map(|(_, entry)| entry.config.name()).collect();
        let mut roles = Vec::new();
        for link in self.matchable(family, links) {
            if link.names().any(|name| exact_names.contains(name.as_str())) {
                continue;
            }
            let best = patterns
                .iter()
                .find(|(_, entry)| name_matches(entry.config.name(), &link.name));
            if let Some((place, entry)) = best
                && entry.is_enabled
            {
                roles.push((*place, link.name.clone()));
            }
        }
        roles
    }

    /// The interfaces that PIM or static routes and joins name, and that have no other role.
    fn static_names(&self, family: Family, links: &Links, taken: &SortedSet<String>) -> SortedSet<String> {
        let mentioned = SortedSet::from_iter(self.statics.names(family));
        let (patterns, exact): (Vec<_>, Vec<_>) = mentioned.into_iter().partition(|name| is_pattern(name));
        let enabled = exact.into_iter().filter(|name| !self.is_disabled(family, name));
        let mut names: SortedSet<_> = enabled.map(str::to_owned).collect();
        if !patterns.is_empty() {
            for link in self.matchable(family, links) {
                let is_named = link.names().any(|name| taken.contains(name) || names.contains(name));
                if !is_named && patterns.iter().any(|pattern| name_matches(pattern, &link.name)) {
                    names.insert(link.name.clone());
                }
            }
        }
        if self.has_pim(family) {
            let of_family = self.pim.iter().filter(|(other, _)| *other == family);
            names.extend(of_family.map(|(_, name)| name.clone()));
            let tunnels = links
                .iter()
                .filter(|link| self.has_tunnels(&link.name) && link.name != HAIRPIN_ENDS[0]);
            names.extend(tunnels.map(|link| link.name.clone()));
        }
        names.retain(|name| !taken.contains(name));
        names
    }

    fn has_pim(&self, family: Family) -> bool {
        built::PIM && self.pim.iter().any(|(other, _)| *other == family)
    }

    fn is_register_tunnel(&self, name: &str) -> bool {
        built::PIM && !self.pim.is_empty() && name.starts_with(REGISTER_DEVICE)
    }

    /// Whether it is a device that comes and goes with PIM, and that we have made.
    fn has_tunnels(&self, name: &str) -> bool {
        self.is_register_tunnel(name) || (built::PIM && !self.pim.is_empty() && HAIRPIN_ENDS.contains(&name))
    }

    /// An upstream that a pattern has matched stays one.
    pub fn runs_pim(&self, assignment: &Assignment) -> bool {
        let Assignment { family, name, entry } = assignment;
        let is_upstream = entry.is_some_and(|place| matches!(self.entries[place].config, PortConfig::Upstream(_)));
        let is_listed = || self.pim.iter().any(|(other, listed)| other == family && listed == name);
        self.has_pim(*family) && !is_upstream && (self.is_register_tunnel(name) || is_listed())
    }

    fn is_disabled(&self, family: Family, name: &str) -> bool {
        self.disabled
            .iter()
            .any(|(pattern, disabled)| *disabled == family && name_matches(pattern, name))
    }

    /// The links that a pattern may take. A port of a bridge or bond would get no packets.
    fn matchable<'a>(&self, family: Family, links: &'a Links) -> impl Iterator<Item = &'a Link> {
        links.iter().filter(move |link| {
            let is_port = link
                .master
                .and_then(|index| links.get(index))
                .is_some_and(|master| !master.is_vrf);
            let is_ours = self.devices.contains(&link.name) || is_trunk(&link.name) || self.has_tunnels(&link.name);
            link.index != LOOPBACK_INDEX
                && !link.is_vrf
                && !is_port
                && !is_ours
                && !self.is_disabled(family, &link.name)
        })
    }

    pub fn port_config(&self, assignment: &Assignment) -> PortConfig {
        if let Some(place) = assignment.entry {
            return self.entries[place].config.named(&assignment.name);
        }
        if self.has_tunnels(&assignment.name) {
            return PortConfig::Tunnels(assignment.name.clone());
        }
        let mut settings = PortSettings::default();
        let matching = self
            .statics
            .interfaces
            .iter()
            .filter(|entry| name_matches(&entry.name, &assignment.name));
        if let Some(entry) = matching.max_by_key(|entry| (!is_pattern(&entry.name), specificity(&entry.name)))
            && assignment.family == Family::Ipv4
        {
            settings.ttl_threshold = entry.ttl_threshold;
        }
        PortConfig::Static(Box::new(StaticLink {
            name: assignment.name.clone(),
            settings,
        }))
    }

    /// The pattern that has matched the interface, unless it is named itself.
    pub fn pattern(&self, assignment: &Assignment) -> Option<String> {
        let names = match assignment.entry {
            Some(place) => vec![self.entries[place].config.name()],
            None => self.statics.names(assignment.family),
        };
        if names.contains(&assignment.name.as_str()) {
            return None;
        }
        names
            .into_iter()
            .find(|pattern| name_matches(pattern, &assignment.name))
            .map(str::to_owned)
    }

    pub fn static_rules(&self, assignment: &Assignment) -> StaticRules {
        let is_for_it = |family, pattern: &str| family == assignment.family && name_matches(pattern, &assignment.name);
        let routes = self
            .statics
            .routes
            .iter()
            .filter(|route| is_for_it(route.family(), &route.from));
        let mut rules = StaticRules {
            routes: routes.cloned().collect(),
            joins: SortedMap::new(),
        };
        let joins = self
            .statics
            .joins
            .iter()
            .filter(|join| is_for_it(join.family(), &join.interface));
        let mut sources_by_group = SortedMap::<_, Vec<_>>::new();
        for (group, source) in joins.flat_map(|join| join.memberships()) {
            if !Family::is_link_local_group(group) {
                sources_by_group.entry(group).or_default().push(source);
            }
        }
        for (group, sources) in sources_by_group {
            let named: Option<_> = sources.into_iter().collect();
            rules
                .joins
                .insert(group, named.map_or_else(Filter::any_source, Filter::include));
        }
        rules
    }

    /// The enabled patterns that match none of the assigned interfaces.
    pub fn unmatched_patterns(&self, assignments: &[Assignment]) -> Vec<String> {
        let enabled = self.entries.iter().filter(|entry| entry.is_enabled);
        let mut names: SortedSet<_> = enabled.map(|entry| entry.config.name()).collect();
        names.extend(Family::BOTH.into_iter().flat_map(|family| self.statics.names(family)));
        let is_matched = |pattern: &str| assignments.iter().any(|assigned| name_matches(pattern, &assigned.name));
        names
            .into_iter()
            .filter(|name| is_pattern(name) && !is_matched(name))
            .map(str::to_owned)
            .collect()
    }
}

impl Entry {
    /// The name of a device that we make is taken as it is.
    fn is_pattern(&self) -> bool {
        let is_device = matches!(self.config, PortConfig::Tunnels(_) | PortConfig::Transit { .. });
        !is_device && is_pattern(self.config.name())
    }
}
