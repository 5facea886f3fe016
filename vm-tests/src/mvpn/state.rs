//! The provider edge's part of the operational tree.

use std::net::IpAddr;

use serde_json::Value;

use super::Vpn;
use crate::inspect::{entries, entry};
use crate::{Daemon, Family, wait_for};

pub fn bgp(daemon: &Daemon) -> Value {
    protocol(daemon, "bgp")
}

pub fn protocol(daemon: &Daemon, name: &str) -> Value {
    daemon.state()["ietf-routing:routing"]["control-plane-protocols"][format!("mcastd:{name}")].take()
}

pub fn neighbor(daemon: &Daemon, address: IpAddr) -> Value {
    entry(&bgp(daemon)["neighbor"], "address", address)["status"].clone()
}

/// Waits for a route that has these members. A null stands for one that must be absent.
#[track_caller]
pub fn expect_route(daemon: &Daemon, members: &Value) -> Value {
    let fits = |route: &&Value| {
        members
            .as_object()
            .unwrap()
            .iter()
            .all(|(name, value)| route[name] == *value)
    };
    wait_for(&format!("there is a route with {members}"), || {
        entries(&bgp(daemon)["status"]["route"]).find(fits).cloned()
    })
}

pub fn l3vpn(daemon: &Daemon, vpn: Vpn) -> Value {
    let instances = &daemon.state()["ietf-network-instance:network-instances"]["network-instance"];
    entry(instances, "name", vpn.name())["ietf-bgp-l3vpn:l3vpn"].clone()
}

pub fn multicast(daemon: &Daemon, vpn: Vpn, family: Family) -> Value {
    l3vpn(daemon, vpn)[family.name()]["ietf-mvpn:multicast"].take()
}

/// The last part of the VRF Route Import, by which a join names the VRF.
pub fn import_number(daemon: &Daemon, vpn: Vpn) -> u16 {
    let import = multicast(daemon, vpn, Family::Ipv4)["mcastd:status"]["route-import"].take();
    let number = import.as_str().unwrap().rsplit(':').next().unwrap();
    number.parse().unwrap()
}
