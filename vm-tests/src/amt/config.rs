//! Configurations of a relay and of a gateway.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::config::routing;
use crate::{Family, ProxyConfig};

fn with_amt(proxy: Option<ProxyConfig>, amt: Value) -> Value {
    let mut config = match proxy {
        Some(proxy) => Value::from(proxy),
        None => routing(vec![]),
    };
    config["routing"]["control-plane-protocols"]["amt"] = amt;
    config
}

/// A relay of what local programs send to `amtr0`, unless it is given an upstream.
#[derive(Clone)]
pub struct RelayConfig {
    proxy: Option<ProxyConfig>,
    relay: Value,
}

impl RelayConfig {
    /// One address for each family that is to be served.
    pub fn new(addresses: &[IpAddr]) -> Self {
        let entry = |&local: &IpAddr| json!({"family": Family::of(local).name(), "local-address": local});
        Self {
            proxy: None,
            relay: json!({"addresses": {"address": addresses.iter().map(entry).collect::<Value>()}}),
        }
    }

    pub fn upstream(self, name: &str) -> Self {
        let no_downstreams: &[&str] = &[];
        Self {
            proxy: Some(ProxyConfig::new(name, no_downstreams)),
            ..self
        }
    }

    pub fn set(mut self, leaf: &str, value: impl Into<Value>) -> Self {
        self.relay[leaf] = value.into();
        self
    }

    /// Sets a leaf of the family's entry in `addresses`.
    pub fn address(mut self, family: Family, leaf: &str, value: impl ToString) -> Self {
        let entries = self.relay["addresses"]["address"].as_array_mut().unwrap();
        let entry = entries
            .iter_mut()
            .find(|entry| entry["family"] == family.name())
            .unwrap();
        entry[leaf] = value.to_string().into();
        self
    }
}

impl From<RelayConfig> for Value {
    fn from(config: RelayConfig) -> Self {
        with_amt(config.proxy, json!({"relay": config.relay}))
    }
}

/// The pseudo-interface `amt0`, for local programs unless it is given a LAN.
#[derive(Clone)]
pub struct GatewayConfig {
    proxy: Option<ProxyConfig>,
    entry: Value,
}

impl GatewayConfig {
    /// Uses this relay without Discovery.
    pub fn fixed(relay: IpAddr) -> Self {
        Self {
            proxy: None,
            entry: json!({"name": "amt0", "relay-address": relay}),
        }
    }

    pub fn discovering(address: IpAddr) -> Self {
        let entry = json!({"name": "amt0", "discovery-method": "by-amt-solicit", "relay-discovery-address": address});
        Self { proxy: None, entry }
    }

    pub fn driad(dns_server: IpAddr) -> Self {
        let entry = json!({"name": "amt0", "discovery-method": "by-dns-reverse-ip", "dns-server": [dns_server]});
        Self { proxy: None, entry }
    }

    /// Makes `amt0` the upstream of a proxy.
    pub fn serving(self, lan: &str) -> Self {
        Self {
            proxy: Some(ProxyConfig::new("amt0", &[lan]).downstream("explicit-tracking", true)),
            ..self
        }
    }

    pub fn set(mut self, leaf: &str, value: impl Into<Value>) -> Self {
        self.entry[leaf] = value.into();
        self
    }
}

impl From<GatewayConfig> for Value {
    fn from(config: GatewayConfig) -> Self {
        with_amt(
            config.proxy,
            json!({"gateway": {"pseudo-interfaces": {"interface": [config.entry]}}}),
        )
    }
}
