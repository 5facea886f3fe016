//! ietf-amt: the relay and the gateways.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::Context;
use super::acl::{Acl, is_of_groups};
use super::port::Boundary;
use super::upstream::ProxyInstance;
use crate::load::leaf::{Address, Boolean, DomainName, OneOf, Prefix, UINT32};
use crate::load::name::{DeviceName, InterfaceName};
use crate::load::reader::Reader;
use crate::{Family, Version};

pub const AMT_PORT: u16 = 2268;
/// RFC 7450 section 7.1.1.
const WELL_KNOWN_DISCOVERY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 52, 193, 1);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Amt {
    pub relay: Option<Relay>,
    pub dns_records: Vec<DnsRecord>,
    pub gateways: Vec<Gateway>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relay {
    /// The tun device.
    pub interface: String,
    pub addresses: Vec<RelayAddress>,
    pub secret_rotation: Duration,
    /// Whether a live tunnel's last verified nonce and MAC outlast the secret that made them.
    pub keep_verified_mac: bool,
    pub query_interval: Duration,
    pub robustness: u8,
    pub gateway_policy: Option<Arc<Acl>>,
    pub channel_policy: Option<Arc<Acl>>,
    pub boundary: Boundary,
    /// Empty for the ranges that IANA assigned.
    pub ssm_ranges: Vec<IpNet>,
    pub limits: RelayLimits,
    pub path_mtu: Option<u16>,
    pub path_mtu_discovery: bool,
    pub minimum_path_mtu: u16,
    /// Zero ignores ICMP Destination Unreachable.
    pub unreachable_limit: u8,
    /// `None` for one on each core.
    pub threads: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelayAddress {
    pub family: Family,
    pub anycast_prefix: Option<IpNet>,
    /// `None` serves on every address of the box.
    pub local: Option<IpAddr>,
    pub advertised: Option<IpAddr>,
}

/// An address here is an IPv4 address or an IPv6 /64. A channel is a group, or a source in a group, in one tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelayLimits {
    pub tunnels: u32,
    pub tunnels_per_address: u32,
    pub channels: u32,
    pub channels_per_address: u32,
    pub channels_per_tunnel: u32,
    /// Each second.
    pub answers: u32,
    pub answers_per_address: u32,
}

/// An AMTRELAY record (RFC 8777) to publish for a source.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct DnsRecord {
    pub source: IpAddr,
    pub precedence: u8,
    pub discovery_optional: bool,
    pub relay: RelayName,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum RelayName {
    /// No relay is to be used for this source.
    None,
    Address(IpAddr),
    Domain(String),
}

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

impl Amt {
    pub(super) fn read(amt: &mut Reader<'_>, context: &mut Context, proxies: &[ProxyInstance]) -> Self {
        let (relay, dns_records) = amt
            .container("relay", |relay| (Relay::read(relay, context), read_dns_records(relay)))
            .unwrap_or_default();
        let gateways = amt.container("gateway", |gateway| {
            gateway.read_only(&["gateway-message-statistics"]);
            gateway.container("pseudo-interfaces", |interfaces| {
                interfaces.formerly("interface", "pseudo-interface");
                interfaces.list("interface", &["name"], |entry| Gateway::read(entry, context, proxies))
            })
        });
        Self {
            relay,
            dns_records,
            gateways: gateways.flatten().unwrap_or_default(),
        }
    }
}

impl Default for Relay {
    fn default() -> Self {
        Self {
            interface: "amtr0".into(),
            addresses: Vec::new(),
            secret_rotation: Duration::from_secs(120 * 60),
            keep_verified_mac: true,
            query_interval: Duration::from_secs(125),
            robustness: 2,
            gateway_policy: None,
            channel_policy: None,
            boundary: Boundary::site(),
            ssm_ranges: Vec::new(),
            limits: RelayLimits {
                tunnels: 1 << 18,
                tunnels_per_address: 1 << 12,
                channels: 1 << 19,
                channels_per_address: 1 << 14,
                channels_per_tunnel: 1 << 10,
                answers: 20_000,
                answers_per_address: 2_000,
            },
            path_mtu: None,
            path_mtu_discovery: true,
            minimum_path_mtu: 1280,
            unreachable_limit: 32,
            threads: None,
        }
    }
}

impl Relay {
    fn read(relay: &mut Reader<'_>, context: &mut Context) -> Option<Self> {
        relay.read_only(&["tunnels", "relay-message-statistics", "mcastd:status"]);
        relay.formerly("addresses", "relay-addresses");
        relay.formerly("secret-key-rotation-interval", "secret-key-timeout");
        let addresses = relay.container("addresses", |addresses| {
            addresses.formerly("address", "relay-address");
            addresses.list("address", &["family"], RelayAddress::read)
        });
        let default = Self::default();
        let mut limit = |name, default| relay.leaf(name, 1..=u32::MAX).unwrap_or(default);
        let limits = RelayLimits {
            tunnels_per_address: limit("mcastd:max-tunnels-per-address", default.limits.tunnels_per_address),
            channels: limit("mcastd:max-channels", default.limits.channels),
            channels_per_address: limit("mcastd:max-channels-per-address", default.limits.channels_per_address),
            channels_per_tunnel: limit("mcastd:max-channels-per-tunnel", default.limits.channels_per_tunnel),
            answers: limit("mcastd:answer-rate", default.limits.answers),
            answers_per_address: limit("mcastd:answer-rate-per-address", default.limits.answers_per_address),
            tunnels: relay.leaf("tunnel-limit", UINT32).unwrap_or(default.limits.tunnels),
        };
        let minutes = relay.leaf("secret-key-rotation-interval", 1..=u32::MAX);
        let seconds = relay.leaf("mcastd:query-interval", 1..=31744u64);
        let this = Self {
            interface: relay.leaf("mcastd:interface", DeviceName).unwrap_or(default.interface),
            addresses: addresses.unwrap_or_default(),
            secret_rotation: minutes.map_or(default.secret_rotation, |it| Duration::from_secs(60 * u64::from(it))),
            keep_verified_mac: relay
                .leaf("mcastd:keep-verified-mac", Boolean)
                .unwrap_or(default.keep_verified_mac),
            query_interval: seconds.map_or(default.query_interval, Duration::from_secs),
            robustness: relay
                .leaf("mcastd:robustness-variable", 1..=7u8)
                .unwrap_or(default.robustness),
            gateway_policy: context.acls.of_gateways(relay, "mcastd:gateway-policy"),
            channel_policy: context.acls.reference(relay, "mcastd:channel-policy", None),
            boundary: Boundary::read_site(relay, None),
            ssm_ranges: super::port::read_ssm_ranges(relay, None),
            limits,
            path_mtu: relay.leaf("mcastd:path-mtu", 576..=u16::MAX),
            path_mtu_discovery: relay
                .leaf("mcastd:path-mtu-discovery", Boolean)
                .unwrap_or(default.path_mtu_discovery),
            minimum_path_mtu: relay
                .leaf("mcastd:minimum-path-mtu", 576..=u16::MAX)
                .unwrap_or(default.minimum_path_mtu),
            unreachable_limit: relay
                .leaf("mcastd:unreachable-limit", 0..=255u8)
                .unwrap_or(default.unreachable_limit),
            threads: relay.leaf("mcastd:threads", 1..=64u8),
        };
        if this
            .gateway_policy
            .iter()
            .flat_map(|acl| &acl.entries)
            .any(|it| it.destination.is_some_and(is_of_groups))
        {
            relay.warn(
                "mcastd:gateway-policy",
                "its destination is the relay's address; use `channel-policy` for groups",
            );
        }
        if this.query_interval.as_secs() > 127 {
            relay.warn("mcastd:query-interval", "VLC misreads an interval above 127 s");
        }
        if this.addresses.is_empty() {
            relay.warn("addresses", "no relay runs until `addresses` has an entry");
            return None;
        }
        for family in Family::BOTH {
            context.interfaces.claim(
                relay,
                "mcastd:interface",
                (&this.interface, family),
                "the AMT relay's device",
                true,
            );
        }
        Some(this)
    }

    pub fn address(&self, family: Family) -> Option<&RelayAddress> {
        self.addresses.iter().find(|address| address.family == family)
    }
}

/// Refuses an address that is not of the family which the leaf `reference` has.
fn match_family(entry: &Reader<'_>, leaf: &'static str, address: Option<IpAddr>, family: Family, reference: &str) {
    if let Some(address) = address.filter(|&address| Family::of(address) != family) {
        let found = Family::of(address);
        entry.conflict(
            leaf,
            format!("address-family mismatch: {address} is {found}, but `{reference}` is {family}"),
        );
    }
}

impl RelayAddress {
    fn read(entry: &mut Reader<'_>) -> Option<Self> {
        let families = [("ietf-routing:ipv4", Family::Ipv4), ("ietf-routing:ipv6", Family::Ipv6)];
        let family = entry.mandatory("family", OneOf(&families));
        let anycast_prefix = entry.leaf("anycast-prefix", Prefix::Any(None));
        let local = entry.leaf("local-address", Address::Unicast(None));
        let advertised = entry.leaf("mcastd:advertised-address", Address::Unicast(None));
        let family = family?;
        match_family(
            entry,
            "anycast-prefix",
            anycast_prefix.map(|prefix| prefix.addr()),
            family,
            "family",
        );
        match_family(entry, "local-address", local, family, "family");
        match_family(entry, "mcastd:advertised-address", advertised, family, "family");
        let shortest = family.pick(16, 32);
        if anycast_prefix.is_some_and(|prefix| prefix.prefix_len() < shortest || prefix.addr().is_multicast()) {
            let message = format!("the box takes all of this prefix, so it must be unicast and at least /{shortest}");
            entry.conflict("anycast-prefix", message);
        }
        Some(Self {
            family,
            anycast_prefix,
            local,
            advertised,
        })
    }
}

fn read_dns_records(relay: &mut Reader<'_>) -> Vec<DnsRecord> {
    let records = relay.container("relay-dns-resource-records", |records| {
        records.formerly("record", "relay-dns-resource-record");
        records.list("record", &["source-address"], DnsRecord::read)
    });
    records.unwrap_or_default()
}

impl DnsRecord {
    fn read(entry: &mut Reader<'_>) -> Option<Self> {
        const TYPES: [(&str, u8); 4] = [
            ("empty", 0),
            ("ipv4-address", 1),
            ("ipv6-address", 2),
            ("domain-name", 3),
        ];
        entry.formerly("d-bit", "d-flag");
        let source = entry.mandatory("source-address", Address::Unicast(None));
        let precedence = entry.leaf("precedence", 0..=255u8).unwrap_or(10);
        let discovery_optional = entry.leaf("d-bit", Boolean).unwrap_or(false);
        let kind = entry.leaf("relay-type", OneOf(&TYPES));
        let address = entry.leaf("discovery-address", Address::Unicast(None));
        let relay = match (kind, address, entry.leaf("domain-name", DomainName)) {
            (Some(0), None, None) => RelayName::None,
            (Some(1), Some(address @ IpAddr::V4(_)), None) | (Some(2), Some(address @ IpAddr::V6(_)), None) => {
                RelayName::Address(address)
            }
            (Some(3), None, Some(name)) => RelayName::Domain(name),
            _ => {
                let message = "expected `relay-type` ipv4-address or ipv6-address with a `discovery-address` of that \
                               family, domain-name with a `domain-name`, or empty with neither";
                entry.conflict("relay-type", message);
                return None;
            }
        };
        Some(Self {
            source: source?,
            precedence,
            discovery_optional,
            relay,
        })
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

    fn read(entry: &mut Reader<'_>, context: &mut Context, proxies: &[ProxyInstance]) -> Option<Self> {
        entry.read_only(&[
            "local-address",
            "local-port",
            "tunnel-state",
            "discontinuity-time",
            "mcastd:status",
        ]);
        entry.read_only(&["relay-discovery-message-count", "relay-advertisement-message-count"]);
        entry.read_only(&[
            "request-message-count",
            "membership-query-message-count",
            "membership-update-message-count",
        ]);
        entry.formerly("name", "interface");
        let name = entry.mandatory("name", DeviceName).unwrap_or_default();
        let methods = [("ietf-amt:by-amt-solicit", false), ("ietf-amt:by-dns-reverse-ip", true)];
        let driad = entry.leaf("discovery-method", OneOf(&methods));
        let default = Self::new(&name, read_relays(entry, driad));
        let mut retransmission = |timeout, count| Retransmission {
            initial_timeout: entry
                .leaf(timeout, 1..=u32::MAX)
                .map_or(default.request.initial_timeout, |seconds| {
                    Duration::from_secs(seconds.into())
                }),
            count: entry.leaf(count, UINT32).unwrap_or(default.request.count),
        };
        let this = Self {
            driad: driad == Some(true),
            discovery: retransmission("discovery-timeout", "discovery-retrans-count"),
            request: retransmission("request-timeout", "request-retrans-count"),
            relay_port: entry.leaf("relay-port", 1..=u16::MAX).unwrap_or(default.relay_port),
            upstream_interface: entry.leaf("upstream-interface", InterfaceName),
            dns_servers: entry.leaf_list("mcastd:dns-server", Address::Unicast(None)),
            unreachable_retries: entry
                .leaf("dest-unreach-retry-count", UINT32)
                .unwrap_or(default.unreachable_retries),
            ..default
        };
        if !this.driad && !this.dns_servers.is_empty() {
            entry.conflict(
                "mcastd:dns-server",
                "`dns-server` needs `discovery-method: by-dns-reverse-ip`",
            );
        }
        if let Some(role) = context.interfaces.role_other_than(&name, "an upstream") {
            entry.conflict(
                "name",
                format!("`{name}` is already {role}, and a gateway's device can only be an upstream"),
            );
        }
        if this.upstream_interface.as_ref() == Some(&name) {
            entry.conflict(
                "upstream-interface",
                "this is the link towards the relay, not the gateway's own device",
            );
        }
        for proxy in proxies.iter().filter(|it| {
            it.interfaces
                .iter()
                .any(|it| it.name == name && it.version != Version::V3)
        }) {
            let leaf = proxy.family.pick("igmp-version: 3", "mld-version: 2");
            entry.warn(
                "name",
                format!("the upstream `{name}` cannot ask for a source until it has `{leaf}`"),
            );
        }
        this.upstream_interface
            .iter()
            .chain([&name])
            .for_each(|name| context.interfaces.refer(name, None));
        Some(this)
    }
}

fn read_relays(entry: &mut Reader<'_>, driad: Option<bool>) -> Vec<RelayCandidate> {
    let mut discovery = entry.leaf("relay-discovery-address", Address::Unicast(None));
    let relay = entry.leaf("relay-address", Address::Unicast(None));
    match (discovery, relay) {
        (Some(discovery), _) => match_family(
            entry,
            "relay-address",
            relay,
            Family::of(discovery),
            "relay-discovery-address",
        ),
        (None, None) if driad != Some(true) => discovery = Some(WELL_KNOWN_DISCOVERY_ADDRESS.into()),
        (None, _) => {}
    }
    let candidate = |address: Option<IpAddr>, discover| {
        Some(RelayCandidate {
            address: address?,
            discover,
        })
    };
    let mut relays = Vec::from_iter(
        [candidate(relay, false), candidate(discovery, true)]
            .into_iter()
            .flatten(),
    );
    if driad == Some(false) {
        relays.reverse();
    }
    relays
}
