//! The settings of each gateway.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::{AMT_PORT, check_family};
use crate::load::leaf::{Address, OneOf, UINT32};
use crate::load::name::{DeviceName, InterfaceName};
use crate::load::reader::Reader;
use crate::model::Context;
use crate::model::interfaces::Role;
use crate::model::upstream::{ProxyInstance, Upstream};
use crate::{Family, Version};

/// RFC 7450 section 7.1.1.
const WELL_KNOWN_DISCOVERY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 52, 193, 1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gateway {
    /// The tun device.
    pub name: String,
    /// Whether each source's relay is looked up in DNS. `relays` then serve what DNS has no record for.
    pub driad: bool,
    /// In the order in which they are tried.
    pub relays: Vec<RelayCandidate>,
    pub relay_port: u16,
    pub upstream_interface: Option<String>,
    /// Empty for those of /etc/resolv.conf.
    pub dns_servers: Vec<IpAddr>,
    pub discovery: Retransmission,
    pub request: Retransmission,
    pub unreachable_retries: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct RelayCandidate {
    pub address: IpAddr,
    /// Whether the address is asked for the relay's, rather than being it.
    pub discover: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retransmission {
    pub initial_timeout: Duration,
    pub count: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum DiscoveryMethod {
    AmtSolicit,
    DnsReverseIp,
}

const DISCOVERY_METHODS: [(&str, DiscoveryMethod); 2] = [
    ("ietf-amt:by-amt-solicit", DiscoveryMethod::AmtSolicit),
    ("ietf-amt:by-dns-reverse-ip", DiscoveryMethod::DnsReverseIp),
];

const READ_ONLY: [&str; 10] = [
    "local-address",
    "local-port",
    "tunnel-state",
    "discontinuity-time",
    "mcastd:status",
    "relay-discovery-message-count",
    "relay-advertisement-message-count",
    "request-message-count",
    "membership-query-message-count",
    "membership-update-message-count",
];

impl Retransmission {
    fn overridden(self, entry: &mut Reader<'_>, timeout_leaf: &'static str, count_leaf: &'static str) -> Self {
        let initial_timeout = entry.seconds(timeout_leaf, 1..=u32::MAX.into());
        let count = entry.leaf(count_leaf, UINT32);
        Self {
            initial_timeout: initial_timeout.unwrap_or(self.initial_timeout),
            count: count.unwrap_or(self.count),
        }
    }
}

impl Gateway {
    /// A gateway with the defaults, for these relays.
    pub fn new(name: &str, relays: Vec<RelayCandidate>) -> Self {
        let retransmission = Retransmission {
            initial_timeout: Duration::from_secs(1),
            count: 3,
        };
        Self {
            name: name.to_owned(),
            driad: false,
            relays,
            relay_port: AMT_PORT,
            upstream_interface: None,
            dns_servers: Vec::new(),
            discovery: retransmission,
            request: retransmission,
            unreachable_retries: 2,
        }
    }

    pub(super) fn read_all(gateway: &mut Reader<'_>, context: &mut Context, proxies: &[ProxyInstance]) -> Vec<Self> {
        gateway.read_only(&["gateway-message-statistics"]);
        let gateways = gateway.container("pseudo-interfaces", |interfaces| {
            interfaces.formerly("interface", "pseudo-interface");
            interfaces.list("interface", &["name"], |entry| {
                Some(Self::read(entry, context, proxies))
            })
        });
        gateways.unwrap_or_default()
    }

    fn read(entry: &mut Reader<'_>, context: &mut Context, proxies: &[ProxyInstance]) -> Self {
        entry.read_only(&READ_ONLY);
        entry.formerly("name", "interface");
        let name = entry.mandatory("name", DeviceName).unwrap_or_default();
        let method = entry.leaf("discovery-method", OneOf(&DISCOVERY_METHODS));
        let default = Self::new(&name, read_relays(entry, method));
        let gateway = Self {
            driad: method == Some(DiscoveryMethod::DnsReverseIp),
            discovery: default
                .discovery
                .overridden(entry, "discovery-timeout", "discovery-retrans-count"),
            request: default
                .request
                .overridden(entry, "request-timeout", "request-retrans-count"),
            relay_port: entry.leaf("relay-port", 1..=u16::MAX).unwrap_or(default.relay_port),
            upstream_interface: entry.leaf("upstream-interface", InterfaceName),
            dns_servers: entry.leaf_list("mcastd:dns-server", Address::Unicast(None)),
            unreachable_retries: entry
                .leaf("dest-unreach-retry-count", UINT32)
                .unwrap_or(default.unreachable_retries),
            ..default
        };
        gateway.check(entry, context, proxies);
        context.interfaces.refer(&gateway.name, None);
        if let Some(upstream_interface) = &gateway.upstream_interface {
            context.interfaces.refer(upstream_interface, None);
        }
        gateway
    }

    fn check(&self, entry: &Reader<'_>, context: &Context, proxies: &[ProxyInstance]) {
        let name = &self.name;
        if !self.driad && !self.dns_servers.is_empty() {
            entry.conflict(
                "mcastd:dns-server",
                "`dns-server` needs `discovery-method: by-dns-reverse-ip`",
            );
        }
        if let Some(role) = context.interfaces.role_other_than(name, Role::Upstream) {
            entry.conflict(
                "name",
                format!("`{name}` is already {role}, and a gateway's device can only be an upstream"),
            );
        }
        if self.upstream_interface.as_ref() == Some(name) {
            entry.conflict(
                "upstream-interface",
                "this is the link towards the relay, not the gateway's own device",
            );
        }
        let is_ours_and_old = |upstream: &Upstream| upstream.name == *name && upstream.version != Version::V3;
        for proxy in proxies {
            if proxy.interfaces.iter().any(is_ours_and_old) {
                let leaf = proxy.family.pick("igmp-version: 3", "mld-version: 2");
                entry.warn(
                    "name",
                    format!("the upstream `{name}` cannot ask for a source until it has `{leaf}`"),
                );
            }
        }
    }
}

/// A relay's own address comes before discovery, unless the file asks for discovery by name.
fn read_relays(entry: &mut Reader<'_>, method: Option<DiscoveryMethod>) -> Vec<RelayCandidate> {
    let mut discovery = entry.leaf("relay-discovery-address", Address::Unicast(None));
    let relay = entry.leaf("relay-address", Address::Unicast(None));
    if let Some(discovery) = discovery {
        check_family(
            entry,
            "relay-address",
            relay,
            Family::of(discovery),
            "relay-discovery-address",
        );
    } else if relay.is_none() && method != Some(DiscoveryMethod::DnsReverseIp) {
        discovery = Some(WELL_KNOWN_DISCOVERY_ADDRESS.into());
    }

    let mut relays = Vec::new();
    if let Some(address) = relay {
        relays.push(RelayCandidate {
            address,
            discover: false,
        });
    }
    if let Some(address) = discovery {
        relays.push(RelayCandidate {
            address,
            discover: true,
        });
    }
    if method == Some(DiscoveryMethod::AmtSolicit) {
        relays.reverse();
    }
    relays
}
