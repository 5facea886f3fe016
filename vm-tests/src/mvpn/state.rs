//! The provider edge's part of the operational tree.

use std::net::IpAddr;

use serde_json::Value;

use super::Vpn;
use crate::inspect::{entries, entry};
use crate::{Daemon, Family, wait_for};

pub fn bgp(daemon: &Daemon) -> Value {
    daemon.state()["ietf-routing:routing"]["control-plane-protocols"]["mcastd:bgp"].take()
}

/// Waits for a state of the session in which the condition holds.
#[track_caller]
pub fn session_when(daemon: &Daemon, neighbor: IpAddr, expectation: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(expectation, || {
        Some(entry(&bgp(daemon)["neighbor"], "address", neighbor)["status"].clone()).filter(&holds)
    })
}

#[track_caller]
pub fn expect_session(daemon: &Daemon, neighbor: IpAddr) -> Value {
    session_when(daemon, neighbor, "the session is up", |session| session["session-state"] == "established")
}

/// Waits for a route that has these members. A null stands for one that must be absent.
#[track_caller]
pub fn expect_route(daemon: &Daemon, members: &Value) -> Value {
    let fits = |route: &&Value| members.as_object().unwrap().iter().all(|(name, value)| route[name] == *value);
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
