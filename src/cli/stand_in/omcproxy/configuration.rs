//! The configuration that omcproxy's proxies stand for.

use mcastd_config::Family;
use serde_json::{Value, json};

use super::arguments::Proxy;
use super::scope::Scope;
use crate::sorted::SortedMap;

pub fn of(proxies: &[Proxy]) -> Value {
    let mut protocols = Vec::new();
    if !proxies.is_empty() {
        for family in Family::BOTH {
            protocols.push(downstream_instance(family, proxies));
            protocols.push(upstream_instance(family, proxies));
        }
    }
    json!({"routing": {"control-plane-protocols": {"control-plane-protocol": protocols}}})
}

fn downstream_instance(family: Family, proxies: &[Proxy]) -> Value {
    let mut scopes = SortedMap::<&str, Scope>::new();
    for proxy in proxies {
        for downlink in &proxy.downlinks {
            let narrowest = scopes.entry(downlink).or_insert(proxy.scope);
            *narrowest = proxy.scope.min(*narrowest);
        }
    }
    let mut interfaces = Vec::new();
    for (name, scope) in scopes {
        // The boundary keeps the likes of SSDP from passing between the LANs.
        interfaces.push(json!({"interface-name": name, "forwarding": "always", "boundary": scope.boundary(family)}));
    }
    let (protocol, version) = family.pick(("igmp", 3), ("mld", 2));
    // omcproxy takes any-source joins of every group, and an empty list would mean the default.
    let no_ssm_range = family.pick("232.0.0.0/32", "ff30::/128");
    json!({
        "type": protocol,
        "name": "downlinks",
        protocol: {
            "global": {"ssm-range": [no_ssm_range]},
            "interfaces": {"version": version, "interface": interfaces},
        },
    })
}

fn upstream_instance(family: Family, proxies: &[Proxy]) -> Value {
    let (protocol, version_leaf, version) =
        family.pick(("igmp-proxy", "igmp-version", 3), ("mld-proxy", "mld-version", 2));
    let mut interfaces = Vec::new();
    for proxy in proxies {
        let mut interface = json!({
            "name": proxy.uplink,
            version_leaf: version,
            "forward-lan-sources": false,
            "default-boundary": false,
            "boundary": proxy.scope.boundary(family),
        });
        if proxies.len() > 1 {
            interface["dedicated-to"] = json!(proxy.downlinks);
        }
        interfaces.push(interface);
    }
    json!({"type": protocol, "name": "uplinks", protocol: {"interfaces": {"interface": interfaces}}})
}
