//! Configurations as JSON, which the daemon reads as it does YAML.

mod model;

use serde_json::{Value, json};

pub use self::model::Model;
use crate::Family;

/// One entry of `control-plane-protocol`.
pub fn protocol(kind: &str, body: Value) -> Value {
    json!({"type": kind, "name": kind, kind: body})
}

pub fn routing(protocols: Vec<Value>) -> Value {
    json!({"routing": {"control-plane-protocols": {"control-plane-protocol": protocols}}})
}

/// A proxy that speaks IGMPv3 and MLDv2 on both sides, and otherwise has the models' defaults.
#[derive(Clone)]
pub struct ProxyConfig {
    families: Vec<Family>,
    upstream: String,
    downstreams: Vec<String>,
    upstream_leaves: Vec<(String, Value)>,
    downstream_leaves: Vec<(String, Value)>,
}

impl ProxyConfig {
    pub fn new(upstream: &str, downstreams: &[impl AsRef<str>]) -> Self {
        Self {
            families: Family::BOTH.into(),
            upstream: upstream.to_owned(),
            downstreams: downstreams.iter().map(|name| name.as_ref().to_owned()).collect(),
            upstream_leaves: Vec::new(),
            downstream_leaves: Vec::new(),
        }
    }

    /// Leaves the other family out, as leaves that hold an address or a version demand.
    pub fn only(self, family: Family) -> Self {
        Self {
            families: vec![family],
            ..self
        }
    }

    pub fn upstream(mut self, leaf: &str, value: impl Into<Value>) -> Self {
        self.upstream_leaves.push((leaf.to_owned(), value.into()));
        self
    }

    /// Sets the leaf on every downstream interface.
    pub fn downstream(mut self, leaf: &str, value: impl Into<Value>) -> Self {
        self.downstream_leaves.push((leaf.to_owned(), value.into()));
        self
    }

    /// Finds viewers within [`crate::PATIENCE`] even if the first query is lost, as it is when a link comes up a moment
    /// before the bridge port at its other end.
    pub fn querying_briskly(self) -> Self {
        self.downstream("query-interval", 30)
            .downstream("query-max-response-time", 1)
    }

    fn protocols(&self, family: Family) -> [Value; 2] {
        let kind = family.protocol();
        let version = family.pick(3, 2);
        let lan = |name| list_entry(json!({"interface-name": name}), &self.downstream_leaves);
        let lans: Vec<_> = self.downstreams.iter().map(lan).collect();
        let wan = list_entry(
            json!({"name": self.upstream, format!("{kind}-version"): version}),
            &self.upstream_leaves,
        );
        [
            protocol(kind, json!({"interfaces": {"version": version, "interface": lans}})),
            protocol(&format!("{kind}-proxy"), json!({"interfaces": {"interface": [wan]}})),
        ]
    }
}

fn list_entry(mut keys: Value, leaves: &[(String, Value)]) -> Value {
    for (leaf, value) in leaves {
        keys[leaf] = value.clone();
    }
    keys
}

impl From<ProxyConfig> for Value {
    fn from(config: ProxyConfig) -> Self {
        let protocols = config.families.iter().flat_map(|&family| config.protocols(family));
        routing(protocols.collect())
    }
}
