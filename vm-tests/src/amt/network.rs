//! The network of the AMT scenarios. `transit` routes unicast only.
//!
//! ```text
//! provider -- wan [relay] net -- to-relay [transit] to-gateway -- net [gateway] lan -- tv
//! ```

use std::net::IpAddr;

use serde_json::Value;

use super::{MockGateway, RelayConfig};
use crate::{Daemon, Family, Host, Link, Stream};

pub struct Internet {
    pub provider: Link,
    pub relay: Host,
    /// Sends to the relay whatever is not for the gateway's subnet.
    pub transit: Host,
    pub gateway: Host,
    pub tv: Link,
}

impl Internet {
    pub fn build() -> Self {
        let relay = Host::router();
        let transit = Host::router();
        let gateway = Host::router();
        let provider = Host::create().link("eth");
        let tv = Host::create().link("eth");
        let to_relay = transit.link("to-relay");
        let to_gateway = transit.link("to-gateway");
        relay.cable(&[("wan", &provider), ("net", &to_relay)]);
        gateway.cable(&[("lan", &tv), ("net", &to_gateway)]);
        provider.up(&["192.0.2.1/24", "2001:db8::1/64", "fe80::1/64"]);
        tv.up(&["192.168.1.21/24", "2001:db8:1::21/64", "fe80::21/64"]);
        configure(
            &transit,
            &[
                ("to-relay", "198.51.100.62/26 2001:db8:a::62/64 fe80::62/64"),
                ("to-gateway", "198.51.100.126/26 2001:db8:b::126/64 fe80::126/64"),
            ],
            &["default via 198.51.100.1", "default via 2001:db8:a::1"],
        );
        let mut relay_addresses = String::new();
        for number in 1..=5 {
            relay_addresses += &format!("198.51.100.{number}/26 2001:db8:a::{number}/64 ");
        }
        relay_addresses += "fe80::a/64";
        configure(
            &relay,
            &[
                ("wan", "192.0.2.2/24 2001:db8::2/64 fe80::2/64"),
                ("net", &relay_addresses),
            ],
            &[
                "198.51.100.64/26 via 198.51.100.62",
                "2001:db8:b::/48 via 2001:db8:a::62",
                "203.0.113.0/24 via 192.0.2.1",
                "2001:db8:5::/64 via 2001:db8::1",
            ],
        );
        configure(
            &gateway,
            &[
                ("net", "198.51.100.65/26 2001:db8:b::65/64 fe80::65/64"),
                ("lan", "192.168.1.1/24 2001:db8:1::1/64 fe80::10/64"),
            ],
            &["default via 198.51.100.126", "default via 2001:db8:b::126"],
        );
        let own = [
            relay.link("wan"),
            relay.link("net"),
            gateway.link("net"),
            gateway.link("lan"),
        ];
        for link in own.iter().chain([&provider, &tv, &to_relay, &to_gateway]) {
            link.wait_until_running();
        }
        Self {
            provider,
            relay,
            transit,
            gateway,
            tv,
        }
    }

    /// The relay's host has the numbers 1 to 5. [`Internet::relay_config`] takes the first, and mocks any.
    pub fn relay_address(family: Family, number: u32) -> IpAddr {
        family.numbered("198.51.100.0", "2001:db8:a::", number)
    }

    pub fn gateway_address(family: Family) -> IpAddr {
        family.address("198.51.100.65", "2001:db8:b::65")
    }

    /// One of four addresses that are routed to the relay's host, but are on none of its links.
    pub fn anycast(family: Family, number: u32) -> IpAddr {
        family.numbered("198.51.100.200", "2001:db8:c::", number)
    }

    /// A relay for both families, with `wan` as its upstream, which answers on every [`Internet::anycast`] address.
    pub fn relay_config() -> RelayConfig {
        RelayConfig::new(&Family::BOTH.map(|family| Self::relay_address(family, 1)))
            .upstream("wan")
            .address(Family::Ipv4, "anycast-prefix", "198.51.100.200/30")
            .address(Family::Ipv6, "anycast-prefix", "2001:db8:c::/126")
    }

    /// Returns when the relay's device is there.
    #[track_caller]
    pub fn start_relay(&self, config: impl Into<Value>) -> Daemon {
        start(&self.relay, config.into(), "amtr0")
    }

    /// Returns when programs can join on [`Internet::pseudo_interface`].
    #[track_caller]
    pub fn start_gateway(&self, config: impl Into<Value>) -> Daemon {
        start(&self.gateway, config.into(), "amt0")
    }

    /// Gives the gateway's host the link `wan` to a provider with multicast, and returns the provider's end.
    pub fn plug_native_provider(&self) -> Link {
        let provider = Host::create().link("eth");
        self.gateway.cable(&[("wan", &provider)]);
        provider.up(&["198.18.0.1/24", "fe80::1/64"]);
        let wan = self.gateway.link("wan");
        wan.up(&["198.18.0.2/24", "fe80::2/64"]);
        wan.wait_until_running();
        provider.wait_until_running();
        provider
    }

    pub fn pseudo_interface(&self) -> Link {
        self.gateway.link("amt0")
    }

    /// On the gateway's host, for the relay's first address of that family.
    pub fn mock_gateway(&self, outer: Family) -> MockGateway {
        MockGateway::at(
            &self.gateway,
            Self::gateway_address(outer),
            Self::relay_address(outer, 1),
        )
    }

    /// The provider streams to the group from its first source.
    pub fn broadcast(&self, group: IpAddr) -> Stream {
        self.provider.stream(Family::of(group).source(1), group)
    }
}

#[track_caller]
fn start(host: &Host, config: Value, device: &str) -> Daemon {
    let daemon = Daemon::start(host, config);
    host.link(device).wait_until_running();
    daemon
}

/// In one run of `ip`.
fn configure(host: &Host, links: &[(&str, &str)], routes: &[&str]) {
    let mut script = vec!["link set dev lo up".to_owned()];
    for (name, addresses) in links {
        for address in addresses.split(' ') {
            script.push(format!("address add {address} dev {name}"));
        }
        script.push(format!("link set dev {name} up"));
    }
    script.extend(routes.iter().map(|route| format!("route add {route}")));
    host.ip(&script.join("\n"));
}
