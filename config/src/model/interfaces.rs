//! ietf-interfaces and ietf-ip. mcastd sets up no interface, so they only name and disable what it uses.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::{Value, json};

use crate::load::leaf::{ANY_TEXT, Address, Boolean, LeafType};
use crate::load::name::{InterfaceName, InterfacePattern};
use crate::load::reader::Reader;
use crate::{Diagnostic, Family};

const ROOT: &str = "ietf-interfaces:interfaces";
const UNKNOWN_TYPE: &str = "iana-if-type:other";
const NOT_OURS: &str = "interfaces are set up by the network manager";

/// What an interface is used as. It has at most one role in each family.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Downstream,
    Upstream,
    RelayDevice,
    VpnDevice,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Downstream => "a downstream",
            Self::Upstream => "an upstream",
            Self::RelayDevice => "the AMT relay's device",
            Self::VpnDevice => "a VPN's device",
        })
    }
}

#[derive(Default)]
pub(super) struct Interfaces {
    disabled: BTreeSet<(String, Family)>,
    /// The families in which other nodes refer to each interface.
    referenced: BTreeMap<String, BTreeSet<Family>>,
    /// The role of each enabled interface.
    roles: BTreeMap<(String, Family), Role>,
    /// Each `bind-ni-name`, with the error for when no such instance follows.
    bindings: Vec<(String, Diagnostic)>,
}

fn ip_container(family: Family) -> &'static str {
    family.pick("ietf-ip:ipv4", "ietf-ip:ipv6")
}

impl Interfaces {
    pub fn read(root: &mut Reader<'_>) -> Self {
        let mut interfaces = Self::default();
        root.container(ROOT, |container| {
            container.each_entry("interface", &["name"], |entry| interfaces.read_entry(entry));
        });
        interfaces
    }

    fn read_entry(&mut self, entry: &mut Reader<'_>) {
        let name = entry.mandatory("name", InterfacePattern).unwrap_or_default();
        self.refer(&name, None);
        entry.leaf("description", ANY_TEXT);
        entry.leaf("type", InterfaceType);
        entry.supply("type", UNKNOWN_TYPE.into());
        let enabled = entry.leaf("enabled", Boolean).unwrap_or(true);
        entry.unsupported(&["link-up-down-trap-enable"], NOT_OURS);
        self.read_binding(entry);
        entry.read_only(&["admin-status", "oper-status", "last-change", "if-index", "phys-address"]);
        entry.read_only(&["higher-layer-if", "lower-layer-if", "speed", "statistics"]);
        for family in Family::BOTH {
            let family_enabled = entry.container(ip_container(family), |ip| {
                self.read_binding(ip);
                read_ip(ip, family)
            });
            if !enabled || family_enabled == Some(false) {
                self.disabled.insert((name.clone(), family));
            }
        }
    }

    fn read_binding(&mut self, reader: &mut Reader<'_>) {
        const LEAF: &str = "ietf-network-instance:bind-ni-name";
        if let Some(instance) = reader.leaf(LEAF, InterfaceName) {
            reader.warn(
                LEAF,
                "this is left to the network manager; an interface is in the VRF that the kernel reports",
            );
            let error = reader.diagnostic(
                LEAF,
                format!("expected the name of a network instance, found `{instance}`"),
            );
            self.bindings.push((instance, error));
        }
    }

    /// Refuses the first binding to an instance that does not exist.
    pub fn check_bindings(&self, root: &Reader<'_>, instances: &BTreeSet<String>) {
        let dangling = self.bindings.iter().find(|(instance, _)| !instances.contains(instance));
        if let Some((_, error)) = dangling {
            root.raise(error.clone());
        }
    }

    pub fn names(&self) -> Vec<String> {
        self.referenced.keys().cloned().collect()
    }

    pub fn refer(&mut self, name: &str, family: Option<Family>) {
        let families = self.referenced.entry(name.to_owned()).or_default();
        if let Some(family) = family {
            families.insert(family);
        }
    }

    /// Gives the interface in the leaf `key` its one role in the family. Returns whether it is to be used.
    pub fn claim(
        &mut self,
        entry: &Reader<'_>,
        key: &'static str,
        name: &str,
        family: Family,
        role: Role,
        enabled: bool,
    ) -> bool {
        self.refer(name, Some(family));
        let interface = (name.to_owned(), family);
        if !enabled || self.disabled.contains(&interface) {
            return false;
        }
        let earlier_role = self.roles.insert(interface, role);
        if let Some(earlier) = earlier_role {
            entry.conflict(
                key,
                format!("`{name}` is already {earlier} for {family}, and can have only one role"),
            );
        }
        true
    }

    pub fn role(&self, name: &str, family: Family) -> Option<Role> {
        self.roles.get(&(name.to_owned(), family)).copied()
    }

    pub fn is_disabled(&self, name: &str, family: Family) -> bool {
        self.disabled.contains(&(name.to_owned(), family))
    }

    pub fn disabled(&self) -> BTreeSet<(String, Family)> {
        self.disabled.clone()
    }

    pub fn role_other_than(&self, name: &str, allowed: Role) -> Option<Role> {
        let roles = Family::BOTH
            .into_iter()
            .filter_map(|family| self.roles.get(&(name.to_owned(), family)));
        roles.copied().find(|&role| role != allowed)
    }

    /// Adds the entries that the models' references need.
    pub fn complete(&self, tree: &mut Value) {
        if self.referenced.is_empty() {
            return;
        }
        let mut entries = tree[ROOT]["interface"]
            .as_array_mut()
            .map(std::mem::take)
            .unwrap_or_default();
        let listed: BTreeSet<_> = entries
            .iter()
            .filter_map(|entry| entry["name"].as_str().map(String::from))
            .collect();
        let unlisted = self.referenced.keys().filter(|name| !listed.contains(*name));
        entries.extend(unlisted.map(|name| json!({"name": name, "type": UNKNOWN_TYPE})));
        for entry in &mut entries {
            self.complete_families(entry);
        }
        tree[ROOT]["interface"] = entries.into();
    }

    /// Gives an entry a container for each family in which it is used. They end up last, with IPv4 before IPv6.
    fn complete_families(&self, entry: &mut Value) {
        let families = entry["name"].as_str().and_then(|name| self.referenced.get(name));
        let Some(entry) = entry.as_object_mut() else {
            return;
        };
        for family in Family::BOTH {
            let container = ip_container(family);
            if let Some(given) = entry.shift_remove(container) {
                entry.insert(container.into(), given);
            } else if families.is_some_and(|families| families.contains(&family)) {
                entry.insert(container.into(), json!({}));
            }
        }
    }
}

/// Returns whether the family is enabled.
fn read_ip(ip: &mut Reader<'_>, family: Family) -> bool {
    ip.unsupported(
        &["forwarding", "mtu", "neighbor", "dup-addr-detect-transmits", "autoconf"],
        NOT_OURS,
    );
    let addresses = ip.list("address", &["ip"], |address| {
        address.read_only(&["origin", "status"]);
        let ip = address.mandatory("ip", Address::Own(Some(family)));
        if family == Family::Ipv4 && address.has("netmask") && !address.has("prefix-length") {
            address.leaf("netmask", Address::Own(Some(family)));
        } else {
            address.mandatory("prefix-length", 0..=family.pick(32u8, 128));
        }
        ip
    });
    if !addresses.is_empty() {
        ip.warn(
            "address",
            "addresses are left to the network manager; mcastd uses those that the kernel reports",
        );
    }
    ip.leaf("enabled", Boolean).unwrap_or(true)
}

/// A name from IANA's ifType registry.
struct InterfaceType;

impl LeafType for InterfaceType {
    type Value = ();

    fn read(&self, text: &str) -> Option<((), Value)> {
        let name = text.strip_prefix("iana-if-type:").unwrap_or(text);
        let mut registered = include_str!("iana-interface-types.txt").split_whitespace();
        if !registered.any(|known| known == name) {
            return None;
        }
        Some(((), format!("iana-if-type:{name}").into()))
    }

    fn expected(&self) -> String {
        "an identity of iana-if-type, such as ethernetCsmacd".into()
    }
}
