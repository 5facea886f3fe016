//! What the server says of itself: the YANG library (RFC 8525) and `restconf-state` (RFC 8040 section 9).
//!
//! `scripts/outline-schema` makes `modules.txt`. A line is a module's name, revision, namespace, role and features.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::resource::{MODULES, STREAM};

const LIST: &str = include_str!("modules.txt");
const DEVIATIONS: &str = "mcastd-deviations";
const OWN_MODULES: [(&str, &str); 2] = [
    ("mcastd", include_str!("../../yang/mcastd.yang")),
    (DEVIATIONS, include_str!("../../yang/mcastd-deviations.yang")),
];
/// Of the one module set, and of the one schema.
const SET: &str = "mcastd";
const CAPABILITIES: [&str; 6] = [
    "defaults:1.0?basic-mode=explicit",
    "depth:1.0",
    "fields:1.0",
    "with-defaults:1.0",
    "with-operational-defaults:1.0",
    "yang-patch:1.0",
];

struct Module {
    name: &'static str,
    revision: &'static str,
    namespace: &'static str,
    is_implemented: bool,
    is_deviated: bool,
    features: Vec<&'static str>,
}

fn modules() -> impl Iterator<Item = Module> {
    LIST.lines().filter_map(|line| {
        let mut words = line.split(' ');
        let name = words.next()?;
        let revision = words.next()?;
        let namespace = words.next()?;
        let role = words.next()?;
        Some(Module {
            name,
            revision,
            namespace,
            is_implemented: role != "imported",
            is_deviated: role == "deviated",
            features: words.collect(),
        })
    })
}

fn revision_of(name: &str) -> Option<&'static str> {
    Some(modules().find(|module| module.name == name)?.revision)
}

pub fn version() -> Option<&'static str> {
    revision_of("ietf-yang-library")
}

/// By a name such as `mcastd@2026-12-24.yang`.
pub fn own_module(file_name: &str) -> Option<&'static str> {
    modules().find(|module| module.file_name() == file_name)?.text()
}

impl Module {
    fn file_name(&self) -> String {
        format!("{}@{}.yang", self.name, self.revision)
    }

    fn text(&self) -> Option<&'static str> {
        OWN_MODULES
            .iter()
            .find(|(name, _)| *name == self.name)
            .map(|(_, text)| *text)
    }

    fn location(&self, origin: &str) -> Option<String> {
        self.text().map(|_| format!("{origin}{MODULES}{}", self.file_name()))
    }

    fn entry(&self, origin: &str) -> Value {
        json!({
            "name": self.name,
            "revision": self.revision,
            "namespace": self.namespace,
            "location": Vec::from_iter(self.location(origin)),
            "feature": self.features,
            "deviation": self.is_deviated.then_some([DEVIATIONS]),
        })
    }

    /// In `modules-state`, where clients that predate RFC 8525 look.
    fn older_entry(&self, origin: &str) -> Value {
        json!({
            "name": self.name,
            "revision": self.revision,
            "schema": self.location(origin),
            "namespace": self.namespace,
            "feature": self.features,
            "deviation": self.is_deviated.then(|| json!([{"name": DEVIATIONS, "revision": revision_of(DEVIATIONS)}])),
            "conformance-type": if self.is_implemented { "implement" } else { "import" },
        })
    }
}

/// `origin` is the scheme and authority by which the client has reached us.
pub fn add_to(tree: &mut Value, origin: &str) {
    let content_id: String = Sha256::digest(LIST)[..8]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let entries = |is_implemented| -> Value {
        let chosen = modules().filter(|module| module.is_implemented == is_implemented);
        chosen.map(|module| module.entry(origin)).collect()
    };
    let datastores =
        ["running", "operational"].map(|name| json!({"name": format!("ietf-datastores:{name}"), "schema": SET}));
    tree["ietf-yang-library:yang-library"] = json!({
        "module-set": [{"name": SET, "module": entries(true), "import-only-module": entries(false)}],
        "schema": [{"name": SET, "module-set": [SET]}],
        "datastore": datastores,
        "content-id": content_id,
    });
    tree["ietf-yang-library:modules-state"] = json!({
        "module-set-id": content_id,
        "module": modules().map(|module| module.older_entry(origin)).collect::<Value>(),
    });
    let stream = json!({
        "name": "mcastd",
        "description": "Joins, leaves, and changes of queriers, upstreams, tunnels, neighbours and the configuration",
        "replay-support": false,
        "access": [{"encoding": "json", "location": format!("{origin}{STREAM}")}],
    });
    tree["ietf-restconf-monitoring:restconf-state"] = json!({
        "capabilities": {"capability": CAPABILITIES.map(|name| format!("urn:ietf:params:restconf:capability:{name}"))},
        "streams": {"stream": [stream]},
    });
}
