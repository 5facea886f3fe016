//! The configuration of a PIM router.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::Family;
use crate::config::{protocol, routing};

/// One family, with the models' defaults.
#[derive(Clone)]
pub struct PimConfig {
    family: Family,
    /// The entry of `address-family`.
    own: Value,
    interfaces: Vec<Value>,
    lans: Vec<Value>,
}

impl PimConfig {
    pub fn new(family: Family, links: &[&str]) -> Self {
        let config = Self {
            family,
            own: json!({"address-family": family.name()}),
            interfaces: Vec::new(),
            lans: Vec::new(),
        };
        links.iter().fold(config, |config, name| config.link(name, json!({})))
    }

    /// Adds a link with these leaves.
    pub fn link(mut self, name: &str, mut leaves: Value) -> Self {
        leaves["address-family"] = self.family.name().into();
        if leaves["sm"].is_null() {
            leaves["sm"] = json!({});
        }
        self.interfaces.retain(|entry| entry["name"] != name);
        self.interfaces.push(json!({"name": name, "address-family": [leaves]}));
        self
    }

    /// Adds a querier, which ends a stream at its last viewer's leave.
    pub fn querier(mut self, name: &str) -> Self {
        self.lans
            .push(json!({"interface-name": name, "explicit-tracking": true}));
        self
    }

    /// Adds a link with both.
    pub fn lan(self, name: &str) -> Self {
        self.link(name, json!({})).querier(name)
    }

    pub fn rp(self, address: IpAddr) -> Self {
        self.rps(json!([{"rp-address": address, "sm": {}}]))
    }

    /// Makes all groups bidirectional, on the links so far.
    pub fn rpa(mut self, address: IpAddr) -> Self {
        for interface in &mut self.interfaces {
            interface["address-family"][0]["bidir"] = json!({});
        }
        self.rps(json!([{"rp-address": address, "bidir": {}}]))
    }

    pub fn rps(mut self, entries: Value) -> Self {
        self.own["rp"] = json!({"static-rp": {self.family.pick("ipv4-rp", "ipv6-rp"): entries}});
        self
    }

    pub fn anycast_rp(self, anycast: IpAddr, members: &[IpAddr]) -> Self {
        let entry = |member| json!({"anycast-address": anycast, "rp-address": member});
        let list = self.family.pick("ipv4-anycast-rp", "ipv6-anycast-rp");
        let entries: Value = members.iter().map(entry).collect();
        self.rp(anycast).sm(json!({"asm": {"anycast-rp": {list: entries}}}))
    }

    pub fn sm(mut self, container: Value) -> Self {
        self.own["sm"] = container;
        self
    }

    /// Adds its `pim` container, and no querier, to another configuration.
    pub fn added_to(&self, other: impl Into<Value>) -> Value {
        let mut config = other.into();
        config["routing"]["control-plane-protocols"]["pim"] =
            json!({"address-family": [self.own], "interfaces": {"interface": self.interfaces}});
        config
    }
}

impl From<PimConfig> for Value {
    fn from(config: PimConfig) -> Self {
        let family = config.family;
        let querier = json!({"interfaces": {"version": family.pick(3, 2), "interface": config.lans}});
        let queriers = (!config.lans.is_empty()).then(|| protocol(family.protocol(), querier));
        config.added_to(routing(Vec::from_iter(queriers)))
    }
}
