//! The relay's settings.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::check_family;
use crate::Family;
use crate::load::leaf::{Address, Boolean, OneOf, Prefix, UINT32};
use crate::load::name::DeviceName;
use crate::load::reader::Reader;
use crate::model::Context;
use crate::model::acl::{Acl, is_of_groups};
use crate::model::interfaces::Role;
use crate::model::port::{Boundary, read_ssm_ranges};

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
    /// How long a packet may wait for others, so that each gateway gets several in one write.
    pub max_hold_time: Duration,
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
                tunnels: 262_144,
                tunnels_per_address: 4_096,
                channels: 524_288,
                channels_per_address: 16_384,
                channels_per_tunnel: 1_024,
                answers: 20_000,
                answers_per_address: 2_000,
            },
            path_mtu: None,
            path_mtu_discovery: true,
            minimum_path_mtu: 1280,
            unreachable_limit: 32,
            threads: None,
            max_hold_time: Duration::ZERO,
        }
    }
}

impl Relay {
    pub(super) fn read(reader: &mut Reader<'_>, context: &mut Context) -> Option<Self> {
        let relay = Self::read_leaves(reader, context);
        relay.check(reader);
        if relay.addresses.is_empty() {
            reader.warn("addresses", "no relay runs until `addresses` has an entry");
            return None;
        }
        for family in Family::BOTH {
            context.interfaces.claim(
                reader,
                "mcastd:interface",
                &relay.interface,
                family,
                Role::RelayDevice,
                true,
            );
        }
        Some(relay)
    }

    fn read_leaves(relay: &mut Reader<'_>, context: &Context) -> Self {
        relay.read_only(&["tunnels", "relay-message-statistics", "mcastd:status"]);
        relay.formerly("addresses", "relay-addresses");
        relay.formerly("secret-key-rotation-interval", "secret-key-timeout");
        let addresses = relay.container("addresses", |addresses| {
            addresses.formerly("address", "relay-address");
            addresses.list("address", &["family"], RelayAddress::read)
        });
        let default = Self::default();
        let limits = default.limits.overridden(relay);
        let rotation_minutes = relay.leaf("secret-key-rotation-interval", 1..=u32::MAX);
        let secret_rotation = rotation_minutes.map(|minutes| Duration::from_secs(60 * u64::from(minutes)));
        let query_interval = relay.seconds("mcastd:query-interval", 1..=31744);
        Self {
            interface: relay.leaf("mcastd:interface", DeviceName).unwrap_or(default.interface),
            addresses: addresses.unwrap_or_default(),
            secret_rotation: secret_rotation.unwrap_or(default.secret_rotation),
            keep_verified_mac: relay
                .leaf("mcastd:keep-verified-mac", Boolean)
                .unwrap_or(default.keep_verified_mac),
            query_interval: query_interval.unwrap_or(default.query_interval),
            robustness: relay
                .leaf("mcastd:robustness-variable", 1..=7u8)
                .unwrap_or(default.robustness),
            gateway_policy: context.acls.of_gateways(relay, "mcastd:gateway-policy"),
            channel_policy: context.acls.reference(relay, "mcastd:channel-policy", None),
            boundary: Boundary::read_site(relay, None),
            ssm_ranges: read_ssm_ranges(relay, None),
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
            max_hold_time: Duration::from_millis(relay.leaf("mcastd:max-hold-time", 0..=1000u64).unwrap_or(0)),
        }
    }

    fn check(&self, reader: &Reader<'_>) {
        if let Some(acl) = &self.gateway_policy
            && acl
                .entries
                .iter()
                .any(|entry| entry.destination.is_some_and(is_of_groups))
        {
            reader.warn(
                "mcastd:gateway-policy",
                "its destination is the relay's address; use `channel-policy` for groups",
            );
        }
        if self.query_interval.as_secs() > 127 {
            reader.warn("mcastd:query-interval", "VLC misreads an interval above 127 s");
        }
    }

    pub fn address(&self, family: Family) -> Option<&RelayAddress> {
        self.addresses.iter().find(|address| address.family == family)
    }
}

impl RelayLimits {
    fn overridden(self, relay: &mut Reader<'_>) -> Self {
        let mut limit = |name, default| relay.leaf(name, 1..=u32::MAX).unwrap_or(default);
        Self {
            tunnels_per_address: limit("mcastd:max-tunnels-per-address", self.tunnels_per_address),
            channels: limit("mcastd:max-channels", self.channels),
            channels_per_address: limit("mcastd:max-channels-per-address", self.channels_per_address),
            channels_per_tunnel: limit("mcastd:max-channels-per-tunnel", self.channels_per_tunnel),
            answers: limit("mcastd:answer-rate", self.answers),
            answers_per_address: limit("mcastd:answer-rate-per-address", self.answers_per_address),
            tunnels: relay.leaf("tunnel-limit", UINT32).unwrap_or(self.tunnels),
        }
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
        check_family(
            entry,
            "anycast-prefix",
            anycast_prefix.map(|prefix| prefix.addr()),
            family,
            "family",
        );
        check_family(entry, "local-address", local, family, "family");
        check_family(entry, "mcastd:advertised-address", advertised, family, "family");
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
