//! A configuration of one family in which any leaf can be set at any level.

use serde_json::{Value, json};

use crate::{Family, config};

/// Starts as a proxy from `wan` to `lan` and `lan2`, in the newest versions.
pub struct Model {
    family: Family,
    global: Value,
    inherited: Value,
    downstreams: Vec<Value>,
    upstreams: Vec<Value>,
    other_instances: Vec<Value>,
    acls: Vec<Value>,
}

/// A null removes the leaf.
fn set(node: &mut Value, leaves: Value) {
    let members = node.as_object_mut().unwrap();
    members.extend(leaves.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
}

fn set_in_list(list: &mut Vec<Value>, key: &str, name: &str, new_entry: Value, leaves: Value) {
    if !list.iter().any(|entry| entry[key] == name) {
        list.push(new_entry);
    }
    set(list.iter_mut().find(|entry| entry[key] == name).unwrap(), leaves);
}

impl Model {
    pub fn new(family: Family) -> Self {
        Self::without_lans(family)
            .downstream("lan", json!({}))
            .downstream("lan2", json!({}))
    }

    pub fn without_lans(family: Family) -> Self {
        let model = Self {
            family,
            global: json!({}),
            inherited: json!({"version": family.pick(3, 2)}),
            downstreams: Vec::new(),
            upstreams: Vec::new(),
            other_instances: Vec::new(),
            acls: Vec::new(),
        };
        model.upstream("wan", json!({}))
    }

    pub fn global(mut self, leaves: Value) -> Self {
        set(&mut self.global, leaves);
        self
    }

    /// Sets leaves under `interfaces`, for all downstreams.
    pub fn inherited(mut self, leaves: Value) -> Self {
        set(&mut self.inherited, leaves);
        self
    }

    /// Adds the interface if it is new.
    pub fn downstream(mut self, name: &str, leaves: Value) -> Self {
        set_in_list(
            &mut self.downstreams,
            "interface-name",
            name,
            json!({"interface-name": name}),
            leaves,
        );
        self
    }

    /// Adds the interface if it is new.
    pub fn upstream(mut self, name: &str, leaves: Value) -> Self {
        let new_entry = json!({"name": name, format!("{}-version", self.family.protocol()): self.family.pick(3, 2)});
        set_in_list(&mut self.upstreams, "name", name, new_entry, leaves);
        self
    }

    /// A further instance of IGMP or MLD.
    pub fn instance(mut self, name: &str, body: Value) -> Self {
        let kind = self.family.protocol();
        self.other_instances
            .push(json!({"type": kind, "name": name, kind: body}));
        self
    }

    /// Each rule is an action, a source prefix and a group prefix. `any` stands for no match on that address.
    pub fn acl(mut self, name: &str, rules: &[(&str, &str, &str)]) -> Self {
        let ip = self.family.name();
        let mut aces = Vec::new();
        for (position, &(action, source, group)) in rules.iter().enumerate() {
            let mut networks = json!({});
            for (end, prefix) in [("source", source), ("destination", group)] {
                if prefix != "any" {
                    networks[format!("{end}-{ip}-network")] = prefix.into();
                }
            }
            let name = format!("rule-{position}");
            aces.push(json!({"name": name, "matches": {ip: networks}, "actions": {"forwarding": action}}));
        }
        self.acls
            .push(json!({"name": name, "type": format!("{ip}-acl-type"), "aces": {"ace": aces}}));
        self
    }
}

impl From<Model> for Value {
    fn from(mut model: Model) -> Self {
        let kind = model.family.protocol();
        model.inherited["interface"] = model.downstreams.into();
        let querier = config::protocol(kind, json!({"global": model.global, "interfaces": model.inherited}));
        let proxy = config::protocol(
            &format!("{kind}-proxy"),
            json!({"interfaces": {"interface": model.upstreams}}),
        );
        let mut tree = config::routing([vec![querier, proxy], model.other_instances].concat());
        if !model.acls.is_empty() {
            tree["acls"] = json!({"acl": model.acls});
        }
        tree
    }
}
