//! The configuration of a provider edge.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::{Backbone, Vpn};
use crate::Family;
use crate::config::{protocol, routing};

pub const AS: u32 = 65000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TunnelType {
    IngressReplication,
    PimSsm,
    PimSm,
    BidirPim,
    MldpP2mp,
    MldpMp2mp,
    RsvpTeP2mp,
    Bier,
}

impl TunnelType {
    pub fn name(self) -> &'static str {
        match self {
            Self::IngressReplication => "ingress-replication",
            Self::PimSsm => "pim-ssm",
            Self::PimSm => "pim-sm",
            Self::BidirPim => "bidir-pim",
            Self::MldpP2mp => "mldp-p2mp",
            Self::MldpMp2mp => "mldp-mp2mp",
            Self::RsvpTeP2mp => "rsvp-te-p2mp",
            Self::Bier => "bier",
        }
    }

    /// How the leaves for its groups begin.
    fn mode(self) -> &'static str {
        match self {
            Self::PimSsm => "ssm",
            Self::BidirPim => "bidir",
            _ => "sm",
        }
    }

    /// The provider group of an inclusive tunnel, which only a PIM tree has.
    pub fn inclusive_group(self, core: Family, vpn: Vpn, customers: Family) -> Option<IpAddr> {
        self.group(core, 0x900 + vpn.number() + customers.pick(0, 1))
    }

    /// A pool for selective tunnels has sixteen groups.
    pub fn first_pooled_group(self, core: Family, vpn: Vpn, customers: Family) -> Option<IpAddr> {
        self.group(core, 0xa00 + 16 * (vpn.number() + customers.pick(0, 1)))
    }

    fn group(self, core: Family, number: u32) -> Option<IpAddr> {
        match self {
            Self::PimSsm => Some(core.ssm_group(number)),
            Self::PimSm | Self::BidirPim => Some(core.group(number)),
            _ => None,
        }
    }
}

/// A PE of the [`Backbone`] in a full mesh. Both VPNs carry both families by ingress replication, and have sender sites.
#[derive(Clone)]
pub struct PeConfig {
    core: Family,
    number: u32,
    /// BGP, and those that build labelled trees.
    protocols: Value,
    instances: Vec<Instance>,
}

/// One family of one VPN.
#[derive(Clone)]
struct Instance {
    vpn: Vpn,
    family: Family,
    /// The `multicast` container.
    multicast: Value,
}

impl PeConfig {
    pub fn new(core: Family, number: u32) -> Self {
        let bgp = json!({
            "as": AS,
            "local-address": Backbone::core_address(core, number),
            "router-id": Backbone::core_address(Family::Ipv4, number),
        });
        let multicast = json!({"signaling-mode": "bgp", "auto-discovery-mode": "bgp", "is-sender-site": true});
        let mut instances = Vec::new();
        for vpn in Vpn::BOTH {
            for family in Family::BOTH {
                let multicast = multicast.clone();
                instances.push(Instance { vpn, family, multicast });
            }
        }
        let others: Vec<_> = (1..=3).filter(|&other| other != number).collect();
        let config = Self {
            core,
            number,
            protocols: json!({"bgp": bgp}),
            instances,
        };
        config.neighbors(&others).inclusive(TunnelType::IngressReplication)
    }

    /// By their numbers in [`Backbone::core_address`].
    pub fn neighbors(self, numbers: &[u32]) -> Self {
        let entry = |&number| json!({"address": Backbone::core_address(self.core, number)});
        let entries: Value = numbers.iter().map(entry).collect();
        self.bgp("neighbor", entries)
    }

    pub fn number(&self) -> u32 {
        self.number
    }

    pub fn bgp(self, leaf: &str, value: impl Into<Value>) -> Self {
        self.protocol("bgp", leaf, value)
    }

    pub fn protocol(mut self, name: &str, leaf: &str, value: impl Into<Value>) -> Self {
        self.protocols[name][leaf] = value.into();
        self
    }

    /// Runs what builds such tunnels on `core`. The PEs' BFR-ids are in different sets of 256 bits.
    pub fn able_to_build(self, kind: TunnelType) -> Self {
        let on_core = json!([{"name": "core"}]);
        let sub_domains = json!([{"id": 0, "bfr-id": 250 * self.number}]);
        match kind {
            TunnelType::MldpP2mp | TunnelType::MldpMp2mp => self.protocol("ldp", "interface", on_core),
            TunnelType::RsvpTeP2mp => self.protocol("rsvp-te", "interface", on_core),
            TunnelType::Bier => {
                let config = self.protocol("bier", "interface", on_core);
                config
                    .protocol("bier", "sub-domain", sub_domains)
                    .each_neighbor("bier", true)
            }
            _ => self,
        }
    }

    /// Sets a leaf of `multicast` in every VPN and family.
    pub fn multicast(self, leaf: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        self.each_multicast(|_, _, multicast| multicast[leaf] = value.clone())
    }

    /// Edits the `multicast` container of every VPN and family.
    pub fn each_multicast(mut self, edit: impl Fn(Vpn, Family, &mut Value)) -> Self {
        for instance in &mut self.instances {
            edit(instance.vpn, instance.family, &mut instance.multicast);
        }
        self
    }

    pub fn inclusive(self, kind: TunnelType) -> Self {
        let core = self.core;
        self.able_to_build(kind).each_multicast(|vpn, family, multicast| {
            let mut tunnel = json!({"tunnel-type": kind.name()});
            if let Some(group) = kind.inclusive_group(core, vpn, family) {
                tunnel[format!("{}-default-group-addr", kind.mode())] = json!(group);
            }
            multicast[format!("mvpn-ipmsi-tunnel-{}", family.name())] = tunnel;
        })
    }

    /// Sets a leaf of each inclusive tunnel.
    pub fn inclusive_leaf(self, leaf: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        self.each_multicast(|_, family, multicast| {
            multicast[format!("mvpn-ipmsi-tunnel-{}", family.name())][leaf] = value.clone();
        })
    }

    pub fn in_band(self) -> Self {
        let config = self.without_inclusive().able_to_build(TunnelType::MldpP2mp);
        config
            .multicast("signaling-mode", "mldp-in-band")
            .multicast("auto-discovery-mode", "none")
    }

    pub fn without_inclusive(self) -> Self {
        self.each_multicast(|_, family, multicast| {
            multicast
                .as_object_mut()
                .unwrap()
                .remove(&format!("mvpn-ipmsi-tunnel-{}", family.name()));
        })
    }

    /// One entry, with the leaves that `leaves` gives for a family of customers, and the shortest timers.
    pub fn selective(self, kind: TunnelType, leaves: impl Fn(Family) -> Value) -> Self {
        let core = self.core;
        self.able_to_build(kind).each_multicast(|vpn, family, multicast| {
            let mut item = json!({"tunnel-type": kind.name()});
            if let Some(first) = kind.first_pooled_group(core, vpn, family) {
                let mode = kind.mode();
                item[format!("{mode}-group-pool-addr")] = json!(first);
                item[format!("{mode}-group-pool-masklength")] = json!(core.pick(28, 124));
            }
            for (leaf, value) in leaves(family).as_object().unwrap() {
                item[leaf] = value.clone();
            }
            let name = family.name();
            multicast[format!("mvpn-spmsi-tunnels-{name}")] = json!({
                "switch-delay-time": 3,
                "switch-back-holddown-time": 1,
                format!("mvpn-spmsi-tunnel-{name}"): [item],
            });
        })
    }

    /// Sets a leaf of every neighbour.
    pub fn each_neighbor(mut self, leaf: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        for neighbor in self.protocols["bgp"]["neighbor"].as_array_mut().unwrap() {
            neighbor[leaf] = value.clone();
        }
        self
    }

    pub fn without(mut self, unwanted: Vpn) -> Self {
        self.instances.retain(|instance| instance.vpn != unwanted);
        self
    }

    fn vpns(&self) -> impl Iterator<Item = Vpn> {
        Vpn::BOTH
            .into_iter()
            .filter(|&vpn| self.instances.iter().any(|instance| instance.vpn == vpn))
    }

    fn querier(&self, family: Family) -> Value {
        let site = |vpn: Vpn| json!({"interface-name": vpn.site_link(), "explicit-tracking": true});
        let sites: Value = self.vpns().map(site).collect();
        protocol(
            family.protocol(),
            json!({"interfaces": {"version": family.pick(3, 2), "interface": sites}}),
        )
    }

    fn network_instance(&self, vpn: Vpn) -> Value {
        let target = json!({"route-target": format!("0:{AS}:{}", vpn.number()), "route-target-type": "both"});
        let router_id = Backbone::core_address(Family::Ipv4, self.number);
        let mut l3vpn = json!({"rd": format!("1:{router_id}:{}", vpn.number())});
        for instance in self.instances.iter().filter(|instance| instance.vpn == vpn) {
            l3vpn[instance.family.name()] =
                json!({"unicast": {"vpn-targets": {"vpn-target": [target]}}, "multicast": instance.multicast});
        }
        json!({"name": vpn.name(), "l3vpn": l3vpn})
    }
}

impl From<PeConfig> for Value {
    fn from(pe: PeConfig) -> Self {
        let mut config = routing(Family::BOTH.map(|family| pe.querier(family)).into());
        let instances: Value = pe.vpns().map(|vpn| pe.network_instance(vpn)).collect();
        config["network-instances"] = json!({"network-instance": instances});
        for (name, protocol) in pe.protocols.as_object().unwrap() {
            config["routing"]["control-plane-protocols"][name] = protocol.clone();
        }
        config
    }
}
