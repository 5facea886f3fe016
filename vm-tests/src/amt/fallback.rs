//! A home that takes channels natively where it can, and through a tunnel where it cannot.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::{Family, Model};

/// `wan` comes first, and `amt0` leads to the relay.
pub fn native_first(family: Family, relay: IpAddr, silence_timeout: f64) -> Value {
    let mut config = Value::from(
        Model::without_lans(family)
            .downstream("lan", json!({"explicit-tracking": true}))
            .upstream("wan", json!({"priority": 1, "silence-timeout": silence_timeout}))
            .upstream("amt0", json!({})),
    );
    let gateway = json!({"pseudo-interfaces": {"interface": [{"name": "amt0", "relay-address": relay}]}});
    config["routing"]["control-plane-protocols"]["amt"] = json!({"gateway": gateway});
    config
}
