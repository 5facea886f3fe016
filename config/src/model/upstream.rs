//! ietf-igmp-mld-proxy (RFC 9398): the interfaces on which we are a host.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::interfaces::Role;
use super::port::{Boundary, PortSettings};
use super::{Context, NO_INTERFACES};
use crate::load::leaf::{Address, Boolean, Prefix, Seconds};
use crate::load::name::InterfacePattern;
use crate::load::reader::Reader;
use crate::{Family, Version};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxyInstance {
    pub family: Family,
    pub name: String,
    pub interfaces: Vec<Upstream>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub name: String,
    pub enabled: bool,
    pub version: Version,
    pub sender_address: Option<IpAddr>,
    /// The groups that it serves; empty for all.
    pub groups: Vec<IpNet>,
    /// The sources that it serves; empty for all.
    pub sources: Vec<IpNet>,
    /// Of the upstreams that serve a channel and are up, the one with the lowest number is used.
    pub priority: u8,
    /// A channel that brings no data here for so long is also asked for on the next upstream.
    pub silence_timeout: Option<Duration>,
    /// How often memberships are reported although nobody asks.
    pub refresh_interval: Option<Duration>,
    pub forward_lan_sources: bool,
    /// If not empty, it is asked for all that these downstreams want, whatever other upstreams do, and feeds no others.
    pub dedicated_to: Vec<String>,
    pub port: PortSettings,
}

impl ProxyInstance {
    pub(super) fn read(body: &mut Reader<'_>, family: Family, name: &str, context: &mut Context) -> Self {
        let interfaces = body.list_in("interfaces", "interface", &["name"], |entry| {
            Some(Upstream::read(entry, family, context))
        });
        if interfaces.is_empty() {
            body.warn("interfaces", NO_INTERFACES);
        }
        Self {
            family,
            name: name.to_owned(),
            interfaces,
        }
    }
}

impl Upstream {
    /// An upstream of the newest version that serves everything.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            enabled: true,
            version: Version::V3,
            sender_address: None,
            groups: Vec::new(),
            sources: Vec::new(),
            priority: 100,
            silence_timeout: None,
            refresh_interval: None,
            forward_lan_sources: true,
            dedicated_to: Vec::new(),
            port: PortSettings {
                boundary: Boundary::site(),
                ..PortSettings::default()
            },
        }
    }

    fn read(entry: &mut Reader<'_>, family: Family, context: &mut Context) -> Self {
        entry.read_only(&["group", "mcastd:status"]);
        let name = entry.mandatory("name", InterfacePattern).unwrap_or_default();
        let default = Self::new(&name);
        let version_leaf = family.pick("igmp-version", "mld-version");
        let version = entry.leaf(version_leaf, 1..=Version::V3.number(family));
        let place = entry.diagnostic("", String::new());
        context.upstream_places.insert((name.clone(), family), place);
        entry.warn_if_empty("mcastd:group-prefix", "every group");
        entry.warn_if_empty("mcastd:source-prefix", "every source");
        let enabled = entry.leaf("enabled", Boolean).unwrap_or(true);
        let sender_address = entry.leaf("sender-source-address", Address::Own(Some(family)));
        if matches!(sender_address, Some(IpAddr::V6(address)) if !address.is_unicast_link_local()) {
            entry.warn(
                "sender-source-address",
                "routers discard MLD that is not from a link-local address",
            );
        }
        let boundary = Boundary::read_site(entry, Some(family));
        let enabled = context
            .interfaces
            .claim(entry, "name", &name, family, Role::Upstream, enabled);
        Self {
            name,
            enabled,
            version: Version::from_number(family, version.unwrap_or(2)),
            sender_address,
            groups: entry.leaf_list("mcastd:group-prefix", Prefix::Groups(Some(family))),
            sources: entry.leaf_list("mcastd:source-prefix", Prefix::Sources(Some(family))),
            priority: entry.leaf("mcastd:priority", 0..=255u8).unwrap_or(default.priority),
            silence_timeout: entry.leaf("mcastd:silence-timeout", Seconds(100..=3_600_000)),
            refresh_interval: entry.seconds("mcastd:refresh-interval", 1..=31744),
            forward_lan_sources: entry.leaf("mcastd:forward-lan-sources", Boolean).unwrap_or(true),
            dedicated_to: read_dedication(entry),
            port: PortSettings::read(entry, family, boundary),
        }
    }
}

fn read_dedication(entry: &mut Reader<'_>) -> Vec<String> {
    entry.warn_if_empty("mcastd:dedicated-to", "every downstream");
    let downstreams = entry.leaf_list("mcastd:dedicated-to", InterfacePattern);
    for leaf in ["mcastd:priority", "mcastd:source-prefix", "mcastd:silence-timeout"] {
        if entry.has(leaf) && !downstreams.is_empty() {
            entry.conflict(
                leaf,
                "it chooses among upstreams, and one with `dedicated-to` is always asked",
            );
        }
    }
    downstreams
}
