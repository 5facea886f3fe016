//! AMT's part of the operational tree.

use std::net::SocketAddr;

use mcastd_vm_tests::inspect::{entries, entry};
use mcastd_vm_tests::{Daemon, address, eventually};
use serde_json::Value;

fn amt_state(daemon: &Daemon) -> Value {
    daemon.state()["ietf-routing:routing"]["control-plane-protocols"]["ietf-amt:amt"].take()
}

pub fn relay_state(daemon: &Daemon) -> Value {
    amt_state(daemon)["relay"].take()
}

/// The entry of `amt0`.
pub fn gateway_state(daemon: &Daemon) -> Value {
    amt_state(daemon)["gateway"]["pseudo-interfaces"]["interface"][0].take()
}

/// The gateways that have a tunnel, sorted.
pub fn tunnels(relay: &Value) -> Vec<SocketAddr> {
    let end = |tunnel: &Value| {
        let port = tunnel["gateway-port"].as_u64().unwrap().try_into().unwrap();
        SocketAddr::new(address(tunnel["gateway-address"].as_str().unwrap()), port)
    };
    let mut ends: Vec<_> = entries(&relay["tunnels"]["tunnel"]).map(end).collect();
    ends.sort();
    ends
}

/// The source and group of each flow of every tunnel.
pub fn flows(relay: &Value) -> Vec<[String; 2]> {
    let flows = entries(&relay["tunnels"]["tunnel"]).flat_map(|tunnel| entries(&tunnel["multicast-flows"]["flow"]));
    flows
        .map(|flow| ["source-address", "group-address"].map(|leaf| flow[leaf].as_str().unwrap().to_owned()))
        .collect()
}

/// Waits until the relay has refused something for this reason, and returns its state.
#[track_caller]
pub fn expect_refusal(daemon: &Daemon, reason: &str) -> Value {
    let mut relay = Value::Null;
    eventually(&format!("the relay counts a refusal for {reason}"), || {
        relay = relay_state(daemon);
        entry(&relay["mcastd:status"]["refusal"], "reason", reason).is_object()
    });
    relay
}
